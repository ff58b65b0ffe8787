"""status, explain, drain, undrain and capacity."""

import asyncio
import json

import pytest

from bupu_cli.embedded_broker import embedded_broker
from bupu_schemas import Arrive, Drain, SetCapacity, Tick, Undrain, topics
from tests.support.processes import bupu, bupu_json, free_port, refusal, wait_until
from tests.support.regions import arrive, engine_for, tick, town, town_file, transcript, windows_of


def test_augmentation_never_revives_a_drained_datacenter():
    events = [
        Drain("b"),
        Arrive(0, "v", "a", "edge"),
        Arrive(0, "w", "b", "edge"),
        Drain("a", 1),
        Undrain("a", 2),
        Tick(3),
    ]
    windows = windows_of(engine_for(town(max_augmentation=100)), events)
    assert transcript(windows) == ["0 deploy v a 17 arrival", "1 release v a 17 unserved", "2 deploy v a 17 retry"]


def test_a_smaller_capacity_moves_only_the_chains_that_no_longer_fit():
    events = [*(Arrive(0, name, "a", "far") for name in "xyz"), SetCapacity("root", 40, 1), Tick(2)]
    assert transcript(windows_of(engine_for(town()), events))[3:] == ["1 migrate z root>west 17 capacity"]


def test_a_drain_can_be_scripted_in_a_simulation(tmp_path):
    script, log = tmp_path / "script.jsonl", tmp_path / "log"
    script.write_text(
        '{"type":"undrain","datacenter":"L3-5","time":8}\n{"type":"drain","datacenter":"L3-5","time":3}\n'
    )
    bupu("simulate", "grid", "--until", "20", "--events", script, "--commands", log)
    commands = [json.loads(line) for line in log.read_text().splitlines()]
    assert {(c["window"], c["source"]) for c in commands if c["reason"] == "drain"} == {(3, "L3-5")}
    filled = {c["window"] for c in commands if c["datacenter"] == "L3-5" and c["type"] != "release"}
    assert max(filled) >= 8 and not filled & set(range(3, 8))
    script.write_text(script.read_text().replace("L3-5", "L9"))
    assert "script.jsonl, line 1: datacenter 'L9'" in refusal("simulate", "grid", "--events", script)


def test_explain_status_and_capacity(deployment):
    controller = deployment.controller(town_file(deployment.folder, leaf_cpu=20), "--grace", "0").ready()
    http, name = ("--http", controller.address), "../a b&c#\x1b"
    crowd = [arrive(0, vehicle, "c") for vehicle in "xy"]
    crowd.append(arrive(0, "lost", "nowhere"))
    deployment.send([arrive(0, name), *crowd, {"type": "handover", "time": 1, "vehicle": name, "poa": "c"}, tick(2)])
    deployment.committed(1)
    found = bupu_json("explain", name, *http)
    assert (found["datacenter"], found["last_move"]) == ("c", {"time": 2, "source": "west", "reason": "handover"})
    assert [
        (o["datacenter"], o["cpu"], o["delay_ms"], o["cost_per_second"], o["ruled_out"]) for o in found["path"]
    ] == [
        ("c", [3, 11, 3], 3, 68, None),
        ("east", [4, 12, 3], 6, 44, "full"),
        ("root", None, None, None, "too-far"),
    ]
    text = bupu("explain", name, *http).stdout
    assert "moved from west" in text and "19 units needed, 2 free" in text and "\x1b" not in text
    assert "'nobody' is not present" in refusal("explain", "nobody", *http)
    assert "is not present" in refusal("explain", "\udcff", *http), "a byte that is not UTF-8"
    assert "no datacenter 'north'" in refusal("drain", "north", *http, *deployment.flags())
    assert "there is no region 'twon'" in refusal("drain", "east", *http, "--region", "twon")
    assert "cannot reach a controller" in refusal("status", "--http", f"127.0.0.1:{free_port()}")

    assert bupu_json("capacity", "east", "19", "--dry-run", *http)["unserved"] == 1
    for units, changes in (("99", {"east": 99}), ("default", {})):
        bupu("capacity", "east", units, *http, "--bootstrap", deployment.bootstrap)
        wait_until(
            lambda changes=changes: bupu_json("status", *http)["regions"][0]["capacity_changes"] == changes,
            "the change",
        )
    assert "running, bupu, T = 1 s" in bupu("status", *http).stdout
    assert bupu_json("status", *http)["regions"][0]["dead_letters"] == 1


def test_a_drain_is_not_sent_to_another_broker_than_the_controllers(deployment):
    controller = deployment.controller(town_file(deployment.folder)).ready()

    async def drain_elsewhere():
        async with embedded_broker() as (address, _):
            return refusal("drain", "east", "--http", controller.address, "--bootstrap", address)

    assert "nothing was sent" in asyncio.run(drain_elsewhere())


@pytest.mark.long
def test_a_drain_in_luxembourg_does_what_its_dry_run_said_and_survives_a_kill(deployment, real_data):
    controller = deployment.controller("luxembourg", "--grace", "0").ready()
    http = "--http", controller.address
    deployment.replay("luxembourg", "--until", "30020")
    before = len(deployment.committed(30019))
    assert "L3-5" in {datacenter for datacenter, _ in deployment.placements().values()}
    preview = bupu_json("drain", "L3-5", "--dry-run", *http)
    bupu("drain", "L3-5", *http, *deployment.flags())
    assert [json.loads(line) for line in deployment.committed(30020)[before:]] == preview["commands"]
    assert preview["migrations"] > 0 and preview["unserved"] == deployment.messages(topics.WINDOWS)[-1]["unserved"] == 0
    assert "L3-5" not in {datacenter for datacenter, _ in deployment.placements().values()}

    controller.kill()
    controller = deployment.controller("luxembourg", port=controller.port).ready()
    assert bupu_json("status", *http)["regions"][0]["drained"] == ["L3-5"]
    deployment.replay("luxembourg", "--until", "30030")
    deployment.committed(30029)
    assert "L3-5" not in {command["datacenter"] for command in deployment.messages(topics.COMMANDS)[before:]}
