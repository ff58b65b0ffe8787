"""What each part of bupu-plus contributes: its mean cost over BUPU's, with one part switched off at a time."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np

from bupu_controller.native.arrays import Floats
from bupu_controller.placement import Chains, Problem
from bupu_controller.placement.plus import options
from bupu_lab import simulate

_POINTS = (("luxembourg", 94), ("luxembourg", 178), ("monaco", 842), ("monaco", 1260))


def _no_departures(problem: Problem, chains: Chains, horizon: float) -> Floats:
    return np.zeros(chains.path.shape)


def main() -> None:
    variants: dict[str, tuple[AbstractContextManager[Any], dict[str, int]]] = {
        "all parts": (nullcontext(), {}),
        "no forecast of departures": (patch.object(options, "expected_departures", _no_departures), {}),
        "no size penalty": (patch.object(options, "add_size_penalty", lambda *_: None), {}),
        "no optional moves": (nullcontext(), {"migration_budget": 0}),
        "at most 10 optional moves": (nullcontext(), {"migration_budget": 10}),
        "a least stay of 10 s": (nullcontext(), {"least_stay": 10}),
    }
    plain = [simulate(city, leaf_cpu=units).mean_cost for city, units in _POINTS]
    print("| | " + " | ".join(f"{city} {units}" for city, units in _POINTS) + " |")
    for name, (switch, flags) in variants.items():
        with switch:
            runs = [simulate(city, policy="bupu-plus", leaf_cpu=units, **flags) for city, units in _POINTS]
        cells = (
            "unserved" if run.unserved else f"{run.mean_cost / cost:.3f}" for run, cost in zip(runs, plain, strict=True)
        )
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
