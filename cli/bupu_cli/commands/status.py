"""`bupu status`."""

from argparse import Namespace

from bupu_cli.api_client import ask
from bupu_cli.output import print_json, print_table, printable
from bupu_schemas.api import RegionState, Status
from bupu_schemas.errors import InputError


def run(args: Namespace) -> None:
    status = ask(args, "status", Status)
    status.regions = [region for region in status.regions if args.region in (None, region.name)]
    if not status.regions:
        raise InputError(f"this controller has no region {args.region!r}")
    if args.json:
        print_json(status)
        return
    print("ready" if status.ready else printable(f"not ready: {status.problem}"))
    for region in status.regions:
        _print_region(region)


def _print_region(region: RegionState) -> None:
    problem = f" ({region.problem})" if region.problem else ""
    print("\n" + printable(f"{region.name}: {region.phase}{problem}, {region.policy}, T = {region.period:g} s"))
    for warning in region.warnings:
        print(printable(f"warning: {warning}"))
    if (report := region.report) is None:
        return
    changes = ", ".join(f"{name} = {units}" for name, units in region.capacity_changes.items())
    print_table(
        [
            ("window", str(report.window)),
            ("vehicles", report.chains),
            ("unserved", report.unserved),
            ("cost a second", report.cost_per_second.total),
            ("augmentation", report.augmentation),
            ("last seq", report.seq),
            ("records behind", region.lag_records),
            ("dead letters", region.dead_letters),
            ("drained", ", ".join(region.drained) or None),
            ("capacity changes", changes or None),
        ]
    )
    levels = [(str(n), level.chains, level.used, level.capacity) for n, level in enumerate(report.levels)]
    print()
    print_table([("level", "chains", "used", "capacity"), *reversed(levels)])
