"""`bupu simulate` with agents that are scripted."""

import csv

import pytest

from bupu_lab import simulate
from bupu_lab.agent_script import AgentScript, Outage, Rule, read_agent_script
from tests.support.processes import ROOT, bupu_json, refusal
from tests.support.regions import town

pytestmark = pytest.mark.long
CITY = "grid", "--vehicles", 300, "--until", 120, "--start-seconds", 2, "--policy", "bupu"


def test_agents_that_take_the_start_time_measure_nearly_what_the_start_time_assumes():
    """With acknowledgements, a chain can go back to its old copy, and a stopping copy holds its room."""
    assumed, measured = bupu_json("simulate", *CITY), bupu_json("simulate", *CITY, "--acknowledgements")
    for name in ("mean_cost", "migrations", "violations", "violation_seconds", "availability"):
        assert measured[name] == pytest.approx(assumed[name], rel=0.02), name
    assert measured["answers"]["ready"] > 300 + measured["migrations"] / 2


def test_the_example_script_fails_a_datacenter_and_silences_another(tmp_path):
    script = ROOT / "examples/agents.toml"
    summary = bupu_json("simulate", "grid", "--until", 200, "--agents", script, "--windows", tmp_path / "windows.csv")
    rows = list(csv.DictReader((tmp_path / "windows.csv").open()))
    down = [int(row["window"]) for row in rows if row["down"] == "1"]
    assert (down[0], down[-1], summary["max_avoided"] >= 1) == (137, 178, True)
    assert sum(int(row["answers_failed"]) for row in rows) == summary["answers"]["failed"] > 0


def test_a_script_of_version_1_opens_whole():
    chances = {"spread": 0.2, "fail": 0.1, "hang": 0.05}
    assert read_agent_script(ROOT / "tests/fixtures/agent-script-v1.toml", town()) == AgentScript(
        starts=(Rule(datacenter="west", service="near", vehicle="17", since=1, until=9, seconds=3, **chances),),
        stops=(Rule(seconds=4),),
        resizes=(Rule(fail=1),),
        outages=(Outage(datacenters=("east", "c"), since=20, until=50),),
    )


def test_a_script_works_from_python(tmp_path):
    (tmp_path / "agents.toml").write_text("[[starts]]\nhang = 1\nuntil = 3")
    assert simulate("grid", vehicles=20, agents=tmp_path / "agents.toml").answers["timed-out"] > 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[[outages]]\ndatacenters = ["mars"]', "datacenter 'mars' is not in the scenario"),
        ("[[starts]]\nfails = 1", "unknown field `fails`"),
        ("[[starts]]\nfail = 2", "<= 1"),
        ("[[outages]]\nfrom = 5\nuntil = 2", "must be later"),
        ("[[outages]]\nfrom = nan", "must be later"),
    ],
)
def test_a_wrong_script_is_refused(tmp_path, text, cause):
    (tmp_path / "agents.toml").write_text(text)
    assert cause in refusal("simulate", "grid", "--policy", "bupu", "--agents", tmp_path / "agents.toml")
