"""Each command goes out twice: in order, and as its chain's placement, which for a release is a tombstone."""

from collections.abc import Iterator

import numpy as np

from bupu_controller.engine.commands import Commands
from bupu_controller.engine.reasons import RELEASE
from bupu_controller.native.record_batches import Columns, encode_records
from bupu_controller.native.text_columns import TextColumn, as_bytes, join
from bupu_schemas import topics
from bupu_transport.aiokafka_internals import BATCH_HEADER_BYTES, PreparedBatch
from bupu_transport.cluster import BATCH_BYTES


def command_batches(commands: Commands, timestamp: int) -> Iterator[tuple[str, PreparedBatch]]:
    """With their topics."""
    region, header = commands.region.name, as_bytes(topics.SEQ_HEADER)
    name = as_bytes(region + "\n")
    for numbers in commands.chunks():
        table, values, seqs = commands.table.take(numbers), commands.json(numbers), commands.seqs(numbers)
        released = table["type"] == RELEASE
        regions = TextColumn(name, np.tile([0, len(name)], (len(numbers), 1)))
        chains = join([(f"{region}/", TextColumn.of(table["id"].tolist()))])
        for topic, columns in (
            (topics.COMMANDS, Columns(regions, values, header, seqs.only(np.zeros_like(released)))),
            (topics.PLACEMENTS, Columns(chains, values.only(~released), header, seqs.only(released))),
        ):
            for data, count in encode_records(columns, BATCH_HEADER_BYTES, BATCH_BYTES):
                yield topic, PreparedBatch(data, count, timestamp)
