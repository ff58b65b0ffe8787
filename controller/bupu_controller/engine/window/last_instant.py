"""The count of violations at a window's very end, where its commands take effect."""

import numpy as np

from bupu_controller.engine.agents.unwatched import book_unwatched
from bupu_controller.engine.copies.violations import Count, begin_counting, count_all_until
from bupu_controller.engine.reasons import DEPLOY
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import Ints, Records


def count_to_the_end(state: State, slots: Ints, totals: Records) -> None:
    if len(slots):
        count = Count.of(state.clock.end, state.clock.run_ended, state.routes, state.copies, totals)
        count_all_until(count, state.clock.end, slots, state.fleet.rows, state.demands.table)


def finish_count(state: State, commands: Records, totals: Records, *, is_unknown: bool) -> None:
    """A vehicle that is left unserved is in violation from now on, and one whose start takes no time is served."""
    deployed = commands["slot"][commands["type"] == DEPLOY]
    slots = state.unplaced if state.copies.in_use else np.concatenate([state.unplaced, deployed])
    begin_counting(state.fleet.rows, slots, state.command_time)
    count_to_the_end(state, np.concatenate([slots, state.copies.slots()]), totals)
    if is_unknown:
        totals["violations"] = totals["violation_seconds"] = totals["vehicle_seconds"] = 0
    if state.agents.unbooked:
        book_unwatched(state, totals)
