"""What commits together, and how."""

import time
from asyncio import Future
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from concurrent import futures
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import msgspec
from aiokafka import AIOKafkaProducer, TopicPartition

from bupu_controller.engine.agents.answers import Ready
from bupu_controller.engine.engine import ClosedWindow
from bupu_controller.service.kafka.batches import Headers, TopicBatch, command_batches, encode_within, plain_batches
from bupu_controller.service.kafka.outages import OutageEncoder, encode_reports
from bupu_controller.service.kafka.state_log import KeyValue
from bupu_controller.service.usage import Usage
from bupu_schemas import topics
from bupu_schemas.outputs import AgentsReport, Command, DeadLetter, Placement
from bupu_schemas.recording import TimeoutNote
from bupu_transport.cluster import Cluster

_BATCHES_AT_ONCE = 4
_QUIET_WINDOWS_AT_ONCE = 100
_DEAD_LETTERS_AT_ONCE = 1000
_encode = msgspec.json.Encoder().encode


@dataclass(frozen=True)
class TimedWindow:
    closed: ClosedWindow
    seconds: dict[str, float]
    """By phase."""
    due: float
    """The Unix time at which the event that closed it was sent."""
    outages: OutageEncoder


@dataclass
class Transaction:
    """At most one window with commands, any quiet ones before it, and the dead letters since the last commit."""

    windows: list[TimedWindow] = field(default_factory=list)
    timeouts: dict[int, TimeoutNote] = field(default_factory=dict)
    """By the place of the window that the timeout closed."""
    releases: list[Command] = field(default_factory=list)
    """Of chains that no window can release, since their state, PoA or service is gone. They come first."""
    placements: list[Placement] = field(default_factory=list)
    """To be written anew, as they stand after the windows."""
    dead_letters: list[DeadLetter] = field(default_factory=list)
    packed_state: futures.Future[list[KeyValue]] | None = None
    operator_changes: tuple[list[str], dict[str, int]] = field(default_factory=lambda: ([], {}))
    usage: Usage | None = None
    """These two as they stand afterwards, for the status."""
    repairs: dict[str, int] = field(default_factory=dict)
    """Since the last transaction, for the metrics."""
    agents: AgentsReport | None = None
    """Its outcomes too count since the last transaction."""
    ready: list[Ready] = field(default_factory=list)

    @property
    def state(self) -> list[KeyValue]:
        """Waits until they are packed."""
        return self.packed_state.result() if self.packed_state else []

    @property
    def has_output(self) -> bool:
        """Beside the state."""
        return bool(self.windows or self.releases or self.placements or self.dead_letters)

    @property
    def is_full(self) -> bool:
        commanding = bool(self.placements or (self.windows and len(self.windows[-1].closed.commands)))
        return (
            commanding or len(self.windows) >= _QUIET_WINDOWS_AT_ONCE or len(self.dead_letters) >= _DEAD_LETTERS_AT_ONCE
        )


class Destination(NamedTuple):
    """Where and how a region writes."""

    region: str
    log: int
    partitions: dict[str, TopicPartition]
    """By topic."""
    batch_bytes: int
    events_topic: str
    """Its real name, for dead letters."""


async def commit(
    cluster: Cluster,
    producer: AIOKafkaProducer,
    to: Destination,
    transaction: Transaction,
    off_loop: Callable[[Callable[[], list[TopicBatch]]], Future[list[TopicBatch]]],
) -> None:
    """After any error the outcome is unknown: the caller must drop its state and restore it from Kafka.

    1. Begin. A crash here has written nothing.
    2. Send commands, placements, reports, dead letters, the state change and the input position. A crash here leaves
       an open transaction, which the next owner's start aborts.
    3. Commit. A crash here leaves all of it or none, and the next owner reads which.
    """
    batches = _batches(producer, to, transaction)

    def encode() -> list[TopicBatch]:
        return list(islice(batches, _BATCHES_AT_ONCE))

    async with transacting(cluster, producer) as send:
        # A huge window is encoded while it is sent, so it never stands in memory whole.
        encoding: Future[list[TopicBatch]] | None = off_loop(encode)
        while encoding is not None:
            ready = await encoding
            encoding = off_loop(encode) if len(ready) == _BATCHES_AT_ONCE else None
            for topic, batch in ready:
                await send(batch, to.partitions[topic])


@asynccontextmanager
async def transacting(
    cluster: Cluster, producer: AIOKafkaProducer
) -> AsyncIterator[Callable[[Any, TopicPartition], Awaitable[None]]]:
    """Gives a function that sends a batch. Commits once all are delivered; an error leaves the transaction open."""
    deliveries = []

    async def send(batch: Any, to: TopicPartition) -> None:
        deliveries.append(await cluster.with_deadline(producer.send_batch(batch, to.topic, partition=to.partition)))
        deliveries[-1].add_done_callback(lambda delivery: delivery.cancelled() or delivery.exception())

    await cluster.with_deadline(producer.begin_transaction())
    yield send
    for delivery in deliveries:
        await cluster.with_deadline(delivery)
    await cluster.with_deadline(producer.commit_transaction())


def _batches(producer: AIOKafkaProducer, to: Destination, transaction: Transaction) -> Iterator[TopicBatch]:
    key, now, log = to.region.encode(), round(time.time() * 1000), [(topics.LOG_HEADER, b"%d" % to.log)]

    def chain_key(chain: Command | Placement) -> bytes:
        return f"{to.region}/{chain.chain}".encode()

    def reports() -> Iterator[tuple[bytes, bytes, Headers]]:
        for place, window in enumerate(transaction.windows):
            note = [(topics.TIMEOUT_HEADER, _encode(timeout))] if (timeout := transaction.timeouts.get(place)) else []
            outages = window.outages.lines(spans) if (spans := window.closed.spans) and len(spans.table) else None
            for number, data in enumerate(encode_reports(window.closed.report, outages, to.batch_bytes)):
                yield key, data, log if number else [*log, *note]

    releases, events = transaction.releases, to.events_topic
    yield from plain_batches(producer, topics.COMMANDS, ((key, _encode(release), log) for release in releases), now)
    tombstones = ((chain_key(r), None, [*log, (topics.SEQ_HEADER, b"%d" % r.seq)]) for r in releases)
    yield from plain_batches(producer, topics.PLACEMENTS, tombstones, now)
    for window in transaction.windows:
        yield from command_batches(window.closed.commands, to.log, now, to.batch_bytes)
    letters = (msgspec.structs.replace(letter, topic=events) for letter in transaction.dead_letters)
    for topic, records in (
        (topics.PLACEMENTS, ((chain_key(placement), _encode(placement), log) for placement in transaction.placements)),
        (topics.WINDOWS, reports()),
        (topics.DEAD_LETTERS, ((key, encode_within(letter, to.batch_bytes), []) for letter in letters)),
    ):
        yield from plain_batches(producer, topic, records, now)
    yield from plain_batches(producer, topics.STATE, ((*record, []) for record in transaction.state), now)
