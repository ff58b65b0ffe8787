"""Which sources list each vehicle, and where. A vehicle stays while any source lists it.

Where several do, it is where the last one with news has put it. News is a first listing or another PoA. So two sources
that go on repeating different PoAs move nothing.
"""

import numpy as np

from bupu_controller.engine.feed.sources import MOST_SOURCES
from bupu_controller.engine.reasons import DEPARTURE
from bupu_controller.engine.slots import lowest_of_rings
from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints, Record, Records, kernel_part, with_room

LISTING = np.dtype(
    [
        ("time", "<f8"),  # of the source's last event about the vehicle
        ("named_at", "<f8"),  # the same on the source's own `clock`
        ("poa", "<i4"),
        ("source", "<i4"),  # NOWHERE in a free place
    ]
)
PLACES = 4
"""For one vehicle's listings. The newest news comes first, and the free places last. A fifth source is not heeded."""
_BLANK: Records = np.zeros(1, LISTING)
_BLANK["source"] = NOWHERE


class Listings:
    """`rows` goes by the fleet's slots and, like `Fleet.latest`, follows the events of the open window.

    It is empty until a source is named, so a feed that names none pays nothing.
    """

    def __init__(self) -> None:
        self.rows: Records = np.zeros((0, PLACES), LISTING)

    def make_room(self, slots: int) -> None:
        self.rows = with_room(self.rows, slots, _BLANK)

    def slots(self) -> Ints:
        """Of the vehicles that some source lists."""
        return np.flatnonzero(self.rows["source"][:, 0] != NOWHERE)

    def counts(self, latest: Records | None) -> Ints:
        """By source: the vehicles that it lists. Give `latest` if one may have several slots."""
        sources = self.rows["source"]
        if latest is not None:
            sources = sources[lowest_of_rings(latest, self.slots())]
        return np.bincount(sources.ravel() + 1, minlength=MOST_SOURCES + 1)[1:]

    def listed_only_by(self, chosen: Bools) -> Ints:
        """`chosen` is by source."""
        slots = self.slots()
        return np.asarray(slots[np.append(chosen, True)[self.rows["source"][slots]].all(axis=1)])

    def named_between(self, start: float, end: float) -> list[int]:
        """The sources that have named a vehicle in that time."""
        sources = self.rows["source"][(self.rows["time"] >= start) & (self.rows["time"] < end)]
        return [int(source) for source in np.unique(sources[sources != NOWHERE])]

    def expire(self, named_before: Floats) -> Ints:
        """`named_before` is by source, on its own clock. Returns the slots that have lost a listing."""
        marks = (self.rows["source"] != NOWHERE) & (self.rows["named_at"] < named_before[self.rows["source"]])
        slots = np.flatnonzero(marks.any(axis=1))
        self.rows["source"][marks] = NOWHERE
        order = np.argsort(self.rows["source"][slots] == NOWHERE, kind="stable")
        self.rows[slots] = np.take_along_axis(self.rows[slots], order, axis=1)
        return slots

    def forget(self, slots: Ints) -> None:
        self.rows["source"][slots[slots < len(self.rows)]] = NOWHERE


@kernel_part
def is_listed_by_another(listings: Records, source: int) -> bool:
    return bool(listings[1]["source"] != NOWHERE or NOWHERE != listings[0]["source"] != source)


@kernel_part
def place_of(listings: Records, source: int) -> int:
    """The source's own, or else a free one, or NOWHERE."""
    for place in range(PLACES):
        if listings[place]["source"] == source or listings[place]["source"] == NOWHERE:
            return place
    return NOWHERE


@kernel_part
def note_listing(listings: Records, source: int, clock: float, event: Record) -> bool:
    """Returns whether the vehicle is now where this event says. A departure only ends its source's listing."""
    place = place_of(listings, source)
    if place == NOWHERE:
        return False
    if event["reason"] == DEPARTURE:
        for later in range(place + 1, PLACES):
            listings[later - 1] = listings[later]
        listings[PLACES - 1]["source"] = NOWHERE
        return False
    if listings[place]["source"] != source or listings[place]["poa"] != event["poa"]:
        for later in range(place, 0, -1):
            listings[later] = listings[later - 1]
        place = 0
    listing = listings[place]
    listing["source"], listing["poa"] = source, event["poa"]
    listing["time"], listing["named_at"] = event["time"], clock
    return place == 0
