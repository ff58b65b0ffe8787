"""What a perfect forecast and a warm start would gain: `python -m benchmarks.availability [CITY]`."""

import json
import sys
from typing import Any

from bupu_controller.engine.engine import Engine
from bupu_controller.engine.state import State
from bupu_controller.placement.registry import make_policy
from bupu_lab.run_engine import closed_windows
from bupu_lab.summary import summarise
from bupu_producers.scenario.load import Setup, load_scenario
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import open_trace
from bupu_schemas.events import Reset

_HALF_TIME = 30_300


def new_engine(setup: Setup) -> Engine:
    return Engine(State(setup.region), make_policy(setup.region.control))


def figures(engine: Engine, setup: Setup, options: TraceOptions | None = None) -> dict[str, Any]:
    summary = summarise((window.report for window in closed_windows(engine, open_trace(setup, options))), 1)
    names = "mean_cost", "migrations", "violation_seconds", "standby_starts", "availability"
    return {name: getattr(summary, name) for name in names}


def second_half(setup: Setup, *, warm: bool) -> dict[str, Any]:
    """After the first half and a reset."""
    engine = new_engine(setup := setup.overridden(warm_start=warm))
    figures(engine, setup, TraceOptions(until=_HALF_TIME))
    list(engine.feed([Reset()]))
    return figures(engine, setup, TraceOptions(start=_HALF_TIME))


def main() -> None:
    setup = load_scenario((sys.argv[1:] or ["luxembourg"])[0], profile="available")
    perfect = figures(new_engine(setup), setup, TraceOptions(forecast="perfect"))
    print(json.dumps({"perfect forecast": perfect}), flush=True)
    for warm in (False, True):
        print(json.dumps({f"second half, {'warm' if warm else 'cold'}": second_half(setup, warm=warm)}), flush=True)


if __name__ == "__main__":
    main()
