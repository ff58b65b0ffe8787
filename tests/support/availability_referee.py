"""Follow events and commands with start times, detours and standbys, and check each report. It is slow and plain."""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import pytest

from tests.support import plain
from tests.support.referee import least_units


@dataclass
class Copy:
    datacenter: str
    cpu: tuple
    ready_at: float


@dataclass
class Vehicle:
    poa: str
    service: object
    load: float = 1
    main: str | None = None
    old: Copy | None = None
    counted_from: float = float("inf")


class AvailabilityReferee:
    def __init__(self, region):
        self.region, self.topology = region, region.topology
        self.vehicles, self.chains, self.owners, self.ever = {}, {}, {}, set()
        self.drained, self.capacities, self.seen = set(), {}, Counter()

    def follow(self, events, windows):
        """Returns how often it has seen detours, standbys and takeovers."""
        for window, end, own in plain.by_window(events, windows):
            report = window.report
            self.now, self.violated, self.counted = report.window, Counter(), Counter()
            for event in own:
                self._pass_time(event.time)
                self._event(event)
            self._pass_time(end)
            commands = list(window.commands)
            assert len({command.chain for command in commands}) == len(commands), "two commands for a chain"
            moved = [command for command in commands if self._command(command)]
            self._check(report, moved)
            self._check_load(report, commands)
        return self.seen

    def _serves(self, vehicle, copy):
        return plain.meets_target(
            vehicle.service, vehicle.load, copy.cpu, plain.route_delay(self.region, vehicle.poa, copy.datacenter)
        )

    def _copies(self, vehicle):
        return [self.chains[chain] for chain in self.chains if self.owners[chain] is vehicle]

    def _pass_time(self, time):
        for vehicle in self.vehicles.values() if time > self.now else ():
            copies = self._copies(vehicle)
            marks = {self.now, time, vehicle.counted_from, *(copy.ready_at for copy in copies)}
            for begin, end in pairwise(sorted(mark for mark in marks if self.now <= mark <= time)):
                ready = [copy for copy in copies if copy.ready_at <= begin]
                if vehicle.old and self.chains[vehicle.main].ready_at > begin:
                    ready.append(vehicle.old)
                if begin >= vehicle.counted_from:
                    self.counted[vehicle.service.name] += end - begin
                    self.violated[vehicle.service.name] += (end - begin) * (
                        not any(self._serves(vehicle, c) for c in ready)
                    )
        self.now = time

    def _event(self, event):
        plain.follow_vehicle(event, self.vehicles, self.region, Vehicle)
        plain.follow_operator(event, self.drained, self.capacities)

    def _command(self, command):
        """Whether it counts as a migration."""
        name, vehicle = command.chain, self.owners.get(command.chain) or self.vehicles[command.vehicle]
        new = Copy(command.datacenter, command.cpu, self.now + vehicle.service.start_seconds)
        if command.type == "deploy":
            assert name not in self.chains
            self.chains[name], self.owners[name] = new, vehicle
            if command.reason == "standby":
                assert name not in self.ever and command.standby_for == vehicle.main
                self.seen["standbys"] += 1
            else:
                assert vehicle.main is None
                vehicle.main, vehicle.counted_from = name, min(vehicle.counted_from, new.ready_at)
            self.ever.add(name)
            return False
        chain = self.chains[name]
        assert chain.datacenter == (command.source or command.datacenter)
        if command.type == "resize":
            assert chain.cpu != command.cpu
            chain.cpu = command.cpu
        elif command.type == "migrate":
            assert name == vehicle.main
            vehicle.old, self.chains[name] = chain if chain.ready_at <= self.now else vehicle.old, new
        else:
            del self.chains[name]
            if command.successor and self.chains[command.successor].ready_at > self.now:
                serving = chain if chain.ready_at <= self.now else vehicle.old
                assert not (serving and self._serves(vehicle, serving)), "a working copy is stopped too early"
            if name == vehicle.main:
                vehicle.main, vehicle.old = command.successor, None
            if command.successor:
                assert self.owners[command.successor] is vehicle
                assert self.chains[command.successor].datacenter == command.successor_datacenter
                self.seen["takeovers"] += 1
        return command.type == "migrate" or command.successor is not None

    def _capacity(self, datacenter):
        tree, changed = self.topology, self.capacities.get(datacenter)
        capacity = tree.capacity[tree.names.index(datacenter)] if changed is None else changed
        return capacity * (datacenter not in self.drained)

    def _check_load(self, report, commands):
        olds = [one.old for one in self.vehicles.values() if one.old and self.chains[one.main].ready_at > self.now]
        held = Counter()
        for copy in (*self.chains.values(), *olds):
            held[copy.datacenter] += sum(copy.cpu)
        loads = {name: units / self._capacity(name) for name, units in held.items() if self._capacity(name)}
        overfull = {old.datacenter for old in olds if loads.get(old.datacenter, 0) > 1}
        crowded = sum(c.type in ("deploy", "migrate") and c.datacenter in overfull for c in commands)
        assert report.crowded_starts == crowded and not any(command.crowded for command in commands)
        assert report.worst_load == max(loads.values(), default=0) == loads.get(report.worst_load_on, 0)
        self.seen["crowded"] += crowded
        if self.region.control.policy == "bupu-plus" and crowded:
            self._check_crowding(commands, overfull, olds)

    def _check_crowding(self, commands, overfull, olds):
        """Only a vehicle that needs a place may crowd a datacenter, and only if none that it could use has room."""
        starts = [c for c in commands if c.type in ("deploy", "migrate")]
        assert not [c for c in starts if c.datacenter in overfull and c.reason in ("standby", "optimise")]
        if any(command.reason == "unserved" for command in commands):
            return  # the room of those was not known to be free
        held = Counter()
        for copy in (*(self.chains[one.main] for one in self.vehicles.values() if one.main), *olds):
            held[copy.datacenter] += sum(copy.cpu)
        # Room may be kept for a vehicle that has long gone without any.
        waiting = [one for one in self.vehicles.values() if not one.main]
        free = [name for name in self.topology.names if not any(self._has_room(o, name, Counter()) for o in waiting)]
        self.seen["crowded with no room"] += any(
            not any(self._has_room(self.owners[c.chain], name, held) for name in free)
            for c in starts
            if c.datacenter in overfull
        )
        self.seen["crowded windows"] += 1

    def _has_room(self, vehicle, datacenter, held):
        if self.region.control.routing == "path" and plain.route(self.topology, vehicle.poa, datacenter)[1]:
            return False
        units = least_units(vehicle.service, vehicle.load, plain.route_delay(self.region, vehicle.poa, datacenter))
        return bool(units) and held[datacenter] + units <= self._capacity(datacenter)

    def _check(self, report, moved):
        tree, present = self.topology, self.vehicles.values()
        assert all(any(self.owners[chain] is vehicle for vehicle in present) for chain in self.chains)
        mains, used, with_standby = {vehicle.main for vehicle in present}, Counter(), set()
        for name, chain in self.chains.items():
            used[chain.datacenter] += sum(chain.cpu)
            with_standby |= {chain.datacenter} if name not in mains else set()
        for datacenter, units in used.items():
            stretch = 1 if datacenter in with_standby else report.augmentation
            assert units <= stretch * self._capacity(datacenter) + 1e-9
        bandwidth = detours = overlap = 0
        for vehicle in present:
            if vehicle.main is None:
                assert not self._copies(vehicle)
                vehicle.counted_from = min(vehicle.counted_from, self.now)
                continue
            main, service = self.chains[vehicle.main], vehicle.service
            assert self._serves(vehicle, main)
            assert sum(main.cpu) == least_units(
                service, vehicle.load, plain.route_delay(self.region, vehicle.poa, main.datacenter)
            )
            links, is_detour = plain.route(tree, vehicle.poa, main.datacenter)
            bandwidth += (
                (service.uplink + service.downlink) * vehicle.load * sum(tree.bandwidth_price[n] for n in links)
            )
            detours += is_detour
            overlap += sum(vehicle.old.cpu) if vehicle.old and main.ready_at > self.now else 0
        self.seen["detours"] += detours
        cpu = sum(units * tree.cpu_price[tree.names.index(datacenter)] for datacenter, units in used.items())
        migration = sum(self.owners[command.chain].service.migration_cost for command in moved)
        expected = cpu * report.seconds, bandwidth * report.seconds, migration
        assert (report.cost.cpu, report.cost.bandwidth, report.cost.migration) == pytest.approx(expected, abs=1e-6)
        assert set(report.unserved_vehicles) == {name for name, one in self.vehicles.items() if one.main is None}
        assert (report.migrations, report.detours, report.overlap_cpu) == (len(moved), detours, overlap)
        assert report.standbys == len(self.chains.keys() - mains)
        assert sum(level.used for level in report.levels) == used.total()
        assert sum(level.chains for level in report.levels) == len(mains - {None})
        for name, service in report.services.items():
            expected = self.violated[name], self.counted[name]
            assert (service.violation_seconds, service.vehicle_seconds) == pytest.approx(expected, abs=1e-6)
