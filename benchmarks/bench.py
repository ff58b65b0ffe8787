"""`make bench`: writes bench.json. Needs Linux, Java, Maven and the real traces."""

import argparse
import json
import os
import platform
from collections.abc import Callable
from pathlib import Path

from benchmarks import live, offline
from benchmarks.gateway import one_gateway
from benchmarks.handovers import handover_to_answer
from benchmarks.lookup import one_lookup
from benchmarks.regions import ten_regions
from benchmarks.soak import soak


def main() -> None:
    def city(vehicles: int, *flags: str, **more: bool) -> Callable[[], object]:
        return lambda: live.city(vehicles, args.seconds or 300, *flags, **more)

    plus, available = ("--policy", "bupu-plus"), ("--profile", "available", "--acknowledgements", "--endpoints")
    shared = [f"--set=services.*.{value}" for value in ("vcpus=4", "compute_ms=2", "seats=25")]
    parts: dict[str, Callable[[], object]] = {
        "offline": offline.whole_processes,
        "first-start": offline.first_start,
        "reshuffle": lambda: offline.full_reshuffle(1_000_000),
        "receipt": lambda: [live.receipt(name, args.seconds or 120) for name in ("luxembourg", "monaco")],
        "bupu-300k": city(300_000),
        "bupu-1m": city(1_000_000),
        "plus-300k": city(300_000, *plus),
        "plus-1m": city(1_000_000, *plus),
        "available-100k": city(100_000, *available),
        "available-300k": city(300_000, *available),
        "shared-300k": city(300_000, *available, *shared),
        "handover-to-answer": lambda: handover_to_answer(args.seconds or 180),
        "single-events-300k": city(300_000, one_event_a_record=True),
        "regions": lambda: ten_regions(args.seconds or 300),
        "lookup": lambda: one_lookup(100_000, args.seconds or 30),
        "gateway": lambda: one_gateway(20_000, args.seconds or 20),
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


if __name__ == "__main__":
    main()
