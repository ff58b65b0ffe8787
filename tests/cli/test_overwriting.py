"""No output takes the place of an input, or of another output."""

import shlex
from pathlib import Path

import pytest

from bupu_cli.main import run_command
from bupu_cli.overwriting import refuse_overwriting
from bupu_cli.parser import parse
from bupu_schemas import InputError
from tests.support.processes import refusal

EVENTS = "time,type,vehicle,poa,service\n0,arrive,1,a,standard\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BUPU_KAFKA_CA_FILE", "ca.pem")
    for name in "day.csv", "own.csv", "logs/a.csv", "out/cost.csv", "out/cells.svg", "results/cost-city/runs.jsonl":
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(EVENTS)
    for name in "agents.toml", "ca.pem", "start.sh", "sites.toml":
        Path(name).write_text("# mine\n")
    Path("tree.csv").write_text("root,a\nroot,b\n")
    Path("city.toml").write_text('version=1\nname="c"\ntrace="own.csv"\ntopology={kind="tree", file="tree.csv"}\n')
    Path("soft").symlink_to("day.csv")
    Path("dangling").symlink_to("new")
    Path("hard").hardlink_to("day.csv")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("arguments", "lost"),
    [
        ("simulate city.toml --trace day.csv --commands logs/../day.csv", "day.csv"),
        ("simulate city.toml --trace day.csv --windows soft", "day.csv"),
        ("simulate city.toml --trace soft --windows hard", "soft"),
        ("simulate city.toml --trace logs --commands logs/a.csv", "logs/a.csv"),
        ("simulate city.toml --trace '*/a.*' --commands logs/a.csv", "logs/a.csv"),
        ("simulate city.toml --events day.csv --commands day.csv", "day.csv"),
        ("simulate city.toml --agents agents.toml --commands agents.toml", "agents.toml"),
        ("simulate --scenario city.toml --commands city.toml", "city.toml"),
        ("simulate city.toml --commands tree.csv", "tree.csv"),
        ("simulate tree.csv --trace day.csv --commands tree.csv", "tree.csv"),
        ("simulate city.toml --trace day.csv --windows own.csv", "own.csv"),
        ("demo city.toml --no-browser --exit-when-done --commands own.csv", "own.csv"),
        ("scenario build day.csv --out day.csv --force", "day.csv"),
        ("scenario build --antennas sites.toml --force", "sites.toml"),
        ("study cost city.toml --trace out/cost.csv --out out", "cost.csv"),
        ("study cost city.toml --trace results/cost-city/runs.jsonl", "runs.jsonl"),
        ("trace info out/cells.svg --scenario city.toml --out out", "cells.svg"),
        ("scenario check out/cells.svg --out out", "cells.svg"),
    ],
)
def test_an_input_is_never_overwritten(arguments, lost):
    before = contents()
    with pytest.raises(InputError, match=f"would overwrite .*{lost}, an input"):
        run_command(shlex.split(arguments))
    assert contents() == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("record --region c --out ca.pem", "that BUPU_KAFKA_CA_FILE names"),
        ("demo city.toml --format agents.toml --commands agents.toml", "that --format names"),
        ("agent --exec 'sh start.sh' --commands start.sh", "that --exec names"),
        ("agent --pod-templates logs --state logs/a.csv", "that --pod-templates names"),
        ("agent --commands new --state ./new", "--commands and --state would both write"),
        ("simulate --commands new --windows dangling", "--commands and --windows would both write"),
        ("simulate --commands hard --windows soft", "--commands and --windows would both write"),
    ],
)
def test_the_refusal_names_both_sides(arguments, cause):
    with pytest.raises(InputError, match=cause):
        refuse_overwriting(parse(shlex.split(arguments)))


def test_the_command_exits_2():
    assert "--commands would overwrite" in refusal("simulate", "city.toml", "--commands", Path("own.csv").absolute())


def test_an_earlier_result_is_replaced_and_nothing_else():
    Path("day.csv.partial").write_text(EVENTS)
    before = contents()
    run_command(["simulate", "city.toml", "--trace", "day.csv.partial", "--commands", "day.csv"])
    run_command(["simulate", "city.toml", "--commands", "/dev/null", "--windows", "/dev/null"])
    assert {path.name for path, data in contents().items() if data != before.get(path)} == {"day.csv", "soft"}
    assert '"deploy"' in Path("day.csv").read_text()
