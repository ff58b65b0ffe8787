"""`bupu status`."""

from argparse import Namespace
from collections.abc import Iterator

from bupu_cli.api_client import ask
from bupu_cli.feed_notes import describe_repairs
from bupu_cli.output import as_augmentation, as_percent, print_json, print_table, printable
from bupu_cli.shortages import describe_shortage
from bupu_schemas.api import Availability, RegionState, Status
from bupu_schemas.costs import cost_period
from bupu_schemas.errors import InputError
from bupu_schemas.events import SetCapacity
from bupu_schemas.outputs import AgentsReport, ServiceReport, SourceReport

_IF_ANY = "detours", "standbys", "standby_cpu", "overlap_cpu"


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


def _agent_rows(agents: AgentsReport | None) -> Iterator[tuple[str, object]]:
    if agents is not None:
        for name in ("agents", "silent_agents", "in_flight", "optional_in_flight", "failing_chains"):
            yield name.replace("_", " "), getattr(agents, name)
        yield from (("starts queued", agents.queued), ("chains waiting to move", agents.waiting))
        yield from (("copies stopping", agents.stopping), ("failing stops", agents.failing_stops))
        yield from (("datacenters down", agents.down), ("datacenters avoided", agents.avoided))
        yield from ((f"start seconds, {service}", seconds) for service, seconds in agents.start_seconds.items())
        yield from ((f"answers, {outcome}", count) for outcome, count in agents.outcomes.items())


def _availability_rows(periods: list[Availability]) -> Iterator[tuple[str, object]]:
    for period in periods:
        for service, share in period.services.items():
            yield f"availability, {service}, last {_duration(period.seconds)}", as_percent(share)


def _service_rows(services: dict[str, ServiceReport]) -> Iterator[tuple[str, object]]:
    for name, service in services.items():
        if seats := service.seats:
            yield from ((f"instances, {name}", seats.instances), (f"free seats, {name}", seats.free))
        if rollout := service.rollout:
            yield f"chains not yet of revision {rollout.revision}, {name}", rollout.outdated


def _source_rows(sources: dict[str, SourceReport], unknown_vehicles: int) -> Iterator[tuple[str, object]]:
    for name, source in sources.items():
        silence = f", silent for {_duration(round(source.silent_seconds))}" if source.silent else ""
        yield f"vehicles of source {name}{silence}", source.vehicles
    if sources:
        yield "vehicles of silent sources only", unknown_vehicles


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:g} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _load(share: float, datacenter: str | None) -> str | None:
    return datacenter and f"{share:.3f} on {datacenter}"


def _print_region(region: RegionState) -> None:
    problem = f" ({region.problem})" if region.problem else ""
    print("\n" + printable(f"{region.name}: {region.phase}{problem}, {region.policy}, T = {region.period:g} s"))
    for warning in region.warnings:
        print(printable(f"warning: {warning}"))
    if (report := region.report) is None:
        return
    changes = ", ".join(f"{name} = {units}" for name, units in region.capacity_changes.items())
    seconds, period = cost_period(report.cost_per_second.total)
    print_table(
        [
            ("instance", region.instance),
            ("window", str(report.window)),
            ("vehicles", report.chains),
            ("unserved", report.unserved),
            (f"cost {period}", report.cost_per_second.total * seconds),
            ("augmentation", report.augmentation),
            ("needed augmentation", as_augmentation(report.needed_augmentation)),
            ("worst load", _load(report.worst_load, report.worst_load_on)),
            ("worst load so far", _load(region.worst_load, region.worst_load_on)),
            ("crowded starts so far", region.crowded_starts),
            *_availability_rows(region.availability),
            *_source_rows(region.sources, region.unknown_vehicles),
            *((name.replace("_", " "), count) for name in _IF_ANY if (count := getattr(report, name))),
            *_service_rows(report.services),
            *_agent_rows(region.agents),
            ("last seq", report.seq),
            ("records behind", region.lag_records),
            ("dead letters", region.dead_letters),
            ("drained", ", ".join(region.drained) or None),
            ("capacity changes", changes or None),
        ]
    )
    for name, trouble in region.agents.troubled.items() if region.agents else ():
        print(printable(f"{name} is {trouble}"))
    for shortage in report.shortages:
        print(describe_shortage(shortage))
    for action in region.scheduled:
        units = (
            f" to {'default' if action.capacity is None else action.capacity}"
            if isinstance(action, SetCapacity)
            else ""
        )
        print(
            printable(f"waits for time {action.time:.15g}: {action.__struct_config__.tag} {action.datacenter}{units}")
        )
    for repair in describe_repairs(region.repairs):
        print(repair)
    levels = [(str(n), level.chains, level.used, level.capacity) for n, level in enumerate(report.levels)]
    print()
    print_table([("level", "chains", "used", "capacity"), *reversed(levels)])
