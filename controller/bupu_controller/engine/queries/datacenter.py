"""What runs on a datacenter, and why a drained one is not empty yet."""

import numpy as np

from bupu_controller.engine.agents.report import failing_stops, stuck_copies, trouble_of, why_it_waits
from bupu_controller.engine.agents.roster import in_charge
from bupu_controller.engine.copies.rows import (
    MAIN,
    READY,
    ROLES,
    STANDBY,
    STARTING,
    STATES,
    STOPPING,
    WANTED,
    main_copies,
)
from bupu_controller.engine.queries.explain import datacenter_number
from bupu_controller.engine.slots import INSTANCE
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Floats, Record, Records
from bupu_controller.placement.model.resources import PARTS
from bupu_schemas.api import DatacenterState, Resident

_MOST_RESIDENTS = 1000


def describe_datacenter(state: State, name: str) -> DatacenterState:
    number, tree = datacenter_number(state, name), state.tree
    copies = _copies_on(state, number)
    stuck = failing_stops(state.agents, name, number, stuck_copies(state.copies, state.ledger)) or None
    is_draining = number in state.ledger.drained and len(copies) > 0
    used, capacity = int(copies["units"].sum()), int(state.ledger.capacity[number])
    _, *others = usage(state).items()
    return DatacenterState(
        name=name,
        level=int(tree.level[number]),
        parent=tree.names[tree.parent[number]] if number else None,
        capacity=capacity,
        used=used,
        drained=number in state.ledger.drained,
        cpu_price=float(tree.cpu_price[number]),
        chain_count=len(copies),
        chains=[_resident(state, copy) for copy in copies[:_MOST_RESIDENTS]],
        trouble=trouble_of(state.agents, name) or stuck,
        drain_waits_because=_why_not_empty(state, copies, stuck) if is_draining else None,
        load=used / capacity if capacity else None,
        leaving_cpu=int(state.ledger.leaving()[number]),
        resources={name: (float(held[number]), float(has[number])) for name, (held, has) in others},
    )


def usage(state: State) -> dict[str, tuple[Floats, Floats]]:
    """For `cpu`, in units, and for each other resource: what all copies hold on each datacenter, and what it has."""
    (names, stock, _), ledger = state.model.resources, state.ledger
    others = zip(ledger.resources_held().T / PARTS, stock.T / PARTS, strict=True)
    return {"cpu": (ledger.held_in_all() * 1.0, ledger.capacity * 1.0)} | dict(zip(names, others, strict=True))


def unheard(state: State) -> set[str]:
    """The datacenters that are down only because their agents are silent. What ran there may well run on."""
    agents, drained = in_charge(state.agents.liveness.agents.values(), state.agents.down), state.ledger.drained
    return {
        name
        for name, agent in agents.items()
        if name not in agent.unusable and state.model.has_datacenter(name) and state.tree.index[name] not in drained
    }


def _copies_on(state: State, datacenter: int) -> Records:
    """The main ones first."""
    rows, copies = state.fleet.rows, state.copies[np.append(state.copies.where(*WANTED), state.copies.stopping())]
    slots = state.fleet.hosted()
    slots = slots[rows["host"][slots] == datacenter]
    slots = slots[state.copies.of(slots, MAIN) == NOWHERE]
    copies = np.concatenate([main_copies(rows.take(slots), slots, state=READY), copies[copies["host"] == datacenter]])
    return copies[np.lexsort((copies["slot"], copies["role"], copies["state"] == STOPPING))]


def _resident(state: State, copy: Record) -> Resident:
    slot, chain, fleet = int(copy["slot"]), int(copy["chain"]), state.fleet
    if slot == NOWHERE:
        vehicle, service = state.copies.departed[chain]
    else:
        vehicle, service = fleet.vehicles[slot], state.region.services[fleet.latest["service"][slot]].name
    in_flight = bool(copy["state"] == STARTING) and state.region.control.acknowledgements
    kind = bool(copy["role"] == STANDBY), in_flight, ROLES[copy["role"]], STATES[copy["state"]]
    is_instance = slot != NOWHERE and fleet.latest["kind"][slot] == INSTANCE
    seats = state.seating.hall.seats[["taken", "seats"]][slot].item() if is_instance else None
    return Resident(vehicle, str(chain), service, int(copy["units"]), *kind, seats)


def _why_not_empty(state: State, copies: Records, stuck: str | None) -> str:
    causes, is_stopping = [], copies["state"] == STOPPING
    slots = copies["slot"][~is_stopping]
    if len(waiting := slots[state.fleet.rows["waits"][slots]]):
        first = int(waiting[0])
        example = f"for vehicle {state.fleet.vehicles[first]}, {why_it_waits(state.copies, state.agents, first)}"
        causes.append(f"{len(waiting)} chains cannot leave ({example})")
    instances = slots[state.fleet.latest["kind"][slots] == INSTANCE]
    if len(instances):
        riders = state.seating.hall.seats["taken"][instances].sum()
        causes.append(f"{len(instances)} instances are being emptied, and have {riders} vehicles left")
    if others := len(slots) - len(waiting) - len(instances):
        causes.append(f"{others} copies run until their successors are ready")
    if is_stopping.any():
        causes.append(stuck or f"{is_stopping.sum()} copies are stopping")
    return "; ".join(causes)
