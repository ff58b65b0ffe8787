"""`bupu scenario diff` names each value that changes."""

import msgspec
import pytest

from bupu_controller.engine.queries.diff import diff
from bupu_controller.engine.snapshot.merge import StoredState
from bupu_controller.engine.snapshot.write import SnapshotWriter, describe_scenario
from bupu_producers.scenario.load import load_scenario
from bupu_schemas import Arrive, Tick
from bupu_schemas.settings import Settings, as_stated, find_differences, settings_of, tables_of
from tests.support.processes import ROOT, bupu
from tests.support.regions import arrive, engine_for, tick, windows_of

CITY = """version = 1
name = "city"
services = [{name = "near", target_delay_ms = 10}]
control = {period = 1}
[topology]
kind = "tree"
datacenters = [
  {name = "root", capacity = 0}, {name = "west", parent = "root", capacity = 50},
  {name = "east", parent = "root", capacity = 50}, {name = "kerb", parent = "west", capacity = 50},
]
poas = [{name = "a", datacenter = "kerb"}, {name = "b", datacenter = "east"}]
"""
TARGET = "target_delay_ms = 10", "target_delay_ms = 3"
HOME = '"a", datacenter = "kerb"', '"a", datacenter = "east"'
NEW_SITE = '{name = "west"', '{name = "north", parent = "root"}, {name = "west"'


def city(folder, *edits):
    text = CITY
    for old, new in edits:
        text = text.replace(old, new)
    (path := folder / f"city{len(edits)}.toml").write_text(text)
    return path


def diff_after(folder, *edits, with_values=True):
    engine = engine_for(region := load_scenario(city(folder)).region)
    windows_of(engine, [Arrive(0, "v", "a", "near"), Tick(1)])
    scenario = describe_scenario(region)
    scenario.settings = scenario.settings if with_values else None
    return diff(
        StoredState(SnapshotWriter(engine.state, scenario).snapshot()), load_scenario(city(folder, *edits)).region
    )


@pytest.mark.parametrize(
    ("edit", "difference", "moves_to"),
    [
        (TARGET, ("services", "near", "target_delay_ms", 10, 3), ["kerb"]),
        (HOME, ("poas", "a", "datacenter", "kerb", "east"), ["east"]),
        (("= 10}", "= 10, start_seconds = 4}"), ("services", "near", "start_seconds", 0, 4), []),
        (
            ('"root", capacity = 50},\n', '"root", capacity = 5},\n'),
            ("datacenters", "west", "capacity", 50, 5),
            ["kerb"],
        ),
        (
            ('parent = "west"', 'parent = "west", link_delay_ms = 9'),
            ("datacenters", "kerb", "link_delay_ms", 2, 9),
            ["kerb"],
        ),
        (("period = 1", "idle_timeout = 30"), ("control", None, "idle_timeout", 0, 30), []),
        (("period = 1", "migration_budget = 5"), ("control", None, "migration_budget", None, 5), []),
    ],
)
@pytest.mark.parametrize("others", [(), (NEW_SITE,)])
def test_each_change_is_named_with_what_it_moves(tmp_path, edit, difference, moves_to, others):
    found = diff_after(tmp_path, edit, *others)
    assert found.changed and list(map(msgspec.structs.astuple, found.differences)) == [difference]
    assert found.added["datacenters"] == ["north"] * len(others)
    assert [command.datacenter for command in found.preview.commands] == moves_to


@pytest.mark.parametrize(
    ("old", "new", "differences"),
    [
        ("vcpus=32", "vcpus=30.3", [("west", "vcpus", 32, 30.3)]),
        ("=0.06", "=0.07", [("metro", "price_per_vcpu_hour", 0.06, 0.07)]),
        ("link_rtt_ms=5", "link_rtt_ms=7", [("west", "link_rtt_ms", 5, 7)]),
        ("link_rtt_ms=5", "link_delay_ms=2.5", []),
        ("gpu=2", "fpga=1", [("west", "resources.gpu", 2, 0), ("west", "resources.fpga", 0, 1)]),
        ("vcpus=16", "vcpus=16, link_price_per_gb=0.02", [("east", "link_price_per_gb", 0, 0.02)]),
        ("vcpus=16", "vcpus=16, link_mbit_per_s=100", [("east", "link_mbit_per_s", None, 100)]),
        ("access_rtt_ms=8}]", "access_rtt_ms=9}]", [("e1", "access_rtt_ms", 8, 9)]),
        ("gpu=1", "gpu=0.5", [("teleop", "resources.gpu", 1, 0.5)]),
        ("priority = 10", "state_mb = 50", [("teleop", "priority", 10, 0), ("teleop", "state_mb", 0, 50)]),
        ("compute_ms = 6", "compute_ms = 5", [("teleop", "compute_ms", 6, 5)]),
        (
            "vcpus = 4",
            "vcpus = 3",
            [("map", "migration_cost", pytest.approx(0.44 / 60), pytest.approx(0.33 / 60)), ("map", "vcpus", 4, 3)],
        ),
    ],
)
def test_the_keys_of_sites_are_named_in_their_own_units(tmp_path, old, new, differences):
    pilot = ROOT / "examples/pilot.toml"
    (path := tmp_path / "new.toml").write_text(pilot.read_text().replace(old, new))
    region, setup = load_scenario(pilot).region, load_scenario(path)
    stored = StoredState(SnapshotWriter(engine_for(region).state, describe_scenario(region)).snapshot())
    found = [as_stated(one, setup.operator_keys()) for one in diff(stored, setup.region).differences]
    assert [msgspec.structs.astuple(one)[1:] for one in found] == differences


def test_keys_that_an_earlier_release_did_not_store_are_no_difference(tmp_path):
    region = load_scenario(city(tmp_path)).region
    stored = msgspec.to_builtins(now := settings_of(region))
    del stored["access_rtt_ms"], stored["services"][0]["priority"], stored["services"][0]["state_mb"]
    names = region.topology.names, region.topology.poa_names
    assert list(find_differences(tables_of(msgspec.convert(stored, Settings), *names), tables_of(now, *names))) == []


def test_another_order_or_spelling_is_no_difference(tmp_path):
    assert not diff_after(tmp_path).changed
    swapped = (
        '"a", datacenter = "kerb"}, {name = "b", datacenter = "east"',
        '"b", datacenter = "east"}, {name = "a", datacenter = "kerb"',
    )
    assert diff_after(tmp_path, swapped, ("period = 1", "period = 1.0")).differences == []


def test_a_state_with_no_values_still_shows_the_commands(tmp_path):
    found = diff_after(tmp_path, HOME, with_values=False)
    assert (found.changed, found.differences, found.preview.migrations) == (True, None, 1)


@pytest.mark.long
@pytest.mark.usefixtures("real_kafka")
def test_the_command_prints_them(deployment):
    deployment.controller(city(deployment.folder)).ready()
    deployment.send([arrive(0, "v", "a"), tick(1)])
    deployment.committed(0)
    text = bupu("scenario", "diff", city(deployment.folder, TARGET, HOME, NEW_SITE), *deployment.flags()).stdout
    assert "service near: target_delay_ms changes from 10 to 3\nPoA a: datacenter changes from kerb to east\n" in text
