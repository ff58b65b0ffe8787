"""One window's starts and stops for one shared service. The rules:

1. A zone needs a seat for each vehicle, and its spare ones on its home.
2. What it lacks starts on its home. If that is full, it starts lower down, where that is cheapest for each vehicle.
3. Vehicles for which there is no free room become wishes. The policy places those as it does any chain.
4. An instance stops once it has been surplus for as long as it would take to pay for the stop and a new start.
5. One that is dearer than its home, which has room again, is made surplus by a start there.
"""

from typing import NamedTuple

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints, Records
from bupu_controller.placement.model.routes import Routes
from bupu_controller.placement.seats.reach import Reach
from bupu_controller.placement.seats.traffic import Traffic
from bupu_controller.placement.seats.zones import Below, Poured, find_homes, find_zones, pour
from bupu_schemas.scenario import Service

OFFER = np.dtype([("host", "i8"), ("poa", "i8"), ("seats", "i8"), ("taken", "i8"), ("is_ready", "?")])
"""An instance that is open, or will be. One with no `host` stands for the zone of its `poa`."""
_LEADS_OF_CALM = 10
"""The least that a surplus must last."""
_DEARER = 1.2


class Demand(NamedTuple):
    service: Service
    seats: int
    """Of a new instance."""
    reach: Reach
    riders: Ints
    """By PoA."""
    traffic: Traffic
    lead: float
    seconds: float
    """The window's."""
    is_contested: Bools
    """By datacenter: whether an unserved chain could use its room, so that none is to stand idle."""


class Supply:
    def __init__(self, demand: Demand, routes: Routes, offers: Records, room: Ints, crossings: Ints) -> None:
        """`room` is by datacenter: how many more instances it could hold. `crossings` are the window's entries and
        exits.
        """
        self._demand, self._routes, self._offers, self._room = demand, routes, offers, room.copy()
        (service, seats, reach, riders, traffic, *_), size = demand, len(room)
        below = Below.of(routes, reach.steps, riders)
        traffic.learn(crossings[0], crossings[1], below.riders, demand.seconds)
        spare = traffic.spare_seats(below.riders, reach.cost, seats, service.violation_cost, demand.lead)
        spare[demand.is_contested] = 0
        costs = reach.cost * np.maximum(1, (below.riders + spare) / seats + 0.5)
        costs += below.route_price * (service.uplink + service.downlink)
        costs += traffic.rate(traffic.entries, below.riders) * service.migration_cost
        has_seats = np.bincount(offers["host"][offers["host"] != NOWHERE], minlength=size) > 0
        self.homes = find_homes(routes, reach.steps, below, costs, has_seats, room > 0)
        self._zones = find_zones(routes.paths, self.homes, size)
        self.spare: Ints = np.where(self._zones == np.arange(size), spare, 0)

        self._places = self._places_of(offers["host"], offers["poa"])
        self.zone_of_offers = self.zone_of(offers["host"], offers["poa"])
        self._seats = self._by_datacenter(self._places, offers["seats"])
        self._poas = np.flatnonzero((riders > 0) & (self.homes != NOWHERE))
        self._poas = self._poas[np.argsort(-routes.depth[self.homes[self._poas]].astype(np.int8), kind="stable")]
        self._poured = self._pour()
        self._is_unsettled = self._by_datacenter(self.zone_of_offers, ~offers["is_ready"]) > 0

    def _places_of(self, hosts: Ints, poas: Ints) -> Ints:
        """An instance outside all zones counts as if it were on the home of the PoA that it was started for."""
        return np.where((hosts != NOWHERE) & (self._zones[hosts] != NOWHERE), hosts, self.homes[poas])

    def zone_of(self, hosts: Ints, poas: Ints) -> Ints:
        return np.append(self._zones, NOWHERE)[self._places_of(hosts, poas)]

    def _by_datacenter(self, places: Ints, amounts: Ints | Bools) -> Ints:
        return np.bincount(places + 1, amounts, len(self._room) + 1)[1:].astype(np.int64)

    def _pour(self) -> Poured:
        return pour(self._routes.paths, self._poas, self.homes, self._demand.riders, self._seats, self.spare)

    @property
    def _short(self) -> Ints:
        """By zone."""
        return self._by_datacenter(self.homes[self._poas], self._poured.short)

    def starts(self) -> Ints:
        """A datacenter for each."""
        started, seats = [np.zeros(0, np.int64)], self._demand.seats
        while (lacking := np.maximum(self._short + self.spare - self._poured.free, 0)).any():
            counts = np.minimum(-(-lacking // seats), self._room)
            hosts, more = self._lower_down(lacking * (self._room <= 0))
            counts[hosts] = more
            if not counts.any():
                break
            started.append(self._start(counts))
        return np.concatenate([*started, self._start(self._cheaper())])

    def _start(self, counts: Ints) -> Ints:
        hosts = np.flatnonzero(counts)
        if len(hosts):
            self._room -= counts
            self._seats += counts * self._demand.seats
            self._is_unsettled[self._zones[hosts]], self._poured = True, self._pour()
        return hosts.repeat(counts[hosts])

    def _lower_down(self, lacking: Ints) -> tuple[Ints, Ints]:
        """For each zone that lacks seats: the best datacenter below its home, and how many to start there."""
        seats, hosts = self._demand.seats, np.flatnonzero((self._poured.passing > 0) & (self._room > 0))
        zones, passing = self._zones[hosts], self._poured.passing[hosts]
        pays = (lacking[zones] > 0) & ((self._short[zones] > 0) | (passing >= np.minimum(seats, lacking[zones])))
        hosts, zones, passing = hosts[pays], zones[pays], passing[pays]
        order = np.lexsort((-passing, self._demand.reach.cost[hosts] / np.minimum(passing, seats), zones))
        best = order[np.unique(zones[order], return_index=True)[1]]
        counts = np.maximum(1, np.minimum(passing[best], lacking[zones[best]]) // seats)
        return hosts[best], np.minimum(counts, self._room[hosts[best]])

    def _cheaper(self) -> Ints:
        offers, zones, cost = self._offers, self.zone_of_offers, self._demand.reach.cost
        dear = zones[(zones != NOWHERE) & offers["is_ready"] & (cost[offers["host"]] > _DEARER * cost[zones])]
        counts, surplus = np.zeros_like(self._room), self._poured.free[dear] - self.spare[dear]
        counts[dear] = (self._room[dear] > 0) & ~self._is_unsettled[dear] & (surplus < self._demand.seats)
        counts[self.zone_of_offers[self._surplus()]] = 0
        return counts * ~self._demand.is_contested

    def wishes(self) -> Ints:
        """After `starts`: a PoA for each further instance that it would take to seat everyone."""
        poas, short = self._poas[self._poured.short > 0], self._poured.short[self._poured.short > 0]
        order = np.argsort(self.homes[poas], kind="stable")
        poas, short, homes = poas[order], short[order], self.homes[poas[order]]
        before = short.cumsum() - short
        before -= before[homes.searchsorted(homes)]
        return poas.repeat(-(-(before + short) // self._demand.seats) + -before // self._demand.seats)

    def _needs(self) -> Ints:
        """For each offer: the seats that its zone's home would have to give up without it."""
        is_lower = self._places != self.zone_of_offers
        return np.asarray(np.maximum(0, self._offers["seats"] - self._poured.free[self._places] * is_lower))

    def _surplus(self) -> Ints:
        """The offers of which their zones could each do without one, the dearest and emptiest first."""
        offers, zones = self._offers, self.zone_of_offers
        fits = (self._needs() <= (self._poured.free - self.spare)[zones]) & (self._short[zones] == 0)
        is_idle = np.where(offers["is_ready"], ~self._is_unsettled[zones], offers["host"] == NOWHERE)
        found = np.flatnonzero((fits & is_idle) | (zones == NOWHERE))
        cost: Floats = np.append(self._demand.reach.cost, np.inf)[offers["host"][found]]
        return found[np.lexsort((-found, offers["taken"][found], -cost))]

    def stops(self) -> Ints:
        """After `starts`: places among the offers."""
        demand, offers, found = self._demand, self._offers, self._surplus()
        zones, waited = self.zone_of_offers[found], demand.traffic.surplus_seconds
        waited[:] = (waited + demand.seconds) * (self._by_datacenter(zones, np.ones(len(zones), np.int64)) > 0)
        cost = demand.reach.cost[offers["host"][found]]
        saved = cost * (waited[zones] - _LEADS_OF_CALM * demand.lead)
        is_due = saved >= offers["taken"][found] * demand.service.migration_cost * (cost > 0)
        is_due &= waited[zones] >= _LEADS_OF_CALM * demand.lead
        is_due |= demand.is_contested[offers["host"][found]] | ~offers["is_ready"][found] | (zones == NOWHERE)
        left, needs, stops, emptied = self._poured.free - self.spare, self._needs(), [], set[int]()
        for offer, zone in zip(found[is_due].tolist(), zones[is_due].tolist(), strict=True):
            place = int(self._places[offer])
            need = offers["seats"][offer] if place in emptied else needs[offer]
            if zone == NOWHERE or need <= left[zone]:
                left[zone] -= need * (zone != NOWHERE)
                stops.append(offer)
                emptied.add(place)
        return np.array(stops, np.int64)
