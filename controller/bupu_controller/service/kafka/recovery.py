"""Decide how a region begins: new, from its stored state, or by starting over. It does no I/O."""

import time
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from bupu_controller.engine.feed.known import FeedState
from bupu_controller.engine.feed.time_guard import TimeGuard
from bupu_controller.engine.snapshot.format import StoredScenario
from bupu_controller.engine.snapshot.merge import StoredState
from bupu_controller.engine.snapshot.restore import restore
from bupu_controller.engine.snapshot.scenario_change import find_stranded, release_stranded, with_removed_hosts
from bupu_controller.engine.snapshot.write import describe_scenario
from bupu_controller.engine.state import State
from bupu_controller.service.kafka.discovery import Found, Published, is_made_anew
from bupu_controller.service.kafka.state_log import VERSION, Cursor, DamagedError, Head, StateLog
from bupu_controller.service.kafka.transaction import Transaction
from bupu_controller.service.pipeline import Pipeline
from bupu_schemas import topics
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import Command, Placement
from bupu_schemas.region import Region, Topology
from bupu_schemas.scenario import Service
from bupu_schemas.settings import resources_of

_WAY_OUT = "To release its chains and begin anew, add --start-over"
_INHERITED_STRETCH = (
    "the stored chains stretch capacity to R = {0:g}, which is no longer allowed by default. The first window releases "
    "none for that, but a datacenter that is over its capacity takes no further chain. To go on stretching, add "
    "--max-augmentation {0:g} or more"
)
_OTHER_RESOURCES = (
    "service {!r} has other resources than before. The new amounts count from now on, but a running copy keeps the old "
    "ones until it next starts"
)


class MismatchError(InputError):
    """The region cannot carry on from its stored state."""


class Start(NamedTuple):
    pipeline: Pipeline
    opening: Transaction
    """To be committed before the pipeline is used."""
    notes: tuple[str, ...] = ()
    """What has been released or repaired."""


class Loaded(NamedTuple):
    head: Head | None = None
    stored: StoredState | None = None
    loss: str = "its stored state is gone"
    """Why there is no head that can be used."""


def load(found: Found) -> Loaded:
    """A state that is damaged, or older than the region's commands, counts as lost."""
    try:
        head = found.state_log.head()
        stored = None if head is None else found.state_log.load(head)
    except DamagedError as error:
        return Loaded(loss=f"its stored state is damaged ({error})")
    if head and found.published and found.published > (head.log, seq := stored.last.seq if stored else 0):
        return Loaded(loss=f"its stored state is an old one, which ends at seq {seq}")
    return Loaded(head, stored)


def check_input(head: Head, found: Found) -> None:
    """Raises MismatchError unless the region can read on from where it stopped."""
    cursor, source = head.cursor, found.source
    if is_made_anew(head, found.places, topics.EVENTS) or cursor.partition != source.partition:
        raise MismatchError(
            "the events topic has been deleted and made anew, so events that it had not read may be lost"
        )
    if cursor.offset < source.first:
        raise MismatchError(
            f"retention has removed the events at offsets {cursor.offset} to {source.first - 1} before they were read"
        )
    if cursor.offset > source.end:
        raise MismatchError(f"it had read up to offset {cursor.offset}, but the events topic now ends at {source.end}")


def describe_loss(loaded: Loaded, published: Published | None) -> str | None:
    """Why a region with no usable head cannot begin at seq 1, with the way out. None if it is simply new."""
    if published is None and loaded == Loaded():
        return None
    sent = f", though it has sent commands up to seq {published.seq}" if published else ""
    return f"{loaded.loss}{sent}. Restore the state topic, which must have cleanup.policy=compact. {_WAY_OUT}"


def carry_on(
    region: Region, found: Found, head: Head, stored: StoredState | None, *, start_over: bool, release: bool = False
) -> Start:
    """With `release`, chains whose PoA or service is gone are released, and the others kept."""
    head, stranded = _upgraded(head, stored, found.state_log), find_stranded(stored, region) if stored else None
    try:
        check_input(head, found)
        if stranded and not release and (cause := stranded.describe()):
            raise MismatchError(cause)
    except MismatchError as mismatch:
        if not start_over:
            raise InputError(f"{mismatch}. {_WAY_OUT}") from None
        return _start_over(region, found, head, stored)
    releases = release_stranded(stored, stranded, region.name) if stored and stranded else []
    held = _resources_in(stored.scenario) if stored else {}
    releases = [replace(command, resources=held[command.service] or None) for command in releases]
    now = describe_scenario(region := with_removed_hosts(stored, region) if stored else region)
    if stored and stored.scenario == now:
        stored.scenario = now  # which frees a second copy of every name
    state = State(region) if stored is None else restore(stored, region, now=now)
    pipeline, notes = Pipeline(state, found.state_log, replace(head, places=found.places), now), []
    # Version 1 did not store whether the placements were whole.
    pipeline.rewrite_due = head.places.get(topics.PLACEMENTS) != found.places.get(topics.PLACEMENTS)
    if pipeline.rewrite_due and head.places:
        notes.append("the placements topic has lost records: writing them anew")
    if state.ledger.augmentation > region.control.max_augmentation:
        notes.append(_INHERITED_STRETCH.format(state.ledger.augmentation))
    changed = (one.name for one in region.services if held.get(one.name, one.resources) != one.resources)
    notes += map(_OTHER_RESOURCES.format, changed)
    if stored is not None and stored.scenario != now:
        found.state_log.snapshot_due = True
    if stored is not None and not stored.scenario.is_same_as(now):
        pipeline.engine.window.check_all_chains = state.clock.running
    if not (stranded and stranded.rows.any()):
        return Start(pipeline, pipeline.checkpoint(), tuple(notes))
    opening = pipeline.close_window()
    opening.releases = releases
    return Start(pipeline, opening, (*notes, f"released {len(releases)} chains whose PoA or service is gone"))


def _resources_in(scenario: StoredScenario) -> dict[str, dict[str, float]]:
    """By service: what its copies were started with."""
    if (settings := scenario.read_settings()) is None:
        return {name: {} for name in scenario.services}
    return {service["name"]: resources_of(service) for service in settings.services}


def _upgraded(head: Head, stored: StoredState | None, state_log: StateLog) -> Head:
    """Version 1 knew no vehicle's time, so the first event of each counts as its newest."""
    if head.version == VERSION:
        return head
    state_log.snapshot_due = True
    if head.version > 1:
        return replace(head, version=VERSION)
    if stored is not None and stored.last.window is not None:
        moved_to, sent = head.cursor.anchor or (stored.last.window, None)
        stored.last.feed = FeedState(TimeGuard(moved_to=moved_to, moved_at=sent and sent / 1000))
    cursor = replace(head.cursor, anchor=None)
    return replace(head, version=VERSION, cursor=cursor, last_dead_letter=head.last_dead_letter * 2)


def begin(region: Region, found: Found, published: Published | None = None, running: Sequence[Placement] = ()) -> Start:
    """With no stored state. If the region has `published` before, its seq runs on, and its chains are released."""
    state, now = State(region), time.time()
    # A new log tells readers to drop the old one's chains, also those that the placements no longer list.
    log, seq = max(round(now * 1000), published.log + 1 if published else 0), published.seq if published else 0
    releases = [
        Command("release", c.region, seq + number, 0, c.chain, c.vehicle, c.service, c.datacenter, c.cpu, "reset")
        for number, c in enumerate(running, 1)
    ]
    for release, chain in zip(releases, running, strict=True):
        release.resources, release.seats, release.revision = chain.resources, chain.seats, chain.revision
    if published:
        state.tally.seq = seq + len(releases)
        state.fleet.last_id = state.fleet.id_at_reset = round(
            now * 1e6
        )  # above any chain id that the lost state gave out
    head = Head(VERSION, 0, Cursor(found.source.partition, found.source.first), log=log, places=found.places)
    found.state_log.snapshot_due = True
    pipeline = Pipeline(state, found.state_log, head)
    opening = pipeline.checkpoint()
    opening.releases = releases
    return Start(pipeline, opening, (f"starting over: {len(releases)} chains are released",) if published else ())


def _start_over(region: Region, found: Found, head: Head, stored: StoredState | None) -> Start:
    """One transaction releases the old chains and stores the new, empty state. `seq` and chain ids run on."""
    try:
        check_input(head, found)
        head = replace(head, places=found.places)
    except MismatchError:
        head = Head(VERSION, 0, Cursor(found.source.partition, found.source.first), log=head.log, places=found.places)
    state, windows = State(region), []
    if stored is not None:
        old = restore(stored, _placeholder_region(stored.scenario, region))
        if old.clock.running:
            windows = Pipeline(old, StateLog(region.name), replace(head)).close_window(reset=True).windows
        state.tally.seq, state.fleet.last_id, state.fleet.id_at_reset = (
            old.tally.seq,
            old.fleet.last_id,
            old.fleet.last_id,
        )
        state.ledger.restore_operator_changes(stored.last.drained, stored.last.capacities)
        state.feed.schedule.waiting = [a for a in old.feed.schedule.waiting if a.datacenter in state.tree.index]
    found.state_log.snapshot_due = True
    pipeline = Pipeline(state, found.state_log, head)
    opening = pipeline.checkpoint()
    opening.windows = windows
    return Start(pipeline, opening, ("starting over: the stored chains are released",))


def _placeholder_region(scenario: StoredScenario, region: Region) -> Region:
    """A flat region with the stored names: enough to release every chain when the real one is gone."""
    names, poas = scenario.datacenters, scenario.poas
    rest, free = len(names) - 1, [0.0] * len(names)
    parents, levels = [-1] + [0] * rest, [min(1, rest)] + [0] * rest
    topology = Topology(names, parents, levels, [1] * len(names), free, free, free, poas, [0] * len(poas), None)
    services = tuple(
        Service(name=name, target_delay_ms=1, resources=held) for name, held in _resources_in(scenario).items()
    )
    return Region(region.name, topology, services, region.control)
