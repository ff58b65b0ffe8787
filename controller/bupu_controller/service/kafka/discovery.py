"""Find out what Kafka holds of a region: its state, its partitions, and what it has published. It only reads."""

from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import NamedTuple

import msgspec
from aiokafka import TopicPartition

from bupu_controller.service.kafka.batches import RECORD_OVERHEAD
from bupu_controller.service.kafka.state_log import DamagedError, Head, StateLog, TopicPlace
from bupu_schemas import topics
from bupu_schemas.outputs import Command, Placement
from bupu_transport.cluster import Cluster
from bupu_transport.placements import read_placements
from bupu_transport.reading import Record, last_record, log_of, read_spans, read_whole, uncommitted, whole_spans

_RECENT = 10_000
"""How far back a region that has its state looks for its own records."""
_CLOCK_MARGIN_MS = 60_000


class Input(NamedTuple):
    """The partition of the events topic that the region reads, as it is now."""

    partition: int
    first: int
    end: int


class Published(NamedTuple):
    """The region's last command."""

    log: int
    seq: int


class Found(NamedTuple):
    state_log: StateLog
    source: Input
    places: dict[str, TopicPlace]
    """By topic, as they are now."""
    published: Published | None = None


async def discover(cluster: Cluster, region: str) -> Found:
    state_log, state_partition = await _read_state(cluster, region)
    head = None
    with suppress(DamagedError):
        head = state_log.head()
    search = _Search(cluster, region, head)
    places = {topics.STATE: TopicPlace(cluster.topics[topics.STATE].id, state_partition)}
    for topic in (topics.WINDOWS, topics.COMMANDS, topics.PLACEMENTS, topics.DEAD_LETTERS):
        places[topic] = await search.place_in(topic, state_partition)

    events, placements = cluster.partition(topics.EVENTS, region), _partition(cluster, topics.PLACEMENTS, places)
    places[topics.EVENTS] = TopicPlace(cluster.topics[topics.EVENTS].id, 0)
    if head and not is_made_anew(head, places, topics.EVENTS):
        events = next((p for p in cluster.partitions(topics.EVENTS) if p.partition == head.cursor.partition), events)
    async with cluster.consumer() as consumer:
        spans = await whole_spans(cluster, consumer, [events, placements])
    places[topics.PLACEMENTS] = msgspec.structs.replace(places[topics.PLACEMENTS], first_offset=spans[placements][0])
    published = await search.last_command(_partition(cluster, topics.COMMANDS, places))
    return Found(state_log, Input(events.partition, *spans[events]), places, published)


async def running_chains(cluster: Cluster, region: str) -> tuple[list[Placement], Published | None]:
    """What the placements topic says, for a region whose state cannot say it."""
    if not cluster.may_read(topics.PLACEMENTS):
        return [], None
    found = await read_placements(cluster, region, None)
    return list(found.chains.values()), Published(found.log[region], found.seq[region]) if found.chains else None


def is_made_anew(head: Head, places: dict[str, TopicPlace], topic: str) -> bool:
    then, now = head.places.get(topic), places.get(topic)
    return bool(then and now and then.topic_id and now.topic_id and then.topic_id != now.topic_id)


def _partition(cluster: Cluster, topic: str, places: dict[str, TopicPlace]) -> TopicPartition:
    return TopicPartition(cluster.name(topic), places[topic].partition)


async def _read_state(cluster: Cluster, region: str) -> tuple[StateLog, int]:
    """From the region's default partition, or else from the one that was that before the topic got more."""

    async def read(partition: TopicPartition) -> tuple[StateLog, bool]:
        state_log, has_head = StateLog(region, cluster.batch_bytes - RECORD_OVERHEAD), False
        async for records in read_whole(cluster, [partition]):
            for record in records:
                state_log.read(record.key, record.value)
                has_head = has_head or record.key == head_key
        return state_log, has_head

    head_key, partition = f"{region}/head".encode(), cluster.partition(topics.STATE, region)
    state_log, has_head = await read(partition)
    others = [] if has_head else [other for other in cluster.partitions(topics.STATE) if other != partition]
    if others and (record := await last_record(cluster, others, lambda record: record.key == head_key)):
        partition = TopicPartition(record.topic, record.partition)
        state_log, _ = await read(partition)
    return state_log, partition.partition


class _Search:
    """Looks for the region's own records in the output topics, where we may read them."""

    def __init__(self, cluster: Cluster, region: str, head: Head | None) -> None:
        self._cluster, self._region, self._head = cluster, region, head
        self._last: dict[str, Record | None] = {}

    async def place_in(self, topic: str, state_partition: int) -> TopicPlace:
        cluster, head = self._cluster, self._head
        now, default = cluster.topics[topic], cluster.partition(topic, self._region).partition
        if head and (then := head.places.get(topic)):
            unchanged = then.topic_id == now.id and then.partition in now.partitions
            return TopicPlace(now.id, then.partition if unchanged else default)
        if record := await self._search(topic):
            return TopicPlace(now.id, record.partition)
        # The first release made all these topics alike, and so used the same partition in each.
        alike = head is not None and len(now.partitions) == len(cluster.topics[topics.STATE].partitions)
        return TopicPlace(now.id, state_partition if alike else default)

    async def last_command(self, partition: TopicPartition) -> Published | None:
        if topics.COMMANDS not in self._last and self._may_search(topics.COMMANDS):
            matches = self._matcher(topics.COMMANDS)
            self._last[topics.COMMANDS] = await last_record(self._cluster, [partition], matches, depth=_RECENT)
        if record := self._last.get(topics.COMMANDS):
            with suppress(msgspec.DecodeError):
                return Published(log_of(record), msgspec.json.decode(record.value or b"", type=Command).seq)
        return None

    def _may_search(self, topic: str) -> bool:
        return topic != topics.DEAD_LETTERS and self._cluster.may_read(topic) and not self._cluster.embedded

    def _matcher(self, topic: str) -> Callable[[Record], bool]:
        key = self._region.encode()
        if topic == topics.PLACEMENTS:
            return lambda record: (record.key or b"").rpartition(b"/")[0] == key
        return lambda record: record.key == key

    async def _search(self, topic: str) -> Record | None:
        """With no stored state, the whole topic is searched: no seq may be used twice."""
        if not self._may_search(topic):
            return None
        cluster, before = self._cluster, None
        if topic == topics.COMMANDS and self._head is None and self._last.get(topics.WINDOWS, True) is None:
            before = await self._commands_older_than_reports()
        depth = inf if self._head is None else _RECENT
        self._last[topic] = await last_record(
            cluster, cluster.partitions(topic), self._matcher(topic), depth=depth, before=before
        )
        return self._last[topic]

    async def _commands_older_than_reports(self) -> dict[TopicPartition, int] | None:
        """Each command has a report beside it. So a region with no report need not search the far larger topic of
        commands for the time that the reports cover.
        """
        cluster = self._cluster
        async with uncommitted(cluster) as consumer:
            spans = await whole_spans(cluster, consumer, cluster.partitions(topics.WINDOWS))
            firsts = {partition: (first, min(end, first + 2)) for partition, (first, end) in spans.items()}
            times = {
                r.partition: r.timestamp async for records in read_spans(cluster, consumer, firsts) for r in records
            }
            trimmed = [partition.partition for partition, (first, _) in spans.items() if first]
            if not times or not times.keys() >= set(trimmed):
                return None
            since = max([min(times.values()), *(times[number] for number in trimmed)]) + _CLOCK_MARGIN_MS
            asked = dict.fromkeys(cluster.partitions(topics.COMMANDS), since)
            offsets = await cluster.with_deadline(consumer.offsets_for_times(asked))
        return {partition: found.offset for partition, found in offsets.items() if found is not None}
