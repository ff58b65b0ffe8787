"""The copy that served last stays for a while after the switch, so that requests finish and its state can be fetched.

A switch counts from the close of the window in which it came. `plan.waits` holds back what would stop such a copy.
"""

import numpy as np

from bupu_controller.engine.copies.life_cycle import Copies
from bupu_controller.engine.copies.rows import READY
from bupu_controller.engine.reasons import HANDOVER
from bupu_controller.native.arrays import NOWHERE, Records, is_in


def note_switches(copies: Copies, events: Records, start: float, now: float) -> None:
    """Once a closing window's events are applied: mark each vehicle's chosen copy, and those that have just served."""
    rows, slots = copies.fleet.rows, copies.slots()
    slots = slots[~rows["gone"][slots]]
    chosen = copies.chosen(slots, rows["poa"][slots])["row"]
    moved = np.bincount(events["slot"][events["reason"] == HANDOVER], minlength=len(rows))
    ready = copies.where(READY)
    owners = copies.column("slot", ready)
    # With two changes in one window, any of its copies may have served in between.
    unsure = moved[slots] + is_in(slots, owners[copies.column("since", ready) >= start]) > 1
    unsure = slots[unsure & is_in(slots, owners)]
    copies.mains(slots[(rows["host"][slots] != NOWHERE) & (chosen >= 0)])
    ready = copies.where(READY)
    others = ready[is_in(copies.column("slot", ready), unsure)]
    copies.note_serving(chosen[chosen >= 0], others, now, now - copies.model.control.linger_seconds)


def is_any_over(copies: Copies, now: float) -> bool:
    until = copies.column("served_until", copies.where(READY))
    return bool(((until > -np.inf) & (until <= now - copies.model.control.linger_seconds)).any())
