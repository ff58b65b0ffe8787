"""Check every resource and the rule of priority, from the events and the commands alone.

With acknowledgements, what runs is the simulated agents' own list. Without, it follows from the start times.
"""

from collections import Counter
from dataclasses import dataclass
from math import inf

from tests.support import plain
from tests.support.referee import least_units


@dataclass(eq=False)
class Vehicle:
    poa: str
    service: object
    load: float = 1
    main: str | None = None


class SitesReferee:
    def __init__(self, region, grace, agents=None, calm_from=-inf):
        """A chain may stay unserved beside lower priorities for `grace` seconds, or for any time before `calm_from`."""
        self.region, self.tree, self.grace, self.agents = region, region.topology, grace, agents
        self.services, self.calm_from = {service.name: service for service in region.services}, calm_from
        self.vehicles, self.placed, self.ready_at, self.old = {}, {}, {}, {}
        self.drained, self.capacities, self.wronged, self.seen = set(), {}, {}, Counter()

    def follow_run(self, events, windows):
        for window, end, own in plain.by_window(events, windows):
            for event in own:
                self._event(event)
            self._window(window, end)
        return self.seen

    def follow(self, events, time, windows):
        """With agents: one record, and the windows that it closed."""
        copies = [(name, self.services[copy.start.service]) for (_, name), copy in self.agents.copies.items()]
        self._check_resources(copies)
        self.seen["beside old or stopping copies"] += len(copies) > len(self.placed)
        for window in windows:
            self._window(window, time)
        for event in events:
            self._event(event)

    def _event(self, event):
        plain.follow_vehicle(event, self.vehicles, self.region, Vehicle)
        plain.follow_operator(event, self.drained, self.capacities)

    def _window(self, window, now):
        assert not window.report.policy_fault
        for command in window.commands:
            assert (command.resources or {}) == self.services[command.service].resources
            self._command(command, now)
        if self.agents is None:
            self.old = {chain: old for chain, old in self.old.items() if self.ready_at[chain] > now + 1e-9}
            copies = [*self.placed.values(), *self.old.values()]
            self._check_resources([(copy.datacenter, self.services[copy.service]) for copy in copies])
            self.seen["beside old or stopping copies"] += bool(self.old)
        if window.report.seconds and now >= self.calm_from:
            self._check_priorities(now)

    def _command(self, command, now):
        chain, service, vehicle = command.chain, self.services[command.service], self.vehicles.get(command.vehicle)
        before = self.placed.pop(chain, None)
        self.seen[command.type, command.reason] += 1
        if command.type == "release" or command.stop_on:
            self.old.pop(chain, None)
        if command.type == "release":
            if vehicle and vehicle.main == chain:
                vehicle.main = command.successor
            return
        self.placed[chain] = command
        if command.type == "deploy":
            vehicle.main, self.ready_at[chain] = (
                vehicle.main if command.standby_for else chain,
                now + service.start_seconds,
            )
        elif command.type == "migrate":
            if self.ready_at[chain] <= now + 1e-9:
                self.old[chain] = before
            carrying = plain.carrying(self.tree, service, command.source, command.datacenter)[1]
            self.ready_at[chain] = now + service.start_seconds + carrying

    def _stock(self, datacenter):
        number = self.tree.names.index(datacenter)
        return Counter({name: plain.exact(amounts[number]) for name, amounts in self.tree.resources.items()})

    def _check_resources(self, copies):
        held = Counter()
        for datacenter, service in copies:
            held.update({(datacenter, name): plain.exact(amount) for name, amount in service.resources.items()})
        for (datacenter, name), amount in held.items():
            assert amount <= self._stock(datacenter)[name], f"{datacenter} holds {float(amount)} {name}"
            self.seen["full"] += amount == self._stock(datacenter)[name]

    def _size(self, vehicle, datacenter):
        """None where it would miss its target."""
        units = least_units(vehicle.service, vehicle.load, plain.route_delay(self.region, vehicle.poa, datacenter))
        return units and {"cpu": units} | {name: plain.exact(n) for name, n in vehicle.service.resources.items()}

    def _room(self, datacenter, residents):
        room, capacity = self._stock(datacenter), self.capacities.get(datacenter)
        capacity = self.tree.capacity[self.tree.names.index(datacenter)] if capacity is None else capacity
        room["cpu"] = capacity * plain.exact(self.region.control.max_augmentation) * (datacenter not in self.drained)
        for command in residents:
            room.subtract({"cpu": sum(command.cpu)} | {n: plain.exact(a) for n, a in (command.resources or {}).items()})
        return room

    def _is_served(self, vehicle):
        """Or will be, once its main copy has started."""
        if (main := self.placed.get(vehicle.main)) is None:
            return False
        delay = plain.route_delay(self.region, vehicle.poa, main.datacenter)
        return plain.meets_target(vehicle.service, vehicle.load, main.cpu, delay)

    def _check_priorities(self, now):
        mains, wronged = [self.placed[one.main] for one in self.vehicles.values() if one.main in self.placed], {}
        for name, vehicle in self.vehicles.items():
            for datacenter in () if self._is_served(vehicle) else self.tree.names:
                others = [main for main in mains if main.datacenter == datacenter and main.chain != vehicle.main]
                equals = [main for main in others if self.services[main.service].priority >= vehicle.service.priority]
                if len(equals) == len(others) or not (size := self._size(vehicle, datacenter)):
                    continue
                self.seen["unserved beside lower priorities"] += 1
                with_all, with_equals = self._room(datacenter, others), self._room(datacenter, equals)
                # Room that is free may be kept for a larger chain, so the lower ones must hold some of all it needs.
                helps = all(with_equals[part] > with_all[part] for part in size)
                helps = helps or any(amount > with_all[part] for part, amount in size.items())
                if helps and all(amount <= with_equals[part] for part, amount in size.items()):
                    wronged[vehicle, datacenter] = since = self.wronged.get((vehicle, datacenter), now)
                    assert now - since < self.grace, f"at {now}, {name} is unserved beside lower ones on {datacenter}"
        self.wronged = wronged
