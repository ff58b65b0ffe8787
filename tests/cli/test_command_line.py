import csv
import json
import os
import signal
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

from tests.support.processes import (
    BUPU,
    ROOT,
    bupu,
    bupu_json,
    free_port,
    http_get,
    listening,
    refusal,
    running,
    wait_until,
)
from tests.support.regions import town_file


def test_simulate_prints_the_figures_and_writes_a_row_a_window(tmp_path):
    summary = bupu_json("simulate", "grid", "--until", "20", "--windows", tmp_path / "w.csv", "--region", "=1+1")
    rows = list(csv.DictReader((tmp_path / "w.csv").read_text().splitlines()))
    assert {"migrations", "reshuffles", "unserved", "max_augmentation", "violation_seconds"} <= summary.keys()
    assert summary["windows"] == len(rows) == 20
    assert summary["mean_cost"] == pytest.approx(sum(float(row["cost"]) for row in rows[1:]) / 19)
    assert rows[0]["region"] == "'=1+1"


def test_json_is_utf_8_in_any_locale():
    printed = bupu("scenario", "check", "grid", "--region", "Zürich", "--json", env={"PYTHONIOENCODING": "ascii"})
    assert json.loads(printed.stdout)["name"] == "Zürich"


def test_the_example_tree_moves_only_the_chain_that_leaves_its_subtree():
    summary = bupu_json("simulate", ROOT / "examples/tree/harbour.toml")
    assert (summary["migrations"], summary["unserved"]) == (1, 0)


@pytest.mark.parametrize("command", ["controller", "replay", "agent", "demo"])
def test_an_unreachable_broker(command):
    address = f"127.0.0.1:{free_port()}"
    assert f"Kafka at {address}: nothing is listening" in refusal(command, "--bootstrap", address)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("simulate atlantis", "'atlantis' is neither a file nor one of"),
        ("simulate grid --trace nowhere.poa", "nowhere.poa: No such file"),
        ("simulate luxembourg", "run `bupu data fetch`"),
        ("simulate grid --period 0", "--period 0.0: Expected `float` >= 0.001"),
        ("simulate grid --rt-share 2", "a share is between 0 and 1"),
        ("simulate grid --policy best", "unknown policy 'best'"),
        ("simulate grid --leaf-cpu many", "--leaf-cpu"),
        ("simulate grid --until 0", "nothing between --from and --until; its clock starts at 0 s"),
        ("simulate grid --commands no/such/folder", "no/such/folder"),
        ("compile --policy nonesuch", "unknown policy 'nonesuch'"),
        ("demo --speed 0", "--speed"),
        ("agent --bootstrap 127.0.0..1:9092", "not HOST:PORT"),
        ("agent --mqtt 127.0.0.1:0", "not HOST:PORT"),
        ("controller --http 8080", "not HOST:PORT"),
    ],
)
def test_a_mistake_gets_one_line(arguments, cause, tmp_path):
    assert cause in refusal(*arguments.split(), env={"BUPU_DATA": str(tmp_path)})


def test_an_unknown_poa_is_named_and_an_earlier_log_is_kept(tmp_path):
    (tmp_path / "t.poa").write_text("t = 0\nnew_usrs: (1,a)\nt = 1\nt = 2\nold_usrs: (1,z)\n")
    (tmp_path / "log").write_text("earlier")
    message = refusal("simulate", town_file(tmp_path), "--trace", tmp_path / "t.poa", "--commands", tmp_path / "log")
    assert "t.poa, line 5: PoA 'z' is not in the scenario" in message
    assert (tmp_path / "log").read_text() == "earlier"


def test_help_imports_nothing_heavy():
    code = "import sys, bupu_cli.main; bupu_cli.parser.make_parser(); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "argparse" in loaded and not loaded & {"numpy", "numba", "aiokafka", "rich", "matplotlib", "asyncio"}


@pytest.mark.parametrize("number", [signal.SIGINT, *([signal.SIGKILL] if sys.platform == "linux" else [])])
def test_the_demo_needs_no_download_and_leaves_no_process_behind(number, tmp_path):
    options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    environment = {**os.environ, "BUPU_DATA": str(tmp_path), "TMPDIR": str(tmp_path)}
    with running([*BUPU, "demo", "--no-browser"], env=environment, **options) as demo:
        _, broker, _, url, *_ = demo.stderr.readline().split()
        wait_until(lambda: 'bupu_windows_total{region="grid"} 2' in (http_get(f"{url}metrics") or ""), "two windows")
        os.killpg(demo.pid, number)
        assert demo.wait(30) == (0 if number == signal.SIGINT else -number)
    wait_until(lambda: not listening(urlsplit(f"//{broker.rstrip(',')}").port), "the broker's end")


def test_the_demo_names_an_ipv6_address_in_brackets():
    with running([*BUPU, "demo", "--no-browser", "--http", "[::1]:0"], stderr=subprocess.PIPE, text=True) as demo:
        _, _, _, url, *_ = demo.stderr.readline().split()
        assert urlsplit(url).hostname == "::1"
        wait_until(lambda: http_get(f"{url}healthz"), "an answer at that address")
