"""What bupu-plus gains by knowing a migration's route: `python -m benchmarks.state_routes`.

It runs twice on the same traffic: as it is, and blind to the state that a migration carries. The engine counts the
state's price and time in both. A cell is the change against the blind run: the mean, with the least and the most.
"""

from collections.abc import Sequence
from typing import Any, cast

from msgspec.structs import replace

from benchmarks.policies import print_row, spread
from bupu_controller.engine.engine import Engine
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import Ints
from bupu_controller.placement.policy import Decision, Policy, Problem, needs_every_window
from bupu_controller.placement.registry import make_policy
from bupu_lab.run_engine import closed_windows
from bupu_lab.summary import Summary, summarise
from bupu_producers.scenario.load import load_scenario
from bupu_producers.traces.open import open_trace
from bupu_schemas.scenario import Service

_PRICE_PER_GB = 1000
"""On each link. So 600 MB over one link cost as much as the paper's migration."""
_LEAF_MBIT_PER_S = 8000
"""Each level above has half the speed of the one below it, so a longer route takes longer."""
_SEEDS = range(5)


class _WithoutState:
    """A problem in which no service has a state. bupu-plus reads links only for a chain that has one."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.services = [replace(service, state_mb=0) for service in problem.services]

    def part(self, slots: Ints) -> "_WithoutState":
        return _WithoutState(self._problem.part(slots))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)


class Blind:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def needs_every_window(self, services: Sequence[Service]) -> bool:
        return needs_every_window(self._policy, services)

    def decide(self, problem: Problem) -> Decision:
        return self._policy.decide(cast(Problem, _WithoutState(problem)))


def told_and_blind(state_mb: float, price_per_gb: float = _PRICE_PER_GB, **flags: Any) -> tuple[Summary, Summary]:
    setup = load_scenario("grid", policy="bupu-plus", **flags)
    region, steps, levels = setup.region, list(open_trace(setup)), setup.region.topology.level
    topology = replace(
        region.topology,
        link_price_per_gb=[price_per_gb] * len(levels),
        link_mbit_per_s=[_LEAF_MBIT_PER_S / 2**level for level in levels],
    )
    region = replace(region, topology=topology, services=tuple(replace(s, state_mb=state_mb) for s in region.services))

    def run(policy: Policy) -> Summary:
        windows = closed_windows(Engine(State(region), policy), steps)
        return summarise((window.report for window in windows), region.control.period)

    return run(make_policy(region.control)), run(Blind(make_policy(region.control)))


def total_cost(summary: Summary) -> float:
    assert summary.cost_comparable
    return summary.mean_cost + (summary.mean_violation_cost or 0)


def main() -> None:
    variants: dict[str, dict[str, Any]] = {
        "priced links": {},
        "priced links, `--profile available`": {"profile": "available"},
        "free links, `--profile available`": {"profile": "available", "price_per_gb": 0},
    }
    print_row("state, MB", *variants)
    print_row(*["---"] * (1 + len(variants)))
    for state_mb in (10, 100, 1000):
        cells = []
        for flags in variants.values():
            runs = [told_and_blind(state_mb, vehicles=300, seed=seed, **flags) for seed in _SEEDS]
            cells.append(spread([total_cost(told) / total_cost(blind) - 1 for told, blind in runs], "+.1%"))
        print_row(f"{state_mb:,}", *cells)


if __name__ == "__main__":
    main()
