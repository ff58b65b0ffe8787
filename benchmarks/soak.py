"""Loop Luxembourg on Apache Kafka and in the demo at once: do memory and the state topic stay bounded?"""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.live import MB, Result, deployed
from tests.support.deployment import stop
from tests.support.processes import BUPU

_FLAGS = "--policy", "bupu-plus"
_LOOP = "luxembourg", "--loop", "--speed", "1"


def _stored(folder: Path, topic: str) -> float:
    size = 0
    for segment in folder.glob(f"data/{topic}-*/*.log"):
        with suppress(FileNotFoundError):  # the cleaner has just replaced it
            size += segment.stat().st_size
    return size / MB


def soak(minutes: int) -> Result:
    """Megabytes, once a minute."""
    samples = []
    with deployed() as deployment:
        controller = deployment.controller("luxembourg", *_FLAGS).ready()
        deployment.start("replay", *_LOOP)
        demo = subprocess.Popen(
            [*BUPU, "demo", *_LOOP, "--no-browser"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        try:
            for _ in range(minutes):
                time.sleep(60)
                (broker,) = psutil.Process(demo.pid).children()
                samples.append(
                    {
                        "controller": psutil.Process(controller.process.pid).memory_info().rss / MB,
                        "state_topic": _stored(deployment.folder, "bupu.state"),
                        "placements_topic": _stored(deployment.folder, "bupu.placements"),
                        "demo": psutil.Process(demo.pid).memory_info().rss / MB,
                        "embedded_broker": broker.memory_info().rss / MB,
                    }
                )
                print({name: round(size) for name, size in samples[-1].items()}, file=sys.stderr, flush=True)
        finally:
            stop(demo)
        windows = controller.metric("bupu_windows_total")
    return {"windows": windows, **{name: [round(sample[name]) for sample in samples] for name in samples[0]}}
