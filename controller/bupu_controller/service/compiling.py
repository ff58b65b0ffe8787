"""Compile, or load from the cache, every kernel that a live controller uses, so that no window waits for that."""

import sys
from collections.abc import Sequence
from subprocess import DEVNULL, Popen

import msgspec
import numpy as np

from bupu_controller.engine.copies.ranking import CHOICE
from bupu_controller.engine.copies.rows import MAIN
from bupu_controller.engine.engine import ClosedWindow, Engine
from bupu_controller.engine.seats import finding
from bupu_controller.engine.snapshot.merge import StoredState
from bupu_controller.engine.snapshot.restore import restore
from bupu_controller.engine.snapshot.write import SnapshotWriter, describe_scenario
from bupu_controller.engine.state import State
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.native.arrays import is_cached
from bupu_controller.native.json_scanner import Scanner
from bupu_controller.native.name_index import NameIndex, hashes_of
from bupu_controller.native.record_batches import Columns, encode_records
from bupu_controller.native.text_columns import TextColumn, join
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.exclusions import EXCLUDED_CHAIN, Exclusions
from bupu_controller.placement.model.chains import tabulate
from bupu_controller.placement.model.demands import Demands
from bupu_controller.placement.model.fast_gfa import exact_allocations
from bupu_controller.placement.model.tree import Tree
from bupu_controller.placement.push_up import push_up
from bupu_controller.placement.registry import make_policy
from bupu_controller.service.endpoints.answers import VehicleAnswers
from bupu_controller.service.endpoints.delay import Delay, book_delay
from bupu_controller.service.kafka.batches import command_batches, endpoint_batches
from bupu_controller.service.kafka.record_scanner import RecordScanner
from bupu_schemas.events import Arrive, Done, Event, Forecast, Handover, Leave, Reset, Tick, Traffic
from bupu_schemas.region import Region, Topology
from bupu_schemas.scenario import Control, Service
from bupu_transport.cluster import BATCH_BYTES

_SHARED = Service(name="shared", target_delay_ms=100, vcpus=3, compute_ms=1, seats=2)
_DEMANDING = Service(name="demanding", target_delay_ms=100, resources={"gpu": 1}, state_mb=1)
RARER_SERVICES = _SHARED, _DEMANDING
"""Between them they have every key that calls for kernels of its own, but for start times."""
_COSTS = [1.0, 1.0, 1.0]
_TOWN = Topology(["root", "a", "b"], [-1, 0, 0], [1, 0, 0], [34] * 3, _COSTS, _COSTS, _COSTS, ["a", "b"], [1, 2], None)


def compile_kernels(controls: Sequence[Control], services: Sequence[Service] = ()) -> None:
    """The kernels for start times, detours and standbys take long, and are left out unless they are asked for."""
    if not is_cached(hashes_of, TextColumn.of([""])):
        # Both cores work, and this process finds the other's kernels in the cache when it comes to them.
        with Popen([sys.executable, "-m", __name__], stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL):
            _compile_engine([], [])
    if any(control.policy == "bupu-plus" for control in controls):
        _compile_placement()
    _compile_engine(controls, services)


def _compile_native() -> None:
    names = TextColumn.of(["a name"])
    (index := NameIndex(names)).remove(index.numbers(names))
    index.make_room(100, 100)
    index.add_unlisted(names)
    list(encode_records(Columns(names, join([("", names)]), names.text, names, names.text), 0, 1000))
    Scanner(["name"], []).scan([b"{}"])


def _compile_placement() -> None:
    tree, first = Tree(_TOWN), np.zeros(1, np.int32)
    demands = Demands(tree, [Service(name="far", target_delay_ms=100)])
    chains = tabulate(tree, demands, np.zeros(1, np.int64), first, first, first, (np.zeros(1, np.int64),) * 2, 1.0)
    push_up(chains, bottom_up(chains, tree.capacity), tree.capacity)
    demands.slacks(first, first)
    chains.steps(first)  # bupu-plus needs it in an overload that the warm-up does not reach


def _compile_engine(controls: Sequence[Control], services: Sequence[Service]) -> None:
    start, cost = (
        max((getattr(one, key) for one in services), default=0) for key in ("start_seconds", "violation_cost")
    )
    start = min(1, start + any(control.acknowledgements for control in controls))
    if any(control.acknowledgements for control in controls):  # the warm-up has no failures
        Exclusions(np.zeros(1, EXCLUDED_CHAIN), np.zeros(1, np.bool_)).cover(np.zeros((1, 1), np.int32))
    # BUPU stands in for a policy that fails, and its bottom-up finds the shortages.
    given = [Control(), *controls]
    on_paths = (msgspec.structs.replace(control, routing="path") for control in given)
    for control in {
        (control.policy, control.routing, control.acknowledgements): control for control in (*on_paths, *given)
    }.values():
        for settings in {(0, 0), (start, cost)}:  # regions may differ
            for window in warm_up(control, *settings):
                list(command_batches(window.commands, 0, 0, BATCH_BYTES))
    if any(service.seats for service in services):
        _compile_seats()
    if any(service.resources or service.priority or service.state_mb for service in services):
        for policy in {control.policy for control in given}:
            _compile_resources(Control(policy=policy))


def _compile_resources(control: Control) -> None:
    """Only the root has a GPU, so one of two chains is unserved."""
    town = msgspec.structs.replace(_TOWN, resources={"gpu": [1.0, 0.0, 0.0]})
    engine = Engine(State(Region("warm-up", town, (_DEMANDING,), control)), make_policy(control))
    list(engine.feed([Arrive(0, "1", "a"), Arrive(0, "2", "b"), Tick(1)]))
    engine.state.tree.links.carry(np.zeros(1, np.int64), np.ones(1, np.int64), np.ones(1))


def _compile_seats() -> None:
    engine = Engine(State(Region("warm-up", _TOWN, (_SHARED,), Control())), make_policy(Control()))
    list(engine.feed([*(Arrive(0, str(vehicle), "a") for vehicle in range(3)), Tick(1)]))
    (hall, count), nobody = engine.state.seating.prepared(0), np.zeros(0, np.int64)
    finding.move_down(hall, count, nobody, nobody, 0.0)
    finding.seat_again(hall, count.routes, nobody, hall.rows[:0].copy(), hall.seats["instance"][nobody])
    finding.book_all(hall, count.routes, nobody, 1)


def warm_up(control: Control, start_seconds: float = 0, violation_cost: float = 0) -> list[ClosedWindow]:
    """Two leaves and a root with room for two chains each: deployments, a swap of places, then overload."""
    services = tuple(
        Service(name=name, target_delay_ms=delay, start_seconds=start_seconds, violation_cost=violation_cost)
        for name, delay in (("near", 3), ("far", 100))
    )
    control = msgspec.structs.replace(
        control,
        period=1,
        max_augmentation=1.1,
        max_time_jump=10,
        default_service=None,
        idle_timeout=2,
        departure_memory=0,
    )
    events: list[Event] = [Arrive(0, "1", "a", "near"), Arrive(0, "2", "b", "near"), Arrive(0, "3", "a", "far")]
    events += [Handover(1, "1", "b"), Handover(1, "2", "a"), Traffic(1, "3", 0.5), Leave(1, "0")]
    events += [Forecast(2, "1", "a", 1)]
    events += [Arrive(2, str(vehicle), "a", "far") for vehicle in range(4, 12)]
    engine = Engine(State(region := Region("warm-up", _TOWN, services, control)), make_policy(control))
    restore(StoredState(SnapshotWriter(engine.state, describe_scenario(region)).snapshot()), region)
    RecordScanner(engine.state).scan([msgspec.json.encode(events)])
    exact_allocations(services[0], 1, [0, 1])
    outcomes = list(engine.feed([*events, Tick(3)]))
    WindowProblem(engine.state, engine.state.fleet.unplaced).options(0)  # no chain is overtaken here
    engine.state.fleet.add_beside(np.zeros(0, np.int64))
    engine.state.copies.of(np.zeros(1, np.int64), MAIN)
    if control.acknowledgements:
        _answer(engine, next(one for one in outcomes if isinstance(one, ClosedWindow)))
    list(SnapshotWriter(engine.state, describe_scenario(region)).snapshot())  # now the policy has a memory
    outcomes += engine.feed([*map(Tick, range(4, 7)), Reset()])
    return [outcome for outcome in outcomes if isinstance(outcome, ClosedWindow)]


def _answer(engine: Engine, window: ClosedWindow) -> None:
    answers = VehicleAnswers(engine, {})
    done = [Done(one.seq, one.chain, one.vehicle, one.datacenter, endpoint="host:1") for one in window.commands]
    list(engine.feed(done))
    book_delay(engine.state, np.zeros(1, np.int64), np.zeros(1, CHOICE), np.zeros(1, CHOICE), Delay(0, 0))
    list(endpoint_batches("", answers.changes(0), 0, BATCH_BYTES))


if __name__ == "__main__":
    _compile_native()
    _compile_placement()
