"""Answer an operator's questions about the state that the last closed window left."""

import numpy as np

from bupu_controller.engine.reasons import REASONS
from bupu_controller.engine.state import State
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.native.arrays import NOWHERE
from bupu_controller.native.text_columns import TextColumn
from bupu_controller.placement.augmentation import augmented
from bupu_controller.placement.model.delay import ChainDelay
from bupu_controller.placement.model.fast_gfa import exact_allocations
from bupu_controller.placement.model.tree import NS_PER_MS
from bupu_schemas.api import DatacenterState, Explanation, LastMove, Option, Resident
from bupu_schemas.errors import InputError

_MOST_RESIDENTS = 1000


class NotFoundError(InputError):
    pass


def datacenter_number(state: State, name: str) -> int:
    if name not in state.tree.index:
        raise NotFoundError(f"region {state.region.name!r} has no datacenter {name!r}")
    return state.tree.index[name]


def describe_datacenter(state: State, name: str) -> DatacenterState:
    number, tree, fleet = datacenter_number(state, name), state.tree, state.fleet
    slots = np.flatnonzero(fleet.rows["host"] == number)
    residents = [
        Resident(
            fleet.vehicles[slot],
            str(row["id"]),
            state.region.services[fleet.latest["service"][slot]].name,
            int(row["held"]),
        )
        for slot, row in zip(slots.tolist(), fleet.rows[slots[:_MOST_RESIDENTS]], strict=False)
    ]
    return DatacenterState(
        name=name,
        level=int(tree.level[number]),
        parent=tree.names[tree.parent[number]] if number else None,
        capacity=int(state.capacity[number]),
        used=int(state.used[number]),
        drained=number in state.drained,
        cpu_price=float(tree.cpu_price[number]),
        chain_count=len(slots),
        chains=residents,
    )


def explain(state: State, vehicle: str) -> Explanation:
    slot, names = int(state.fleet.vehicles.numbers(TextColumn.of([vehicle]))[0]), state.tree.names
    if slot == NOWHERE:
        raise NotFoundError(f"vehicle {vehicle!r} is not present in region {state.region.name!r}")
    row = state.fleet.rows[slot]
    if not row["id"]:
        raise NotFoundError(f"vehicle {vehicle!r} has just arrived, and its first window is still open")
    service, load = state.demands.table[["service", "load"]][row["demand"]].item()
    served, source = row["host"] != NOWHERE, None if row["previous_host"] == NOWHERE else names[row["previous_host"]]
    return Explanation(
        vehicle=vehicle,
        chain=str(row["id"]),
        service=state.region.services[service].name,
        target_delay_ms=state.region.services[service].target_delay_ms,
        load=load,
        poa=state.tree.poa_names[row["poa"]],
        datacenter=names[row["host"]] if served else None,
        cpu=_held_cpu(state, slot) if served else None,
        last_move=LastMove(float(row["placed_at"]), source, REASONS[row["reason"]]) if served or source else None,
        path=_options(state, slot),
        story=[],
    )


def _held_cpu(state: State, slot: int) -> tuple[int, ...]:
    return state.demands.allocations(state.fleet.rows["allocation"][[slot]])[0][0]


def _options(state: State, slot: int) -> list[Option]:
    tree, row = state.tree, state.fleet.rows[slot]
    number, load = state.demands.table[["service", "load"]][row["demand"]].item()
    service, chains = state.region.services[number], WindowProblem(state, state.unserved).chains(np.array([slot]))
    delay, path = ChainDelay(service, load), chains.path[0, : tree.path_length[row["poa"]]]
    free = augmented(state.capacity[path], state.augmentation) - state.used[path]
    cost_now = dict(zip(path.tolist(), chains.cost[0].tolist(), strict=False)).get(int(row["host"]))
    options = []
    for step, datacenter in enumerate(path.tolist()):
        round_trip, cost = int(tree.delay[row["poa"], step]), float(chains.cost[0, step])
        cpu = next((allocation.cpu for allocation in exact_allocations(service, load, [round_trip])), None)
        ruled_out = None
        if datacenter == row["host"]:
            cpu, verdict = _held_cpu(state, slot), "runs here"
        elif not delay.within_reach(round_trip):
            ruled_out, verdict = "too-far", f"too far: the network alone uses up the {service.target_delay_ms:g} ms"
        elif cpu is None:
            ruled_out, verdict = "cpu-limit", f"would need more than the limit of {service.cpu_limit} units"
        elif datacenter in state.drained:
            ruled_out, verdict = "drained", "drained"
        elif free[step] < sum(cpu):
            ruled_out, verdict = "full", f"full: {sum(cpu)} units needed, {free[step]} free"
        elif cost_now is None or cost >= cost_now:
            verdict = "has room" if cost_now is None else f"has room, but costs {cost - cost_now:g} a second more"
        else:
            verdict = f"has room and saves {cost_now - cost:g} a second, but moving costs {service.migration_cost:g}"
        network = round_trip / NS_PER_MS + float(delay.burst)
        total, price = (None, None) if cpu is None else (network + float(delay.computing(cpu)), cost)
        level = int(tree.level[datacenter])
        options.append(
            Option(tree.names[datacenter], level, network, cpu, total, price, int(free[step]), ruled_out, verdict)
        )
    return options
