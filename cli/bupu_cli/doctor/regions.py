"""Which regions a namespace has, and the checks that need no stored state."""

from collections.abc import Collection, Iterator, Sequence
from difflib import get_close_matches
from typing import NamedTuple

from bupu_cli.doctor.report import Report
from bupu_schemas import topics
from bupu_schemas.region import Region
from bupu_transport.checks import Finding
from bupu_transport.cluster import Cluster
from bupu_transport.placements import read_placements
from bupu_transport.reading import read_spans, uncommitted, whole_spans

_RECENT_REPORTS = 2000
"""Offsets of each partition. That topic is not compacted, and may be very long."""
_NAMES_SHOWN = 5


class Asked(NamedTuple):
    """What the user wants checked."""

    region: str | None
    datacenters: Sequence[str]
    scenario: Region | None


async def find(cluster: Cluster) -> set[str]:
    """A region whose state is lost still shows in its placements or reports."""
    names = set()
    async with uncommitted(cluster) as consumer:
        for topic in filter(cluster.may_read, (topics.STATE, topics.PLACEMENTS, topics.WINDOWS)):
            spans = await whole_spans(cluster, consumer, cluster.partitions(topic))
            if topic == topics.WINDOWS:
                spans = {p: (max(first, end - _RECENT_REPORTS), end) for p, (first, end) in spans.items()}
            async for records in read_spans(cluster, consumer, spans):
                for key in {record.key for record in records if record.key}:
                    if topic != topics.STATE or key.endswith(b"/head"):
                        names.add(key if topic == topics.WINDOWS else key.rpartition(b"/")[0])
    return {name.decode(errors="replace") for name in names if name}


def suggestion(name: str, known: Collection[str]) -> str:
    """To follow a sentence that says that `name` is unknown."""
    if close := [other for other in known if other.casefold() == name.casefold()] or get_close_matches(name, known):
        return f"; did you mean {' or '.join(map(repr, close))}?"
    more = " and more" if len(known) > _NAMES_SHOWN else ""
    return f"; known are {', '.join(map(repr, sorted(known)[:_NAMES_SHOWN]))}{more}" if known else ""


def check_partition(cluster: Cluster, region: str, topic: str, partition: int) -> Iterator[Finding]:
    if partition != (default := cluster.partition(topic, region).partition):
        yield Finding(
            False,
            f"region {region!r} writes to partition {partition} of {cluster.name(topic)}, while its name now hashes "
            f"to {default}. A client that reads only that one would not hear it: have it read all partitions",
        )


async def check_placements(cluster: Cluster, asked: Asked, report: Report) -> None:
    """An agent may not read the state. It sees only names under which chains have run, so it can only warn."""
    found, findings = await read_placements(cluster, asked.region, None), []
    cure = "--role controller checks it against the stored state"
    if asked.region and asked.region not in found.seq:
        hint = suggestion(asked.region, found.seen_regions)
        findings.append(Finding(False, f"no chain has run lately in region {asked.region!r}{hint} ({cure})"))
    elif asked.region and found.partition is not None:
        findings += check_partition(cluster, asked.region, topics.PLACEMENTS, found.partition)
    for name in asked.datacenters:
        if name not in found.seen_datacenters:
            hint = suggestion(name, found.seen_datacenters)
            findings.append(Finding(False, f"no chain has run lately in datacenter {name!r}{hint} ({cure})"))
    where = f" in {', '.join(map(repr, sorted(found.seq)))}" if found.seq else ""
    report.add("regions", findings, f"{len(found.chains)} chains run{where}")
