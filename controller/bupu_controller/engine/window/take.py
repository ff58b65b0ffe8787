"""The compiled loop that judges vehicles' events, notes them in `Fleet.latest`, and adds a row for each slot."""

from typing import NamedTuple

import numpy as np

from bupu_controller.engine.feed import staleness
from bupu_controller.engine.feed.batch import FORESEEN, OF_AGENT, UNNAMED
from bupu_controller.engine.feed.departures import DepartureArrays, remember
from bupu_controller.engine.feed.forecasts import add_forecast, follow_handover, is_stale_forecast
from bupu_controller.engine.feed.listings import PLACES, is_listed_by_another, note_listing, place_of
from bupu_controller.engine.feed.staleness import (
    is_stale,
    is_stale_after_departure,
    place_mark,
    traffic_mark,
    trusted_time,
)
from bupu_controller.engine.reasons import ARRIVAL, DEPARTURE, HANDOVER, TRAFFIC
from bupu_controller.engine.slots import CURRENT, REPLACED, TRIAL, join_ring, leave_ring
from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Record, Records, kernel_part, lean_kernel
from bupu_controller.native.name_index import LISTED, IndexArrays, add_name, add_unlisted, find_name, look_ahead
from bupu_controller.native.prefetch import prefetch
from bupu_controller.native.text_columns import TextColumn

FINE, _STALE_EVENT, _FAULTY, FLEET_FULL = range(4)
COUNTED = (
    *("stale", "repeated-arrival", "missed-arrival", "service-changed", "service-assigned", "clock-ahead"),
    *("forecast-stale", "forecast-wrong", "forecast-surplus", "forecast-unused", "listed-twice"),
)
_STALE, _REPEATED_ARRIVAL, _MISSED_ARRIVAL, _SERVICE_CHANGED, _SERVICE_ASSIGNED, _CLOCK_AHEAD = range(6)
_STALE_FORECAST, _WRONG_FORECAST, _SURPLUS_FORECAST, _UNUSED_FORECAST, _LISTED_TWICE = range(6, len(COUNTED))
ROWS, TAKEN, FORECASTS, LATE, SIBLINGS, CRAMPED = range(len(COUNTED), len(COUNTED) + 6)
"""Further counts. The last two: slots that have joined a ring, and whether the loop has stopped for want of rows."""


class Known(NamedTuple):
    """What the kernels need of the state."""

    vehicles: IndexArrays
    latest: Records
    departures: DepartureArrays
    start: float
    end: float
    horizon: float
    """A later time comes from a wrong clock."""
    most_vehicles: int
    listings: Records
    sources: Ints
    """The numbers of the batch's. NOWHERE for one that is new."""
    source_clocks: Floats
    lists: Ints
    """The batch's."""
    kinds: Ints
    versions: Ints
    """By service: those of a new slot."""
    overlap: bool
    """Whether a start takes time, so that the chain of a former service must serve meanwhile."""


class Foreseen(NamedTuple):
    """What the kernels need for forecasts."""

    rows: Records
    in_use: bool
    overdue_before: float
    seconds: Floats
    chances: Floats
    """These two are the batch's."""


@lean_kernel
def judge(events: Records, names: TextColumn, index: int, known: Known) -> tuple[int, int, int, int, int]:
    """The verdict, where `find_name` finds the vehicle, and the marks of its departure at the same time."""
    event, verdict, marks = events[index], FINE, 0
    reason, time = event["reason"], event["time"]
    slot, cell, digest = find_name(known.vehicles, names, index)
    names_poa = reason <= HANDOVER or reason == FORESEEN
    if (names_poa and event["poa"] == NOWHERE) or (reason == ARRIVAL and event["service"] == NOWHERE):
        verdict = _FAULTY
    elif slot != NOWHERE and _is_shared(event, slot, known):  # sources' clocks differ, so each has its own order
        source = known.sources[event["source"]]
        listing = known.listings[slot, place_of(known.listings[slot], source)]
        if listing["source"] == source and time < trusted_time(listing["time"], time, known.horizon):
            verdict = _STALE_EVENT
    elif slot != NOWHERE:
        differs = _changes_services(event, slot, known)
        if reason != FORESEEN and is_stale(event, known.latest[slot], time < known.start, known.horizon, differs):
            verdict = _STALE_EVENT
    else:
        number = find_name(known.departures.names, names, index)[0]
        left = known.departures.rows[max(0, number)]
        if number != NOWHERE and left["time"] == time:
            marks = left["marks"]
        if number != NOWHERE and is_stale_after_departure(
            event, trusted_time(left["time"], time, known.horizon), marks
        ):
            verdict = _STALE_EVENT
        elif reason > HANDOVER or _service_for_new_vehicle(event) == NOWHERE:
            verdict = _FAULTY
        elif known.vehicles.counts[LISTED] >= known.most_vehicles:
            verdict = FLEET_FULL
    return verdict, slot, cell, digest, marks


@kernel_part
def _is_shared(event: Record, slot: int, known: Known) -> bool:
    """Whether the event names a source, and another lists its vehicle."""
    return event["source"] != NOWHERE and is_listed_by_another(known.listings[slot], known.sources[event["source"]])


@kernel_part
def _service_at(event: Record, place: int, known: Known) -> int:
    """Among those that the event names or implies, or NOWHERE past the last."""
    return int(known.lists[event["listed"], place - 1]) if place else _service_for_new_vehicle(event)


@kernel_part
def _names_service(event: Record, service: int, known: Known) -> bool:
    is_named = _service_for_new_vehicle(event) == service
    for further in known.lists[event["listed"]]:
        is_named = is_named or further == service
    return is_named


@kernel_part
def _changes_services(event: Record, first: int, known: Known) -> bool:
    if event["reason"] != ARRIVAL or event["service"] < 0:
        return False
    slot, count, differs = np.int64(first), 0, False
    for _ in range(_ring_size(first, known)):
        latest = known.latest[slot]
        if latest["phase"] == CURRENT:
            count, differs = count + 1, differs or not _names_service(event, latest["service"], known)
        slot = np.int64(latest["next"])
    return differs or _service_at(event, count, known) != NOWHERE


@lean_kernel
def is_old_forecast(events: Records, index: int, slot: int, known: Known, foreseen: Foreseen) -> bool:
    """For a vehicle that is present."""
    event = events[index]
    at = event["time"] + foreseen.seconds[index]
    return at < foreseen.overdue_before or is_stale_forecast(
        foreseen.rows[slot], known.latest[slot], event, at, foreseen.chances[index], known.horizon
    )


@kernel_part
def _take_forecast(events: Records, index: int, slot: int, known: Known, foreseen: Foreseen, counts: Ints) -> None:
    """It adds no row to the window's events, so no chain is touched, and its vehicle does not count as heard."""
    event = events[index]
    if not foreseen.in_use:
        counts[_UNUSED_FORECAST] += 1
    elif is_old_forecast(events, index, slot, known, foreseen):
        counts[_STALE_FORECAST] += 1
    else:
        _count_taken(event["time"], known, counts)
        counts[FORECASTS] += 1
        at = event["time"] + foreseen.seconds[index]
        counts[_SURPLUS_FORECAST] += add_forecast(foreseen.rows[slot], event, at, foreseen.chances[index])
        other = int(known.latest[slot]["next"])
        while other != slot:
            add_forecast(foreseen.rows[other], event, at, foreseen.chances[index])
            other = int(known.latest[other]["next"])


@kernel_part
def _count_taken(time: float, known: Known, counts: Ints) -> None:
    counts[TAKEN] += 1
    counts[LATE] += time < known.start
    counts[_CLOCK_AHEAD] += time >= known.end


@kernel_part
def _service_for_new_vehicle(event: Record) -> int:
    return int(event["fallback_service"] if event["service"] == UNNAMED else event["service"])


@lean_kernel
def take_events(
    events: Records,
    names: TextColumn,
    hashes: Ints,
    first: int,
    stop: int,
    bounds: tuple[float, float],
    known: Known,
    foreseen: Foreseen,
    rows: Records,
    counts: Ints,
) -> int:
    for index in range(first, stop):
        prefetch(known.latest, look_ahead(known.vehicles, hashes, index))
        event = events[index]
        reason, time = event["reason"], event["time"]
        if reason >= OF_AGENT or (time >= bounds[1] and (reason != FORESEEN or foreseen.in_use)):
            return index
        if counts[ROWS] + most_rows(len(known.kinds)) > len(rows):
            counts[CRAMPED] = True
            return index
        source = NOWHERE if event["source"] == NOWHERE else known.sources[event["source"]]
        if source == NOWHERE and event["source"] != NOWHERE:
            return index
        verdict, slot, cell, digest, marks = judge(events, names, index, known)
        if verdict == _STALE_EVENT:
            counts[_STALE_FORECAST if reason == FORESEEN else _STALE] += 1
            continue
        if verdict == FINE and reason == FORESEEN:
            _take_forecast(events, index, slot, known, foreseen, counts)
            continue
        if verdict != FINE or time < bounds[0]:
            return index
        _count_taken(time, known, counts)

        if slot == NOWHERE:
            counts[_MISSED_ARRIVAL] += reason == HANDOVER
            counts[_SERVICE_ASSIGNED] += event["service"] == UNNAMED
            slot = add_name(known.vehicles, names, index, cell, digest)
            known.latest[slot]["next"], known.latest[slot]["present"] = slot, True
            _begin_trip(event, _service_for_new_vehicle(event), slot, marks, known, rows, counts)
            if source != NOWHERE:
                note_listing(known.listings[slot], source, known.source_clocks[event["source"]], event)
            if event["listed"]:
                _add_services(event, names, index, slot, cell, marks, known, rows, counts)
            continue
        is_news = source == NOWHERE or _note_listings(event, source, slot, known)
        changes = is_news and _changes_services(event, slot, known)
        counts[_LISTED_TWICE] += not is_news
        counts[_SERVICE_CHANGED] += changes
        counts[_REPEATED_ARRIVAL] += is_news and reason == ARRIVAL and not changes
        ring = _ring_size(slot, known)
        after = (
            _add_services(event, names, index, slot, cell, staleness.REPORTED, known, rows, counts) if changes else slot
        )
        first = True
        for _ in range(ring):  # `slot` comes last, and new ones stand before `after`
            slot, latest = int(known.latest[after]["next"]), known.latest[known.latest[after]["next"]]
            after = slot
            if not is_news:
                _add_row(event, HANDOVER, slot, known, rows, counts)
                continue
            is_dropped = changes and not _names_service(event, latest["service"], known)
            if slot < len(foreseen.rows) and reason <= HANDOVER and not is_dropped:
                wrong = follow_handover(foreseen.rows[slot], event, latest["poa"], known.horizon)
                counts[_WRONG_FORECAST] += wrong * first
            if reason == TRAFFIC:
                _note_traffic(event, latest)
            else:
                _note_place(event, latest, staleness.REPORTED * (reason == ARRIVAL))
            if reason == DEPARTURE and first:
                remember(known.departures, names, index, time, latest["place_marks"], known.start)
            first = False
            if reason == DEPARTURE or (is_dropped and (latest["phase"] == TRIAL or not known.overlap)):
                after = _before(slot, known)
                leave_ring(known.vehicles, known.latest, slot, cell)
                _add_row(event, DEPARTURE, slot, known, rows, counts)
            else:
                latest["phase"] = REPLACED if is_dropped else latest["phase"]
                _add_row(event, TRAFFIC if reason == TRAFFIC else HANDOVER, slot, known, rows, counts)
    return stop


@kernel_part
def most_rows(services: int) -> int:
    """That one event can add. For each service, a ring may have a slot in each phase, and gain one."""
    return 4 * services


@kernel_part
def _ring_size(first: int, known: Known) -> int:
    slot, size = int(known.latest[first]["next"]), 1
    while slot != first:
        slot, size = int(known.latest[slot]["next"]), size + 1
    return size


@kernel_part
def _before(slot: int, known: Known) -> int:
    before = slot
    while known.latest[before]["next"] != slot:
        before = int(known.latest[before]["next"])
    return before


@kernel_part
def _note_listings(event: Record, source: int, slot: int, known: Known) -> bool:
    """Returns whether the event counts, which it may not if another source lists the vehicle too."""
    is_shared = _is_shared(event, slot, known)
    is_news = note_listing(known.listings[slot], source, known.source_clocks[event["source"]], event)
    other = int(known.latest[slot]["next"])
    while other != slot:
        _copy_listings(slot, other, known)
        other = int(known.latest[other]["next"])
    return is_news or not is_shared


@kernel_part
def _copy_listings(slot: int, to: int, known: Known) -> None:
    for place in range(PLACES if len(known.listings) else 0):
        known.listings[to, place] = known.listings[slot, place]


@lean_kernel
def _add_services(
    event: Record,
    names: TextColumn,
    index: int,
    first: int,
    cell: int,
    marks: int,
    known: Known,
    rows: Records,
    counts: Ints,
) -> int:
    """Give the vehicle each named service that it lacks, or give it back one that it has just dropped.

    New slots follow the `first` in the ring. Returns the last of them, or else that one.
    """
    last = first
    for place in range(known.lists.shape[1]):
        service, slot, found = _service_at(event, place, known), first, NOWHERE
        if service == NOWHERE:
            break
        for _ in range(_ring_size(first, known)):
            latest = known.latest[slot]
            if latest["service"] == service and latest["phase"] != TRIAL and latest["kind"] == known.kinds[service]:
                found = slot
            slot = int(latest["next"])
        if found != NOWHERE:
            known.latest[found]["phase"] = CURRENT
            continue
        slot = add_unlisted(known.vehicles, names, index)
        join_ring(known.vehicles, known.latest, slot, last, cell)
        _copy_listings(first, slot, known)
        _begin_trip(event, service, slot, marks, known, rows, counts)
        last, counts[SIBLINGS] = slot, counts[SIBLINGS] + 1
    return last


@kernel_part
def _add_row(event: Record, reason: int, slot: int, known: Known, rows: Records, counts: Ints) -> None:
    """An event that is late, or ahead, counts from the start of the window."""
    row, timely = rows[counts[ROWS]], known.start <= event["time"] < known.end
    counts[ROWS] += 1
    row["reason"], row["slot"], row["poa"], row["load"] = reason, slot, known.latest[slot]["poa"], event["load"]
    row["service"], row["late"] = known.latest[slot]["service"], not timely
    row["kind"], row["cause"] = known.latest[slot]["kind"], 0
    row["time"] = event["time"] if timely else known.start


@kernel_part
def _begin_trip(event: Record, service: int, slot: int, marks: int, known: Known, rows: Records, counts: Ints) -> None:
    latest = known.latest[slot]
    latest["service"], latest["poa"], latest["phase"] = service, event["poa"], CURRENT
    latest["kind"], latest["version"] = known.kinds[service], known.versions[service]
    latest["place_time"], latest["place_marks"] = event["time"], marks | place_mark(event)
    latest["traffic_time"], latest["traffic_marks"], latest["load"] = event["time"], 0, np.nan
    _add_row(event, ARRIVAL, slot, known, rows, counts)


@kernel_part
def _note_place(event: Record, latest: Record, more_marks: int) -> None:
    before = latest["place_marks"] if latest["place_time"] == event["time"] else 0
    latest["place_time"], latest["place_marks"] = event["time"], before | place_mark(event) | more_marks
    latest["poa"] = event["poa"]


@kernel_part
def _note_traffic(event: Record, latest: Record) -> None:
    before = latest["traffic_marks"] if latest["traffic_time"] == event["time"] else 0
    latest["traffic_time"], latest["traffic_marks"] = event["time"], before | traffic_mark(event)
    latest["load"] = event["load"]
