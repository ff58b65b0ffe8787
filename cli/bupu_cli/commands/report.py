"""`bupu report`."""

from argparse import Namespace
from asyncio import run as run_async
from datetime import UTC, datetime
from math import inf

from aiokafka import TopicPartition

from bupu_cli.feed_notes import note
from bupu_cli.long_running import configure_logging, look_at
from bupu_cli.output import as_percent, print_json, print_table
from bupu_cli.period_report import Period, PeriodReport
from bupu_schemas import topics
from bupu_schemas.errors import InputError
from bupu_transport import roles
from bupu_transport.cluster import Cluster
from bupu_transport.reading import Spans, read_spans, whole_spans

_UNIX_TIME = 1e9
"""A feed's time above this is taken for a date."""
_LEAD_SECONDS = 3600
_OUTAGES_SHOWN = 20


def run(args: Namespace) -> None:
    configure_logging("warning")
    if args.region is None:
        raise InputError("name the region with --region")
    since, until = -inf if args.since is None else args.since, inf if args.until is None else args.until
    if since >= until:
        raise InputError("--since must lie before --until")
    report = run_async(_read(args, since, until))
    print_json(report.as_json()) if args.json else _print(report, all_outages=args.vehicle is not None)


async def _read(args: Namespace, since: float, until: float) -> PeriodReport:
    async with look_at(args, roles.REPORTER) as cluster:
        for seeks in (since > _UNIX_TIME and not cluster.embedded, False):
            period = Period(since, until, args.vehicle)
            has_lost_some = await _add_up(cluster, args.region, period, since - _LEAD_SECONDS if seeks else None)
            if not seeks or period.first_window <= since:  # else the feed's clock is not Kafka's
                break
    if period.is_empty:
        begins = (
            f", whose first is of {_time(period.first_window)}" if period.first_window < inf else "; check its name"
        )
        raise InputError(f"Kafka has no report in that time of region {args.region!r}{begins}")
    return period.report(args.region, has_lost_some=has_lost_some)


async def _add_up(cluster: Cluster, region: str, period: Period, sent_since: float | None) -> bool:
    """Returns whether Kafka has dropped records from a partition that holds the region's."""
    key, own = region.encode(), set[int]()
    async with cluster.consumer(auto_offset_reset="earliest") as consumer:
        spans: Spans = await whole_spans(cluster, consumer, cluster.partitions(topics.WINDOWS))
        firsts: dict[TopicPartition, int] = {partition: first for partition, (first, _) in spans.items()}
        if sent_since is not None:
            found = await cluster.with_deadline(
                consumer.offsets_for_times(dict.fromkeys(spans, int(1000 * sent_since)))
            )
            spans = {p: (found[p].offset if found[p] else end, end) for p, (_, end) in spans.items()}
        async for records in read_spans(cluster, consumer, spans):
            for record in records:
                if record.key == key and record.value:
                    own.add(record.partition)
                    period.add(record.value)
    return any(first > 0 and partition.partition in own for partition, first in firsts.items())


def _time(seconds: object) -> str:
    if not isinstance(seconds, int | float):
        return "the beginning"
    if seconds < _UNIX_TIME:
        return f"{round(seconds, 3):.15g}"
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _print(report: PeriodReport, *, all_outages: bool) -> None:
    print_table(
        [
            ("region", report.region),
            ("since", _time(report.since)),
            ("until", _time(report.until)),
            *((f"availability, {name}", as_percent(share)) for name, share in report.availability.items()),
            *((f"violation seconds, {name}", seconds) for name, seconds in report.violation_seconds.items()),
            *((f"cost, {part}", value) for part, value in report.cost.items()),
            ("outages", len(report.outages)),
        ]
    )
    if report.outages and not all_outages:
        print()
        worst = ((one.vehicle, one.violation_seconds, one.outages) for one in report.worst_vehicles)
        print_table([("worst vehicles", "seconds", "outages"), *worst])
    if shown := report.outages if all_outages else report.outages[-_OUTAGES_SHOWN:]:
        print(f"\nThe last {len(shown)} outages. --vehicle or --json gives all." * (len(shown) < len(report.outages)))
        names = "vehicle", "service", "poa", "datacenter", "cause"
        rows = ((_time(one.start), _time(one.end), *(getattr(one, name) for name in names)) for one in shown)
        print_table([("start", "end", *names), *rows], text_columns=range(7))
    for gap in report.missing:
        note(f"Kafka has no report from {_time(gap.start)} to {_time(gap.end)}, so that time is not counted")
    if report.runs > 1:
        note(f"the feed was reset, so this adds up {report.runs} runs")
    if report.unknown_seconds:
        note(f"the feed was silent for {report.unknown_seconds:g} s, which count in no availability")
    if report.unexplained_seconds:
        note(f"{report.unexplained_seconds:g} violation seconds have no outages, since an older release counted them")
