"""Count seats and violations from the trace, the commands and what vehicles are told. It uses no code of the engine."""

import bisect
from collections import Counter, defaultdict
from functools import cache
from math import inf

from bupu_schemas import Arrive, Handover, Leave
from tests.support import plain


class SeatsReferee:
    """With agents, whose own list says what runs. Call `follow` after each record."""

    def __init__(self, region, agents):
        self.region, self.agents, self.now, self.seen = region, agents, 0, Counter()
        self.services = {service.name: service for service in region.services}
        self.poas, self.wanted, self.answers, self.placed = {}, {}, {}, {}
        self.drained, self.capacities, self.met = set(), {}, set()
        self.was_served, self.arrived_at = set(), {}
        self.violated = Counter()
        """By shared service: the seconds that `must` count, and those before a first seat, which `may`."""

    def follow(self, events, time, windows, answers):
        self._pass_time(time)
        for event in events:
            self._event(event, time)
        for vehicle, record in answers.items():
            self.answers[vehicle] = {one.service: one for one in (record, *record.others)} if record else {}
        for command in (command for window in windows for command in window.commands):
            self._command(command)
        self._check_answers()

    def _pass_time(self, time):
        for key in ((vehicle, name) for vehicle, names in self.wanted.items() for name in names):
            if key not in self.met and self.services[key[1]].seats:
                self.violated[key[1], "must" if key in self.was_served else "may"] += time - self.now
        self.now = time

    def _event(self, event, time):
        match event:
            case Arrive():
                names = set(event.services or [event.service])
                self.was_served -= {(event.vehicle, name) for name in names - self.wanted.get(event.vehicle, set())}
                self.poas[event.vehicle], self.wanted[event.vehicle] = event.poa, names
            case Handover():
                self.poas[event.vehicle] = event.poa
            case Leave():
                del self.poas[event.vehicle], self.wanted[event.vehicle]
            case _:
                plain.follow_operator(event, self.drained, self.capacities)

    def _command(self, command):
        self.seen[command.type, command.reason] += 1
        assert command.type == "release" or bool(command.seats) == bool(self.services[command.service].seats)
        if command.type == "release":
            assert self.placed.pop(command.chain).revision == command.revision
        else:
            self.placed[command.chain] = command

    def _check_answers(self):
        taken, self.met = Counter(), set()
        assert {vehicle for vehicle, own in self.answers.items() if own} == self.wanted.keys()
        for vehicle, own in self.answers.items():
            assert {name for name, one in own.items() if not one.replaced} == self.wanted.get(vehicle, set())
            for name, answer in own.items():
                if answer.endpoint is None or not self.services[name].seats:
                    continue
                assert answer.chain in self.placed, f"at {self.now}, {vehicle} sits in a released instance"
                copy = self.agents.copies[answer.chain, answer.datacenter]
                assert copy.ready_at <= self.now and copy.start.service == name
                taken[answer.chain] += 1
                assert taken[answer.chain] <= copy.start.seats
                delay = plain.route_delay(self.region, self.poas[vehicle], answer.datacenter)
                assert answer.meets_target == (
                    delay < inf and plain.meets_target(self.services[name], 1, copy.cpu, delay)
                )
                self.met |= {(vehicle, name)} if answer.meets_target else set()
                self.seen["full"] += taken[answer.chain] == copy.start.seats
        self.was_served |= self.met
        self._taken = taken

    def check_the_end(self):
        """Once all is calm, a vehicle waits only if there is neither a seat for it, nor room for another instance."""
        tree, used = self.region.topology, Counter()
        for command in self.placed.values():
            used[command.datacenter] += sum(command.cpu)
        for vehicle, name in {(vehicle, name) for vehicle, names in self.wanted.items() for name in names} - self.met:
            service, poa = self.services[name], self.poas[vehicle]
            for number in plain.path(tree, poa) if service.seats else ():
                datacenter, capacity = tree.names[number], self.capacities.get(tree.names[number])
                delay, capacity = (
                    plain.route_delay(self.region, poa, datacenter),
                    tree.capacity[number] if capacity is None else capacity,
                )
                if datacenter not in self.drained and (units := plain.least_units(service, 1, delay)):
                    self.seen["waits for room"] += 1
                    assert used[datacenter] + units > capacity or service.resources, f"{vehicle} waits beside room"


def count_seats(region, steps, commands, intervals):
    """With timed starts and one service. Returns the violation seconds, the mean instances and the later starts.

    An instance runs from `start_seconds` after its deploy until its release. The intervals say only on which datacenter
    each vehicle sits; all else is checked or worked out here.
    """
    (service,), period = region.services, region.control.period
    seats, lives = defaultdict(Counter), {}
    for command in commands:
        time = command["window"] + period
        assert command["type"] in ("deploy", "release") and command["seats"] == service.seats
        if command["type"] == "deploy":
            lives[command["chain"]] = [time, inf]
            seats[command["datacenter"]][time + service.start_seconds] += service.seats
        else:
            lives[command["chain"]][1] = time
            seats[command["datacenter"]][max(time, lives[command["chain"]][0] + service.start_seconds)] -= service.seats
    places, first, last = defaultdict(lambda: ([], [])), inf, -inf
    for event in (event for step in steps for event in step.events if isinstance(event, Arrive | Handover | Leave)):
        places[event.vehicle][0].append(event.time)
        places[event.vehicle][1].append(getattr(event, "poa", None))
        first = min(first, event.time)

    @cache
    def meets(poa, datacenter):
        delay = plain.route_delay(region, poa, datacenter)
        return delay < inf and plain.meets_target(service, 1, [round(10 * service.vcpus)], delay)

    violated = covered = 0
    for row in intervals:
        (times, poas), last = places[row["vehicle"]], max(last, row["end"])
        since = bisect.bisect_right(times, row["start"]) - 1
        assert set(poas[since : bisect.bisect_left(times, row["end"])]) == {row["poa"]}
        covered += row["end"] - row["start"]
        if row["datacenter"]:
            seats[row["datacenter"]].update({row["start"]: -1})
            seats[row["datacenter"]].update({row["end"]: 1})
        if not (row["datacenter"] and meets(row["poa"], row["datacenter"])):
            arrival = times[max(n for n in range(since + 1) if n == 0 or poas[n - 1] is None)]
            violated += max(0, row["end"] - max(row["start"], (arrival // period + 1) * period + service.start_seconds))
    for datacenter, changes in seats.items():
        free = 0
        for time in sorted(changes):
            assert (free := free + changes[time]) >= 0, f"at {time}, {datacenter} has too few seats"
    stays = (zip(times, [*times[1:], last], poas, strict=True) for times, poas in places.values())
    assert abs(covered - sum(end - start for stay in stays for start, end, poa in stay if poa)) < 1e-3
    running = sum(min(end, last) - min(start, last) for start, end in lives.values()) / (last - first - period)
    return violated, running, sum(start > first + period for start, _ in lives.values())
