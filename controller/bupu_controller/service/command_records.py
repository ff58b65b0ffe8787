"""Each command goes out twice: in order, and as its chain's placement, which for a release is a tombstone."""

from collections.abc import Iterator
from itertools import repeat

import numpy as np

from bupu_controller.engine.commands import Commands
from bupu_controller.engine.lines import Lines, as_bytes, join
from bupu_controller.engine.reasons import RELEASE
from bupu_controller.service.record_batches import Columns, RecordBatch, record_batches
from bupu_schemas import topics


def command_batches(commands: Commands, timestamp: int) -> Iterator[tuple[str, RecordBatch]]:
    """With their topics."""
    region, header = commands.region.name, as_bytes(topics.SEQ_HEADER)
    name = as_bytes(region + "\n")
    for numbers in commands.chunks():
        table, values, seqs = commands.table.take(numbers), commands.json(numbers), commands.seqs(numbers)
        released = table["type"] == RELEASE
        regions = Lines(name, np.tile([0, len(name)], (len(numbers), 1)))
        chains = join([(f"{region}/", Lines.of(table["id"].tolist()))])
        for topic, columns in (
            (topics.COMMANDS, Columns(regions, values, header, seqs.only(np.zeros_like(released)))),
            (topics.PLACEMENTS, Columns(chains, values.only(~released), header, seqs.only(released))),
        ):
            yield from zip(repeat(topic), record_batches(columns, timestamp))
