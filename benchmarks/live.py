"""Measure a real controller behind Apache Kafka. The producer and the broker share the machine with it."""

import asyncio
import json
import re
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import feed
from benchmarks.clients import answer, send
from bupu_agents import CommandStream
from bupu_controller.service.stopwatch import PHASES
from bupu_schemas import topics
from bupu_transport import roles
from bupu_transport.cluster import Cluster
from bupu_transport.layout import Layout
from bupu_transport.reading import is_behind, poll
from bupu_transport.tasks import until_first_ends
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
        asyncio.run(warm_up(deployment))
        yield deployment


def milliseconds(seconds: list[float]) -> Result:
    figures = np.percentile(seconds, [50, 99, 100]) * 1000
    return dict(zip(("p50", "p99", "max"), figures.round(1).tolist(), strict=True))


def logged_windows(controller: RunningController) -> list[Result]:
    entries = (json.loads(line) for line in controller.log.read_text().splitlines() if line.startswith("{"))
    return [entry for entry in entries if entry["event"] == "window"]


def peak_megabytes(controller: RunningController) -> int:
    status = Path(f"/proc/{controller.process.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 // 10**6


def processor_ticks() -> list[int]:
    return [int(count) for count in Path("/proc/stat").read_text().split()[1:9]]


def stolen_share(since: list[int]) -> float:
    """Of the processors' time, what a virtual machine's host gave to others."""
    ticks = np.subtract(processor_ticks(), since)
    return round(float(ticks[-1] / ticks.sum()), 3)


def city(vehicles: int, seconds: int, *flags: str, one_event_a_record: bool = False) -> Result:
    """The grid city in real time, then a kill -9 and a restart, then a plain loop over the same events."""
    scenario, records = (
        ("grid", "--vehicles", str(vehicles), "--leaf-cpu", "134", *flags),
        feed.records(vehicles, seconds),
    )
    with deployed() as deployment:
        controller = deployment.controller(*scenario, *LOG_WINDOWS)
        wait_until(controller.is_ready, "the controller", 600)
        ticks, sending = processor_ticks(), send(deployment.kafka, [deployment.region], records, one_event_a_record)
        agent = partial(answer, deployment.kafka, deployment.region, endpoints="--endpoints" in flags)
        answering = [agent()] if {"--acknowledgements", "--endpoints"} & {*flags} else []
        began = time.time()
        asyncio.run(until_first_ends(sending, *answering))
        slip = time.time() - began - seconds
        wait_until(lambda: controller.metric("bupu_event_time_seconds_total") >= seconds, "the last window", 1800)
        result = {"vehicles": vehicles, "flags": " ".join(flags), "one_event_a_record": one_event_a_record}
        result |= {"peak_mb": peak_megabytes(controller), "stolen_cpu_share": stolen_share(ticks)}
        for name in ("unserved_chains", "reshuffles_total", "bad_events_total", "policy_faults_total", "standbys"):
            result[name] = controller.metric(f"bupu_{name}")
        first, *later = (window for window in logged_windows(controller) if window["events"])
        controller.kill()
        began = time.monotonic()
        restarted = deployment.controller(*scenario, port=controller.port).ready()
        result |= {"restart_seconds": round(time.monotonic() - began, 1), "restart_mb": peak_megabytes(restarted)}
        restarted.kill()
        plain = asyncio.run(plain_loop(deployment, seconds, [window["commands"] for window in later[-_PLAIN_WINDOWS:]]))
    events, busy = sum(window["events"] for window in later), sum(window[phase] for window in later for phase in PHASES)
    return (
        result
        | delays_of(later)
        | {
            "first_window": {"commands": first["commands"], "seconds": round(first["committed"] - first["due"], 2)},
            "events_a_window": round(events / len(later)),
            "commands_a_window": round(sum(window["commands"] for window in later) / len(later)),
            "producer_slip_seconds": round(slip, 1),
            "phases_ms": {phase: milliseconds([window[phase] for window in later]) for phase in PHASES},
            "busy_ms_a_window": round(1000 * busy / len(later)),
            "plain_loop_ms_a_window": round(1000 * plain),
        }
    )


def delays_of(windows: list[Result]) -> Result:
    """Windows are numbered from 1. The percentiles are of those after the tenth."""
    delays = [(round(w["window"] - feed.EPOCH) + 1, w["committed"] - w["due"]) for w in windows]
    settled, tenth = [delay for number, delay in delays if number > 10], max(1, len(delays) // 10)
    return {
        "close_to_commit_ms": milliseconds(settled),
        "windows_late_by_over_1_s": sorted({number for number, delay in delays if delay > 1}),
        "reshuffled_windows": [round(w["window"] - feed.EPOCH) + 1 for w in windows if w["reshuffled"]],
        "median_ms_by_tenth": [
            round(1000 * float(np.median([delay for _, delay in delays[n : n + tenth]])))
            for n in range(0, len(delays), tenth)
        ],
    }


async def plain_loop(deployment: Deployment, windows: int, commands: list[int]) -> float:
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


async def warm_up(deployment: Deployment, layout: Layout | None = None) -> None:
    """A broker in service is not a cold JVM."""
    await _produce(await Cluster.connect(deployment.kafka, roles.CONTROLLER, layout), [100] * 300 + [50_000] * 4)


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
        ticks = processor_ticks()
        asyncio.run(follow(deployment))
        stolen, windows = stolen_share(ticks), logged_windows(controller)[1:seconds]
    return {
        "scenario": scenario,
        "windows": len(windows),
        "stolen_cpu_share": stolen,
        "close_to_receipt_ms": milliseconds([received[window["window"]] - window["due"] for window in windows]),
        "phases_ms": {phase: milliseconds([window[phase] for window in windows]) for phase in PHASES},
    }
