"""Measure a real controller behind Apache Kafka. The producer and the broker share the machine with it."""

import asyncio
import json
import re
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bupu_agents import CommandStream
from bupu_controller.service.stopwatch import PHASES
from bupu_schemas import topics
from bupu_transport import roles
from bupu_transport.cluster import Cluster
from bupu_transport.reading import is_behind, poll
from tests.support.apache_kafka import ApacheKafka
from tests.support.deployment import Deployment, RunningController
from tests.support.processes import wait_until

MB = 1 << 20
Result = dict[str, Any]
_PLAIN_WINDOWS = 30
LOG_WINDOWS = "--log-level", "debug", "--log-format", "json"


@contextmanager
def deployed() -> Iterator[Deployment]:
    with tempfile.TemporaryDirectory() as folder, ApacheKafka(Path(folder)) as kafka, ExitStack() as stack:
        deployment = Deployment(kafka.bootstrap, "bench", Path(folder), stack)
        asyncio.run(_warm_up(deployment))
        yield deployment


def _milliseconds(seconds: list[float]) -> Result:
    figures = np.percentile(seconds, [50, 99, 100]) * 1000
    return dict(zip(("p50", "p99", "max"), figures.round(1).tolist(), strict=True))


def logged_windows(controller: RunningController) -> list[Result]:
    entries = (json.loads(line) for line in controller.log.read_text().splitlines() if line.startswith("{"))
    return [entry for entry in entries if entry["event"] == "window"]


def _peak_megabytes(controller: RunningController) -> int:
    status = Path(f"/proc/{controller.process.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) // 1024


def _processor_ticks() -> list[int]:
    return [int(count) for count in Path("/proc/stat").read_text().split()[1:9]]


def _stolen_share(since: list[int]) -> float:
    """Of the processors' time, what a virtual machine's host gave to others."""
    ticks = np.subtract(_processor_ticks(), since)
    return round(float(ticks[-1] / ticks.sum()), 3)


def city(vehicles: int, policy: str, seconds: int) -> Result:
    """The grid city in real time, then a kill -9 and a restart, then a plain loop over the same events."""
    flags = "grid", "--vehicles", str(vehicles), "--policy", policy, "--leaf-cpu", "134"
    with deployed() as deployment:
        controller = deployment.controller(*flags, *LOG_WINDOWS).ready()
        ticks = _processor_ticks()
        deployment.replay(*flags, "--until", str(seconds), "--speed", "1")
        wait_until(lambda: controller.metric("bupu_windows_total") == seconds, "the last window", 1800)
        result = {"vehicles": vehicles, "policy": policy, "windows": seconds, "peak_mb": _peak_megabytes(controller)}
        result["stolen_cpu_share"] = _stolen_share(ticks)
        result["unserved"], result["reshuffles"] = map(
            controller.metric, ("bupu_unserved_chains", "bupu_reshuffles_total")
        )
        first, *later = logged_windows(controller)
        controller.kill()
        began = time.monotonic()
        deployment.controller(*flags, port=controller.port).ready()
        result["restart_seconds"] = round(time.monotonic() - began, 1)
        commands = [window["commands"] for window in later[-_PLAIN_WINDOWS:]]
        plain = asyncio.run(_plain_loop(deployment, seconds, commands))
    delays = [window["committed"] - window["due"] for window in later]
    events, busy = sum(window["events"] for window in later), sum(window[phase] for window in later for phase in PHASES)
    tenth = max(1, len(later) // 10)
    return result | {
        "first_window": {"commands": first["commands"], "seconds": round(first["committed"] - first["due"], 2)},
        "events_a_window": round(events / len(later)),
        "commands_a_window": round(sum(window["commands"] for window in later) / len(later)),
        "close_to_commit_ms": _milliseconds(delays),
        "windows_late_by_over_1_s": [number for number, delay in enumerate(delays, 1) if delay > 1],
        "median_ms_by_tenth": [
            round(1000 * float(np.median(delays[n : n + tenth]))) for n in range(0, len(delays), tenth)
        ],
        "producer_slip_seconds": round(later[-1]["due"] - first["due"] - len(later), 1),
        "phases_ms": {phase: _milliseconds([window[phase] for window in later]) for phase in PHASES},
        "events_a_busy_second": round(events / busy),
        "plain_loop_events_a_second": round(events / len(later) / plain),
    }


async def _plain_loop(deployment: Deployment, windows: int, commands: list[int]) -> float:
    """The limit that Kafka and its client set: seconds a window to consume the events unparsed, and to produce in one
    transaction as many ready-made records as the controller did, two for each command.
    """
    cluster = await Cluster.connect(deployment.kafka, roles.CONTROLLER)
    async with cluster.consumer(auto_offset_reset="earliest") as consumer:
        ends = await cluster.with_deadline(consumer.end_offsets(cluster.partitions(topics.EVENTS)))
        began = time.perf_counter()
        consumer.assign(list(ends))
        while await is_behind(cluster, consumer, ends):
            await poll(cluster, consumer)
        consuming = time.perf_counter() - began
    return consuming / windows + await _produce(cluster, commands)


async def _produce(cluster: Cluster, commands: list[int]) -> float:
    value = b"x" * 190
    async with cluster.producer("plain") as producer:
        began = time.perf_counter()
        for count in commands:
            async with producer.transaction():
                for start in range(0, 2 * count, 4000):
                    batch = producer.create_batch()
                    for _ in range(min(4000, 2 * count - start)):
                        batch.append(key=b"plain", value=value, timestamp=None)
                    await producer.send_batch(batch, topics.DEAD_LETTERS, partition=0)
        return (time.perf_counter() - began) / len(commands)


async def _warm_up(deployment: Deployment) -> None:
    """A broker in service is not a cold JVM."""
    await _produce(await Cluster.connect(deployment.kafka, roles.CONTROLLER), [100] * 300 + [50_000] * 4)


def receipt(scenario: str, seconds: int) -> Result:
    """From the sending of the event that closes a window until an agent has that window's last command."""
    received: dict[float, float] = {}

    async def follow(deployment: Deployment) -> None:
        async with CommandStream(deployment.kafka, region=deployment.region) as stream:
            deployment.start("replay", scenario, "--until", str(30_001 + seconds))
            async for command in stream:
                if command.window == 30_000 + seconds:
                    return
                received[command.window] = time.time()

    with deployed() as deployment:
        controller = deployment.controller(scenario, *LOG_WINDOWS).ready()
        ticks = _processor_ticks()
        asyncio.run(follow(deployment))
        stolen, windows = _stolen_share(ticks), logged_windows(controller)[1:seconds]
    return {
        "scenario": scenario,
        "windows": len(windows),
        "stolen_cpu_share": stolen,
        "close_to_receipt_ms": _milliseconds([received[window["window"]] - window["due"] for window in windows]),
        "phases_ms": {phase: _milliseconds([window[phase] for window in windows]) for phase in PHASES},
    }
