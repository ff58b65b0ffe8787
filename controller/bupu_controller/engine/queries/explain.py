"""Answer an operator's questions about the state that the last closed window left."""

from itertools import pairwise

import numpy as np

from bupu_controller.engine.agents.report import trouble_of, why_it_waits
from bupu_controller.engine.copies.rows import MAIN, OLD, READY, STANDBY, STARTING, WANTED
from bupu_controller.engine.reasons import REASONS
from bupu_controller.engine.slots import OWN, PHASES, RETIRED, RIDER, rings_of
from bupu_controller.engine.state import State
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.engine.window.shortages import highest_priorities, lacking_resources
from bupu_controller.native.arrays import NOWHERE, Record
from bupu_controller.native.text_columns import TextColumn
from bupu_controller.placement.model.delay import ChainDelay
from bupu_controller.placement.model.fast_gfa import exact_allocations
from bupu_controller.placement.model.resources import PARTS, are_lacking
from bupu_controller.placement.model.tree import NS_PER_MS
from bupu_schemas.api import Expected, Explanation, LastMove, Listing, Option, Requests, Seat, Standby
from bupu_schemas.costs import cost_period, without_exponent
from bupu_schemas.errors import InputError


class NotFoundError(InputError):
    pass


def datacenter_number(state: State, name: str) -> int:
    if name not in state.tree.index:
        raise NotFoundError(f"region {state.region.name!r} has no datacenter {name!r}")
    return state.tree.index[name]


def slots_of(state: State, vehicle: str) -> list[int]:
    """In the order of their services. An instance's name will do too."""
    fleet, instances = state.fleet, state.seating.instances
    if (slot := int(fleet.vehicles.numbers(TextColumn.of([vehicle]))[0])) != NOWHERE:
        slots = np.append(slot, rings_of(fleet.latest, np.array([slot]))[1])
    else:
        slots = instances[[name == vehicle for name in fleet.vehicles.names(instances).values()]]
    if not len(slots):
        raise NotFoundError(f"vehicle {vehicle!r} is not present in region {state.region.name!r}")
    if not len(slots := slots[fleet.rows["id"][slots] > 0]):
        raise NotFoundError(f"vehicle {vehicle!r} has just arrived, and its first window is still open")
    return [int(slot) for slot in slots[np.lexsort((fleet.services(slots), fleet.latest["phase"][slots]))]]


def explain(state: State, vehicle: str) -> Explanation:
    first, *others = (_explain_slot(state, vehicle, slot) for slot in slots_of(state, vehicle))
    first.others = others
    return first


def _explain_slot(state: State, vehicle: str, slot: int) -> Explanation:
    names = state.tree.names
    row = state.fleet.rows[slot]
    service, load = state.model.demands.table[["service", "load"]][row["demand"]].item()
    served, source = row["host"] != NOWHERE, None if row["previous_host"] == NOWHERE else names[row["previous_host"]]
    explanation = Explanation(
        vehicle=vehicle,
        chain=str(row["chain"]),
        service=state.region.services[service].name,
        target_delay_ms=state.region.services[service].target_delay_ms,
        load=load,
        poa=state.tree.poa_names[row["poa"]],
        datacenter=names[row["host"]] if served else None,
        cpu=_held_cpu(state, slot) if served else None,
        last_move=LastMove(float(row["placed_at"]), source, REASONS[row["reason"]]) if served or source else None,
        path=_options(state, slot),
        story=[],
        route=[names[datacenter] for datacenter in _route(state, row["poa"], row["host"])] if served else [],
        detour=bool(row["detour"]),
        forecasts=[
            Expected(state.tree.poa_names[poa], at, round(chance, 6), float(state.fleet.forecasts.rows[slot]["made"]))
            for poa, at, chance in state.fleet.forecasts.live(np.array([slot]))[["poa", "at", "chance"]].tolist()
        ],
        listed_by=_listings(state, slot),
    )
    copies = state.copies[state.copies.where(*WANTED)]
    for copy in np.sort(copies[copies["slot"] == slot], order="number"):
        _add_copy(explanation, state, copy)
    if state.region.control.acknowledgements:
        explanation.requests = _requests(state, slot)
    if row["waits"] or slot in state.agents.queued:
        explanation.waits_because = why_it_waits(state.copies, state.agents, slot)
    explanation.priority, explanation.resources = (
        state.region.services[service].priority,
        state.region.services[service].resources,
    )
    if row["target"] == NOWHERE and (full := [option for option in explanation.path if option.lacks]):
        explanation.unserved_because = "; ".join(f"{option.datacenter} is {option.verdict}" for option in full[::-1])
    if failing := state.agents.failures.chains.get(slot):
        explanation.failed_on, explanation.failure = list(failing.avoids), failing.cause
    explanation.phase, owner = PHASES[state.fleet.latest["phase"][slot]], slot
    if state.fleet.latest["kind"][slot] != OWN:
        owner = _add_seat(explanation, state, slot)
    if owner != NOWHERE:
        versions = state.rollouts.by_service[explanation.service].versions
        explanation.revision = versions[state.fleet.latest["version"][owner]].revision
    return explanation


def _add_seat(explanation: Explanation, state: State, slot: int) -> int:
    """Returns the instance's slot."""
    fleet, seating, hall = state.fleet, state.seating, state.seating.hall
    is_rider, explanation.shared = fleet.latest["kind"][slot] == RIDER, True
    if (instance := int(hall.seats["instance"][slot]) if is_rider else slot) != NOWHERE:
        seats, taken = hall.seats[["seats", "taken"]][instance].item()
        explanation.seat = Seat(
            fleet.vehicles[instance], seats, taken, bool(fleet.latest["phase"][instance] == RETIRED)
        )
    if not is_rider:
        return instance
    own = hall.open[fleet.services(hall.open) == fleet.latest["service"][slot]]
    for option in explanation.path:
        there = hall.seats[own[fleet.rows["host"][own] == state.tree.index[option.datacenter]]]
        if len(there) or option.ruled_out is None:
            free = f"{(there['seats'] - there['taken']).sum()} of {there['seats'].sum()} seats are free"
            option.verdict = free if len(there) else "no instance here takes vehicles"
    if not hall.seats["waits"][slot]:
        explanation.unserved_because = None
    elif slot not in seating.unserved:
        explanation.unserved_because, explanation.waits_because = None, "no seat is free, and an instance is to start"
    return instance


def _listings(state: State, slot: int) -> list[Listing]:
    sources, poas = state.feed.sources.known, state.tree.poa_names
    return [
        Listing(source.name, None if poa == NOWHERE else poas[poa], source.is_silent(state.clock.start))
        for number, poa in state.fleet.listings.rows[slot : slot + 1].ravel()[["source", "poa"]].tolist()
        if (source := sources.get(number))
    ]


def _requests(state: State, slot: int) -> Requests | None:
    slots, copies = np.array([slot]), state.copies
    (choice,) = chosen = copies.chosen(slots, state.fleet.latest["poa"][slots])
    (endpoint,) = copies.endpoints.of(chosen["chain"], chosen["host"])
    chain, host = int(choice["chain"]), int(choice["host"])
    if host == NOWHERE or not (endpoint or state.region.control.endpoints):
        return None
    ready = copies.where(READY)
    ready = ready[(copies.column("slot", ready) == slot) & (ready != choice["row"])]
    lingering = [state.tree.names[one] for one in copies.column("host", ready[copies.linger(ready)])]
    return Requests(endpoint, state.tree.names[host], str(chain), bool(choice["meets_target"]), lingering)


def _route(state: State, poa: int, host: int) -> list[int]:
    path: list[int] = state.tree.paths[poa].tolist()
    down = [int(host)]
    while down[-1] not in path:
        down.append(int(state.tree.parent[down[-1]]))
    return path[: path.index(down[-1])] + down[::-1]


def _add_copy(explanation: Explanation, state: State, copy: Record) -> None:
    tree, starting = state.tree, bool(copy["state"] == STARTING)
    in_flight = starting and state.region.control.acknowledgements
    ready_at = float(copy["since"]) if starting and not in_flight else None
    if copy["role"] == MAIN:
        explanation.ready_at, explanation.in_flight = ready_at, in_flight
    elif copy["role"] == OLD and copy["state"] == READY:
        explanation.old_copy = tree.names[copy["host"]]
    elif copy["role"] == STANDBY:
        (cpu,), _ = state.model.demands.allocations(np.array([copy["allocation"]]))
        poa = "" if copy["for_poa"] == NOWHERE else tree.poa_names[copy["for_poa"]]
        place = str(copy["chain"]), tree.names[copy["host"]], cpu
        explanation.standbys.append(Standby(*place, poa, float(copy["chance"]), ready_at, in_flight))


def _held_cpu(state: State, slot: int) -> tuple[int, ...]:
    return state.model.demands.allocations(state.fleet.rows["allocation"][[slot]])[0][0]


def _options(state: State, slot: int) -> list[Option]:
    tree, row = state.tree, state.fleet.rows[slot]
    number, load = state.model.demands.table[["service", "load"]][row["demand"]].item()
    service, chains = state.region.services[number], WindowProblem(state, state.fleet.unplaced).chains(np.array([slot]))
    delay, path = ChainDelay(service, load), chains.path[0, : tree.path_length[row["poa"]]]
    round_trips, costs = tree.delay[tree.kind[row["poa"]], : len(path)].tolist(), chains.cost[0, : len(path)].tolist()
    if row["detour"]:
        path, route = np.append(path, row["host"]), _route(state, row["poa"], row["host"])
        round_trips.append(
            int(tree.access[row["poa"]]) + 2 * sum(int(tree.link_delay[max(link)]) for link in pairwise(route))
        )
        costs.append(float(row["held"] * tree.cpu_price[row["host"]] + row["bandwidth_cost"]))
    free = (state.ledger.stretched() - state.ledger.used)[path]
    resources, highest = state.model.resources, highest_priorities(state.model, state.fleet)
    lacking = lacking_resources(state.ledger, path, resources.amounts[[number]])
    carrying = tree.links.carry(np.full(len(path), row["host"]), path, np.full(len(path), service.state_mb))[0]
    cost_now = dict(zip(path.tolist(), costs, strict=True)).get(int(row["host"]))
    options, failing = [], state.agents.failures.chains.get(slot)
    seconds, period = cost_period(*costs[: chains.reach[0]])
    for step, datacenter in enumerate(path.tolist()):
        round_trip, cost = round_trips[step], costs[step]
        cpu = next((allocation.cpu for allocation in exact_allocations(service, load, [round_trip])), None)
        ruled_out = lacks = None
        if datacenter == row["host"]:
            cpu, verdict = (
                _held_cpu(state, slot),
                "runs here" + ", on a detour that still meets the target" * bool(row["detour"]),
            )
        elif not delay.within_reach(round_trip):
            cause = "the network and the computing exceed" if service.fixed_units else "the network alone uses up"
            cpu, ruled_out, verdict = None, "too-far", f"too far: {cause} the {service.target_delay_ms:g} ms"
        elif cpu is None:
            ruled_out, verdict = "cpu-limit", f"would need more than the limit of {service.cpu_limit} units"
        elif datacenter in state.ledger.drained:
            ruled_out, verdict = "drained", "drained"
        elif trouble := trouble_of(state.agents, tree.names[datacenter]):
            ruled_out, verdict = "down" if datacenter in state.ledger.down else "avoided", trouble
        elif failing and (failing.waits or tree.names[datacenter] in failing.avoids):
            ruled_out, verdict = "failed", "it waits after many failures" if failing.waits else "it has failed here"
        elif (resource := lacking[step]) != NOWHERE or free[step] < sum(cpu):
            ruled_out, lacks, verdict = "full", "cpu", f"full: {sum(cpu)} units needed, {free[step]} free"
            if resource != NOWHERE:
                lacks, has = resources.names[resource], resources.stock[datacenter, resource] / PARTS
                left = max(0, state.ledger.free_resources()[datacenter, resource]) / PARTS
                verdict = f"short of {lacks}: {service.resources[lacks]:g} needed, {left:g} of {has:g} free"
            could_hold = not are_lacking(resources.amounts[number], resources.stock[datacenter])
            if could_hold and highest[datacenter] > service.priority:
                verdict += f", and priority {highest[datacenter]} has taken the room"
        elif cost_now is None or cost >= cost_now:
            verdict = "has room"
            if cost_now is not None:
                verdict += f", but costs {without_exponent((cost - cost_now) * seconds)} {period} more"
        else:
            saved, moving = map(
                without_exponent, ((cost_now - cost) * seconds, service.migration_cost + carrying[step])
            )
            verdict = f"has room and saves {saved} {period}, but moving costs {moving}"
        network = round_trip / NS_PER_MS + float(delay.burst)
        total = network + float(delay.computing(cpu)) if cpu is not None and delay.keeps_up(cpu) else None
        price = None if cpu is None else cost
        level = int(tree.level[datacenter])
        options.append(
            Option(
                tree.names[datacenter], level, network, cpu, total, price, int(free[step]), ruled_out, verdict, lacks
            )
        )
    return options
