"""The chains that a policy serves in an overload, against an exact solution: `python -m benchmarks.resources [CASES]`.

The exact solution knows all vehicles in advance. The controller does not, and stops no chain for an equal one.
"""

import sys
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from benchmarks.exact_packing import CPU_LIMIT, Case, Kind, most_served, random_case
from bupu_lab.run_engine import policy_windows
from bupu_producers.scenario.topology import build_topology
from bupu_producers.traces.step import Step
from bupu_schemas.events import Arrive, Event, Tick
from bupu_schemas.region import Region
from bupu_schemas.scenario import UNITS_A_VCPU, Control, Datacenter, Levels, Service, Vm

Counts = Sequence[int]
"""Chains served, from the highest priority down."""


class Share(NamedTuple):
    """Of the chains that the exact solutions serve."""

    overall: float
    worst: tuple[int, int]
    """The two counts in the case with the least share."""

    @classmethod
    def of(cls, pairs: Sequence[tuple[int, int]]) -> "Share":
        served, exact = map(sum, zip(*pairs, strict=True))
        return cls(served / exact, min((pair for pair in pairs if pair[1]), key=lambda pair: pair[0] / pair[1]))

    def __str__(self) -> str:
        return f"{self.overall:.1%} | {self.worst[0]} of {self.worst[1]}"


def overloaded_cases(count: int) -> list[tuple[Case, Counts]]:
    """The first in which some vehicles, but not all, can be served. Each comes with its exact solution."""
    cases, seed = list[tuple[Case, Counts]](), 0
    while len(cases) < count:
        exact = most_served(case := random_case(seed))
        cases += [(case, exact)] * (0 < sum(exact) < len(case.vehicles))
        seed += 1
    return cases


def compare(cases: Sequence[tuple[Case, Counts]], policy: str, windows: int) -> tuple[Share, Share]:
    """For the highest priority, and for all chains. The vehicles arrive over so many windows."""
    pairs = [(served_by(policy, case, windows), exact) for case, exact in cases]
    return Share.of([(own[0], exact[0]) for own, exact in pairs]), Share.of([(sum(a), sum(b)) for a, b in pairs])


def served_by(policy: str, case: Case, windows: int) -> Counts:
    """After the last arrival's window. They are counted from the commands, and must fit by the case's own rules."""
    events: list[Event] = [
        Arrive(number * windows // len(case.vehicles), str(number), str(vehicle.site), str(vehicle.kind))
        for number, vehicle in enumerate(case.vehicles)
    ]
    hosts: dict[str, str | None] = {}
    for window in policy_windows(_region(case, policy), [Step(0, [*events, Tick(windows)], 1)]):
        hosts |= {one.vehicle: None if one.type == "release" else one.datacenter for one in window.commands}
    placed = [(case.vehicles[int(name)], int(host)) for name, host in hosts.items() if host is not None]
    held = [Counter[str]() for _ in case.sites]
    for vehicle, host in placed:
        held[host].update(dict(case.options(vehicle))[host])
    assert all(own[name] <= site.has[name] for own, site in zip(held, case.sites, strict=True) for name in own)
    return case.by_priority([vehicle for vehicle, _ in placed])


def _region(case: Case, policy: str) -> Region:
    datacenters = [
        Datacenter(
            name=str(number),
            parent=None if site.parent is None else str(site.parent),
            capacity=int(site.has["cpu"]),
            cpu_price=site.cpu_price,
            link_delay_ms=site.link_delay_ms,
        )
        for number, site in enumerate(case.sites)
    ]
    topology = build_topology(datacenters, (), Levels())
    resources = {key: [case.sites[int(name)].has[key] for name in topology.names] for key in case.kinds[0].holds}
    services = tuple(_service(str(number), kind) for number, kind in enumerate(case.kinds))
    return Region("case", replace(topology, resources=resources), services, Control(policy=policy))


def _service(name: str, kind: Kind) -> Service:
    service = Service(name=name, target_delay_ms=kind.target_delay_ms, priority=kind.priority, resources=kind.holds)
    if kind.is_fixed:
        return replace(service, vcpus=kind.units / UNITS_A_VCPU, compute_ms=1)
    return replace(service, vms=(Vm(load=kind.units, work=kind.work),), cpu_limit=CPU_LIMIT)


def main() -> None:
    cases = overloaded_cases(int((sys.argv[1:] or [300])[0]))
    short = sum(exact[0] < case.by_priority(case.vehicles)[0] for case, exact in cases)
    print(f"{len(cases)} cases; in {short}, not even all chains of the highest priority fit\n")
    print("| vehicles arrive | policy | highest priority | worst case | all chains | worst case |")
    print("| --- " * 6 + "|")
    for arrival, windows in (("at once", 1), ("over 5 windows", 5)):
        for policy in ("bupu-plus", "bupu"):
            highest, in_all = compare(cases, policy, windows)
            print(f"| {arrival} | `{policy}` | {highest} | {in_all} |", flush=True)


if __name__ == "__main__":
    main()
