"""Step 4 of closing a window: add up its cost and counts."""

import numpy as np

from bupu_controller.engine.agents.linger import lingering_vehicles
from bupu_controller.engine.agents.report import describe_agents
from bupu_controller.engine.commands import Commands
from bupu_controller.engine.copies.life_cycle import OLD, READY, STANDBY, STARTING
from bupu_controller.engine.crowding import worst_load
from bupu_controller.engine.feed.presence import describe_sources
from bupu_controller.engine.reasons import BY_CHOICE, REASONS
from bupu_controller.engine.state import State
from bupu_controller.engine.window.open import OpenWindow
from bupu_controller.engine.window.shortages import augmentation_for_all, find_shortages
from bupu_controller.native.arrays import Ints, Records
from bupu_schemas.outputs import Cost, LevelReport, ServiceReport, SourceReport, WindowReport

_IS_FORCED = ~np.isin(np.arange(len(REASONS)), BY_CHOICE)
_NAMED_BYTES = 200_000
"""Keeps a report far below Kafka's record limit however many chains are unserved."""


def make_report(state: State, window: OpenWindow, commands: Commands, totals: Records) -> WindowReport:
    services, seconds, table = state.region.services, state.clock.counted_seconds, commands.table
    migrates, standbys, old = commands.moves, state.copies.standbys(), state.copies[state.copies.where(READY, role=OLD)]
    critical = _IS_FORCED[table["reason"][migrates]]
    migration_costs = np.array([service.migration_cost for service in services], np.float64)[table["service"][migrates]]
    unserved = _unserved(state)
    lacking = np.bincount(state.fleet.latest["service"][unserved], minlength=len(services))
    by_service = [state.chains_by_service, lacking, *(totals[name] for name in totals.dtype.names or ())]
    overlap = np.bincount(state.tree.level[old["host"]], old["units"], state.tree.levels).astype(np.int64)
    by_level = state.chains_by_level, state.used_by_level, state.capacity_by_level, overlap
    load, fullest = worst_load(state)
    return WindowReport(
        region=state.region.name,
        window=state.clock.label,
        seconds=seconds,
        seq=state.seq,
        cost=Cost(state.cpu_cost * seconds, state.bandwidth_cost * seconds, float(migration_costs.sum())),
        augmentation=state.augmentation,
        needed_augmentation=augmentation_for_all(state) if len(unserved) else state.augmentation,
        chains=int(state.chains_by_service.sum()),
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
        shortages=find_shortages(state),
        violation_cost=float(totals["violation_seconds"] @ [service.violation_cost for service in services]),
        detours=state.detours,
        standbys=len(standbys),
        standby_cpu=int(standbys["units"].sum()),
        overlap_cpu=int(overlap.sum()),
        crowded_starts=int(table["crowded"].sum()) if state.copies.in_use else 0,
        worst_load=load,
        worst_load_on=fullest,
        agents=describe_agents(state),
        unknown_seconds=seconds * window.is_unknown,
        sources=_sources(state),
        unknown_vehicles=len(window.unknown),
        events=window.taken,
        late_events=window.late,
        levels=list(map(LevelReport, *(column.tolist() for column in by_level))),
        services=dict(
            zip(
                (service.name for service in services),
                map(ServiceReport, *(column.tolist() for column in by_service)),
                strict=True,
            )
        ),
    )


def _sources(state: State) -> dict[str, SourceReport]:
    if not state.feed.sources.known:
        return {}
    return describe_sources(state.feed.sources, state.listings, state.clock, state.poa_digest)


def _unserved(state: State) -> Ints:
    """Of the chains with no target, those that neither wait where they meet their target, nor for a standby or
    the end of a linger.
    """
    rows, slots = state.fleet.rows, state.unplaced
    if not rows["waits"][slots].any():
        return slots
    covered = np.isin(slots, state.copies.slots_where(STARTING, role=STANDBY))
    covered |= np.isin(slots, lingering_vehicles(state))
    return np.asarray(slots[~rows["waits"][slots] | (rows["critical"][slots] & ~covered)])


def _names(state: State, slots: Ints) -> list[str]:
    names = state.fleet.vehicles.names(slots[:_NAMED_BYTES])
    fitting = np.diff(names.spans).cumsum() <= _NAMED_BYTES
    return names.pick(np.flatnonzero(fitting)).values()
