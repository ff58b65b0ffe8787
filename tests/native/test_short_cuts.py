"""Each short cut for speed against the plain way that it stands in for."""

import random

import msgspec
import numpy as np
from aiokafka.producer.message_accumulator import BatchBuilder

from bupu_controller.engine.feed.dispatch import Refusal
from bupu_controller.native.record_batches import Columns, encode_header, encode_records
from bupu_controller.native.text_columns import TextColumn, as_bytes
from bupu_schemas import Arrive, Handover, Leave, Tick
from bupu_transport.aiokafka_internals import BATCH_HEADER_BYTES, PreparedBatch
from bupu_transport.cluster import BATCH_BYTES
from tests.support.regions import engine_for, town, windows_of

AWKWARD_NAMES = ['"', "\\", "a\nb", "\0", "é", "e\u0301", "🚗", "x" * 256, "\x7f", " ", "%d", "a", "a ", 'a"', "\u2028"]


def test_the_name_index_follows_a_dict_through_churn():
    draw, engine = random.Random(0), engine_for(town(10**6))
    names, slots, taken = [*AWKWARD_NAMES, *map(str, range(3000))], {}, set()
    for second in range(60):
        events, refused, left, free = [], 0, set(), (slot for slot in range(9999) if slot not in taken)
        for number, name in enumerate(draw.choices(names[: draw.choice([5, 200, 3000])], k=500)):
            time = second + number / 500
            if draw.random() < 0.05:
                events.append(Handover(time, name, "b"))
                refused += name not in slots
            elif name in slots:
                events.append(Leave(time, name))
                left.add(slots.pop(name))
            else:
                events.append(Arrive(time, name, "a", "far"))
                slots[name] = next(free)
                taken.add(slots[name])
        outcomes = list(engine.feed([*events, Tick(second + 1)]))
        taken -= left
        index = engine.state.fleet.vehicles
        assert sum(isinstance(outcome, Refusal) for outcome in outcomes) == refused
        assert index.numbers(TextColumn.of(names)).tolist() == [slots.get(name, -1) for name in names]
        assert index.names(np.array(list(slots.values()), int)).values() == list(slots)
        assert len(index) == len(slots)


def test_the_name_index_does_not_grow_with_the_vehicles_that_have_gone():
    engine = engine_for(town(10**6, departure_memory=2))
    for second in range(200):
        names = [f"{second}-{number}" for number in range(100)]
        coming, going = [Arrive(second, name, "a", "far") for name in names], [Leave(second, name) for name in names]
        windows_of(engine, [*coming, *going, Tick(second + 1)])
    assert sum(array.nbytes for array in engine.state.fleet.vehicles.arrays) < 20_000
    assert sum(array.nbytes for array in engine.state.fleet.departures.names.arrays) < 60_000


def test_commands_are_written_as_msgspec_writes_them():
    events = [Arrive(0, name, "a", "near") for name in AWKWARD_NAMES]
    events += [Handover(0.5, name, "c") for name in AWKWARD_NAMES] + [Leave(1, name) for name in AWKWARD_NAMES]
    windows = windows_of(engine_for(town(1000, period=0.5)), [*events, Tick(1.5)])
    for window, kind in zip(windows, ("deploy", "migrate", "release"), strict=True):
        commands = list(window.commands)
        assert sorted((c.type, c.vehicle) for c in commands) == sorted((kind, name) for name in AWKWARD_NAMES)
        written = window.commands.json(np.arange(len(commands))).text.tobytes()
        assert written == msgspec.json.Encoder().encode_lines(commands)


def test_record_batches_have_the_bytes_of_aiokafkas():
    draw, rows = random.Random(0), 20_000
    keys, values, seqs = (["x" * draw.choice([0, 1, 55, 61, 62, 63, most]) for _ in range(rows)] for most in (9, 9, 9))
    values[:200] = ["y" * size for size in range(8050, 8250)]
    dead = np.array([draw.random() < 0.2 for _ in range(rows)])
    columns = Columns(
        TextColumn.of(keys),
        TextColumn.of(values).only(~dead),
        as_bytes("seq"),
        TextColumn.of(seqs).only(dead),
        encode_header("log", b"17"),
    )
    first, encode = 0, msgspec.json.encode
    batches = [
        PreparedBatch(*part, 1_700_000_000_123) for part in encode_records(columns, BATCH_HEADER_BYTES, BATCH_BYTES)
    ]
    for batch in batches:
        theirs = BatchBuilder(2 * BATCH_BYTES, 0, is_transactional=1)
        for row in range(first, first := first + batch.record_count()):
            value, headers = (None, [("seq", encode(seqs[row]))]) if dead[row] else (encode(values[row]), [])
            theirs.append(
                timestamp=1_700_000_000_123, key=encode(keys[row]), value=value, headers=[("log", b"17"), *headers]
            )
        for builder in (batch, theirs):
            builder._set_producer_state(12345, 7, first)
        assert batch._build() == theirs._build() and len(batch._build()) <= BATCH_BYTES
    assert first == rows and len(batches) > 2
