"""Capacity is stretched only on request, and the report says what stretch would serve all."""

import json

import pytest

from bupu_controller.engine.queries.preview import preview
from bupu_controller.engine.snapshot.write import SnapshotWriter, describe_scenario
from bupu_schemas import Arrive, Drain, Handover, Leave, Tick
from bupu_schemas.scenario import Service
from tests.engine.test_acknowledgements import POLICIES, Loop
from tests.service.kafka.test_state_log import Topics
from tests.support.processes import ROOT
from tests.support.regions import TOWN_SERVICES, engine_for, town, transcript, windows_of

CROWD = [*(Arrive(0, name, "a", "edge") for name in "xyz"), Tick(1)]
"""They need 51 units, and can use only a leaf of 40."""


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(("most", "unserved"), [(None, 1), (1.274, 1), (1.275, 0)])
def test_the_reported_stretch_is_the_least_that_serves_all(policy, most, unserved):
    region = town(policy=policy, **({"max_augmentation": most} if most else {}))
    (window,) = windows_of(engine_for(region), CROWD)
    assert (window.report.unserved, window.report.needed_augmentation) == (unserved, 1.275)
    assert window.report.worst_load == (34 if unserved else 51) / 40


def test_no_stretch_serves_a_vehicle_whose_only_datacenter_is_drained():
    (window,) = windows_of(engine_for(town()), [Drain("a"), *CROWD])
    assert (window.report.unserved, window.report.needed_augmentation) == (3, None)


def stretched_by_default():
    topics = Topics()
    stored = json.loads((ROOT / "tests/fixtures/state-v3-stretched.json").read_text())
    topics.state = {key.encode(): bytes.fromhex(value) for key, value in stored["state"].items()}
    for _ in range(stored["records"]):
        topics.send(town(), [])
    return topics


@pytest.mark.parametrize("control", [*({"policy": name} for name in POLICIES), {"acknowledgements": True}])
def test_an_inherited_stretch_keeps_its_chains_takes_no_other_and_ends_as_they_leave(control):
    topics, region = stretched_by_default(), town(**control)
    steps = [], [Arrive(2, "new", "a", "edge"), Drain("b")], [Leave(3, "x")], [Leave(4, "y")]
    for time, events in enumerate(steps, 2):
        topics.send(region, [*events, Tick(time)])
        topics.run(region)
    assert transcript(topics.windows) == [
        "3 release x a 17 departure",
        "4 release y a 17 departure",
        "4 deploy new a 17 retry",
    ]
    assert [window.report.augmentation for window in topics.windows] == [1.275, 1.275, 1, 1]


def test_a_limit_that_the_operator_lowers_is_enforced():
    topics = Topics()
    for region, events in ((town(max_augmentation=2), CROWD), (town(), [Tick(2)])):
        topics.send(region, events)
        topics.run(region)
    assert transcript(topics.windows)[3:] == ["1 release z a 17 unserved"]


def test_a_dry_run_names_the_chains_that_cannot_leave():
    state = Loop().serve("xy", "edge").engine.state
    found = preview(list(SnapshotWriter(state, describe_scenario(state.region)).snapshot()), state, Drain("a"))
    assert (found.migrations, found.waiting, found.waiting_vehicles) == (0, 2, {"x": "a", "y": "a"})


def test_with_one_service_an_unknown_vehicles_handover_is_its_arrival():
    windows = windows_of(engine_for(town(services=TOWN_SERVICES[:1])), [Handover(0, "v", "a"), Tick(1)])
    assert transcript(windows) == ["0 deploy v a 17 arrival"] and windows[0].report.repairs["missed-arrival"] == 1


def test_a_last_window_counts_only_as_far_as_the_run():
    region = town(services=[Service(name="edge", target_delay_ms=3)], period=10)
    events = [
        Arrive(0, "v", "a"),
        Arrive(0, "w", "a"),
        Handover(10, "v", "c"),
        Leave(10.5, "w"),
        Tick(20, run_ended=11),
    ]
    report = windows_of(engine_for(region), events)[-1].report
    assert (report.seconds, report.violation_seconds, report.services["edge"].vehicle_seconds) == (1, 1, 1.5)
    assert report.cost.cpu == 17 * 4
