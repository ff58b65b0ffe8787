"""A Kafka cluster that we have reached: its topics, and clients set up as this product needs them."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Awaitable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic

from bupu_schemas.errors import BrokerError
from bupu_transport import aiokafka_internals, embedded
from bupu_transport.layout import Layout
from bupu_transport.settings import KafkaSettings

OUTAGE_ERRORS = (errors.KafkaError, OSError, TimeoutError)
"""What an outage looks like to a client."""
_CLOSING_SECONDS = 1
BATCH_BYTES = 900_000
"""Below the 1 MiB that a broker accepts by default."""
_Result = TypeVar("_Result")


class Cluster:
    def __init__(self, settings: KafkaSettings) -> None:
        self.settings = settings
        self.embedded = False
        self.identity = ""
        """The same for all clients of one cluster, whichever address they know it by."""
        self._partitions: dict[str, int] = {}

    @classmethod
    async def connect(cls, settings: KafkaSettings, topics: Sequence[str], layout: Layout | None = None) -> "Cluster":
        """Create those of the topics that are missing. Raises BrokerError with the cause."""
        cluster = cls(settings)
        try:
            async with cluster.admin() as admin:
                description = await cluster.with_deadline(admin.describe_cluster())
                cluster.embedded = description["cluster_id"] == embedded.CLUSTER_ID
                cluster.identity = str(description["cluster_id"])
                if cluster.embedded:  # all embedded brokers have one id
                    cluster.identity = "embedded at {host}:{port}".format_map(description["brokers"][0])
                copies = min(3, len(description["brokers"]))
                await cluster.with_deadline(cluster._create(admin, topics, layout or Layout(), copies))
        except OUTAGE_ERRORS as error:
            raise BrokerError(f"cannot use Kafka at {settings.bootstrap}: {await cluster._diagnose(error)}") from None
        return cluster

    def partition(self, topic: str, region: str) -> TopicPartition:
        """Where Java's and aiokafka's default partitioners put the region's name. Regions may share a partition."""
        return TopicPartition(topic, aiokafka_internals.default_partition(region.encode(), self._partitions[topic]))

    def partitions(self, topic: str, region: str | None = None) -> list[TopicPartition]:
        if region is not None:
            return [self.partition(topic, region)]
        return [TopicPartition(topic, number) for number in range(self._partitions[topic])]

    async def with_deadline(self, exchange: Awaitable[_Result]) -> _Result:
        """Idempotent sends and transactions never time out by themselves."""
        async with asyncio.timeout(self.settings.deadline):
            return await exchange

    @asynccontextmanager
    async def admin(self) -> AsyncIterator[AIOKafkaAdminClient]:
        admin = AIOKafkaAdminClient(**self._options())
        try:
            await self.with_deadline(admin.start())
            yield admin
        finally:
            await _finishes_soon(admin.close())

    @asynccontextmanager
    async def producer(self, transactional_id: str | None = None) -> AsyncIterator[AIOKafkaProducer]:
        """Starting a transactional producer fences any other of that id, and ends its open transaction."""
        producer = AIOKafkaProducer(
            **self._options(),
            enable_idempotence=True,
            transactional_id=transactional_id,
            retry_backoff_ms=20,
            max_batch_size=BATCH_BYTES,
        )
        try:
            await self.with_deadline(producer.start())
            yield producer
        finally:
            if not await _finishes_soon(producer.stop()):
                for closing in aiokafka_internals.abandon_producer(producer):
                    await _finishes_soon(closing)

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
        consumer = AIOKafkaConsumer(**{**self._options(), **defaults, **options})
        try:
            await self.with_deadline(consumer.start())
            yield consumer
        finally:
            if not await _finishes_soon(consumer.stop()):
                await _finishes_soon(aiokafka_internals.abandon_consumer(consumer))

    def _options(self) -> dict[str, Any]:
        return {"bootstrap_servers": self.settings.bootstrap.replace(" ", ""), **self.settings._connection_options()}

    async def _create(self, admin: AIOKafkaAdminClient, names: Sequence[str], layout: Layout, copies: int) -> None:
        existing = set(await admin.list_topics())
        missing = [
            NewTopic(
                name,
                layout.partitions(name, on_embedded=self.embedded),
                copies,
                topic_configs=layout.settings(name, on_embedded=self.embedded),
            )
            for name in names
            if name not in existing
        ]
        for name, code, message in (await admin.create_topics(missing)).topic_errors if missing else ():
            if code not in (0, errors.TopicAlreadyExistsError.errno):
                cause = message or errors.for_code(code).__name__
                raise BrokerError(f"Kafka at {self.settings.bootstrap} will not create topic {name}: {cause}")
        while True:
            self._partitions = {
                topic["topic"]: len(topic["partitions"])
                for topic in await admin.describe_topics(list(names))
                if topic["partitions"] and not topic["error_code"]
            }
            if len(self._partitions) == len(names):
                return
            await asyncio.sleep(0.05)

    async def _diagnose(self, error: Exception) -> str:
        """aiokafka reports a refused password, a bad certificate and a closed port alike. Ask again to learn which."""
        if not isinstance(error, errors.KafkaConnectionError):
            return describe(error)
        try:
            address = self.settings.addresses()[0]
            await self.with_deadline(aiokafka_internals.try_connection(*address, **self.settings._connection_options()))
        except (errors.SaslAuthenticationFailed, errors.AuthenticationFailedError):
            return f"it refused the password of user {self.settings.username!r}"
        except ssl.SSLCertVerificationError as cause:
            return f"its TLS certificate is not trusted ({cause.verify_message}); see BUPU_KAFKA_CA_FILE"
        except ConnectionRefusedError:
            return "nothing is listening there"
        except (errors.KafkaConnectionError, ConnectionError, ssl.SSLError):
            pass
        except OUTAGE_ERRORS as cause:
            return describe(cause)
        return "it closed the connection; check that the TLS and SASL settings match the listener"


def describe(error: BaseException) -> str:
    return "no answer in time" if isinstance(error, TimeoutError) else str(error) or type(error).__name__


async def _finishes_soon(closing: Awaitable[object]) -> bool:
    """Whether it finished. aiokafka may swallow a cancellation while it closes, so this does not wait for one."""

    async def quietly() -> None:
        with suppress(Exception):
            await closing

    task = asyncio.create_task(quietly())
    await asyncio.wait([task], timeout=_CLOSING_SECONDS)
    return not task.cancel()
