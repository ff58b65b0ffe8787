"""The clients. They judge each reply by the trace and the plain model, and know nothing of the controller's view."""

import asyncio
import bisect
import math
import random
import time
from collections import Counter, defaultdict
from functools import cache

from bupu_schemas import Arrive, Handover, Leave, Traffic
from tests.support import plain
from tests.support.drive.example import Client

INTERVAL, PATIENCE = 0.1, 1
"""Seconds between a vehicle's requests, and the most that one waits for its turn, or for its reply."""


class Trip:
    def __init__(self, arrival, end, service):
        self.vehicle, self.service, self.start, self.end = arrival.vehicle, service, arrival.time, end
        self.named = service if arrival.services else None
        self.times, self.places = [arrival.time], [(arrival.poa, 1)]

    def follow(self, event):
        poa, load = self.places[-1]
        match event:
            case Leave():
                self.end = event.time
            case Arrive() | Handover():
                poa = event.poa
            case Traffic():
                load = event.load
        self.times.append(event.time)
        self.places.append((poa, load))

    def at(self, moment):
        """Its PoA and its load."""
        return self.places[bisect.bisect_right(self.times, moment) - 1]


class Fleet:
    def __init__(self, region, events, seconds):
        self._region, self._services = region, {service.name: service for service in region.services}
        by_vehicle, self._seconds = {}, seconds
        for event in events:
            if event.vehicle in by_vehicle:
                for trip in by_vehicle[event.vehicle]:
                    trip.follow(event)
            elif isinstance(event, Arrive):
                by_vehicle[event.vehicle] = [Trip(event, seconds, name) for name in event.services or [event.service]]
        self.trips = {(trip.vehicle, trip.service): trip for trips in by_vehicle.values() for trip in trips}
        self._delay = cache(lambda poa, datacenter: plain.route_delay(region, poa, datacenter))
        self._is_enough = cache(lambda name, *given: plain.meets_target(self._services[name], *given))
        self.requests = defaultdict(Counter)
        """By service and second, from when a first copy was due: `served`, `too_far` and `unanswered`."""
        self.missed = defaultdict(list)
        """By vehicle and service: when each request was sent that was not served."""
        self.too_far = []
        """For each of those requests: its trip, its answer's version and its Unix time."""
        self.after_first = Counter()
        """All requests after a vehicle's first reply, and the `unanswered`."""
        self.revisions = {}
        """By trip: that of the copy which replied last."""
        self.switches, self.losses, self.wrong_counts = 0, [], []

    async def drive(self, lookup, region_name, began):
        draw = random.Random(1)
        trips = self.trips.values()
        await asyncio.gather(*(self._drive(trip, lookup, region_name, began, draw.random()) for trip in trips))

    def count(self, trip, due, sent, reply):
        """Returns the verdict on a request, or None if it came before the first copy was due."""
        period, service = self._region.control.period, self._services[trip.service]
        if due < (trip.start // period + 1) * period + service.start_seconds and not (service.seats and reply):
            return None
        self.requests[trip.service, int(due)][verdict := self._judge(trip, sent, reply)] += 1
        if verdict != "served":
            self.missed[trip.vehicle, trip.service].append(sent)
        return verdict

    async def _drive(self, trip, lookup, region_name, began, phase):
        await asyncio.sleep(began + trip.start - time.monotonic())
        client, last = Client(lookup, region_name, trip.vehicle, trip.named), None
        for number in range(math.ceil((trip.end - trip.start) / INTERVAL - phase)):
            due = trip.start + (number + phase) * INTERVAL
            await asyncio.sleep(began + due - time.monotonic())
            sent, unix_time, answer = time.monotonic() - began, time.time(), client.answer
            reply = await client.request(PATIENCE) if sent < due + PATIENCE else None
            if self.count(trip, due, sent, reply) == "too_far":
                self.too_far.append((trip, answer["version"], unix_time))
            if last:
                self.after_first.update(requests=1, unanswered=int(reply is None))
            if reply:
                self._check_counter(trip, sent, last, reply)
                last = reply
        client.close()
        if last and trip.end == self._seconds:
            self.revisions[trip] = last["revision"]

    def _judge(self, trip, moment, reply):
        if reply is None:
            return "unanswered"
        poa, load = trip.at(moment)
        delay = self._delay(poa, reply["datacenter"])
        is_near = delay < math.inf and self._is_enough(trip.service, load, tuple(reply["cpu"]), delay)
        return "served" if is_near else "too_far"

    def _check_counter(self, trip, moment, last, reply):
        """It rises by one, or begins anew and says so."""
        before = last or {**reply, "count": 0, "lost_at": None}
        is_lost = reply["lost_at"] not in (None, before["lost_at"])
        self.switches += (reply["chain"], reply["datacenter"]) != (before["chain"], before["datacenter"])
        if is_lost:
            self.losses.append((trip.vehicle, moment))
        if reply["count"] != (1 if is_lost else before["count"] + 1) or reply["vehicle"] != trip.vehicle:
            self.wrong_counts.append({"time": moment, "before": last, "reply": reply})
