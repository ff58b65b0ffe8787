"""Start times, detours and standbys, on whole cities and live."""

import json

import pytest

from bupu_lab import simulate
from bupu_schemas import topics
from tests.support import faults
from tests.support.audit import audit
from tests.support.processes import bupu, bupu_json, wait_until
from tests.support.town import FollowingAgent

pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    ("city", "leaf_cpu", "share", "flags", "limits"),
    [
        ("luxembourg", 134, 0.3, (), (700_000, 18_500, 4500)),
        ("luxembourg", 134, 0.3, ("--forecast", "perfect"), (650_000, 18_500, 1500)),
        ("monaco", 1260, 0.3, (), (945_000, 5200, 2000)),
        ("luxembourg", 260, 1, (), (990_000, 74_000, 24_000)),
    ],
)
def test_the_audit_agrees_on_a_real_city(real_data, tmp_path, city, leaf_cpu, share, flags, limits):
    flags = "--profile", "available", "--leaf-cpu", leaf_cpu, "--rt-share", share, *flags
    summary = bupu_json("simulate", city, *flags, "--commands", tmp_path / "log")
    audited = audit(city, tmp_path / "log", leaf_cpu, "-sla", "--rt-share", share)
    assert audited["crowded_starts"] == 0 or share == 1
    for name, limit in zip(("mean_cost", "migrations", "violation_seconds"), limits, strict=True):
        assert limit >= summary[name] == pytest.approx(audited[name]), name
    assert (summary["crowded_starts"], summary["worst_load"]) == (audited["crowded_starts"], audited["worst_load"])
    assert summary["availability"] == pytest.approx(audited["availability"], abs=1e-5) and summary["unserved"] == 0


def test_lingering_and_stopping_copies_crowd_no_start(real_data):
    flags = "--profile", "available", "--acknowledgements", "--endpoints", "--until", 30_150
    summary = bupu_json("simulate", "luxembourg", *flags)
    assert (summary["crowded_starts"], summary["worst_load"], summary["unserved"]) == (0, 1, 0)
    assert summary["availability"]["realtime"] > 0.985


def test_the_study_shows_the_gain_on_the_grid_city(tmp_path):
    flags = "--vehicles", 400, "--until", 200, "--start-seconds", 2, "--violation-cost", "0,5000", "--seeds", 1
    plain, _, detours, standbys = bupu_json("study", "availability", "grid", *flags, "--out", tmp_path, "--jobs", 1)
    assert detours["migrations"] < plain["migrations"] and detours["mean_cost"] < plain["mean_cost"]
    assert standbys["violation_seconds"] < 0.7 * detours["violation_seconds"] < 0.7 * plain["violation_seconds"]
    assert plain["crowded_starts"] > 0 and plain["worst_load"] > 1
    assert (tmp_path / "availability.png").stat().st_size > 10_000


def test_detours_serve_a_hot_spot_with_less_capacity_than_any_path_could(tmp_path):
    (tmp_path / "tree.csv").write_text("root,a\nroot,b\nroot,c\n")
    (trace := tmp_path / "events.csv").write_text(
        "time,type,vehicle,poa,service\n" + "".join(f"0,arrive,{number},a,standard\n" for number in range(15))
    )
    flags = tmp_path / "tree.csv", "--trace", trace, "--policy", "bupu-plus", "--rt-share", 0, "--seeds", 1, "--jobs", 1
    least = [
        bupu_json("study", "capacity", *flags, "--routing", routing, "--out", tmp_path)[0]["leaf_cpu"]
        for routing in ("path", "any")
    ]
    assert least == [85, 51]
    assert (
        simulate(tmp_path / "tree.csv", trace=trace, policy="bupu-plus", routing="any", leaf_cpu=51).mean_detours == 6
    )


@pytest.mark.usefixtures("real_kafka")
def test_live_through_kills_an_agent_runs_what_is_placed(deployment, tmp_path):
    flags, path = ["--profile", "available", "--vehicles", 300], tmp_path / "agent.jsonl"
    deployment.controller("grid", *flags).ready().kill()
    agent = FollowingAgent(*deployment.start("agent", "--commands", path), path)
    deployment.replay("grid", *flags, "--until", 150)
    faults.kill_repeatedly(deployment, "grid", flags, 2, seed=1, longest_life=0.3)
    assert deployment.committed(149) == deployment.simulated("grid", *flags, "--until", 150)
    commands, placements = deployment.messages(topics.COMMANDS), deployment.placements()

    def running():
        last = {command["chain"]: command for command in agent.done()} if path.exists() else {}
        return {chain: (c["datacenter"], c["cpu"]) for chain, c in last.items() if c["type"] != "release"}

    wait_until(lambda: running() == placements, f"the agent; see {agent.log}")
    assert len(placements) > 300

    takeover = next(command for command in commands if "successor" in command)
    path = tmp_path / "successor.jsonl"
    deployment.start("agent", "--from-beginning", "--datacenter", takeover["successor_datacenter"], "--commands", path)
    wait_until(
        lambda: path.exists() and json.dumps(takeover, separators=(",", ":")) in path.read_text(), "the takeover"
    )


def test_explain_the_metrics_and_a_dry_run_show_a_standby(deployment):
    flags = "--profile", "available", "--vehicles", 300
    controller = deployment.controller("grid", *flags).ready()
    deployment.replay("grid", *flags, "--until", 60)
    deployment.committed(59)
    controller.wait_for("bupu_standbys", (report := deployment.messages(topics.WINDOWS)[-1])["standbys"])
    assert controller.metric("bupu_takeovers_total") > 0 < controller.metric("bupu_vehicle_seconds_total")
    commands, http = deployment.messages(topics.COMMANDS), ("--http", controller.address)
    ended = {c["successor"] for c in commands if "successor" in c} | {
        c["chain"] for c in commands if c["type"] == "release"
    }
    standby = next(c for c in commands if c["reason"] == "standby" and c["chain"] not in ended)
    assert f"Standby {standby['chain']} on {standby['datacenter']}" in bupu("explain", standby["vehicle"], *http).stdout
    assert "availability, realtime" in bupu("status", *http).stdout
    preview = bupu_json("drain", standby["datacenter"], "--dry-run", *http)
    assert preview["standbys_before"] == report["standbys"]
    assert ("release", standby["chain"]) in {(command["type"], command["chain"]) for command in preview["commands"]}
