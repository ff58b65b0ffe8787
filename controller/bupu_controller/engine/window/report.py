"""Step 4 of closing a window: add up its cost and counts."""

import numpy as np

from bupu_controller.engine.agents.report import describe_agents
from bupu_controller.engine.commands import Commands
from bupu_controller.engine.copies.meter import Reading
from bupu_controller.engine.copies.rows import OLD, READY, STANDBY, STARTING, WANTED
from bupu_controller.engine.feed.presence import describe_sources
from bupu_controller.engine.reasons import BY_CHOICE, REASONS
from bupu_controller.engine.slots import OWN, TRIAL
from bupu_controller.engine.state import State
from bupu_controller.engine.window.open import OpenWindow
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.engine.window.shortages import augmentation_for_all, find_shortages
from bupu_controller.native.arrays import NOWHERE, Ints, Records
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.registry import placement_rule
from bupu_controller.placement.within_resources import place_within
from bupu_schemas.outputs import Cost, LevelReport, RolloutReport, SeatsReport, ServiceReport, Shortage, WindowReport

_IS_FORCED = ~np.isin(np.arange(len(REASONS)), BY_CHOICE)
_NAMED_BYTES = 200_000
"""Keeps a report far below Kafka's record limit however many chains are unserved."""


def make_report(
    state: State, window: OpenWindow, commands: Commands, reading: Reading, seatings: Records
) -> WindowReport:
    """`seatings` are the seats that riders have taken."""
    services, seconds, table = state.region.services, state.clock.counted_seconds, commands.table
    fleet, copies, ledger, tally, migrates = state.fleet, state.copies, state.ledger, state.tally, commands.moves
    standbys, old = copies.column("units", copies.where(*WANTED, role=STANDBY)), copies[copies.where(READY, role=OLD)]
    seating, totals, reseated = state.seating, reading.totals, seatings[seatings["source"] != NOWHERE]
    moved = {name: np.append(table[name][migrates], reseated[name]) for name in ("source", "target", "reason")}
    kinds = np.append(table["service"][migrates], fleet.services(reseated["slot"]))
    critical = _IS_FORCED[moved["reason"]]
    migration_costs = np.array([service.migration_cost for service in services], np.float64)[kinds]
    migration_costs += state.tree.links.carry(moved["source"], moved["target"], state.model.demands.state_mb[kinds])[0]
    unserved = _unserved(state)
    lacking = np.bincount(fleet.latest["service"][unserved], minlength=len(services))
    vehicles = _vehicles(state)
    by_service = [vehicles, lacking, *(totals[name] for name in totals.dtype.names or ())]
    service_reports = list(map(ServiceReport, *(column.tolist() for column in by_service), reading.delays))
    _describe_changes(state, service_reports, reseated)
    overlap = np.bincount(state.tree.level[old["host"]], old["units"], state.tree.levels).astype(np.int64)
    by_level = tally.chains_by_level, tally.used_by_level, ledger.capacity_by_level, overlap
    load, fullest = ledger.worst_load(with_copies=copies.in_use)
    return WindowReport(
        region=state.region.name,
        window=state.clock.label,
        seconds=seconds,
        seq=tally.seq,
        cost=Cost(
            tally.cpu_cost * seconds,
            (tally.bandwidth_cost + seating.bandwidth_cost) * seconds,
            float(migration_costs.sum()),
        ),
        augmentation=ledger.augmentation,
        needed_augmentation=_needed_augmentation(state) if len(unserved) else ledger.augmentation,
        chains=int(vehicles.sum()),
        unserved=len(unserved),
        unserved_vehicles=_names(state, unserved) if len(unserved) else [],
        violations=int(totals["violations"].sum()),
        violation_seconds=float(totals["violation_seconds"].sum()),
        commands=commands.counts(),
        migrations=len(critical),
        critical_migrations=int(critical.sum()),
        critical_migration_cost=float(migration_costs[critical].sum()),
        bounces=int(table["bounce"].sum()),
        reshuffled=False,
        repairs=dict(state.feed.repairs),
        shortages=_shortages(state) if len(fleet.unplaced) or ledger.augmentation > 1 else [],
        violation_cost=float(totals["violation_seconds"] @ [service.violation_cost for service in services]),
        detours=tally.detours + seating.detours,
        standbys=len(standbys),
        standby_cpu=int(standbys.sum()),
        overlap_cpu=int(overlap.sum()),
        crowded_starts=int(table["crowded"].sum()) if copies.in_use else 0,
        worst_load=load,
        worst_load_on=fullest,
        agents=describe_agents(copies, ledger, state.agents),
        unknown_seconds=seconds * window.is_unknown,
        sources=describe_sources(state.feed.sources, fleet, state.clock, state.model),
        unknown_vehicles=len(window.unknown),
        events=window.taken,
        late_events=window.late,
        levels=list(map(LevelReport, *(column.tolist() for column in by_level))),
        services=dict(zip(state.model.service_names, service_reports, strict=True)),
    )


def _vehicles(state: State) -> Ints:
    """By service."""
    fleet, seating, counts = state.fleet, state.seating, state.fleet.by_service.copy()
    if not fleet.is_plain:
        slots = state.succession.uncounted()
        slots = slots[(fleet.latest["kind"][slots] == OWN) & ~fleet.rows["gone"][slots]]
        np.subtract.at(counts, fleet.services(slots), 1)
    if seating.services:
        counts[seating.services] += seating.hall.riders.sum(axis=1)
        np.add.at(counts, fleet.services(seating.instances), seating.hall.seats["guests"][seating.instances])
    return counts


def _describe_changes(state: State, reports: list[ServiceReport], reseated: Records) -> None:
    """Each service's seats, and its rollout."""
    fleet, seating = state.fleet, state.seating
    for service in seating.services:
        hall, own = seating.hall, seating.instances[fleet.services(seating.instances) == service]
        seats = hall.seats[hall.open[fleet.services(hall.open) == service]]
        counts = (
            fleet.rows["host"][own] != NOWHERE,
            seats["seats"] - seats["taken"],
            fleet.services(reseated["slot"]) == service,
        )
        reports[service].seats = SeatsReport(*(int(count.sum()) for count in counts))
    for report, rollout in zip(reports, state.rollouts.by_service.values(), strict=True):
        if rollout.outdated is not None:
            report.rollout = RolloutReport(rollout.versions[rollout.wanted].revision, rollout.outdated, rollout.halted)


def _needed_augmentation(state: State) -> float | None:
    """As if no start had failed."""
    seating, rows = state.seating, state.fleet.rows
    if (
        len(riders := seating.unserved)
        and not seating.hall.steps[seating.hall.shelf[rows["demand"][riders]], rows["poa"][riders]].all()
    ):
        return None
    chains = WindowProblem(state, state.fleet.unplaced, with_failures=False).present
    return augmentation_for_all(
        chains, state.ledger.capacity, state.model.resources.stock, placement_rule(state.region.control)
    )


def _shortages(state: State) -> list[Shortage]:
    unplaced, problem = state.fleet.unplaced, WindowProblem(state, state.fleet.unplaced)
    if state.ledger.augmentation > 1:
        chains, room = problem.chains(state.fleet.chains(), by_cpu_alone=True), state.ledger.stretched(1)
        chains = chains.take(place_within(bottom_up, chains, room, state.model.resources.stock.copy()) == NOWHERE)
    else:
        may_start = np.append(state.agents.queued, np.append(state.copies.slots_where(STARTING), state.fleet.staying))
        chains = problem.chains(unplaced[~np.isin(unplaced, may_start)], by_cpu_alone=True)
    return find_shortages(chains, state.model, state.fleet, state.ledger)


def _unserved(state: State) -> Ints:
    """Of the chains with no target, those that neither wait where they meet their target, nor for a standby or
    the end of a linger. And the riders that find no seat.
    """
    rows, slots, latest = state.fleet.rows, state.fleet.unplaced, state.fleet.latest
    if not state.fleet.is_plain:
        slots = np.append(
            slots[(latest["kind"][slots] == OWN) & (latest["phase"][slots] != TRIAL)], state.seating.unserved
        )
    if not rows["waits"][slots].any():
        return slots
    covered = np.isin(slots, state.copies.slots_where(STARTING, role=STANDBY))
    covered |= np.isin(slots, np.append(state.copies.lingering_vehicles(), state.fleet.staying))
    return np.asarray(slots[~rows["waits"][slots] | (rows["critical"][slots] & ~covered)])


def _names(state: State, slots: Ints) -> list[str]:
    names = state.fleet.vehicles.names(slots[:_NAMED_BYTES])
    fitting = np.diff(names.spans).cumsum() <= _NAMED_BYTES
    return names.pick(np.flatnonzero(fitting)).values()
