"""A Kafka cluster that we have reached: its topics, and clients set up as this product needs them.

Topics are named here as in the default namespace (`topics.EVENTS`), and `name` gives the real name.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient

from bupu_schemas.errors import BrokerError
from bupu_schemas.topics import in_namespace
from bupu_transport import aiokafka_internals, checks, embedded
from bupu_transport.aiokafka_internals import BrokerConnection
from bupu_transport.brokers import Brokers, NoBrokerError
from bupu_transport.checks import Finding
from bupu_transport.failures import OUTAGE_ERRORS, describe
from bupu_transport.layout import Layout
from bupu_transport.metadata import Address, TopicState
from bupu_transport.roles import READ, WRITE, Role
from bupu_transport.settings import KafkaSettings
from bupu_transport.tasks import finishes_soon
from bupu_transport.topic_creation import create_topics

BATCH_BYTES = 900_000
"""Below the 1 MiB that a broker accepts by default."""
_PROBE_SECONDS = 3
_ROLL_CALL_SECONDS = 1
_ATTEMPTS = 3
"""Kafka goes on naming a frozen broker as a leader for about 10 s, so a first attempt can time out."""
_Result = TypeVar("_Result")


class Cluster:
    def __init__(self, settings: KafkaSettings, role: Role) -> None:
        """Call `refresh` before anything else, or use `connect`."""
        self.settings, self.role = settings, role
        self.embedded = False
        self.identity = ""
        """The same for all clients of one cluster, whichever address they know it by."""
        self.topics: dict[str, TopicState] = {}
        self.topic_settings: dict[str, dict[str, str]] = {}
        """Of the topics whose settings we may read."""
        self.warnings: list[str] = []
        """Of `connect`."""
        self._brokers, self._most_batch_bytes = Brokers(settings), BATCH_BYTES
        self._listed: Sequence[Address] = ()
        """The brokers that the cluster takes to be alive."""

    @classmethod
    async def connect(cls, settings: KafkaSettings, role: Role, layout: Layout | None = None) -> "Cluster":
        """Create the role's topics where they are missing, and check them. Raises BrokerError with the cause."""
        cluster = cls(settings, role)
        await cluster.patiently(lambda: cluster._create_missing(layout or Layout()))
        findings = list(cluster.findings())
        cluster.warnings += [finding.text for finding in findings if not finding.is_error]
        if causes := [finding.text for finding in findings if finding.is_error]:
            raise cluster.unusable("; ".join(causes))
        return cluster

    def unusable(self, cause: str) -> BrokerError:
        return BrokerError(f"cannot use Kafka at {self.settings.bootstrap}: {cause}")

    def name(self, name: str) -> str:
        """The real name of a topic, group or transactional id."""
        return in_namespace(name, self.settings.namespace)

    def partition(self, topic: str, region: str) -> TopicPartition:
        """Where Java's default partitioner puts the region's name now. A region may have begun in another."""
        count = max(1, len(self.topics[topic].partitions))
        return TopicPartition(self.name(topic), aiokafka_internals.default_partition(region.encode(), count))

    def partitions(self, topic: str) -> list[TopicPartition]:
        return [TopicPartition(self.name(topic), number) for number in sorted(self.topics[topic].partitions)]

    def may_read(self, topic: str) -> bool:
        return (rights := self.topics[topic].rights) is None or READ in rights

    @property
    def batch_bytes(self) -> int:
        """The size of a batch that all topics which we write will take."""
        written = (found for topic, found in self.topic_settings.items() if WRITE in self.role.topics[topic])
        limits = (int(found["max.message.bytes"]) * 9 // 10 for found in written if "max.message.bytes" in found)
        return min([self._most_batch_bytes, *limits])

    def halve_batches(self) -> None:
        """A batch was too large, for a limit that we may not read or that has just been lowered."""
        self._most_batch_bytes = max(self.batch_bytes // 2, checks.LEAST_MESSAGE_BYTES * 9 // 10)

    # What the cluster says.

    async def refresh(self) -> None:
        """Ask about the topics and their settings."""
        async with self._brokers.connection() as broker:
            await self._read_topics(broker)
            await self._read_settings(broker)

    async def watch(self, seconds: float, answered: Callable[[bool], None] = lambda _: None) -> None:
        """Keep `topics` up to date until cancelled. `answered` gets False only when no broker at all answers."""
        while True:
            was_up = False
            with suppress(*OUTAGE_ERRORS, BrokerError):
                async with asyncio.timeout(_PROBE_SECONDS) as deadline, self._brokers.connection() as broker:
                    while True:
                        await self._read_topics(broker)
                        if self.topic_settings and self._lacks_replicas():  # only then min.insync.replicas matters
                            await self._read_settings(broker)
                        answered(was_up := True)
                        deadline.reschedule(asyncio.get_running_loop().time() + seconds + _PROBE_SECONDS)
                        await asyncio.sleep(seconds)
            if not was_up:
                answered(False)
                await asyncio.sleep(seconds / 2)

    def findings(self) -> Iterator[Finding]:
        """Of the topics, as they were last seen."""
        for topic, state in self.topics.items():
            yield from checks.check_rights(self.role, topic, self.name(topic), state)
            if state.partitions and not self.embedded:
                settings = self.topic_settings.get(topic)
                yield from checks.check_settings(topic, self.name(topic), settings, self.settings.bootstrap)
                yield from checks.check_replication(self.name(topic), state, len(self._listed))

    async def missing_rights(self, group: str | None = None, transactional_id: str | None = None) -> list[str]:
        """Those on this group and this transactional id, given by their real names."""
        missing = []
        async with self._brokers.connection() as broker:
            if group and not self.embedded and not await broker.may_use_group(group):
                missing.append(checks.missing_right(READ, "group", group))
            if transactional_id and not self.embedded and not await broker.may_use_transactional_id(transactional_id):
                missing.append(checks.missing_right(WRITE, "transactional id", transactional_id))
        return missing

    async def explain(self, error: BaseException, group: str | None = None, transactional_id: str | None = None) -> str:
        """aiokafka reports a missing right or topic as a timeout, or not at all. So ask the cluster for the cause."""
        causes = []
        try:
            async with asyncio.timeout(_PROBE_SECONDS):
                await self.refresh()
                causes += [finding.text for finding in self.findings() if finding.is_error]
                causes += await self.missing_rights(group, transactional_id)
            # A broker that has lost its quorum goes on listing the dead ones as leaders and as in sync.
            if not causes and (silent := await self._brokers.silent(self._listed, _ROLL_CALL_SECONDS)):
                brokers = f"{len(silent)} of {len(self._listed)} brokers ({', '.join(sorted(silent))})"
                causes.append(f"{describe(error)}; cannot reach {brokers}")
        except NoBrokerError as cause:
            causes.append(str(cause))
        except OUTAGE_ERRORS:
            pass
        return "; ".join(causes) or describe(error)

    async def _read_settings(self, broker: BrokerConnection) -> None:
        names = {self.name(topic): topic for topic in self.role.topics}
        found = {} if self.embedded else await broker.topic_settings(list(names))
        self.topic_settings = {names[name]: settings for name, settings in found.items()}

    def _lacks_replicas(self) -> bool:
        return any(part.in_sync < part.replicas for topic in self.topics.values() for part in topic.partitions.values())

    async def _read_topics(self, broker: BrokerConnection) -> None:
        state = await broker.metadata(list(map(self.name, self.role.topics)))
        self.embedded, self.identity = state.id == embedded.CLUSTER_ID, state.id
        if self.embedded:  # all embedded brokers have one id
            self.identity = "embedded at {}:{}".format(*state.brokers[0])
        self.topics = {topic: state.topics[self.name(topic)] for topic in self.role.topics}
        self._listed = state.brokers
        self._brokers.learn(state.brokers)

    async def _create_missing(self, layout: Layout) -> None:
        def missing() -> dict[str, str]:
            visible = {topic: state for topic, state in self.topics.items() if state.rights != frozenset()}
            return {topic: self.name(topic) for topic, state in visible.items() if not state.partitions}

        await self.refresh()
        if not (created := missing()):
            return
        async with self.admin() as admin, asyncio.timeout(2 * self.settings.deadline):
            try:
                self.warnings += await create_topics(admin, created, layout, on_embedded=self.embedded)
            except BrokerError as error:
                raise self.unusable(str(error)) from None
            while missing():
                await asyncio.sleep(0.05)
                await self.refresh()

    # Deadlines and clients.

    async def with_deadline(self, exchange: Awaitable[_Result]) -> _Result:
        """Idempotent sends and transactions never time out by themselves."""
        async with asyncio.timeout(self.settings.deadline):
            return await exchange

    async def patiently(self, work: Callable[[], Awaitable[_Result]]) -> _Result:
        """Try a few times while some broker answers, as is right at a start. Raises BrokerError with the cause."""
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                return await work()
            except NoBrokerError as error:
                raise self.unusable(str(error)) from None
            except OUTAGE_ERRORS as error:
                if attempt == _ATTEMPTS:
                    raise self.unusable(await self.explain(error)) from None
        raise AssertionError

    @asynccontextmanager
    async def admin(self) -> AsyncIterator[AIOKafkaAdminClient]:
        admin = AIOKafkaAdminClient(**await self._options())
        try:
            await self.with_deadline(admin.start())
            yield admin
        finally:
            await finishes_soon(admin.close())

    @asynccontextmanager
    async def producer(self, transactional_id: str | None = None) -> AsyncIterator[AIOKafkaProducer]:
        """Starting a transactional producer fences any other of that id, and ends its open transaction."""
        producer = AIOKafkaProducer(
            **await self._options(),
            enable_idempotence=True,
            transactional_id=transactional_id,
            retry_backoff_ms=20,
            max_batch_size=self.batch_bytes,
        )
        try:
            await self.with_deadline(producer.start())
            yield producer
        finally:
            if not await finishes_soon(producer.stop()):
                for closing in aiokafka_internals.abandon_producer(producer):
                    await finishes_soon(closing)

    @asynccontextmanager
    async def consumer(self, **options: Any) -> AsyncIterator[AIOKafkaConsumer]:
        """Reads committed records only, commits nothing by itself, and never jumps to another offset unasked."""
        defaults = {
            "isolation_level": "read_committed",
            "enable_auto_commit": False,
            "auto_offset_reset": "none",
            "max_partition_fetch_bytes": 4 << 20,
            "fetch_max_bytes": 16 << 20,
            # A request for offsets queues behind a waiting fetch.
            "fetch_max_wait_ms": 100,
        }
        consumer = AIOKafkaConsumer(**{**await self._options(), **defaults, **options})
        try:
            await self.with_deadline(consumer.start())
            yield consumer
        finally:
            if not await finishes_soon(consumer.stop()):
                await finishes_soon(aiokafka_internals.abandon_consumer(consumer))

    async def _options(self) -> dict[str, Any]:
        return {"bootstrap_servers": await self._brokers.answering(), **self.settings._connection_options()}
