"""Each short cut for speed against the plain way that it stands in for."""

import json
import random

import msgspec
import numpy as np
import pytest
from aiokafka.producer.message_accumulator import BatchBuilder

from bupu_controller.engine.columns import EventColumns
from bupu_controller.engine.intake import Refusal
from bupu_controller.engine.lines import Lines, as_bytes
from bupu_controller.engine.scanning import scan
from bupu_controller.service.record_batches import Columns, record_batches
from bupu_schemas import Arrive, Handover, Leave, Tick
from bupu_schemas.decoding import BadEvent, decode_record
from bupu_transport.cluster import BATCH_BYTES
from tests.support.worlds import engine_for, random_events, random_region, town, windows_of

AWKWARD_NAMES = ['"', "\\", "a\nb", "\0", "é", "e\u0301", "🚗", "x" * 256, "\x7f", " ", "%d", "a", "a ", 'a"', "\u2028"]
NUMBERS = ["0", "1", "0.1", "30000.25", "1000000", "1797644523.123456", "100000000000"]
NUMBERS += ["0.30000000000000004", "9007199254740993", "9.007199254740993", "1000000.1"]
SPLINTERS = [*'{}[]",:.0 \n\t\\-e9x\0é', '"time":1,', '"poa":"a",', "null", "00", "x" * 250, "1" * 20]


def plain_record(draw):
    def event():
        kind, fields = draw.choice(
            [
                ("arrive", "vehicle poa service"),
                ("handover", "vehicle poa"),
                ("traffic", "vehicle load"),
                ("leave", "vehicle"),
                ("tick", ""),
            ]
        )
        pairs = [("type", f'"{kind}"'), ("time", draw.choice(NUMBERS[: draw.choice([5, 5, 99])]))]
        for field in fields.split():
            name = draw.choice(["7", "a b", "{[,:", "handover", "a-longer-name", "x" * 256])
            pairs.append((field, draw.choice(NUMBERS[: draw.choice([5, 5, 99])]) if field == "load" else f'"{name}"'))
        draw.shuffle(pairs)
        return "{" + f",{space}".join(f'"{key}"{space}:{space}{value}' for key, value in pairs) + space + "}"

    space = draw.choice(["", "", " ", "\n "])
    return event() if draw.random() < 0.5 else "[" + f"{space},".join(event() for _ in range(draw.randint(1, 3))) + "]"


def damaged(draw, text):
    at = draw.randrange(len(text) + 1)
    return text[:at] + draw.choice(["", draw.choice(SPLINTERS)]) + text[at + draw.choice([0, 0, 1, 1, 3, 999]) :]


def contents(columns, events):
    """What the engine reads of each event."""
    return [
        (
            columns.event(row),
            int(columns.notes["reason"][row]),
            [float(columns.notes[field][row]) for field in ("time", "load") if hasattr(event, field)],
            [
                getattr(columns, f"{field}s").pick(np.array([row])).copy().text.tobytes()
                for field in ("vehicle", "poa", "service")
                if hasattr(event, field)
            ],
        )
        for row, event in enumerate(events)
    ]


def test_whatever_the_scanner_accepts_the_decoder_reads_alike():
    draw, accepted, accepted_after_damage = random.Random(0), 0, 0
    for _ in range(20_000):
        texts, harm = [plain_record(draw) for _ in range(draw.randint(1, 2))], draw.random() < 0.9
        if harm:
            texts.insert(draw.randrange(2), damaged(draw, texts.pop()))
        records = [text.encode() for text in texts]
        if scanned := scan(records):
            decoded = [decode_record(record) for record in records]
            events = [event for own in decoded for event in own]
            assert not any(isinstance(event, BadEvent) for event in events), records
            assert scanned[1] == [len(own) for own in decoded]
            assert contents(scanned[0], events) == contents(EventColumns.of(events), events), records
            accepted, accepted_after_damage = accepted + 1, accepted_after_damage + harm
    assert accepted > accepted_after_damage > 300


@pytest.mark.parametrize("encode", [msgspec.json.encode, lambda e: json.dumps(msgspec.to_builtins(e)).encode()])
def test_the_scanner_accepts_what_usual_writers_emit(encode):
    events = random_events(1, random_region(1), operator=False)
    columns, counts = scan([encode(events), encode(events[0])])
    assert counts == [len(events), 1] and [columns.event(row) for row in range(len(events))] == events


@pytest.mark.parametrize("record", [b"", b"[]", b'{"type":"reset"}', b'{"type":"tick","time":1}\0', b"[" * 99, b"{"])
def test_the_scanner_declines_what_is_not_plain(record):
    assert scan([b'{"type":"tick","time":0}', record]) is None


def test_the_register_follows_a_dict_through_churn():
    draw, engine = random.Random(0), engine_for(town(10**6))
    names, slots, taken = [*AWKWARD_NAMES, *map(str, range(3000))], {}, set()
    for second in range(60):
        events, refused, left, free = [], 0, set(), (slot for slot in range(9999) if slot not in taken)
        for name in draw.choices(names[: draw.choice([5, 200, 3000])], k=500):
            if draw.random() < 0.05:
                events.append(Arrive(second, name, "a", "far") if name in slots else Handover(second, name, "b"))
                refused += 1
            elif name in slots:
                events.append(Leave(second, name))
                left.add(slots.pop(name))
            else:
                events.append(Arrive(second, name, "a", "far"))
                slots[name] = next(free)
                taken.add(slots[name])
        outcomes = list(engine.feed([*events, Tick(second + 1)]))
        taken -= left
        register = engine.state.fleet.vehicles
        assert sum(isinstance(outcome, Refusal) for outcome in outcomes) == refused
        assert register.numbers(Lines.of(names)).tolist() == [slots.get(name, -1) for name in names]
        assert register.lines(np.array(list(slots.values()), int)).values() == list(slots)
        assert len(register) == len(slots)


def test_the_register_does_not_grow_with_the_vehicles_that_have_gone():
    engine = engine_for(town(10**6))
    for second in range(200):
        names = [f"{second}-{number}" for number in range(100)]
        coming, going = [Arrive(second, name, "a", "far") for name in names], [Leave(second, name) for name in names]
        windows_of(engine, [*coming, *going, Tick(second + 1)])
    assert sum(array.nbytes for array in engine.state.fleet.vehicles.table) < 20_000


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
    keys, values, notes = (["x" * draw.choice([0, 1, 55, 61, 62, 63, most]) for _ in range(rows)] for most in (9, 9, 9))
    values[:200] = ["y" * size for size in range(8050, 8250)]
    dead = np.array([draw.random() < 0.2 for _ in range(rows)])
    columns = Columns(Lines.of(keys), Lines.of(values).only(~dead), as_bytes("seq"), Lines.of(notes).only(dead))
    first, encode, batches = 0, msgspec.json.encode, list(record_batches(columns, 1_700_000_000_123))
    for batch in batches:
        theirs = BatchBuilder(2 * BATCH_BYTES, 0, is_transactional=1)
        for row in range(first, first := first + batch.record_count()):
            value, headers = (None, [("seq", encode(notes[row]))]) if dead[row] else (encode(values[row]), [])
            theirs.append(timestamp=1_700_000_000_123, key=encode(keys[row]), value=value, headers=headers)
        for builder in (batch, theirs):
            builder._set_producer_state(12345, 7, first)
        assert batch._build() == theirs._build() and len(batch._build()) <= BATCH_BYTES
    assert first == rows and len(batches) > 2
