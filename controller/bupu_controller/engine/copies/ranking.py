"""The one ranking of a vehicle's ready copies. It gives its endpoint, its violations, and what must not be stopped.

1. A copy that meets the target goes first. The vehicle is **served** while it has such a copy.
2. Of the others, requests go to the nearest.
3. Of those that meet it, the main copy goes first.
4. Then the one that requests went to at the last window's close.
5. Where a copy is to be kept, an old one goes before a standby, which may yet be dropped for room.
6. Then the older chain, and the first datacenter.
"""

import numpy as np

from bupu_controller.engine.copies.rows import MAIN, READY, STANDBY, STOPPING
from bupu_controller.native.arrays import NOWHERE, Ints, Record, Records, kernel_part, lean_kernel
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.native.row_index import Buckets, last_row
from bupu_controller.placement.model.routes import TOO_FAR, Routes, round_trip

WITHOUT_ROW = -2
"""In place of a row: the main copy, which is simply ready."""
CHOICE = np.dtype(
    [
        ("chain", "i8"),  # 0 if no copy is ready
        ("distance", "i8"),  # the round trip, in ns
        ("row", "i8"),  # among the copies, or NOWHERE
        ("host", "i4"),
        ("order", "i1"),  # by rules 3 to 5
        ("meets_target", "?"),
    ],
    align=True,
)


def rank(
    copies: Records,
    by_slot: Buckets,
    rows: Records,
    slots: Ints,
    poas: Ints,
    routes: Routes,
    *,
    for_requests: bool = False,
    with_standbys: bool = True,
) -> Records:
    """A CHOICE for each of these distinct vehicles, if they are at these PoAs."""
    choices, asked = np.zeros(len(slots), CHOICE), (np.ascontiguousarray(slots, np.int64), np.ascontiguousarray(poas))
    _rank(choices, copies, by_slot, rows, *asked, (routes, routes._replace(detours=True), for_requests), with_standbys)
    return choices


@kernel_part
def meets_target(copy: Record, poa: int, routes: Routes) -> bool:
    return bool(round_trip(routes, poa, copy["host"]) <= copy["slack"])


@kernel_part
def reached_at(time: float, copies: Records, row: Record, allowed: Routes, physical: Routes) -> tuple[int, bool, float]:
    """At any time, for a vehicle with these copies: the place of the one that requests go to, or WITHOUT_ROW or
    NOWHERE; whether that meets the target; and until when both hold at least.
    """
    found, best, until, main_has_row = NOWHERE, (True, TOO_FAR, 0, 0, 0), np.inf, False
    for place, copy in enumerate(copies):
        main_has_row = main_has_row or _is_main(copy)
        if time < copy["until"]:
            until = min(until, copy["until"] if copy["since"] <= time else copy["since"])
        if copy["since"] <= time < copy["until"]:
            meets = meets_target(copy, row["poa"], allowed)
            key = _key(copy, meets, copy["role"], copy["served_until"] == np.inf, row["poa"], physical, True)
            found, best = (place, key) if key < best else (found, best)
    if row["host"] != NOWHERE and not main_has_row:
        key = _key(row, not row["critical"], MAIN, True, row["poa"], physical, True)
        found, best = (WITHOUT_ROW, key) if key < best else (found, best)
    return found, not best[0], until


@kernel_part
def _is_main(copy: Record) -> bool:
    return bool(copy["role"] == MAIN and copy["state"] < STOPPING)


_Rules = tuple[Routes, Routes, bool]
"""The routes that are allowed, those that requests can take even if they are not, and `for_requests`."""


@lean_kernel
def _rank(
    choices: Records,
    copies: Records,
    by_slot: Buckets,
    rows: Records,
    slots: Ints,
    poas: Ints,
    rules: _Rules,
    with_standbys: bool,
) -> None:
    allowed, physical, for_requests = rules
    for place, slot in enumerate(slots):
        coming = min(place + LEAD, len(slots) - 1)
        prefetch(rows, slots[coming])
        prefetch(copies, last_row(by_slot, slots[coming]))
        best, poa, row, main_has_row = choices[place], poas[place], last_row(by_slot, slot), False
        best["row"] = best["host"] = NOWHERE
        while row != NOWHERE:
            copy = copies[row]
            if copy["slot"] == slot:
                main_has_row = main_has_row or _is_main(copy)
                if copy["state"] == READY and (with_standbys or copy["role"] != STANDBY):
                    was_chosen, meets = copy["served_until"] == np.inf, meets_target(copy, poa, allowed)
                    _consider(best, copy, row, _key(copy, meets, copy["role"], was_chosen, poa, physical, for_requests))
            row = by_slot.before[row]
        main = rows[slot]
        if main["host"] != NOWHERE and not main_has_row:
            meets = not main["critical"] if poa == main["poa"] else meets_target(main, poa, allowed)
            _consider(best, main, WITHOUT_ROW, _key(main, meets, MAIN, True, poa, physical, for_requests))


@kernel_part
def _consider(best: Record, copy: Record, row: int, key: tuple[bool, int, int, int, int]) -> None:
    theirs = not best["meets_target"], best["distance"], np.int64(best["order"]), best["chain"], np.int64(best["host"])
    if best["row"] == NOWHERE or key < theirs:
        best["meets_target"], best["distance"], best["order"] = not key[0], key[1], key[2]
        best["chain"], best["row"], best["host"] = copy["chain"], row, copy["host"]


@kernel_part
def _key(
    copy: Record, meets: bool, role: int, was_chosen: bool, poa: int, physical: Routes, for_requests: bool
) -> tuple[bool, int, int, int, int]:
    """The least is the best."""
    distance = round_trip(physical, poa, copy["host"]) if for_requests and not meets else 0
    order = 8 * (not (meets and role == MAIN)) + 4 * (not was_chosen) + role * (not for_requests)
    return not meets, distance, int(order), copy["chain"], int(np.int64(copy["host"]))
