"""What it costs that every load is a new one: `python -m benchmarks.measured_loads`."""

import json
import random
import time
from collections.abc import Callable

import numpy as np

from bupu_controller.placement.model.demands import Demands
from bupu_controller.placement.model.tree import Tree
from bupu_lab import simulation
from bupu_producers.scenario.load import Setup, load_scenario
from bupu_producers.traces.open import open_trace
from bupu_producers.traces.step import Step
from bupu_schemas.events import Arrive, Leave, Traffic
from bupu_schemas.scenario import Service, Vm

_SERVICES = (
    Service(name="the paper's", target_delay_ms=10),
    Service(name="three VMs in millicores", target_delay_ms=10, vms=(Vm(load=200, work=100),) * 3, cpu_limit=4000),
    Service(name="ten VMs in millicores", target_delay_ms=10, vms=(Vm(load=200, work=100),) * 10, cpu_limit=20_000),
)


def microseconds_for_a_new_load(setup: Setup, service: Service) -> float:
    loads, seconds = np.random.default_rng(0).uniform(0.5, 1.2, 20_000).round(6), []
    for _ in range(4):
        demands, began = Demands(Tree(setup.region.topology), (service,)), time.perf_counter()
        demands.add(np.zeros(len(loads), np.int32), loads)
        seconds.append(time.perf_counter() - began)
    return round(min(seconds) / len(loads) * 1e6, 2)


def seconds_to_simulate(setup: Setup, load: Callable[[], float]) -> float:
    """With a traffic event from every vehicle each second. The events are made beforehand."""
    present: dict[str, None] = {}
    steps: list[Step] = []
    for step in open_trace(setup):
        for event in step.events:
            if isinstance(event, Arrive):
                present[event.vehicle] = None
            elif isinstance(event, Leave):
                del present[event.vehicle]
        traffic = [] if step.closing else [Traffic(step.time, vehicle, load()) for vehicle in present]
        steps.append(step._replace(events=[*step.events, *traffic]))
    simulation.run(setup.region, lambda _: steps[:5])  # loads the compiled code
    began = time.perf_counter()
    simulation.run(setup.region, lambda _: steps)
    return round(time.perf_counter() - began, 2)


def main() -> None:
    setup, draw = load_scenario("luxembourg"), random.Random(0)
    print(json.dumps({service.name: microseconds_for_a_new_load(setup, service) for service in _SERVICES}))
    four = seconds_to_simulate(setup, lambda: draw.choice([0.5, 0.8, 1.1, 1.2]))
    print(json.dumps({"four loads": four, "all new": seconds_to_simulate(setup, lambda: draw.uniform(0.5, 1.2))}))


if __name__ == "__main__":
    main()
