"""What a slot stands for, and the newest that is known of it.

A vehicle has a slot for each of its services. They form a **ring**, and its name leads to the lowest. An instance of a
shared service has a slot too, which no name leads to.
"""

import numpy as np

from bupu_controller.native.arrays import Ints, Records, kernel_part, lean_kernel
from bupu_controller.native.name_index import IndexArrays, find_name, relist, remove_name
from bupu_controller.native.text_columns import TextColumn

OWN, RIDER, INSTANCE = range(3)
"""The kinds: a vehicle's own chain, its seat in a shared service, and a chain that has such seats."""
PHASES = "current", "replaced", "on trial", "retired"
"""See `succession`."""
CURRENT, REPLACED, TRIAL, RETIRED = range(len(PHASES))
LATEST = np.dtype(
    [
        ("place_time", "f8"),  # of its newest arrival or handover
        ("traffic_time", "f8"),  # of its newest traffic event, or else of its arrival
        ("load", "f8"),  # as that event gave it, or NaN
        ("place_marks", "i8"),  # which events were seen at `place_time`: see `feed.staleness`
        ("traffic_marks", "i8"),  # the same for `traffic_time`
        ("heard_at", "f8"),  # on the idle clock
        ("service", "i4"),
        ("poa", "i4"),
        ("next", "i4"),  # in its ring
        ("kind", "i1"),
        ("phase", "i1"),
        ("version", "u1"),  # see `rollouts`
        ("present", "?"),  # in a ring
    ],
    align=True,
)


def rings_of(latest: Records, slots: Ints) -> tuple[Ints, Ints]:
    """For each other slot in the rings of these: the place of the given one, and the other."""
    places, others = np.arange(len(slots)), latest["next"][slots].astype(np.int64)
    found = [np.zeros((2, 0), np.int64)]
    while len(places := places[more := others != slots[places]]):
        found.append(np.stack([places, others[more]]))
        others = latest["next"][others[more]].astype(np.int64)
    places, others = np.concatenate(found, axis=1)
    return places, others


def lowest_of_rings(latest: Records, slots: Ints) -> Ints:
    """Those of these that their vehicles' names lead to."""
    places, others = rings_of(latest, slots)
    return np.delete(slots, places[others < slots[places]])


@kernel_part
def join_ring(vehicles: IndexArrays, latest: Records, slot: int, beside: int, cell: int) -> None:
    """`cell` holds the vehicle's name."""
    latest[slot]["next"], latest[beside]["next"], latest[slot]["present"] = latest[beside]["next"], slot, True
    relist(vehicles, cell, _lowest(latest, slot))


@kernel_part
def leave_ring(vehicles: IndexArrays, latest: Records, slot: int, cell: int) -> None:
    before = slot
    while latest[before]["next"] != slot:
        before = latest[before]["next"]
    latest[before]["next"] = latest[slot]["next"]
    latest[slot]["next"], latest[slot]["present"] = slot, False
    if before == slot:
        remove_name(vehicles, cell)
    else:
        relist(vehicles, cell, _lowest(latest, before))


@kernel_part
def _lowest(latest: Records, first: int) -> int:
    lowest, slot = np.int64(first), np.int64(latest[first]["next"])
    while slot != first:
        lowest, slot = min(lowest, slot), np.int64(latest[slot]["next"])
    return int(lowest)


@lean_kernel
def join_rings(vehicles: IndexArrays, latest: Records, slots: Ints, besides: Ints) -> None:
    for turn, slot in enumerate(slots):
        cell = find_name(vehicles, TextColumn(vehicles.text, vehicles.spans), slot)[1]
        join_ring(vehicles, latest, slot, besides[turn], cell)


@lean_kernel
def leave_rings(vehicles: IndexArrays, latest: Records, slots: Ints) -> None:
    for slot in slots:
        if latest[slot]["present"]:
            leave_ring(vehicles, latest, slot, find_name(vehicles, TextColumn(vehicles.text, vehicles.spans), slot)[1])
