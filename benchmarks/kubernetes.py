"""Luxembourg in real time, to a real Kubernetes API server: `python -m benchmarks.kubernetes`. No container starts."""

import argparse
import json
import tempfile
from contextlib import ExitStack
from pathlib import Path

import msgspec
import numpy as np

from bupu_lab.run_engine import policy_windows
from bupu_producers.scenario.load import load_scenario
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import open_trace
from bupu_schemas import topics
from tests.support.apache_kafka import ApacheKafka
from tests.support.deployment import Deployment
from tests.support.kubernetes import ControlPlane
from tests.support.processes import wait_until

START_SECONDS, HEADROOM, SCHEDULER_REQUESTS = 2, 2, 200


def run(folder, seconds, policy):
    setup = load_scenario("luxembourg")
    tree, first = setup.region.topology, int(next(open_trace(setup)).time)
    span, model = ("--until", first + seconds), ("--routing", "any", "--policy", policy)
    with ExitStack() as stack:
        deployment = Deployment(stack.enter_context(ApacheKafka(folder / "kafka")).bootstrap, "lux", folder, stack)
        plane = stack.enter_context(ControlPlane(folder / "plane", START_SECONDS, SCHEDULER_REQUESTS))
        plane.add_nodes("lux", {name: HEADROOM * units for name, units in zip(tree.names, tree.capacity, strict=True)})
        controller = deployment.controller("luxembourg", *model, "--acknowledgements")
        wait_until(controller.is_ready, "the controller", 300)
        deployment.start("agent", "--acknowledge", *plane.agent_flags("lux"))
        controller.wait_for("bupu_agents", 1)
        assert deployment.start("replay", "luxembourg", *span)[0].wait() == 0
        deployment.committed(first + seconds - 1)
        wait_until(lambda: plane.placements("lux", tree.names) == deployment.placements(), "the pods to match", 200)
        reports = [report for report in deployment.messages(topics.WINDOWS) if report["seconds"]]
        commands, answers = deployment.records(topics.COMMANDS), deployment.records(topics.EVENTS)
        pods = len(plane.pods("lux"))
    assumed = load_scenario("luxembourg", start_seconds=START_SECONDS, routing="any", policy=policy)
    windows = policy_windows(assumed.region, open_trace(assumed, TraceOptions(until=first + seconds)))
    simulated = [msgspec.to_builtins(window.report) for window in windows]
    return {"nodes": len(tree.names), "pods": pods} | figures(reports, commands, answers, simulated)


def figures(reports, commands, answers, simulated):
    starts = {
        c["seq"]: (c, r.timestamp) for r in commands if (c := json.loads(r.value))["type"] in ("deploy", "migrate")
    }
    ready = {}
    for record in answers:
        for event in json.loads(record.value):
            command, sent = starts.get(event.get("seq"), ({}, 0))
            if event["type"] == "done" and event["datacenter"] == command.get("datacenter"):
                ready.setdefault(
                    event["seq"], (command["window"] - reports[0]["window"], (record.timestamp - sent) / 1000)
                )
    windows, seconds = np.array(list(ready.values())).T
    caught_up = int(seconds[windows == 0].max()) + 1
    steady = min(len(reports) - 1, 2 * caught_up)

    def availability(part):
        own = [report["services"]["realtime"] for report in part]
        return 1 - sum(one["violation_seconds"] for one in own) / sum(one["vehicle_seconds"] for one in own)

    outcomes = [report["agents"]["outcomes"] for report in reports]
    return {
        "starts": len(starts),
        "seconds until the first window is ready": caught_up,
        "in flight, every 15 s": [report["agents"]["in_flight"] for report in reports[::15]],
        "steady from window": steady,
        "command to ready, all: p50, p99": np.percentile(seconds, [50, 99]).round(2).tolist(),
        "command to ready, steady: p50, p99": np.percentile(seconds[windows >= steady], [50, 99]).round(2).tolist(),
        "measured real-time availability: all, steady": [availability(reports), availability(reports[steady:])],
        "simulated: all, steady": [availability(simulated), availability(simulated[steady:])],
        "answers": {name: sum(one.get(name, 0) for one in outcomes) for name in {n for one in outcomes for n in one}},
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=180)
    parser.add_argument("--policy", default="bupu-plus")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        print(json.dumps(run(Path(name), args.seconds, args.policy), indent=1))
