"""As a window closes: who is still vouched for, and whose whereabouts are unknown.

A vehicle that sources list stays until the last of them has let it go, or has not named it again within its hold. One
that no source lists stays until the idle timeout. Either time runs only while those who could speak are alive.
"""

import numpy as np

from bupu_controller.engine.clock import Clock
from bupu_controller.engine.feed.idle import IdleClock
from bupu_controller.engine.feed.listings import Listings
from bupu_controller.engine.feed.sources import GIVEN_UP_SECONDS, MOST_SOURCES, Sources
from bupu_controller.engine.fleet import Fleet
from bupu_controller.engine.model import Model
from bupu_controller.native.arrays import NOWHERE, Ints, Records
from bupu_schemas.outputs import SourceReport

_NOBODY: Ints = np.zeros(0, np.int64)


def expire_listings(
    sources: Sources, listings: Listings, clock: Clock, idle_timeout: float, *, feed_is_alive: bool
) -> tuple[Ints, Ints]:
    """The vehicles that lose a listing, and those of them that have no other. The idle timeout is the default hold."""
    for number in listings.named_between(clock.start, clock.end):
        sources.known[number].hear(clock.start)
    named_before = np.full(MOST_SOURCES, np.inf)
    for number, source in list(sources.known.items()):
        source.missed_for += float(clock.period) * (feed_is_alive and source.is_silent(clock.end))
        if source.missed_for > GIVEN_UP_SECONDS:
            del sources.known[number]
        else:
            named_before[number] = source.clock - (source.hold or idle_timeout or np.inf)
    slots = listings.expire(named_before)
    return slots, slots[listings.rows["source"][slots, 0] == NOWHERE]


def find_idle(
    idle_clock: IdleClock, latest: Records, heard: Ints, clock: Clock, timeout: float, *, feed_is_alive: bool
) -> Ints:
    """The vehicles that have been silent for the timeout, listed or not. `heard` have had an event in this window."""
    if counts := timeout and feed_is_alive:
        idle_clock.advance(clock.end, float(clock.period), timeout)
    latest["heard_at"][heard] = idle_clock.now
    if not counts:
        return _NOBODY
    return np.flatnonzero(latest["present"] & (latest["heard_at"] <= idle_clock.now - timeout * (1 - 1e-9)))


def find_unknown(sources: Sources, listings: Listings, clock: Clock) -> Ints:
    """The vehicles that only silent sources list."""
    silent = np.zeros(MOST_SOURCES, np.bool_)
    silent[[number for number, source in sources.known.items() if source.is_silent(clock.end)]] = True
    return listings.listed_only_by(silent) if silent.any() else _NOBODY


def describe_sources(sources: Sources, fleet: Fleet, clock: Clock, model: Model) -> dict[str, SourceReport]:
    if not sources.known:
        return {}
    counts = fleet.listings.counts(None if fleet.is_plain else fleet.latest)
    return {
        source.name: SourceReport(
            vehicles=int(counts[number]),
            silent=source.is_silent(clock.end),
            silent_seconds=round(max(0, clock.end - source.heard_at), 3),
            wrong_clock=source.has_wrong_clock,
            other_poas=source.poas not in (None, model.poa_digest),
        )
        for number, source in sorted(sources.known.items())
        if source.heard_at > -np.inf
    }
