"""Do memory and the topics stay bounded, with vehicles that come and go, starts that fail, and all that is learnt?"""

import asyncio
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks import feed
from benchmarks.clients import answer, send
from benchmarks.live import MB, Result, deployed
from bupu_transport.tasks import until_first_ends
from tests.support.deployment import stop
from tests.support.processes import BUPU, wait_until

_VEHICLES, _SPEED, _FAIL_EVERY = 5000, 5, 200
_FLAGS = "--profile", "available", "--acknowledgements"


def _stored(folder: Path, topic: str) -> float:
    size = 0
    for segment in folder.glob(f"data/{topic}-*/*.log"):
        with suppress(FileNotFoundError):  # the cleaner has just replaced it
            size += segment.stat().st_size
    return size / MB


def soak(minutes: int) -> Result:
    """Megabytes, once a minute, of a controller on the grid city's feed and of the demo on Luxembourg in a loop."""
    samples, records = [], feed.records(_VEHICLES, (minutes + 1) * 60 * _SPEED)

    async def measure() -> None:
        for _ in range(minutes):
            await asyncio.sleep(60)
            (broker,) = psutil.Process(demo.pid).children()
            sizes = {name: psutil.Process(process.pid).memory_info().rss / MB for name, process in processes.items()}
            sizes |= {name: _stored(deployment.folder, name) for name in ("bupu.state", "bupu.placements")}
            samples.append(sizes | {"embedded broker": broker.memory_info().rss / MB})
            print({name: round(size) for name, size in samples[-1].items()}, file=sys.stderr, flush=True)

    with deployed() as deployment:
        controller = deployment.controller("grid", "--vehicles", _VEHICLES, "--leaf-cpu", 134, *_FLAGS)
        wait_until(controller.is_ready, "the controller", 600)
        command = [*BUPU, "demo", "luxembourg", "--loop", "--speed", str(_SPEED), "--no-browser", *_FLAGS]
        demo = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        processes, kafka, region = {"controller": controller.process, "demo": demo}, deployment.kafka, deployment.region
        try:
            sending = send(kafka, [region], ((due / _SPEED, record) for due, record in records))
            asyncio.run(until_first_ends(measure(), sending, answer(kafka, region, 2 / _SPEED, _FAIL_EVERY)))
        finally:
            stop(demo)
        counts = {name: controller.metric(f"bupu_{name}_total") for name in ("windows", "answers", "bad_events")}
    return counts | {name: [round(sample[name]) for sample in samples] for name in samples[0]}
