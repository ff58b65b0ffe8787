"""`make bench`: writes bench.json and bench.png. Needs Linux, Java, Maven and the real traces."""

import argparse
import json
import os
import platform
from collections.abc import Callable
from pathlib import Path

from benchmarks import live, offline
from benchmarks.soak import soak
from bupu_controller.service.stopwatch import PHASES
from bupu_lab.plots.style import figure, look


def _plot(results: live.Result, path: Path) -> None:
    runs = sorted(
        (run for part in ("scaling", "metropolis", "million") for run in results.get(part, ())),
        key=lambda run: run["vehicles"],
    )
    with figure(path, "The grid city, live through Apache Kafka", 13, 4.2) as drawing:
        phases, delay, memory = drawing.subplots(1, 3)
        labels, bottom = [f"{run['vehicles']:,} {run['policy']}" for run in runs], [0.0] * len(runs)
        for phase in PHASES:
            widths = [run["phases_ms"][phase]["p50"] for run in runs]
            phases.barh(labels, widths, left=bottom, label=phase)
            bottom = [left + width for left, width in zip(bottom, widths, strict=True)]
        phases.set(title="Median time of a window", xlabel="ms")
        for policy in dict.fromkeys(run["policy"] for run in runs):
            own = [run for run in runs if run["policy"] == policy]
            sizes = [run["vehicles"] for run in own]
            delay.loglog(sizes, [run["close_to_commit_ms"]["p99"] for run in own], **look(policy))
            memory.plot(sizes, [run["peak_mb"] for run in own], **look(policy))
        delay.axhline(1000, color="#222222", linestyle="--", label="T")
        delay.set(title="Window close to commit, p99", xlabel="vehicles", ylabel="ms")
        memory.set(title="The controller's peak memory", xlabel="vehicles", ylabel="MB", ylim=(0, None))
        memory.xaxis.set_major_formatter(lambda value, _: f"{value / 1000:g}k")
        for axis in (delay.xaxis, delay.yaxis):
            axis.set_major_formatter("{x:,.0f}")
            axis.set_minor_formatter("")
        for axes in (phases, delay, memory):
            axes.legend()


def main() -> None:
    policies = "bupu", "bupu-plus"
    parts: dict[str, Callable[[], object]] = {
        "offline": offline.whole_processes,
        "reshuffle": lambda: offline.full_reshuffle(1_000_000),
        "receipt": lambda: [live.receipt(city, args.seconds or 120) for city in ("luxembourg", "monaco")],
        "scaling": lambda: [live.city(vehicles, "bupu", args.seconds or 30) for vehicles in (3000, 30_000)],
        "metropolis": lambda: [live.city(300_000, policy, args.seconds or 300) for policy in policies],
        "million": lambda: [
            live.city(1_000_000, "bupu", args.seconds or 300),
            live.city(1_000_000, "bupu-plus", args.seconds or 30),  # it falls behind, and would need 20 minutes
        ],
        "soak": lambda: soak((args.seconds or 1800) // 60),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append", help="repeatable (default: all but the soak)")
    parser.add_argument("--seconds", type=int, help="the length of each live run")
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    path = args.out / "bench.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    results["machine"] = {"cores": os.cpu_count(), "python": platform.python_version(), "system": platform.machine()}
    for name in args.only or [name for name in parts if name != "soak"]:
        results[name] = parts[name]()
        print(json.dumps({name: results[name]}), flush=True)
        path.write_text(json.dumps(results, indent=2))
    if results.keys() & {"scaling", "metropolis", "million"}:
        _plot(results, args.out / "bench")


if __name__ == "__main__":
    main()
