"""Run a drive, and judge it by what the vehicles, Kubernetes and Kafka have seen."""

import json
import sys
from itertools import groupby

from tests.support import apache_kafka
from tests.support.kubernetes import programs
from tests.support.pods.isolation import run_isolated
from tests.support.processes import bupu, program


def judged_drive(folder, form):
    """The images are in the folder already. Returns what was seen."""
    for name in ("containerd", "runc", "iptables", "ip", "java", "mvn"):
        program(name)
    programs(), apache_kafka.jars()  # the drive can reach no registry
    run_isolated(folder, sys.executable, "-m", "tests.support.pods.drive", folder, form, seconds=1500)
    seen = json.loads((folder / "seen.json").read_text())
    for vehicle in seen["vehicles"].values():
        _check_replies(vehicle)
    _check_update(seen)
    seen["commands"] = _check_commands(folder, seen)
    return seen


def _check_replies(vehicle):
    """The client numbers its replies itself. A pod's address tells its node."""
    replies, networks = vehicle["replies"], {"west": "10.2.1.", "east": "10.2.2."}
    assert [reply["count"] for reply in replies] == list(range(1, len(replies) + 1)), vehicle["name"]
    assert {(reply["vehicle"], reply["lost_at"]) for reply in replies} == {(vehicle["name"], None)}
    sites = [site for site, _ in groupby(reply["datacenter"] for reply in replies)]
    assert sites == vehicle["sites"] and len(sites) > 1, vehicle["name"]
    assert {reply["endpoint"][:7] for reply in replies} == set(networks.values())


def _check_update(seen):
    before, after = seen["controllers before"], seen["controllers after"]
    assert len(before) == len(after) == 2 and all(before.values()) and all(after.values()), (before, after)
    assert not before.keys() & after.keys() and seen["restarts"] == 0
    at_one, *at_others = seen["asked"]
    assert at_one["instance"].partition(":")[0] in after and at_one["explained"] == "car-0"
    assert at_others == [at_one] * 2


def _check_commands(folder, seen):
    """Against one undisturbed engine that is given the same events, and against the vehicles' own routes."""

    def read(name):
        commands = map(json.loads, (folder / name).read_text().splitlines())
        return [command for command in commands if command["window"] <= seen["last window"]]

    flags = "--trace", folder / "events.jsonl", "--commands", folder / "undisturbed.jsonl"
    bupu("simulate", folder / "road.toml", *flags)
    commands = read("commands.jsonl")
    assert commands == read("undisturbed.jsonl")
    assert [command["seq"] for command in commands] == list(range(1, len(commands) + 1))
    for name, vehicle in seen["vehicles"].items():
        if name.startswith("car") and vehicle["service"] == "counter":
            own = [(c["type"], c["datacenter"]) for c in commands if c["vehicle"] == name and c["type"] != "resize"]
            first, *later = vehicle["sites"]
            assert own == [("deploy", first), *(("migrate", site) for site in later), ("release", later[-1])]
    return len(commands)
