"""Notice events that no region will read: those in another partition than their region's, or under a misspelt key.

It looks at the newest records of each partition, not at all. So its counts are lower bounds.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from difflib import get_close_matches

from aiokafka import TopicPartition

from bupu_controller.service.status import MISPLACED_EVENTS, UNKNOWN_REGION, WARNING_SECONDS, RegionStatus
from bupu_controller.service.supervisor import Supervisor
from bupu_schemas import topics
from bupu_schemas.errors import BrokerError
from bupu_transport.cluster import Cluster
from bupu_transport.failures import OUTAGE_ERRORS
from bupu_transport.reading import Record, poll, whole_spans

_ROUND_SECONDS, _RECORDS_A_ROUND, _FETCH_BYTES = 2, 100, 200_000
_SIMILAR = 0.74


class StrayEvents:
    def __init__(
        self,
        cluster: Cluster,
        statuses: Mapping[str, RegionStatus],
        supervisors: Mapping[str, Supervisor],
        group_regions: Callable[[], Collection[str]],
    ) -> None:
        """`group_regions` gives the regions of all instances."""
        self._cluster, self._statuses, self._supervisors = cluster, statuses, supervisors
        self._group_regions = group_regions
        self._seen_up_to: dict[tuple[str | None, TopicPartition], int] = {}
        self._counts: Counter[tuple[str, str]] = Counter()
        self._last_time: dict[tuple[str, str], float] = {}
        """Both by region and kind of warning."""

    async def watch(self) -> None:
        """Until cancelled."""
        while True:
            with suppress(*OUTAGE_ERRORS, BrokerError):
                await self._watch()
            await asyncio.sleep(_ROUND_SECONDS)

    async def _watch(self) -> None:
        cluster, running = self._cluster, set[str]()
        options = {"isolation_level": "read_uncommitted", "max_partition_fetch_bytes": _FETCH_BYTES}
        async with cluster.consumer(auto_offset_reset="latest", **options) as consumer:
            while True:
                await asyncio.sleep(_ROUND_SECONDS)
                before, running = running, {name for name, s in self._statuses.items() if s.phase == "running"}
                if running - before:  # its events may have come before it
                    self._seen_up_to.clear()
                    self._counts.clear()
                topic_id, partitions = cluster.topics[topics.EVENTS].id, cluster.partitions(topics.EVENTS)
                spans = await whole_spans(cluster, consumer, partitions) if running and partitions else {}
                for partition, (first, end) in spans.items():
                    start = max(first, end - _RECORDS_A_ROUND, self._seen_up_to.get((topic_id, partition), 0))
                    self._seen_up_to[topic_id, partition] = end
                    if start < end:
                        consumer.assign([partition])
                        consumer.seek(partition, start)
                        records = await poll(cluster, consumer, 1)
                        consumer.pause(partition)
                        self._inspect([record for record in records if record.offset < end])
                self._expire()

    def _inspect(self, records: list[Record]) -> None:
        for record in records:
            name = (record.key or b"").decode(errors="replace")
            if name in self._statuses:
                self._check_partition(name, record)
            elif name and name not in self._group_regions():
                by_case = [region for region in self._statuses if region.casefold() == name.casefold().strip()]
                for region in by_case or get_close_matches(name[:200], self._statuses, 1, _SIMILAR):
                    text = f"have the key {name[:200]!r}, which is no instance's region; is {region!r} meant?"
                    self._note(region, UNKNOWN_REGION, record, text)

    def _check_partition(self, region: str, record: Record) -> None:
        supervisor = self._supervisors.get(region)
        if self._statuses[region].phase != "running" or supervisor is None or supervisor.region_loop is None:
            return
        head, default = supervisor.region_loop.pipeline.head, self._cluster.partition(topics.EVENTS, region).partition
        if record.partition in (head.cursor.partition, default):
            return
        if record.offset >= head.earlier_input.get(record.partition, 0):
            text = (
                f"are in partition {record.partition} of {record.topic}, and are lost: the region reads partition "
                f"{head.cursor.partition}. Give the feed Java's partitioner (librdkafka: partitioner=murmur2_random)"
            )
            self._note(region, MISPLACED_EVENTS, record, text)

    def _note(self, region: str, kind: str, record: Record, text: str) -> None:
        if (sent := record.timestamp / 1000) > time.time() - WARNING_SECONDS:
            self._counts[region, kind] += 1
            self._last_time[region, kind] = sent
            self._statuses[region].warn(kind, f"at least {self._counts[region, kind]} records of events {text}")

    def _expire(self) -> None:
        for (region, kind), sent in list(self._last_time.items()):
            if sent < time.time() - WARNING_SECONDS:
                del self._last_time[region, kind], self._counts[region, kind]
                self._statuses[region].warn(kind, None)
