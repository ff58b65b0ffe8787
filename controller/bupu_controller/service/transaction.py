"""What commits together, and how."""

from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, repeat
from typing import Any

import msgspec
import numpy as np
from aiokafka import AIOKafkaProducer

from bupu_controller.engine.machine import ClosedWindow
from bupu_controller.engine.reasons import RELEASE
from bupu_controller.service.journal import KeyValue
from bupu_schemas import topics
from bupu_schemas.outputs import DeadLetter, Placement
from bupu_transport.batches import Headers, fill_batches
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
    off_loop: Callable[[Callable[[], list[_Batch]]], Awaitable[list[_Batch]]],
) -> None:
    """After any error the outcome is unknown: the caller must drop its state and restore it from Kafka.

    1. Begin. A crash here has written nothing.
    2. Send commands, placements, reports, dead letters, the state change and the input position. A crash here leaves
       an open transaction, which the next owner's start aborts.
    3. Commit. A crash here leaves all of it or none, and the next owner reads which.
    """
    await cluster.timely(producer.begin_transaction())
    batches, deliveries = _batches(producer, region, transaction), []
    # A huge window is encoded while it is sent, so it never stands in memory whole.
    while True:
        ready = await off_loop(lambda: list(islice(batches, _BATCHES_AT_ONCE)))
        for topic, batch in ready:
            partition = cluster.partition(topic, region).partition
            deliveries.append(await cluster.timely(producer.send_batch(batch, topic, partition=partition)))
            deliveries[-1].add_done_callback(lambda delivery: delivery.cancelled() or delivery.exception())
        if len(ready) < _BATCHES_AT_ONCE:
            break
    for delivery in deliveries:
        await cluster.timely(delivery)
    await cluster.timely(producer.commit_transaction())


def _batches(producer: AIOKafkaProducer, region: str, transaction: Transaction) -> Iterator[_Batch]:
    def packed(
        topic: str, keys: Iterable[bytes], values: Sequence[bytes | None], headers: Sequence[Headers] = ()
    ) -> Iterator[_Batch]:
        return ((topic, batch) for batch in fill_batches(producer, keys, values, headers or repeat([])))

    key = region.encode()
    chain_key = (key.replace(b"%", b"%%") + b"/%d").__mod__
    for window in transaction.windows:
        commands = window.closed.commands
        for numbers in commands.chunks():
            table, values = commands.table.take(numbers), list[bytes | None](commands.json(numbers))
            yield from packed(topics.COMMANDS, repeat(key), values)
            headers: list[Headers] = [[]] * len(values)
            for place in np.flatnonzero(table["type"] == RELEASE).tolist():
                values[place] = None
                headers[place] = [(topics.SEQ_HEADER, b"%d" % (commands.first_seq + numbers[place]))]
            yield from packed(topics.PLACEMENTS, map(chain_key, table["id"].tolist()), values, headers)
    placements, state = transaction.placements, transaction.state
    yield from packed(topics.PLACEMENTS, [chain_key(int(p.chain)) for p in placements], list(map(_encode, placements)))
    yield from packed(topics.WINDOWS, repeat(key), [_encode(window.closed.report) for window in transaction.windows])
    yield from packed(topics.DEAD_LETTERS, repeat(key), list(map(_encode, transaction.dead_letters)))
    yield from packed(topics.STATE, [key for key, _ in state], [value for _, value in state])
