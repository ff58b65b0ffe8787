"""Step 4 of closing a window: add up its cost and counts."""

import numpy as np

from bupu_controller.engine.agents.report import describe_agents
from bupu_controller.engine.commands import Commands
from bupu_controller.engine.copies.rows import OLD, READY, STANDBY, STARTING, WANTED
from bupu_controller.engine.feed.presence import describe_sources
from bupu_controller.engine.reasons import BY_CHOICE, REASONS
from bupu_controller.engine.state import State
from bupu_controller.engine.window.open import OpenWindow
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.engine.window.shortages import augmentation_for_all, find_shortages
from bupu_controller.native.arrays import NOWHERE, Ints, Records
from bupu_controller.placement.bottom_up import bottom_up
from bupu_controller.placement.registry import placement_rule
from bupu_controller.placement.within_resources import place_within
from bupu_schemas.outputs import Cost, LevelReport, ServiceReport, Shortage, WindowReport

_IS_FORCED = ~np.isin(np.arange(len(REASONS)), BY_CHOICE)
_NAMED_BYTES = 200_000
"""Keeps a report far below Kafka's record limit however many chains are unserved."""


def make_report(state: State, window: OpenWindow, commands: Commands, totals: Records) -> WindowReport:
    services, seconds, table = state.region.services, state.clock.counted_seconds, commands.table
    fleet, copies, ledger, tally, migrates = state.fleet, state.copies, state.ledger, state.tally, commands.moves
    standbys, old = copies.column("units", copies.where(*WANTED, role=STANDBY)), copies[copies.where(READY, role=OLD)]
    critical = _IS_FORCED[table["reason"][migrates]]
    migration_costs = np.array([service.migration_cost for service in services], np.float64)[table["service"][migrates]]
    megabytes = state.model.demands.state_mb[table["service"][migrates]]
    migration_costs += state.tree.links.carry(table["source"][migrates], table["target"][migrates], megabytes)[0]
    unserved = _unserved(state)
    lacking = np.bincount(fleet.latest["service"][unserved], minlength=len(services))
    by_service = [fleet.by_service, lacking, *(totals[name] for name in totals.dtype.names or ())]
    service_reports = map(ServiceReport, *(column.tolist() for column in by_service))
    overlap = np.bincount(state.tree.level[old["host"]], old["units"], state.tree.levels).astype(np.int64)
    by_level = tally.chains_by_level, tally.used_by_level, ledger.capacity_by_level, overlap
    load, fullest = ledger.worst_load(with_copies=copies.in_use)
    return WindowReport(
        region=state.region.name,
        window=state.clock.label,
        seconds=seconds,
        seq=tally.seq,
        cost=Cost(tally.cpu_cost * seconds, tally.bandwidth_cost * seconds, float(migration_costs.sum())),
        augmentation=ledger.augmentation,
        needed_augmentation=_needed_augmentation(state) if len(unserved) else ledger.augmentation,
        chains=int(fleet.by_service.sum()),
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
        detours=tally.detours,
        standbys=len(standbys),
        standby_cpu=int(standbys.sum()),
        overlap_cpu=int(overlap.sum()),
        crowded_starts=int(table["crowded"].sum()) if copies.in_use else 0,
        worst_load=load,
        worst_load_on=fullest,
        agents=describe_agents(copies, ledger, state.agents),
        unknown_seconds=seconds * window.is_unknown,
        sources=describe_sources(state.feed.sources, fleet.listings, state.clock, state.model),
        unknown_vehicles=len(window.unknown),
        events=window.taken,
        late_events=window.late,
        levels=list(map(LevelReport, *(column.tolist() for column in by_level))),
        services=dict(zip(state.model.service_names, service_reports, strict=True)),
    )


def _needed_augmentation(state: State) -> float | None:
    """As if no start had failed."""
    chains = WindowProblem(state, state.fleet.unplaced, with_failures=False).present
    return augmentation_for_all(
        chains, state.ledger.capacity, state.model.resources.stock, placement_rule(state.region.control)
    )


def _shortages(state: State) -> list[Shortage]:
    unplaced, problem = state.fleet.unplaced, WindowProblem(state, state.fleet.unplaced)
    if state.ledger.augmentation > 1:
        chains, room = problem.chains(state.fleet.present(), by_cpu_alone=True), state.ledger.stretched(1)
        chains = chains.take(place_within(bottom_up, chains, room, state.model.resources.stock.copy()) == NOWHERE)
    else:
        may_start = np.append(state.agents.queued, state.copies.slots_where(STARTING))
        chains = problem.chains(unplaced[~np.isin(unplaced, may_start)], by_cpu_alone=True)
    return find_shortages(chains, state.model, state.fleet, state.ledger)


def _unserved(state: State) -> Ints:
    """Of the chains with no target, those that neither wait where they meet their target, nor for a standby or
    the end of a linger.
    """
    rows, slots = state.fleet.rows, state.fleet.unplaced
    if not rows["waits"][slots].any():
        return slots
    covered = np.isin(slots, state.copies.slots_where(STARTING, role=STANDBY))
    covered |= np.isin(slots, state.copies.lingering_vehicles())
    return np.asarray(slots[~rows["waits"][slots] | (rows["critical"][slots] & ~covered)])


def _names(state: State, slots: Ints) -> list[str]:
    names = state.fleet.vehicles.names(slots[:_NAMED_BYTES])
    fitting = np.diff(names.spans).cumsum() <= _NAMED_BYTES
    return names.pick(np.flatnonzero(fitting)).values()
