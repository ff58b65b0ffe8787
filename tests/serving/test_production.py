"""docs/production.md, to the letter: its shell blocks as one script. Only Kafka's address and the ports are ours."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.processes import ROOT, free_port, program

PAGE = (ROOT / "docs/production.md").read_text()


@pytest.mark.long
@pytest.mark.timeout(400)
def test_it_ends_with_a_vehicle_that_finds_its_service(own_topics, tmp_path):
    for name in ("curl", "jq", "openssl"):
        program(name)
    script = "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).replace("127.0.0.1:9092", own_topics.bootstrap)
    script = re.sub(r"(?<=ADDRESS:)\d+", lambda m, ports={}: str(ports.setdefault(m[0], free_port())), script)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "BUPU_NAMESPACE": own_topics.namespace,
        "XDG_STATE_HOME": str(tmp_path),
    }
    out, log = tmp_path / "out", tmp_path / "log"
    with out.open("a") as stdout, log.open("a") as stderr:
        options = {"cwd": tmp_path, "env": environment, "stdout": stdout, "stderr": stderr}
        shell = subprocess.Popen(["bash", "-euc", script], start_new_session=True, **options)
        try:
            assert shell.wait(360) == 0, log.read_text()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
            subprocess.run([sys.executable, "examples/serving/copies.py", "stop"], check=True, **options)
    (shown,) = re.findall(r"```json\n(.*?)\n```", PAGE)
    (reply,) = re.findall(r'\{"count".*?\}', out.read_text())
    reply, shown = json.loads(reply), json.loads(shown)
    assert reply.keys() == shown.keys() and (reply["vehicle"], reply["count"]) == ("truck", 1)
    assert f"runs on {reply['datacenter']}" in out.read_text()
    assert "pilot: running, bupu-plus" in out.read_text() and "warning:" not in out.read_text()
