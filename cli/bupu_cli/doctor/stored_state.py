"""Whether a controller could carry on from each region's stored state, judged as the controller judges it.

A controller fences the last owner before it reads. We must not, so the region may commit while we read. Hence the
order: the last command, then the state, then the end of the input. Each is then at least as new as the one before.
"""

from contextlib import aclosing
from typing import Any, NamedTuple, cast

from aiokafka import TopicPartition

from bupu_cli.doctor.regions import Asked, check_partition, suggestion
from bupu_cli.doctor.report import Report
from bupu_controller.engine.snapshot.scenario_change import find_stranded
from bupu_controller.service.kafka import recovery
from bupu_controller.service.kafka.discovery import Found, discover, is_made_anew, running_chains
from bupu_controller.service.kafka.state_log import StateLog
from bupu_schemas import topics
from bupu_schemas.errors import InputError
from bupu_schemas.region import Region
from bupu_transport.checks import Finding
from bupu_transport.cluster import Cluster
from bupu_transport.reading import read_whole, whole_spans

_WAY_OUT = "To release its chains and begin anew, start the controller with --start-over"


class _Outcome(NamedTuple):
    findings: list[Finding]
    summary: str | None = None
    datacenters: tuple[str, ...] = ()


async def check_regions(cluster: Cluster, asked: Asked, known: set[str], report: Report) -> None:
    datacenters = set(asked.scenario.topology.names if asked.scenario else ())
    for name in [asked.region] if asked.region else sorted(known):
        outcome = await _check_region(cluster, name, asked.scenario)
        if any(finding.is_error for finding in outcome.findings):
            # A region's very first commit, or compaction, can fall between two reads. A real fault stays.
            outcome = await _check_region(cluster, name, asked.scenario)
        if not (outcome.findings or outcome.summary) and asked.region and (known or not asked.scenario):
            hint = suggestion(name, known - {name}) or "; check --namespace, or start its controller"
            outcome.findings.append(Finding(not asked.scenario, f"region {name!r} has no stored state{hint}"))
        report.add("regions", outcome.findings, outcome.summary or f"region {name!r} is new, and will begin at seq 1")
        datacenters.update(outcome.datacenters)
    if not (known or asked.region):
        report.add("regions", [], "no region has stored anything yet")
    for name in asked.datacenters:
        if not datacenters:
            report.add("regions", [Finding(False, f"no topology is stored to check {name!r} against; give --scenario")])
        elif name not in datacenters:
            report.add("regions", [Finding(True, f"there is no datacenter {name!r}{suggestion(name, datacenters)}")])
        else:
            report.add("regions", [], f"datacenter {name!r} exists")


async def _check_region(cluster: Cluster, name: str, scenario: Region | None) -> _Outcome:
    try:
        found = await read_settled(cluster, name)
        loaded = recovery.load(found)
    except InputError as error:
        return _Outcome([Finding(True, f"region {name!r}: {error}")])
    head, stored, findings = loaded.head, loaded.stored, []
    if head is None:
        _, placed = await running_chains(cluster, name)
        loss = recovery.describe_loss(loaded, max(filter(None, (found.published, placed)), default=None))
        return _Outcome([Finding(True, f"region {name!r}: {loss}")] if loss else [])
    try:
        recovery.check_input(head, found)
        if stored and scenario and (cause := find_stranded(stored, scenario).describe()):
            raise recovery.MismatchError(cause)
    except recovery.MismatchError as mismatch:
        findings.append(Finding(True, f"region {name!r} would be refused: {mismatch}. {_WAY_OUT}"))
    for topic in (topics.COMMANDS, topics.PLACEMENTS, topics.WINDOWS, topics.DEAD_LETTERS):
        if is_made_anew(head, found.places, topic):
            cure = "writes the placements anew" if topic == topics.PLACEMENTS else "carries on in the new one"
            text = f"topic {cluster.name(topic)} has been deleted and made anew since region {name!r} last committed"
            findings.append(Finding(False, f"{text}. Start its controller, which {cure}"))
    for topic in (topics.COMMANDS, topics.PLACEMENTS):
        findings += check_partition(cluster, name, topic, found.places[topic].partition)
    seq, vehicles = (stored.last.seq, len(stored.rows["id"])) if stored else (0, 0)
    unread = found.source.end - head.cursor.offset
    summary = f"region {name!r} can carry on from seq {seq}, with {vehicles} vehicles and {unread} offsets to read"
    return _Outcome(findings, summary, tuple(stored.scenario.datacenters) if stored else ())


async def read_settled(cluster: Cluster, region: str) -> Found:
    found = await discover(cluster, region)
    partition = TopicPartition(cluster.name(topics.STATE), found.places[topics.STATE].partition)
    state_log = await _read_whole_commits(cluster, region, partition)
    events = TopicPartition(cluster.name(topics.EVENTS), found.source.partition)
    async with cluster.consumer() as consumer:
        _, end = (await whole_spans(cluster, consumer, [events]))[events]
    return found._replace(state_log=state_log, source=found.source._replace(end=end))


async def _read_whole_commits(cluster: Cluster, region: str, partition: TopicPartition) -> StateLog:
    """A read can end inside a commit, where the state looks damaged. Then read on to the head, which comes last."""
    state_log, prefix, head_key = StateLog(region), f"{region}/".encode(), f"{region}/head".encode()
    last = None
    async for records in read_whole(cluster, [partition]):
        for record in records:
            if (record.key or b"").startswith(prefix):
                state_log.read(record.key, record.value)
                last = record
    if last is not None and last.key != head_key:
        async with aclosing(cast(Any, read_whole(cluster, [partition], last.offset + 1))) as rest:
            async for records in rest:
                for record in records:
                    state_log.read(record.key, record.value)
                    if record.key == head_key:
                        return state_log
    return state_log
