"""Within one priority, small newcomers must not keep a large chain out for ever.

Once a smaller chain that arrived later has got a place on a datacenter, the room that comes free there is kept for the
large one. That lasts for as long again as it had waited. So room does not stand idle for ever where nobody leaves, and
yet the chain gets in however long the others stay.
"""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Records
from bupu_controller.placement.model.chains import Chains

_LEAST_SECONDS = 10


class Claims(NamedTuple):
    """At most one for each chain, and for each datacenter."""

    slots: Ints
    datacenters: Ints
    sizes: Ints
    priorities: Ints


def find_claims(
    waiting: Chains, ids: Ints, since: Floats, others: Records, room: Ints, stock: Ints, now: float
) -> Claims:
    """`others` are the chains that ran as the window began, with `id`, `host`, `priority`, `placed_at` and `size`.

    `room` is what is free on each datacenter, and `stock` what it has in all.
    """
    sizes = np.concatenate([waiting.units[:, :, None], waiting.resources[:, None].repeat(waiting.path.shape[1], 1)], 2)
    overtaken = np.zeros(waiting.path.shape, np.bool_)
    for priority in np.intersect1d(waiting.priority, others["priority"]).tolist():
        rows, equals = np.flatnonzero(waiting.priority == priority), others[others["priority"] == priority]
        youngest = np.full(len(room), NOWHERE)
        order = np.argsort(equals["id"])
        youngest[equals["host"][order]] = order
        last = equals[places := youngest[waiting.path[rows]]]
        waited = last["placed_at"] - since[rows, None]
        is_recent = (waited >= 0) & (now - last["placed_at"] <= np.maximum(waited, _LEAST_SECONDS))
        is_smaller = (last["size"] < sizes[rows]).any(axis=2)
        overtaken[rows] = (places != NOWHERE) & (last["id"] > ids[rows, None]) & is_recent & is_smaller
    rows, steps = np.nonzero(overtaken & (waiting.units > 0) & (sizes <= stock[waiting.path]).all(axis=2))
    hosts, sizes = waiting.path[rows, steps], sizes[rows, steps]
    shortfall = (np.maximum(sizes - room[hosts], 0) / np.maximum(sizes, 1)).max(axis=1)

    claimed, served = dict[int, int](), set[int]()
    order = np.lexsort((shortfall, ids[rows], -waiting.priority[rows]))
    for turn, row, host in zip(order.tolist(), rows[order].tolist(), hosts[order].tolist(), strict=True):
        if row not in served and claimed.setdefault(host, turn) == turn:
            served.add(row)
    turns = np.fromiter(claimed.values(), np.int64)
    return Claims(waiting.slots[rows[turns]], hosts[turns], sizes[turns], waiting.priority[rows[turns]])
