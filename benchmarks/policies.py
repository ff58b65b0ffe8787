"""For docs/results.md: each policy's cost, migrations and availability when a start takes 2 s, over several seeds.

Each row changes one thing from the row above it. A cell is the mean, with the least and the most in brackets.
"""

import argparse
import sys
from collections.abc import Sequence
from statistics import mean
from typing import Any

from bupu_lab import Summary, simulate
from bupu_schemas.errors import InputError

_CONTROL = "bupu --routing any"
_ROWS: dict[str, dict[str, Any]] = {
    "bupu": {"policy": "bupu"},
    _CONTROL: {"policy": "bupu", "routing": "any"},
    "bupu-plus --routing any": {"policy": "bupu-plus", "routing": "any"},
    "--profile available": {"profile": "available"},
}
_COLUMNS = "city", "policy", "cost", "against the control", "migrations", "real-time availability, %", "worst load"


def spread(values: Sequence[float], form: str) -> str:
    return f"{mean(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def cells(runs: Sequence[Summary], controls: Sequence[Summary]) -> list[str]:
    """Each run is compared with the control of the same seed."""
    if any(run.unserved for run in runs):  # a cost that leaves chains out is not comparable
        return ["unserved"] * 5
    return [
        spread([run.mean_cost for run in runs], ",.0f"),
        spread([run.mean_cost / control.mean_cost - 1 for run, control in zip(runs, controls, strict=True)], "+.1%"),
        spread([run.migrations for run in runs], ",.0f"),
        spread([100 * run.availability["realtime"] for run in runs], ".2f"),
        spread([run.worst_load or 0 for run in runs], ".2f"),
    ]


def print_row(*texts: str) -> None:
    print(f"| {' | '.join(texts)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--city", choices=("luxembourg", "monaco", "grid"), action="append", help="repeatable")
    parser.add_argument("--seeds", type=int, default=3, metavar="N", help="seeds 0 to N - 1 (default 3)")
    args = parser.parse_args()
    if args.seeds < 1:
        parser.error("--seeds must be at least 1")
    print_row(*_COLUMNS)
    print_row(*["---"] * len(_COLUMNS))
    seeds = range(args.seeds)
    for city in args.city or ("luxembourg", "grid"):
        runs = {
            name: [simulate(city, seed=seed, start_seconds=2, **flags) for seed in seeds]
            for name, flags in _ROWS.items()
        }
        for name in _ROWS:
            print_row(city, f"`{name}`", *cells(runs[name], runs[_CONTROL]))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:  # such as traces that have not been fetched
        sys.exit(f"error: {error}")
