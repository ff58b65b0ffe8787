"""Measurements that need no broker."""

import statistics
import tempfile
import time

from benchmarks.live import Result
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.placement.bupu import BUPU, least_reshuffle
from bupu_controller.service.compiling import warm_up
from bupu_lab.run_engine import closed_windows
from bupu_producers.scenario.load import load_scenario
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import open_trace
from tests.support.processes import bupu
from tests.support.regions import engine_for

_POINTS = (("luxembourg", 222), ("luxembourg", 94), ("monaco", 1680), ("monaco", 842))


def _median_seconds(*arguments: object) -> float:
    """Of three whole processes, after one that warms the caches."""
    seconds = []
    for _ in range(4):
        began = time.perf_counter()
        bupu(*arguments)
        seconds.append(time.perf_counter() - began)
    return round(statistics.median(seconds[1:]), 2)


def whole_processes() -> Result:
    seconds = {"--help": _median_seconds("--help")}
    for policy in ("bupu", "bupu-plus"):
        for city, leaf_cpu in _POINTS:
            arguments = "simulate", city, "--policy", policy, "--leaf-cpu", leaf_cpu
            seconds[f"{city} {leaf_cpu} {policy}"] = _median_seconds(*arguments)
    return seconds


def full_reshuffle(vehicles: int) -> Result:
    """All that the policy does for one: tabulate every chain's options, bottom-up, push-up."""
    setup = load_scenario("grid", vehicles=vehicles, leaf_cpu=134)
    warm_up(setup.scenario.control)
    engine = engine_for(setup.region)
    for _ in closed_windows(engine, open_trace(setup, TraceOptions(until=3))):
        pass
    seconds = []
    for _ in range(5):
        began = time.perf_counter()
        found = least_reshuffle(BUPU.place, WindowProblem(engine.state, engine.state.fleet.unplaced))
        assert found and BUPU.improve
        BUPU.improve(found[1].chains, found[1].steps, found[1].residual)
        seconds.append(round(time.perf_counter() - began, 3))
    return {"chains": len(found[1].chains), "datacenters": len(engine.state.ledger.used), "seconds": seconds}


def first_start() -> Result:
    """The seconds that compiling adds to the first start."""
    seconds = {}
    for flags in (("--policy", "bupu"), ("--policy", "bupu-plus"), ("--profile", "available")):
        with tempfile.TemporaryDirectory() as cache:
            began = time.perf_counter()
            bupu("compile", *flags, env={"NUMBA_CACHE_DIR": cache})
            seconds[flags[1]] = round(time.perf_counter() - began, 1)
    return seconds
