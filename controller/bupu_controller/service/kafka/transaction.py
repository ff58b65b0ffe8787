"""What commits together, and how."""

import time
from asyncio import Future
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import msgspec
from aiokafka import AIOKafkaProducer

from bupu_controller.engine.engine import ClosedWindow
from bupu_controller.service.kafka.batches import command_batches
from bupu_controller.service.kafka.state_log import KeyValue
from bupu_schemas import topics
from bupu_schemas.outputs import DeadLetter, Placement
from bupu_transport.cluster import Cluster

_BATCHES_AT_ONCE = 4
_QUIET_WINDOWS_AT_ONCE = 100
_DEAD_LETTERS_AT_ONCE = 1000
_Batch = tuple[str, Any]
_encode = msgspec.json.Encoder().encode


@dataclass(frozen=True)
class TimedWindow:
    closed: ClosedWindow
    seconds: dict[str, float]
    """By phase."""
    due: float
    """The Unix time at which the event that closed it was sent."""


@dataclass
class Transaction:
    """At most one window with commands, any quiet ones before it, and the dead letters since the last commit."""

    windows: list[TimedWindow] = field(default_factory=list)
    placements: list[Placement] = field(default_factory=list)
    """To be written anew, as they stand after the windows."""
    dead_letters: list[DeadLetter] = field(default_factory=list)
    state: list[KeyValue] = field(default_factory=list)

    @property
    def is_full(self) -> bool:
        commanding = bool(self.placements or (self.windows and len(self.windows[-1].closed.commands)))
        return (
            commanding or len(self.windows) >= _QUIET_WINDOWS_AT_ONCE or len(self.dead_letters) >= _DEAD_LETTERS_AT_ONCE
        )


async def commit(
    cluster: Cluster,
    producer: AIOKafkaProducer,
    region: str,
    transaction: Transaction,
    off_loop: Callable[[Callable[[], list[_Batch]]], Future[list[_Batch]]],
) -> None:
    """After any error the outcome is unknown: the caller must drop its state and restore it from Kafka.

    1. Begin. A crash here has written nothing.
    2. Send commands, placements, reports, dead letters, the state change and the input position. A crash here leaves
       an open transaction, which the next owner's start aborts.
    3. Commit. A crash here leaves all of it or none, and the next owner reads which.
    """
    await cluster.with_deadline(producer.begin_transaction())
    batches, deliveries = _batches(producer, region, transaction), []

    def encode() -> list[_Batch]:
        return list(islice(batches, _BATCHES_AT_ONCE))

    # A huge window is encoded while it is sent, so it never stands in memory whole.
    encoding: Future[list[_Batch]] | None = off_loop(encode)
    while encoding is not None:
        ready = await encoding
        encoding = off_loop(encode) if len(ready) == _BATCHES_AT_ONCE else None
        for topic, batch in ready:
            partition = cluster.partition(topic, region).partition
            deliveries.append(await cluster.with_deadline(producer.send_batch(batch, topic, partition=partition)))
            deliveries[-1].add_done_callback(lambda delivery: delivery.cancelled() or delivery.exception())
    for delivery in deliveries:
        await cluster.with_deadline(delivery)
    await cluster.with_deadline(producer.commit_transaction())


def _batches(producer: AIOKafkaProducer, region: str, transaction: Transaction) -> Iterator[_Batch]:
    def packed(topic: str, records: Iterable[KeyValue]) -> Iterator[_Batch]:
        batch = producer.create_batch()
        for key, value in records:
            while batch.append(key=key, value=value, timestamp=now) is None:
                yield topic, batch
                batch = producer.create_batch()
        if batch.record_count():
            yield topic, batch

    key, now = region.encode(), round(time.time() * 1000)
    for window in transaction.windows:
        yield from command_batches(window.closed.commands, now)
    yield from packed(topics.PLACEMENTS, ((f"{region}/{p.chain}".encode(), _encode(p)) for p in transaction.placements))
    yield from packed(topics.WINDOWS, ((key, _encode(window.closed.report)) for window in transaction.windows))
    yield from packed(topics.DEAD_LETTERS, ((key, _encode(letter)) for letter in transaction.dead_letters))
    yield from packed(topics.STATE, transaction.state)
