"""Ten regions on two instances and three brokers, and then the death of one instance."""

import asyncio
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import psutil

from benchmarks import feed
from benchmarks.clients import send
from benchmarks.live import (
    LOG_WINDOWS,
    Result,
    delays_of,
    logged_windows,
    peak_megabytes,
    plain_loop,
    processor_ticks,
    stolen_share,
    warm_up,
)
from bupu_transport.layout import Layout
from tests.support.deployment import Deployment
from tests.support.processes import wait_until
from tests.support.three_brokers import ThreeBrokers

_REGIONS, _VEHICLES, _SECONDS_AFTER, _PARTITIONS = 10, 30_000, 60, 31


def _cpu_seconds(servers: list) -> float:
    return sum(sum(psutil.Process(server.process.pid).cpu_times()[:2]) for server in servers)


def ten_regions(seconds: int) -> Result:
    """The instance dies after so many seconds, and the feed goes on for another minute."""
    names, records = [f"region-{n}" for n in range(_REGIONS)], feed.records(_VEHICLES, seconds + _SECONDS_AFTER)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (kafka := stack.enter_context(ThreeBrokers(folder))).start()
        deployment = Deployment(kafka.bootstrap, None, folder, stack)
        asyncio.run(warm_up(deployment, Layout(events=_PARTITIONS, outputs=_PARTITIONS)))
        for name in names:
            text = f'version = 1\nname = "{name}"\n[topology]\nkind = "grid"\nvehicles = {_VEHICLES}\n'
            (folder / f"{name}.toml").write_text(text)
        first, *others = (folder / f"{name}.toml" for name in names)
        flags = [*(f"--scenario={path}" for path in others), *LOG_WINDOWS]
        victim, survivor = pair = [deployment.controller(first, *flags) for _ in range(2)]
        wait_until(lambda: [c.metric("bupu_region_running") for c in pair] == [_REGIONS // 2] * 2, "the regions", 300)
        sending = stack.enter_context(ThreadPoolExecutor()).submit(asyncio.run, send(deployment.kafka, names, records))
        groups = {"brokers": kafka.brokers, "controllers": pair}
        ticks, before = processor_ticks(), {name: _cpu_seconds(group) for name, group in groups.items()}
        time.sleep(seconds)
        cores = {name: round((_cpu_seconds(group) - before[name]) / seconds, 2) for name, group in groups.items()}
        victim.kill()
        died = time.time()
        survivor.wait_for("bupu_region_running", _REGIONS)
        result = {"takeover_seconds": round(time.time() - died, 1), "cores_used": cores}
        result["stolen_cpu_share"] = stolen_share(ticks)
        sending.result()
        last = feed.EPOCH + seconds + _SECONDS_AFTER - 1
        wait_until(lambda: sum(w["window"] == last for w in logged_windows(survivor)) == _REGIONS, "the end", 600)
        windows = sorted((w for controller in pair for w in logged_windows(controller)), key=lambda w: w["window"])
        result["peak_mb"] = peak_megabytes(survivor)
        survivor.kill()
        commands = [window["commands"] for window in windows[-30 * _REGIONS :]]
        plain = asyncio.run(plain_loop(deployment, len(windows), commands))
    return result | {
        "two_instances": delays_of([window for window in windows if window["committed"] < died]),
        "one_instance": delays_of([window for window in windows if window["committed"] >= died]),
        "plain_loop_ms_a_window": round(1000 * plain),
    }
