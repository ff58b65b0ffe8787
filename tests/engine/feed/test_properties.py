"""What must hold on any damaged feed."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bupu_controller.engine.engine import ClosedWindow
from bupu_controller.engine.queries.placements import all_placements
from bupu_schemas import Arrive, Handover, Leave, Tick, Traffic
from bupu_schemas.events import VehicleEvent
from tests.service.kafka.test_state_log import Topics
from tests.support import plain
from tests.support.real_feeds import damaged
from tests.support.regions import engine_for, random_events, random_region, transcript, windows_of

seeds = st.integers(0, 2**32)
TIMEOUT = 12

POLICIES = "bupu", pytest.param("bupu-plus", marks=pytest.mark.long)


def closed(engine, events):
    return [outcome for outcome in engine.feed(events) if isinstance(outcome, ClosedWindow)]


def truth_after(events):
    vehicles = {}
    for event in events:
        match event:
            case Arrive():
                vehicles[event.vehicle] = {"poa": event.poa, "service": event.service, "load": 1}
            case Handover():
                vehicles[event.vehicle]["poa"] = event.poa
            case Traffic():
                vehicles[event.vehicle]["load"] = event.load
            case Leave():
                del vehicles[event.vehicle]
    return vehicles


@pytest.mark.parametrize("policy", POLICIES)
@given(seed=seeds, default_service=st.sampled_from([None, "s0"]))
def test_once_all_have_reported_and_the_timeout_has_passed_the_placement_is_right(policy, seed, default_service):
    region = random_region(seed, policy=policy, idle_timeout=TIMEOUT, default_service=default_service)
    clean = random_events(seed, region, operator=False)
    truth, begin = truth_after(clean), int(clean[-1].time) + 40  # past the small errors of clocks, not the large ones
    healing = [
        event
        for time in range(begin, begin + TIMEOUT + 6)
        for event in (
            Tick(time),
            *(Arrive(time, name, v["poa"], v["service"]) for name, v in truth.items()),
            *(Traffic(time, name, v["load"]) for name, v in truth.items()),
        )
    ]
    engine = engine_for(region)
    windows = closed(engine, [Tick(0), *damaged(seed, clean), *healing, Tick(begin + TIMEOUT + 8)])

    running = {}
    for command in (command for window in windows for command in window.commands):
        assert (command.chain in running) == (command.type != "deploy")
        running.pop(command.chain) if command.type == "release" else running.update({command.chain: command})
    report, topology = windows[-1].report, region.topology
    assert sorted([*(c.vehicle for c in running.values()), *report.unserved_vehicles]) == sorted(truth)
    used = np.zeros(len(topology.names), int)
    for chain in running.values():
        vehicle, datacenter = truth[chain.vehicle], topology.names.index(chain.datacenter)
        service = next(service for service in region.services if service.name == vehicle["service"] == chain.service)
        network = plain.round_trip(topology, vehicle["poa"], plain.path(topology, vehicle["poa"]).index(datacenter))
        assert plain.meets_target(service, vehicle["load"], chain.cpu, network)
        assert sum(chain.cpu) == plain.least_units(service, vehicle["load"], network)
        used[datacenter] += sum(chain.cpu)
    assert used.tolist() == engine.state.ledger.used.tolist()
    assert {(p.chain, p.datacenter, p.cpu) for p in all_placements(engine.state)} == {
        (c.chain, c.datacenter, c.cpu) for c in running.values()
    }


@pytest.mark.parametrize("policy", POLICIES)
@given(seed=seeds)
def test_redelivery_changes_no_command(policy, seed):
    region = random_region(seed, policy=policy)
    clean = random_events(seed, region, operator=False)
    resent = damaged(seed, clean, lost=0, repeated=0.3, delayed=0, wrong_clock=0)
    # Within one instant, a repeat of an id's earlier trip cannot be told from an event of its new one.
    reused = {(e.vehicle, e.time) for e in clean if isinstance(e, Leave)} & {
        (e.vehicle, e.time) for e in clean if isinstance(e, Arrive)
    }
    seen = set()
    resent = [
        e
        for e in resent
        if not (isinstance(e, VehicleEvent) and (e.vehicle, e.time) in reused and id(e) in seen) and not seen.add(id(e))
    ]
    assert len(resent) > len(clean)
    assert transcript(closed(engine_for(region), resent)) == transcript(windows_of(engine_for(region), clean))


@pytest.mark.long
@pytest.mark.parametrize("policy", POLICIES)
@settings(max_examples=8)
@given(seed=seeds)
def test_a_restart_after_any_commit_changes_nothing_on_a_damaged_feed(policy, seed):
    limits = {"idle_timeout": 6, "departure_memory": 4, "default_service": "s0", "load_hysteresis": 0.2}
    region, draw = random_region(seed, policy=policy, **limits), random.Random(seed)
    events = [*damaged(seed, random_events(seed, region), wrong_clock=0.1), Tick(300)]
    records, whole, broken = [], Topics(), Topics()
    while events:
        records.append([events.pop(0) for _ in range(min(len(events), draw.randint(1, 12)))])
    for record in records:
        whole.send(region, record)
        broken.send(region, record)
        while not broken.run(region, commits=draw.randint(1, 2)):
            pass
    whole.run(region)
    assert [(list(w.commands), w.report.repairs) for w in broken.windows] == [
        (list(w.commands), w.report.repairs) for w in whole.windows
    ]
    assert broken.dead_letters == whole.dead_letters
