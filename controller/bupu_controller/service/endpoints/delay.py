"""The time that a vehicle loses because its answer comes late.

The engine counts a vehicle as served from the handover or the `done` on. Its requests follow only once the answer is
published, which after a failover takes seconds. That time is measured here, and the next report adds it to its own.
"""

from dataclasses import dataclass
from math import inf

import numpy as np

from bupu_controller.engine.agents.known import LateOutage
from bupu_controller.engine.copies.ranking import meets_target
from bupu_controller.engine.copies.rows import READY
from bupu_controller.engine.copies.spans import LATE_ANSWER
from bupu_controller.engine.reasons import ARRIVAL, FAILED, HANDOVER, RETRY, REVISION
from bupu_controller.engine.slots import RIDER
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records, kernel
from bupu_controller.placement.model.routes import Routes


@dataclass
class Delay:
    """Of the records that have been read since the last answers."""

    oldest: float = inf
    newest: float = -inf
    """When they were sent, in Unix time."""
    after_newest: float = 0
    """Seconds from then until the answers will have been committed."""

    def note_records(self, first: float, last: float) -> None:
        self.oldest, self.newest = min(self.oldest, first, last), max(self.newest, first, last)


def book_delay(state: State, slots: Ints, before: Records, now: Records, delay: Delay) -> None:
    """These vehicles switch from one `chain` and `host` to another, which meets their target."""
    if not len(slots) or delay.oldest > delay.newest:
        return
    copies, fleet, guard = state.copies, state.fleet, state.feed.time_guard
    ready = copies.where(READY)
    olds, news = (copies.find(ready, "chain", one["chain"], one["host"]) for one in (before, now))
    was_served = olds != NOWHERE
    poas = fleet.latest["poa"][slots[was_served]]
    was_served[was_served] = meet_target(copies[olds[was_served]], poas, state.model.routes)
    # A seat that is changed to make room, or to empty an instance, serves meanwhile. So does a chain after its trial.
    is_rider, reasons = fleet.latest["kind"][slots] == RIDER, fleet.rows["reason"][slots]
    was_served |= (before["chain"] > 0) & np.where(
        is_rider, ~np.isin(reasons, (HANDOVER, FAILED, RETRY, ARRIVAL)), reasons == REVISION
    )

    # A copy with no row has been ready since an earlier window. A standby had been for long, and any other was due.
    services, measured = fleet.latest["service"][slots], state.agents.start_seconds()
    starts = np.array([measured.get(one.name, one.start_seconds) for one in state.region.services])
    took_over = (before["chain"] != now["chain"]) & (before["chain"] > 0)
    since = np.where(took_over, -inf, fleet.rows["placed_at"][slots] + starts[services])
    since[news != NOWHERE] = copies.column("since", news[news != NOWHERE])
    since[is_rider] = fleet.rows["placed_at"][slots[is_rider]]
    cause = np.maximum(since, fleet.latest["place_time"][slots])
    to_unix_time = (guard.moved_at or delay.newest) - guard.moved_to
    sent = np.clip(cause + to_unix_time, delay.oldest, delay.newest)

    late = np.flatnonzero(~was_served)
    names, poas = fleet.vehicles.names(slots[late]).values(), fleet.latest["poa"][slots[late]].tolist()
    starts, seconds = np.maximum(cause, sent - to_unix_time)[late], (delay.newest - sent + delay.after_newest)[late]
    for name, service, poa, start, end in zip(
        names, services[late].tolist(), poas, starts.tolist(), (starts + seconds).tolist(), strict=True
    ):
        where = state.model.service_names[service], state.tree.poa_names[poa]
        state.agents.book_late(LateOutage(name, *where, start, end, LATE_ANSWER))


@kernel
def meet_target(copies: Records, poas: Ints, routes: Routes) -> Bools:
    meets = np.empty(len(copies), np.bool_)
    for number, copy in enumerate(copies):
        meets[number] = meets_target(copy, poas[number], routes)
    return meets
