"""A small experiment: a scenario in code, a policy of our own, a sweep, and a plot. Usage: experiment.py [FOLDER]"""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bupu_controller.placement import Reshuffling, bottom_up, push_up, standbys_on
from bupu_lab import check_policy, simulate, sweep

SCENARIO = {
    "topology": {"kind": "grid", "vehicles": 60, "poas": 100, "seconds": 60},
    "services": [{"name": "teleop", "target_delay_ms": 10, "start_seconds": 2}],
}


@dataclass
class Lookahead:
    """BUPU, with a standby for each vehicle that is forecast to leave its chain's reach within `seconds`."""

    seconds: float

    def needs_every_window(self, services):
        return True

    def decide(self, problem):
        decision = Reshuffling(bottom_up, push_up).decide(problem)
        hosts = dict(zip(decision.slots, decision.datacenters, strict=True))
        for slot, host in problem.standbys[["slot", "datacenter"]]:  # it takes over where the vehicle has come
            if slot in problem.pending.slots and host in problem.candidates(slot)[0]:
                hosts[slot] = host
        decision = self.within_capacity(problem, decision, hosts)

        soon = problem.forecasts()
        soon = soon[soon["at"] <= problem.time + self.seconds]
        tops = problem.paths[soon["poa"], min(2, problem.paths.shape[1] - 2)]  # the highest that meets 10 ms
        first = np.unique(np.column_stack([soon["slot"], tops]), axis=0, return_index=True)[1]
        return replace(decision, standbys=standbys_on(soon["slot"][first], tops[first], soon["poa"][first]))

    def within_capacity(self, problem, decision, hosts):
        """The takeovers, unless one of them finds no room."""
        chains, residual = problem.chains(decision.slots), problem.residual(1)
        steps = chains.steps(np.array([hosts[slot] for slot in chains.slots], int))
        if decision.reshuffled or (steps < 0).any():
            return decision
        np.subtract.at(residual, chains.datacenters(steps), chains.units[np.arange(len(chains)), steps])
        return decision.of(chains, steps) if residual.min() >= 0 else decision


if __name__ == "__main__":
    folder = Path((sys.argv[1:] or ["results"])[0])
    check_policy(Lookahead(4), cases=10)
    policies = {"bupu": "bupu", "1 s ahead": Lookahead(1), "4 s ahead": Lookahead(4)}
    table = sweep(SCENARIO, {"levels.leaf_cpu": [200, 400]}, policies, seeds=3, forecast="perfect")
    for row in table.to_pylist():
        print(
            f"{row['policy']:10} leaf CPU {row['levels.leaf_cpu']}: availability {row['availability_teleop']:.2%}, "
            f"cost {row['cost_difference']:+.0f} ± {row['cost_difference_ci']:.0f} against bupu"
        )
    run = simulate(SCENARIO, policy=Lookahead(4), forecast="perfect", tables=True, plot=folder / "delays.png")
    print(run.delay_ms["teleop"], f"in {run.intervals.num_rows} intervals; see {folder / 'delays.png'}")
