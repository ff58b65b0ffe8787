"""`make drive-test`: measure availability from the vehicles' side. Writes drive.json. Needs Java and Maven."""

import argparse
import json
import shutil
from contextlib import ExitStack
from pathlib import Path

from rich.console import Console
from rich.table import Table

from benchmarks.live import Result, deployed, processor_ticks, stolen_share
from tests.support.deployment import Deployment
from tests.support.drive.comparison import MOST_DIFFERENCE_POINTS
from tests.support.drive.gateway import GatewayDrive
from tests.support.drive.run import Drive
from tests.support.drive.scenarios import OWN, SHARED, scenario_file

RUNS = {
    "bupu": (Drive, None, None),
    "available": (Drive, "available", None),
    "copies-killed": (Drive, "available", "copies"),
    "agent-killed": (Drive, "available", "agent"),
    "failover": (Drive, "available", "controller"),
    "gateway": (GatewayDrive, "available", None),
    "shared": (Drive, "available", None),
    "instances-killed": (Drive, "available", "copies"),
    "both-kinds": (Drive, "available", None),
    "rollout": (Drive, "available", "rollout"),
    "broken-rollout": (Drive, "available", "broken-rollout"),
    "killed-rollout": (Drive, "available", "killed-rollout"),
}
"""Each with its kind of feed, its profile and its fault."""
SERVICES = {"shared": [SHARED], "instances-killed": [SHARED]}
SERVICES |= {name: [SHARED, OWN] for name in ("both-kinds", "rollout", "broken-rollout", "killed-rollout")}
"""These runs are on the grid city, with services of their own."""
MOST_UNANSWERED_SHARE, MOST_LATE_MS = 0.001, 50


def failures(result: Result, has_fault: bool) -> list[str]:
    """What a fault costs is measured, and has no limit."""
    found = [f"{len(result[key])} {key}" for key in ("wrong_counts", "states_lost_with_no_kill") if result[key]]
    if late := [part for part, delays in result["harness_late_ms"].items() if delays["p99"] > MOST_LATE_MS]:
        return [*found, f"too late to judge ({', '.join(late)}): use a quiet machine, or fewer --vehicles"]
    if not has_fault:
        for name, service in result["services"].items():
            if abs(service["difference"]) > MOST_DIFFERENCE_POINTS:
                found.append(f"the report on {name} is off by {service['difference']:+.2f} points")
        if result["unanswered"] >= MOST_UNANSWERED_SHARE * result["requests"]:
            found.append(f"{result['unanswered']} of {result['requests']} requests got no answer")
    return found


def table(results: dict[str, Result]) -> Table:
    heads = "run", "service", "clients", "report", "difference", "no answer", "switches", "lost", "wrong", "late p99"
    rows = Table(*heads, box=None)
    for name, result in results.items():
        whole = [
            f"{result['unanswered'] / max(1, result['requests']):.3%}",
            *map(str, (result["switches"], result["states_lost"], len(result["wrong_counts"]))),
            f"{max(delays['p99'] for delays in result['harness_late_ms'].values()):.0f} ms",
        ]
        for number, (service, one) in enumerate(result["services"].items()):
            own = service, f"{one['clients']:.2f}%", f"{one['report']:.2f}%", f"{one['difference']:+.2f}"
            rows.add_row(*(("", *own) if number else (name, *own, *whole)))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=RUNS, action="append", help="repeatable (default: all)")
    parser.add_argument("--seconds", type=int, default=120, help="the length of each run (default 120)")
    parser.add_argument("--scenario", default="grid", help="a preset or a file (default grid)")
    parser.add_argument("--trace", type=Path, help="in place of the scenario's")
    parser.add_argument("--vehicles", type=int, help="of a synthetic city (default 200 on grid)")
    parser.add_argument("--out", type=Path, default=Path("results"), help="for drive.json and each run's logs")
    args = parser.parse_args()
    if args.seconds < 20:
        parser.error("--seconds must be at least 20, since the first copies need time to start")
    vehicles, results = args.vehicles or (200 if args.scenario == "grid" else None), {}
    with deployed() as broker:
        for name in args.only or RUNS:
            drive, profile, fault = RUNS[name]
            folder, ticks = args.out.resolve() / f"drive-{name}", processor_ticks()
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
            with ExitStack() as stack:
                deployment = Deployment(broker.bootstrap, name, folder, stack, f"drive-{name}")
                settings = {"vehicles": vehicles, "trace": args.trace, "profile": profile}
                scenario = scenario_file(folder, *SERVICES[name]) if name in SERVICES else args.scenario
                result = drive(deployment, stack, scenario, args.seconds, **settings).run(fault)
            result |= {"seconds": args.seconds, "stolen_cpu_share": stolen_share(ticks)}
            results[name] = result | {"failures": failures(result, fault is not None)}
            (args.out / "drive.json").write_text(json.dumps(results))
            brief = {service: dict(one) for service, one in result["services"].items()}
            for one in brief.values():
                del one["violation_seconds_by_second"]
            print(json.dumps({name: results[name] | {"services": brief}}), flush=True)
    Console(width=120).print(table(results))
    if failed := [f"{name}: {failure}" for name, result in results.items() for failure in result["failures"]]:
        raise SystemExit("\n".join(failed))


if __name__ == "__main__":
    main()
