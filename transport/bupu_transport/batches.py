"""Fill Kafka record batches in bulk."""

import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import count, islice, repeat, takewhile
from typing import Any

from aiokafka import AIOKafkaProducer

Headers = list[tuple[str, bytes]]
_MOST_RECORDS = 10_000


def fill_batches(
    producer: AIOKafkaProducer, keys: Iterable[bytes], values: Sequence[bytes | None], headers: Iterable[Headers]
) -> Iterator[Any]:
    """A record for each value, in as few batches as hold them, for `send_batch`.

    aiokafka's `append` spends two thirds of its time in a Python wrapper, so this calls the C builder inside it. That
    is one reason why aiokafka is held to one minor version.
    """
    now, first = round(time.time() * 1000), 0
    keys, headers = list(islice(keys, len(values))), list(islice(headers, len(values)))
    while first < len(values):
        batch, part = producer.create_batch(), slice(first, first + _MOST_RECORDS)
        results = map(batch._builder.append, count(), repeat(now), keys[part], values[part], headers[part])
        batch._relative_offset = len(list(takewhile(bool, results)))  # a full batch answers None
        first += batch.record_count()
        yield batch
