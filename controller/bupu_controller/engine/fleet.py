"""The table of chains: one fixed-size row each, in a slot that is used again after its vehicle has left.

A rider's row names its instance's `chain`, `host` and `allocation`, holds nothing, and follows the open window.
"""

from typing import NamedTuple

import numpy as np

from bupu_controller.engine.feed.departures import Departures
from bupu_controller.engine.feed.forecasts import Forecasts
from bupu_controller.engine.feed.listings import Listings
from bupu_controller.engine.ledger import TARGETS, Ledger
from bupu_controller.engine.slots import CURRENT, INSTANCE, LATEST, OWN, RETIRED, RIDER, join_rings, leave_rings
from bupu_controller.native.arrays import (
    NOWHERE,
    Bools,
    Ints,
    Record,
    Records,
    kernel,
    kernel_part,
    places_in,
    whole_rows,
    with_room,
)
from bupu_controller.native.name_index import NameIndex
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.native.text_columns import TextColumn
from bupu_controller.placement.model.resources import Resources
from bupu_controller.placement.model.routes import Routes, prefetch_routes
from bupu_controller.placement.registry import keeps_standbys
from bupu_schemas.region import Region

ROW = np.dtype(
    [
        ("id", "i8"),  # of the vehicle's first chain in this trip; 0 in a free slot
        ("chain", "i8"),  # the main chain's id, which is another after a standby has taken over
        ("slack", "i8"),  # the round trip, in ns, that the CPU it holds tolerates under its present demand
        ("placed_at", "f8"),
        ("counted_to", "f8"),  # see `copies.violations`
        ("arrived_at", "f8"),
        ("bandwidth_cost", "f8"),  # per second
        ("poa", "i4"),
        ("demand", "i4"),
        ("host", "i4"),  # where agents were last told that it runs
        ("allocation", "i4"),  # the CPU vector that it holds there
        ("held", "i4"),  # the sum of that vector
        ("target", "i4"),  # while a window closes: where it will run; else the same as host, unless it waits
        ("units", "i4"),  # what it counts for on its target
        ("previous_host", "i4"),
        ("reason", "i1"),  # why it was last deployed or migrated
        ("cause", "i1"),  # while a window closes: why it may need a command
        ("gone", "?"),
        ("detour", "?"),  # its host is off its path
        ("critical", "?"),  # since an event, it would miss its target on its host
        ("in_violation", "?"),  # at `counted_to`
        ("was_served", "?"),  # at any time since its arrival
        ("waits", "?"),  # it stays on its host, though it has no target: see `plan.waits`
    ],
    align=True,
)
BLANK: Records = np.zeros(1, ROW)
for _field in ("host", "allocation", "target", "previous_host", "slack"):
    BLANK[_field] = NOWHERE
BLANK["counted_to"] = -np.inf


class Changed(NamedTuple):
    """Slots, in order."""

    rows: Ints
    """Anything in these may have changed."""
    places: Ints
    """In these, unless they are among the others, at most the vehicle's place has."""
    forecasts: Ints = np.zeros(0, np.int64)
    """Those whose forecasts have."""
    listings: Ints = np.zeros(0, np.int64)


class Fleet:
    """The first five describe the last closed window. The rest already follow the events of the open one."""

    def __init__(self, region: Region) -> None:
        self.rows: Records = BLANK.copy()
        self.unplaced: Ints = np.zeros(0, np.int64)
        """In order: the chains with no target. They are unserved, or wait on a ready copy."""
        self.staying: Ints = self.unplaced
        """Those of them that wait by the policy's choice."""
        self.by_service: Ints = np.zeros(len(region.services), np.int64)
        """Own chains."""
        self.last_id = self.id_at_reset = 0
        """Ties are ranked by ids counted from a reset, so that a trace replayed after it is placed as before."""
        self.vehicles = NameIndex()
        """Gives each vehicle its slot."""
        self.latest: Records = np.zeros(1, LATEST)
        self.listings, self.departures = Listings(), Departures()
        self.forecasts = Forecasts(in_use=keeps_standbys(region))
        self.is_plain = not any(service.seats for service in region.services)
        """True while every vehicle has had just one chain, its own. That only saves work."""
        self._chains: tuple[Ints, Ints] | None = None

    def make_room(self, arrivals: int, name_bytes: int) -> None:
        self.vehicles.make_room(arrivals, name_bytes)
        slots = len(self.vehicles.arrays.spans)
        self.rows, self.latest = with_room(self.rows, slots, BLANK), with_room(self.latest, slots)

    def free(self, slots: Ints) -> None:
        whole_rows(self.rows)[slots] = whole_rows(BLANK)
        self.vehicles.free(slots)
        self.latest["kind"][slots], self.latest["phase"][slots], self._chains = OWN, CURRENT, None

    def present(self) -> Ints:
        return _present(self.rows)

    def chains(self) -> Ints:
        """The present slots that have a target, or need one."""
        slots = self.present()
        return slots if self.is_plain else slots[self._are_chains(slots)]

    def movable(self, slots: Ints) -> Ints:
        """Those of these that a policy may see. An instance stays where it has started."""
        if self.is_plain:
            return slots
        slots = slots[self._are_chains(slots)]
        return np.asarray(slots[(self.latest["kind"][slots] != INSTANCE) | (self.rows["target"][slots] == NOWHERE)])

    def _are_chains(self, slots: Ints) -> Bools:
        return np.asarray((self.latest["kind"][slots] != RIDER) & (self.latest["phase"][slots] != RETIRED))

    def hosted(self) -> Ints:
        """The slots whose chains agents have been told to run."""
        slots = np.flatnonzero(self.rows["host"] != NOWHERE)
        return slots if self.is_plain else slots[self.latest["kind"][slots] != RIDER]

    def slots_of(self, chains: Ints) -> Ints:
        """Of these main chains, or NOWHERE."""
        if self._chains is None:
            slots = self.hosted()
            self._chains = (slots := slots[np.argsort(self.rows["chain"][slots])]), self.rows["chain"][slots]
        return np.append(self._chains[0], NOWHERE)[places_in(self._chains[1], chains, are_sorted=True)]

    def add(self, names: TextColumn) -> Ints:
        """Slots that no name leads to. The caller fills them."""
        slots = self.vehicles.add_unlisted(names)
        self.is_plain &= not len(slots)
        self.make_room(0, 0)
        self.latest["next"][slots] = slots
        return slots

    def add_beside(self, slots: Ints) -> Ints:
        """A further slot for each one's vehicle, of which the same is known."""
        new = self.add(self.vehicles.names(slots).copy())
        whole_rows(self.latest)[new] = whole_rows(self.latest)[slots]
        join_rings(self.vehicles.arrays, self.latest, new, slots.astype(np.int64))
        if len(self.listings.rows):
            self.listings.make_room(len(self.latest))
            self.listings.rows[new] = self.listings.rows[slots]
        return new

    def detach(self, slots: Ints) -> None:
        """No further event concerns them."""
        leave_rings(self.vehicles.arrays, self.latest, slots.astype(np.int64))
        self.forecasts.forget(slots)
        self.listings.forget(slots)

    def without_target(self, slots: Ints) -> Ints:
        """Those of these that are present, and have no target."""
        slots = slots[self.rows["target"][slots] == NOWHERE]
        return np.asarray(slots[~self.rows["gone"][slots]])

    def services(self, slots: Ints) -> Ints:
        return self.latest["service"][slots]

    def load(self, slots: Ints, field: str, resources: Resources) -> Ints:
        """The resources of these chains, on their `host` or on their `target`."""
        slots = slots[self.rows[field][slots] != NOWHERE] if resources.names else slots[:0]
        return resources.load(self.rows[field][slots], self.services(slots))

    def in_transit(self, slots: Ints, resources: Resources) -> Ints:
        """While a window closes: what these chains really hold, less what the ledger has for their targets."""
        return np.asarray(self.load(slots, "host", resources) - self.load(slots, "target", resources))

    def waiting(self) -> Ints:
        return np.asarray(self.unplaced[self.rows["waits"][self.unplaced]])

    def withdraw_targets(self, slots: Ints, ledger: Ledger) -> None:
        ledger.free(TARGETS, self.rows["target"][slots], self.rows["units"][slots], self.services(slots))
        self.rows["target"][slots], self.rows["units"][slots] = NOWHERE, 0

    def where(self, field: str, chosen: Bools) -> Ints:
        """The movable chains whose number in this field is chosen."""
        slots = np.flatnonzero(chosen.take(self.rows[field]))
        return self.movable(slots[(self.rows["id"][slots] > 0) & ~self.rows["gone"][slots]])

    def restore(self, slots: Ints, vehicles: TextColumn, in_rings: Bools) -> None:
        """Fill an empty fleet's index and rings. The slots are in order. The caller fills in the rest."""
        first = np.arange(len(slots))
        if not self.is_plain:
            seen: dict[str, int] = {}
            names = vehicles.pick(places := np.flatnonzero(in_rings)).values()
            first[places] = list(map(seen.setdefault, names, places.tolist()))
        is_first = first == np.arange(len(slots))
        self.vehicles = NameIndex(vehicles, slots, in_rings & is_first)
        self.make_room(0, 0)
        self.latest["next"][slots], self.latest["present"][slots] = slots, in_rings
        further = slots[~is_first].astype(np.int64), slots[first[~is_first]].astype(np.int64)
        join_rings(self.vehicles.arrays, self.latest, *further)


@kernel_part
def look_ahead(rows: Records, slots: Ints, turn: int, routes: Routes, demands: Records) -> Record:
    """In a loop over slots, have memory fetch what the next chains need. Returns the row of one of them."""
    prefetch(rows, slots[min(turn + 2 * LEAD, len(slots) - 1)])
    row = rows[slots[min(turn + LEAD, len(slots) - 1)]]
    prefetch_routes(routes, row["poa"])
    prefetch(demands, row["demand"])
    return row


@kernel
def _present(rows: Records) -> Ints:
    slots, count = np.empty(len(rows), np.int64), 0
    for slot in range(len(rows)):
        slots[count] = slot
        count += rows[slot]["id"] > 0 and not rows[slot]["gone"]
    return slots[:count]
