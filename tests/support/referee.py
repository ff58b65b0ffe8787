"""Follow events and commands as an outsider would, and check every rule of the model after each window."""

import functools
from collections import Counter

import networkx
import pytest

from bupu_schemas import Arrive, Handover, Leave, Traffic
from tests.support import plain

least_units = functools.cache(plain.least_units)


class Referee:
    def __init__(self, region):
        self.region, self.topology = region, region.topology
        self.vehicles, self.placed, self.seq = {}, {}, 0
        self.drained, self.capacities = set(), {}
        self.augmentation, self.violating, self.violation_seconds = 1, {}, 0

    def follow(self, events, windows):
        for window, end, own in plain.by_window(events, windows):
            for event in own:
                self._event(event)
            self._window(list(window.commands), window.report, end)

    def capacity(self, name):
        nominal = self.capacities.get(name)
        return (
            0
            if name in self.drained
            else self.topology.capacity[self.topology.names.index(name)]
            if nominal is None
            else nominal
        )

    def _event(self, event):
        match event:
            case Arrive():
                service = next(service for service in self.region.services if service.name == event.service)
                self.vehicles[event.vehicle] = {"poa": event.poa, "service": service, "load": 1, "chain": None}
            case Handover() | Traffic():
                vehicle = self.vehicles[event.vehicle]
                vehicle.update({"poa": event.poa} if isinstance(event, Handover) else {"load": event.load})
                if vehicle["chain"] in self.placed:
                    if self._step(vehicle, *self.placed[vehicle["chain"]]) is None:
                        self.violating.setdefault(event.vehicle, event.time)
                    else:
                        self._end_violation(event.vehicle, event.time)
            case Leave():
                del self.vehicles[event.vehicle]
                self._end_violation(event.vehicle, event.time)
            case _:
                plain.follow_operator(event, self.drained, self.capacities)

    def _end_violation(self, vehicle, time):
        self.violation_seconds += time - self.violating.pop(vehicle, time)

    def _step(self, vehicle, datacenter, cpu):
        """Where the datacenter is on the vehicle's path, if the chain meets its target there."""
        names = [self.topology.names[number] for number in plain.path(self.topology, vehicle["poa"])]
        if datacenter not in names:
            return None
        network = plain.round_trip(self.topology, vehicle["poa"], names.index(datacenter))
        return (
            names.index(datacenter) if plain.meets_target(vehicle["service"], vehicle["load"], cpu, network) else None
        )

    def _used(self):
        used = Counter()
        for datacenter, cpu in self.placed.values():
            used[datacenter] += sum(cpu)
        return used

    def _window(self, commands, report, end):
        assert len({command.chain for command in commands}) == len(commands), "two commands for a chain"
        moves = networkx.DiGraph((c.source, c.datacenter) for c in commands if c.type == "migrate")
        on_cycles = {
            name for group in networkx.strongly_connected_components(moves) if len(group) > 1 for name in group
        }
        stretch, self.augmentation = max(self.augmentation, report.augmentation), report.augmentation
        for command in commands:
            before = self._used()[command.datacenter]
            self._command(command)
            after = self._used()[command.datacenter]
            if after > before and not (command.type == "migrate" and command.datacenter in on_cycles):
                assert after <= stretch * self.capacity(command.datacenter) + 1e-9, "filled before it was freed"
        assert report.seq == self.seq
        assert 1 <= report.augmentation <= self.region.control.max_augmentation
        for datacenter, used in self._used().items():
            assert used <= report.augmentation * self.capacity(datacenter) + 1e-9
        unserved = {name for name, vehicle in self.vehicles.items() if vehicle["chain"] not in self.placed}
        assert (set(report.unserved_vehicles), report.unserved) == (unserved, len(unserved))
        assert len(self.placed) == len(self.vehicles) - len(unserved), "a departed vehicle's chain still runs"
        assert (report.chains, sum(level.used for level in report.levels)) == (len(self.vehicles), self._used().total())
        self._check_cost(commands, report)
        for vehicle in list(self.violating):
            self._end_violation(vehicle, end)
        assert report.violation_seconds == pytest.approx(self.violation_seconds)
        self.violating, self.violation_seconds = dict.fromkeys(unserved, end), 0

    def _command(self, command):
        self.seq += 1
        assert command.seq == self.seq
        before = self.placed.pop(command.chain, None)
        if command.type == "deploy":
            assert before is None and self.vehicles[command.vehicle]["chain"] in (None, command.chain)
            self.vehicles[command.vehicle]["chain"] = command.chain
        else:
            assert before[0] == (command.source if command.type == "migrate" else command.datacenter)
            assert command.source != command.datacenter
            assert command.type != "resize" or before[1] != command.cpu
        if command.type != "release":
            self.placed[command.chain] = command.datacenter, command.cpu

    def _check_cost(self, commands, report):
        cpu_cost = bandwidth_cost = 0
        for vehicle in self.vehicles.values():
            if vehicle["chain"] in self.placed:
                datacenter, cpu = self.placed[vehicle["chain"]]
                step = self._step(vehicle, datacenter, cpu)
                assert step is not None, "a chain misses its target"
                service, load, poa = vehicle["service"], vehicle["load"], vehicle["poa"]
                assert sum(cpu) == least_units(service, load, plain.round_trip(self.topology, poa, step))
                parts = plain.running_cost(self.topology, service, load, poa, step, sum(cpu))
                cpu_cost, bandwidth_cost = cpu_cost + parts[0], bandwidth_cost + parts[1]
        moves = [(self.vehicles[c.vehicle]["service"], c.source, c.datacenter) for c in commands if c.type == "migrate"]
        migration = sum(move[0].migration_cost + plain.carrying(self.topology, *move)[0] for move in moves)
        expected = cpu_cost * report.seconds, bandwidth_cost * report.seconds, migration
        assert (report.cost.cpu, report.cost.bandwidth, report.cost.migration) == pytest.approx(expected, abs=1e-6)
