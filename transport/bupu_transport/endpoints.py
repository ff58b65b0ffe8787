"""Follow the endpoints topic, and hold each vehicle's latest answer. It creates no topic and joins no group."""

import asyncio
import sys
import time
from collections.abc import Callable, Iterator
from math import inf

import msgspec
import structlog
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from bupu_schemas import topics
from bupu_schemas.endpoints import EndpointRecord, endpoint_key, heartbeat_region
from bupu_schemas.errors import BrokerError
from bupu_transport import layout, roles
from bupu_transport.backoff import Backoff
from bupu_transport.cluster import Cluster
from bupu_transport.failures import OUTAGE_ERRORS
from bupu_transport.reading import Record, assign, poll, uncommitted
from bupu_transport.settings import KafkaSettings
from bupu_transport.tasks import until_first_ends

_CHECK_SECONDS, _CHECK_TIMEOUT = 0.5, 3
_LEAST_ABSENCE_SECONDS = 5
_FETCH_BYTES = 1 << 20
"""Small, so that a burst costs little memory, and holds up the rest of the event loop only briefly."""
_decode = msgspec.json.Decoder(EndpointRecord).decode
_log = structlog.get_logger()

Changed = Callable[[str, str, EndpointRecord | None], None]
"""Gets a region, a vehicle and its new record, which is None if it has left. It must not block."""


class _Table:
    """The last record of each key in each partition, which is what compaction leaves too."""

    def __init__(self) -> None:
        self._partitions: dict[int, dict[bytes, EndpointRecord]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._partitions.values()))

    def __iter__(self) -> Iterator[EndpointRecord]:
        return (record for records in self._partitions.values() for record in records.values())

    def get(self, region: str, vehicle: str) -> EndpointRecord | None:
        key = endpoint_key(region, vehicle)
        for records in self._partitions.values():
            # Both names may contain a slash, so the key alone does not tell the region.
            if (record := records.get(key)) and record.region == region:
                return record
        return None

    def put(self, partition: int, key: bytes, record: EndpointRecord | None) -> EndpointRecord | None:
        """Returns what the key held in this partition. Of a vehicle's records in two partitions, the newer stays."""
        old = self._partitions.setdefault(partition, {}).pop(key, None)
        if record:
            for records in self._partitions.values() if old is None or old.region != record.region else ():
                if (other := records.get(key)) and other.region == record.region:
                    if other.version > record.version:
                        return old
                    del records[key]
            self._partitions[partition][key] = record
        return old


class _Pass:
    """One reading of the topic from its beginning. It outlives connections."""

    def __init__(self, topic_id: str | None) -> None:
        self.topic_id, self.table = topic_id, _Table()
        self.offsets: dict[TopicPartition, int] = {}
        self.goal: tuple[float, dict[TopicPartition, int]] | None = None
        """A time, and where the partitions ended then. Having read that far, we were current at that time."""


class _LostPlaceError(Exception):
    """To read on might leave answers that the topic no longer has."""


class EndpointFollower:
    """Keep `run` going in a task, and ask `get` or iterate. It holds nothing until it has `caught_up`.

    `changed` is then called for every vehicle, and from there on for each change. If the follower must read the topic
    afresh, it keeps its old answers until it has caught up again, and then reports only the differences.
    Endpoints are as they were written: check them with `is_endpoint`.
    """

    def __init__(self, kafka: KafkaSettings, changed: Changed = lambda *_: None) -> None:
        self._cluster, self._changed = Cluster(kafka, roles.LOOKUP), changed
        self._name = self._cluster.name(topics.ENDPOINTS)
        self._table = _Table()
        self._pass: _Pass | None = None
        self._current_at = -inf
        self.heard_at: dict[str, float] = {}
        """By region: the monotonic time of its controller's last heartbeat or answer."""
        self.caught_up = asyncio.Event()
        """Set once it has read all that was committed when it began. It stays set."""
        self.problem: str | None = None
        """Why it cannot follow the topic now. Each new one is logged."""
        self.records = self.unreadable = self.fresh_starts = 0
        """Counts. An unreadable record takes its key's answer away, which it has outdated."""

    def get(self, region: str, vehicle: str) -> EndpointRecord | None:
        return self._table.get(region, vehicle)

    def __iter__(self) -> Iterator[EndpointRecord]:
        """Do not await while you iterate."""
        return iter(self._table)

    @property
    def vehicles(self) -> int:
        return len(self._table)

    @property
    def age(self) -> float:
        """Seconds since it last knew that it had every answer: about 1 at most if all is well, infinite at first."""
        return time.monotonic() - self._current_at

    async def run(self) -> None:
        """Until cancelled. It waits out whatever is wrong with Kafka, the topic or our rights."""
        backoff = Backoff()
        while True:
            began = time.monotonic()
            try:
                await self._cluster.with_deadline(self._cluster.refresh())
                if self._is_readable():
                    await until_first_ends(self._read(), self._check_ends(), self._cluster.watch(_CHECK_SECONDS))
            except (_LostPlaceError, OffsetOutOfRangeError) as error:
                cause = str(error) if isinstance(error, _LostPlaceError) else "the next records are gone"
                _log.warning("reading the endpoints afresh", topic=self._name, cause=cause)
                self._pass, self.fresh_starts = None, self.fresh_starts + 1
            except BrokerError as error:
                self._note(str(error))
            except OUTAGE_ERRORS as error:
                self._note(await self._cluster.explain(error))
            if self._current_at > began:
                backoff.reset()
            await backoff.wait()

    def _is_readable(self) -> bool:
        if not self._cluster.may_read(topics.ENDPOINTS):
            self._note(f"the right Read on topic {self._name} is missing")
        elif not self._cluster.topics[topics.ENDPOINTS].partitions:
            self._note(f"topic {self._name} does not exist; a controller with --endpoints creates it")
        else:
            return True
        return False

    def _note(self, problem: str | None) -> None:
        if problem and problem != self.problem:
            _log.warning("cannot follow the endpoints", cause=problem)
        elif self.problem and not problem:
            _log.info("following the endpoints", topic=self._name)
        self.problem = problem

    async def _read(self) -> None:
        cluster = self._cluster
        async with cluster.consumer(max_partition_fetch_bytes=_FETCH_BYTES, fetch_max_bytes=_FETCH_BYTES) as consumer:
            reading = self._pass = self._pass or await self._begin(consumer)
            while self._is_readable():
                self._check_place(reading)
                self._assign(consumer, reading)
                for record in await poll(cluster, consumer):
                    self._apply(reading.table, record)
                # Transaction markers use up offsets, so the last record does not tell the position.
                reading.offsets = {partition: await consumer.position(partition) for partition in reading.offsets}
                if reading.goal and all(reading.offsets.get(p, 0) >= end for p, end in reading.goal[1].items()):
                    self._check_place(reading)
                    self._current_at, reading.goal = reading.goal[0], None
                    self._adopt(reading.table)
                    self._note(None)

    async def _begin(self, consumer: AIOKafkaConsumer) -> _Pass:
        cluster, partitions = self._cluster, self._cluster.partitions(topics.ENDPOINTS)
        reading = _Pass(cluster.topics[topics.ENDPOINTS].id)
        reading.offsets = await cluster.with_deadline(consumer.beginning_offsets(partitions))
        reading.goal = time.monotonic(), await cluster.with_deadline(consumer.end_offsets(partitions))
        return reading

    def _check_place(self, reading: _Pass) -> None:
        if self._cluster.topics[topics.ENDPOINTS].id != reading.topic_id:
            raise _LostPlaceError("the topic has been deleted and made anew")
        settings = {**layout.SETTINGS[topics.ENDPOINTS], **self._cluster.topic_settings.get(topics.ENDPOINTS, {})}
        longest = max(int(settings["delete.retention.ms"]) / 1000 / 2, _LEAST_ABSENCE_SECONDS)
        if reading.table is self._table and self.age > longest:
            raise _LostPlaceError(f"after {self.age:.0f} s away, compaction may have removed unread tombstones")

    def _assign(self, consumer: AIOKafkaConsumer, reading: _Pass) -> None:
        offsets = dict.fromkeys(self._cluster.partitions(topics.ENDPOINTS), 0) | reading.offsets
        if offsets.keys() != consumer.assignment():
            reading.offsets = offsets
            assign(consumer, offsets)

    async def _check_ends(self) -> None:
        """On a connection of its own, since a request for offsets queues behind a waiting fetch.

        These ends include open transactions, behind which other regions' committed answers may be held up.
        """
        async with uncommitted(self._cluster) as consumer:
            while True:
                await asyncio.sleep(_CHECK_SECONDS)
                asked, reading = time.monotonic(), self._pass
                try:
                    async with asyncio.timeout(_CHECK_TIMEOUT):
                        ends = await consumer.end_offsets(self._cluster.partitions(topics.ENDPOINTS))
                except OUTAGE_ERRORS as error:
                    self._note(await self._cluster.explain(error))
                else:
                    if reading and ends and not reading.goal:
                        reading.goal = asked, ends

    def _apply(self, table: _Table, message: Record) -> None:
        if message.value is None and (region := heartbeat_region(message.key or b"")):
            self._hear(region, table, message)
            return
        self.records += 1
        if record := self._record_in(message):
            self._hear(record.region, table, message)  # compaction removes old heartbeats, but not the answers
        if table is self._table:
            before = record and table.get(record.region, record.vehicle)
            old = table.put(message.partition, message.key, record)
            if old and (not record or record.region != old.region):
                self._changed(old.region, old.vehicle, None)
            if record and record != before and table.get(record.region, record.vehicle) is record:
                self._changed(record.region, record.vehicle, record)
        else:
            held = record and self._table.get(record.region, record.vehicle)
            table.put(message.partition, message.key, held if held == record else record)  # so as not to hold two

    def _hear(self, region: str, table: _Table, message: Record) -> None:
        """The writer's clock may be wrong, so it is used only for what was written before we caught up."""
        ago = 0 if table is self._table else max(0, time.time() - message.timestamp / 1000)
        self.heard_at[region] = max(time.monotonic() - ago, self.heard_at.get(region, -inf))

    def _record_in(self, message: Record) -> EndpointRecord | None:
        if message.value is None:
            return None
        try:
            record = _decode(message.value)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            cause = str(error)
        else:
            if message.key == endpoint_key(record.region, record.vehicle):
                record.region = sys.intern(record.region)
                record.datacenter = record.datacenter and sys.intern(record.datacenter)
                return record
            cause = "its key is not <region>/<vehicle>"
        self.unreadable += 1
        if self.unreadable.bit_count() == 1:  # ever more rarely
            place = f"{message.topic}:{message.partition} offset {message.offset}"
            _log.warning("unreadable endpoint record", at=place, cause=cause, so_far=self.unreadable)
        return None

    def _adopt(self, table: _Table) -> None:
        if table is self._table:
            return
        old, self._table = self._table, table
        self.caught_up.set()
        for record in old:
            if table.get(record.region, record.vehicle) is None:
                self._changed(record.region, record.vehicle, None)
        for record in table:
            if old.get(record.region, record.vehicle) != record:
                self._changed(record.region, record.vehicle, record)
