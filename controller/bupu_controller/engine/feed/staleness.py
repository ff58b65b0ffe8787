"""Older never overrides newer. A vehicle's place and its traffic each have a time of their own.

Events of one vehicle may share a time, as a departure and the next arrival under the same id often do. So we mark which
events were seen at the newest time. In its own window, an event is stale only if it repeats the last one, or if taking
it would undo a departure or an arrival. A late one is stale if it was seen at all.
"""

import numpy as np

from bupu_controller.engine.reasons import ARRIVAL, DEPARTURE, HANDOVER
from bupu_controller.native.arrays import Record, kernel_part

ARRIVED, REPORTED, MOVED, LEFT = 1, 2, 4, 8
"""Marks for an arrival, an arrival of a present vehicle, a handover and a departure. The other bits stand for PoAs."""
ALL_MARKS = -1


@kernel_part
def trusted_time(known: float, time: float, horizon: float) -> float:
    """A known time beyond the horizon came from a wrong clock. It must not outrank an event whose time is right."""
    return -np.inf if time <= horizon < known else known


@kernel_part
def place_mark(event: Record) -> int:
    if event["reason"] == DEPARTURE:
        return LEFT
    return int((ARRIVED if event["reason"] == ARRIVAL else MOVED) | 16 << event["poa"] % 59)


@kernel_part
def traffic_mark(event: Record) -> int:
    return 1 << int(event["load"] * 1e6 + 0.5) % 61


@kernel_part
def is_stale_after_departure(event: Record, time: float, marks: int) -> bool:
    if event["time"] != time:
        return bool(event["time"] < time)
    return bool(event["reason"] != ARRIVAL or marks & ARRIVED)


@kernel_part
def is_stale(event: Record, latest: Record, late: bool, horizon: float, other_service: bool) -> bool:
    """For a vehicle that is present. `other_service` marks an arrival that would change its services."""
    time, reason, marks = event["time"], event["reason"], latest["place_marks"]
    place_time = trusted_time(latest["place_time"], time, horizon)
    traffic_time = trusted_time(latest["traffic_time"], time, horizon)
    if reason == DEPARTURE:
        if time != place_time or time < traffic_time:
            return bool(time < max(place_time, traffic_time))
        return bool(marks & LEFT or (late and marks & REPORTED))
    if reason in (ARRIVAL, HANDOVER):
        if time != place_time:
            return bool(time < place_time)
        seen = marks & place_mark(event) == place_mark(event)
        undoes_handover = reason == ARRIVAL and marks & MOVED
        return bool(seen and (late or undoes_handover or (event["poa"] == latest["poa"] and not other_service)))
    if time != traffic_time:
        return bool(time < traffic_time)
    of_last_trip = time == place_time and marks & LEFT
    return bool(
        event["load"] == latest["load"] or (late and (of_last_trip or latest["traffic_marks"] & traffic_mark(event)))
    )
