"""Each built-in policy's gap to `optimal`, on random small traces."""

import argparse
import random
from collections.abc import Iterable
from statistics import mean

from bupu_lab import Summary, simulate

POLICIES = "bupu", "bupu-plus", "first-fit", "cpvnf", "always-migrate"


def small_runs(seed: int, policies: Iterable[str]) -> dict[str, Summary]:
    draw = random.Random(seed)
    city = {"topology": {"kind": "grid", "vehicles": draw.randint(5, 20), "seconds": 15, "poas": 40}}
    flags = {"seed": seed, "leaf_cpu": draw.choice([40, 60]), "surge_rate": draw.choice([0, 0.02])}
    return {name: simulate(city, policy=name, **flags) for name in policies}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    cases = [small_runs(seed, ("optimal", *POLICIES)) for seed in range(parser.parse_args().seeds)]
    for name in POLICIES:
        gaps = [runs[name].mean_cost / runs["optimal"].mean_cost - 1 for runs in cases if not runs[name].unserved]
        print(f"{name}: mean {mean(gaps):.1%}, {min(gaps):.1%} to {max(gaps):.1%}, in {len(gaps)} with all served")


if __name__ == "__main__":
    main()
