"""One run of one policy, or of the bounds."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from bupu_controller.engine.commands import Commands
from bupu_controller.placement.registry import LBOUND
from bupu_lab.run_engine import policy_windows
from bupu_lab.summary import Summary, summarise
from bupu_producers.scenario.load import load_scenario
from bupu_producers.traces.open import open_trace
from bupu_producers.traces.step import Step
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import WindowReport
from bupu_schemas.region import Region


def run(
    region: Region,
    trace: Callable[[], Iterable[Step]],
    on_report: Callable[[WindowReport], None] | None = None,
    on_commands: Callable[[Commands], None] | None = None,
) -> Summary:
    """`trace` is called once for a policy, and twice for lbound, which also works out the floor."""

    def reports() -> Iterator[WindowReport]:
        for window in policy_windows(region, trace()):
            if on_commands:
                on_commands(window.commands)
            yield window.report

    period = region.control.period
    if region.control.policy != LBOUND:
        return summarise(reports(), period, on_report)
    if on_commands:
        raise InputError("lbound splits chains over datacenters and gives no commands: leave out --commands")
    from bupu_lab.bounds import floor_windows, lbound_windows

    summary = summarise(lbound_windows(region, trace()), period, on_report)
    floor = summarise(floor_windows(region, trace()), period)
    summary.floor, summary.floor_migrations = floor.mean_cost, round(floor.migrations)
    return summary


def simulate(scenario: str | Path, **overrides: Any) -> Summary:
    """What `bupu simulate` does. Overrides are its scenario flags: `simulate("grid", leaf_cpu=90, period=2)`."""
    setup = load_scenario(scenario, **overrides)
    return run(setup.region, lambda: open_trace(setup))
