import functools
import hashlib
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from bupu_producers import datasets
from bupu_schemas import InputError
from tests.support.processes import bupu, free_port, refusal


@pytest.fixture
def mirror(tmp_path):
    (tmp_path / "mirror").mkdir()
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path / "mirror")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield tmp_path / "mirror", f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_file_is_checked_cached_and_mended(mirror, tmp_path, monkeypatch):
    folder, url = mirror
    monkeypatch.setenv("BUPU_DATA", str(tmp_path / "data"))
    monkeypatch.setattr(datasets, "FILES", {"f.poa": (".", hashlib.sha256(b"right").hexdigest())})
    (folder / "f.poa").write_text("wrong")
    with pytest.raises(InputError, match="SHA-256"):
        datasets.fetch(url)
    assert not (tmp_path / "data/f.poa").exists()
    (folder / "f.poa").write_text("right")
    datasets.fetch(url)[0].write_text("damaged")
    assert datasets.fetch(url)[0].read_text() == "right"
    (folder / "f.poa").unlink()
    assert datasets.fetch(url)[0].read_text() == "right"


def test_the_real_files_pass_their_hashes(mirror, tmp_path, real_data):
    folder, url = mirror
    for name, (remote, _) in datasets.FILES.items():
        (folder / remote).mkdir(parents=True, exist_ok=True)
        (folder / remote / name).symlink_to((real_data / name).resolve())
    bupu("data", "fetch", "--source", url, env={"BUPU_DATA": str(tmp_path / "data")})
    assert {path.name for path in (tmp_path / "data").iterdir()} == set(datasets.FILES)


def test_offline_it_says_where_to_put_the_files(tmp_path):
    message = refusal("data", "fetch", "--source", f"http://127.0.0.1:{free_port()}", env={"BUPU_DATA": str(tmp_path)})
    assert f"put that file into {tmp_path}" in message
