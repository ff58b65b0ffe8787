"""A span is a stretch of time within one window in which nothing changed for a slot."""

from typing import NamedTuple

import numpy as np

from bupu_controller.engine.copies.rows import FAILED, MAIN, STOPPING
from bupu_controller.engine.model import Model
from bupu_controller.engine.reasons import DOWN, TRAFFIC
from bupu_controller.engine.reasons import FAILED as AFTER_FAILURE
from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints, Record, Records, kernel, kernel_part
from bupu_controller.native.text_columns import TextColumn
from bupu_controller.placement.model.delay import ChainDelay
from bupu_controller.placement.model.demands import find_minimal_cpu
from bupu_controller.placement.model.routes import Routes, round_trip
from bupu_controller.placement.model.tree import NS_PER_MS
from bupu_schemas.outages import CAUSES

SPAN = np.dtype(
    [
        ("start", "f8"),
        ("end", "f8"),
        ("delay_ms", "f8"),  # NaN with no copy, or with one that cannot keep up
        ("trip", "i8"),  # the slot's id
        ("slot", "i4"),
        ("service", "i4"),
        ("poa", "i4"),
        ("host", "i4"),  # this and the next: of the copy that requests reach
        ("units", "i4"),
        ("cause", "i1"),  # a place in CAUSES, or one of the next two
    ],
    align=True,
)
SERVED, UNCOUNTED = -1, -2
_HANDOVER, _TRAFFIC, _SLOW_START, _FAILED_START, _DEATH, _NO_ROOM, _NO_SEAT, _TOO_FAR = range(8)
UNWATCHED, NO_ROOM, LATE_ANSWER, STAYED = map(list(CAUSES).index, ("death", "no-room", "late-answer", "stayed"))


class Spans(NamedTuple):
    """A window's. They stay valid whatever becomes of the fleet."""

    table: Records
    vehicles: TextColumn


class Physics(NamedTuple):
    """What it takes to tell a span's delay and cause. The last five are by service."""

    routes: Routes
    """Those that requests can take, whatever the routing allows."""
    demands: Records
    minimal_cpu: Records
    cpu: Ints
    vm_load: Floats
    work: Floats
    fixed_ms: Floats
    start_seconds: Floats
    is_shared: Bools

    @classmethod
    def of(cls, model: Model) -> "Physics":
        services, demands = model.services, model.demands
        vm_load, work = np.zeros((2, len(services), max(len(service.vms) for service in services)))
        for row, service in enumerate(services):
            for column, vm in enumerate(() if service.fixed_units else service.vms):
                vm_load[row, column], work[row, column] = vm.load, vm.work
        fixed = np.array([float(ChainDelay(service, 1).burst) + (service.compute_ms or 0) for service in services])
        starts = np.array([service.start_seconds for service in services], np.float64)
        is_shared = np.array([bool(service.seats) for service in services])
        tables = demands.table, demands.minimal_cpu, demands.cpu
        return cls(model.routes._replace(detours=True), *tables, vm_load, work, fixed, starts, is_shared)


@kernel_part
def computing_ms(physics: Physics, demand: Record, allocation: int) -> float:
    """All of the delay but the round trip."""
    service = demand["service"]
    delay = physics.fixed_ms[service]
    for vm in range(physics.work.shape[1]):
        if physics.work[service, vm] > 0:
            spare = physics.cpu[allocation, vm] - physics.vm_load[service, vm] * demand["load"]
            delay += physics.work[service, vm] / spare if spare > 1e-9 else np.nan
    return float(delay)


@kernel
def delays_on_paths(physics: Physics, poas: Ints, demands: Ints, reach: Ints) -> Floats:
    """Of chains on the least CPU that meets their targets."""
    delays = np.full((len(poas), physics.routes.paths.shape[1]), np.inf)
    for chain, poa in enumerate(poas):
        demand = physics.demands[demands[chain]]
        for step in range(reach[chain]):
            network = physics.routes.delay[physics.routes.kind[poa], step]
            allocation = find_minimal_cpu(physics.minimal_cpu, demand["first"], demand["end"], network)
            delays[chain, step] = network / NS_PER_MS + computing_ms(physics, demand, allocation)
    return delays


@kernel
def round_trips_ms(routes: Routes, poas: Ints, datacenters: Ints) -> Floats:
    found = np.empty(len(poas))
    for pair, poa in enumerate(poas):
        found[pair] = round_trip(routes, poa, datacenters[pair]) / NS_PER_MS
    return found


@kernel_part
def why_unserved(physics: Physics, time: float, copies: Records, row: Record) -> tuple[int, float]:
    """For a vehicle with these copies. And until when that holds at least."""
    demand, routes = physics.demands[row["demand"]], physics.routes
    nearest = routes.delay[routes.kind[row["poa"]], 0]
    if demand["first"] == demand["end"] or physics.minimal_cpu[demand["end"] - 1]["slack"] < nearest:
        return _TOO_FAR, np.inf
    if physics.is_shared[demand["service"]]:
        return _DEATH if row["cause"] == AFTER_FAILURE else _NO_SEAT, np.inf
    reason, until = row["cause"], np.inf
    for copy in copies:
        if copy["role"] != MAIN or copy["state"] == STOPPING:
            continue
        if (copy["state"] == FAILED and copy["until"] <= time) or (copy["restarted"] and time < copy["since"]):
            return _FAILED_START if copy["state"] == FAILED and copy["since"] == np.inf else _DEATH, np.inf
        if time < copy["since"] and not row["critical"]:
            reason, until = row["reason"], copy["started_at"] + physics.start_seconds[demand["service"]]
            if time >= until - 1e-9:
                return _SLOW_START, np.inf
            if reason != TRAFFIC and reason != AFTER_FAILURE and reason != DOWN and row["previous_host"] == NOWHERE:
                return _NO_ROOM, until
    if row["host"] == NOWHERE or row["waits"]:
        return _NO_ROOM, np.inf
    if reason in (AFTER_FAILURE, DOWN):
        return _DEATH if row["was_served"] else _FAILED_START, until
    return _TRAFFIC if reason == TRAFFIC else _HANDOVER, until
