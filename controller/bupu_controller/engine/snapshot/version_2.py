"""The copies as version 2 stored them.

Each vehicle had four places. The first held both the old copy's datacenter and CPU, and the times of the main copy.
The others held standbys. A start that awaited its answer was ready at infinity.
"""

from collections.abc import Iterator
from math import inf, isnan
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from bupu_controller.engine.copies.rows import FAILED, MAIN, OLD, READY, STANDBY, STARTING, new_copies
from bupu_controller.native.arrays import NOWHERE, Records

Columns = dict[str, NDArray[Any]]
_PLACES = 4
_TYPES = {
    **dict.fromkeys(("chain", "slack", "seq", "kept_by"), "<i8"),
    **dict.fromkeys(("ready_at", "started_at", "waiting_since", "counted_from", "counted_to"), "<f8"),
    **dict.fromkeys(("host", "allocation", "units", "for_poa", "kept_on"), "<i4"),
    **dict.fromkeys(("failed", "in_violation"), "?"),
    "chance": "<f4",
}


class CopiesOfVersion2(Struct):
    slots: list[int]
    rows: dict[str, bytes]
    """Columns with an entry for each slot."""
    places: bytes
    """One bit for each place of each slot: whether it is among `copies`."""
    copies: dict[str, bytes]
    allocations: list[tuple[int, ...]]


def convert_copies(
    stored: CopiesOfVersion2, chains: Columns, allocations: list[tuple[int, ...]], now: float
) -> tuple[Records, Columns]:
    """The copies, and the columns of their vehicles. `allocations`, which are those of `chains`, get more."""
    vehicles, places = _read(stored.rows), _read(stored.copies)
    places["allocation"] = places["allocation"] + len(allocations)
    allocations += stored.allocations
    bits = np.unpackbits(np.frombuffer(stored.places, np.uint8), count=_PLACES * len(stored.slots))
    copies = [new_copies(0)]
    for entry, (vehicle, place) in enumerate(zip(*np.divmod(np.flatnonzero(bits), _PLACES), strict=True)):
        slot = stored.slots[vehicle]
        chain, own = _entry(chains, int(chains["slot"].searchsorted(slot))), _entry(vehicles, vehicle)
        for fields in _copies_in(_entry(places, entry), int(place), chain, own, now):
            copies.append(new_copies(1, slot=slot, units=sum(allocations[fields["allocation"]]), **fields))
    due = vehicles["counted_from"]  # infinite while a first copy awaits its answer
    watched = {"slot": np.array(stored.slots, np.int64), "counted_to": due, "in_violation": vehicles["in_violation"]}
    return np.concatenate(copies), watched


def _copies_in(
    held: dict[str, Any], place: int, chain: dict[str, Any], vehicle: dict[str, Any], now: float
) -> Iterator[dict[str, Any]]:
    state = FAILED if held["failed"] else STARTING if held["ready_at"] > now else READY
    start = {"state": state, "since": held["ready_at"], "seq": held["seq"], "waiting_since": held["waiting_since"]}
    start |= {"restarted": True} if isnan(held["started_at"]) else {"started_at": held["started_at"]}
    if place:
        own = {name: held[name] for name in ("chain", "host", "allocation", "for_poa", "chance")}
        yield start | own | {"role": STANDBY, "number": place - 1}
    elif chain["host"] != NOWHERE:
        if held["host"] == chain["host"] and held["ready_at"] == inf:  # it has returned to its old copy
            return
        yield start | {name: chain[name] for name in ("chain", "host", "allocation")} | {"role": MAIN}
        if held["host"] != NOWHERE:
            old = {"chain": chain["chain"], "host": held["host"], "allocation": held["allocation"], "since": -inf}
            yield old | {"role": OLD, "state": READY, "kept_by": vehicle["kept_by"] * (vehicle["kept_on"] != NOWHERE)}


def _read(columns: dict[str, bytes]) -> Columns:
    return {name: np.frombuffer(column, _TYPES[name]) for name, column in columns.items()}


def _entry(columns: Columns, number: int) -> dict[str, Any]:
    return {name: column[number].item() for name, column in columns.items()}
