"""Each short cut for speed against the plain way that it stands in for."""

import random
from collections import deque
from itertools import chain

import msgspec
import numpy as np
import pytest
from aiokafka.producer.message_accumulator import BatchBuilder

from bupu_controller.engine.copies.endpoints import Endpoints
from bupu_controller.engine.feed.dispatch import Refusal
from bupu_controller.engine.fleet import Changed
from bupu_controller.engine.snapshot.merge import StoredState
from bupu_controller.engine.snapshot.write import SnapshotWriter, describe_scenario
from bupu_controller.native.arrays import with_room
from bupu_controller.native.record_batches import Columns, encode_header, encode_records
from bupu_controller.native.text_columns import TextColumn, as_bytes
from bupu_controller.service.kafka.batches import endpoint_batches
from bupu_producers.synthetic.roads import Roads
from bupu_schemas import Arrive, Handover, Leave, Tick
from bupu_schemas.endpoints import EndpointRecord, endpoint_key, is_endpoint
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


def test_so_have_those_of_endpoints():
    records = [EndpointRecord("é", name, "host:1", "west", "7", True, None, 9) for name in AWKWARD_NAMES]
    changes = {record.vehicle: record if number % 3 else None for number, record in enumerate(records)}
    (batch,), theirs = endpoint_batches("é", changes, 5, BATCH_BYTES), BatchBuilder(BATCH_BYTES, 0, is_transactional=1)
    for vehicle, record in changes.items():
        theirs.append(timestamp=5, key=endpoint_key("é", vehicle), value=record and msgspec.json.encode(record))
    for builder in (batch, theirs):
        builder._set_producer_state(12345, 7, 0)
    assert batch._build() == theirs._build()


def test_the_endpoints_and_what_is_stored_of_them_follow_a_dict_through_churn():
    draw, endpoints, expected, changes = random.Random(0), Endpoints(), {}, deque(maxlen=16)
    for turn in range(400):
        near = [(number, host) for number in range(4 * turn, 4 * turn + 40) for host in range(3)]
        named = {place: f"host:{draw.randrange(3)}" for place in draw.sample(near, 30)}
        ended = draw.sample(near, 20) + [place for place in expected if place[0] < 4 * turn - 200]
        endpoints.note(np.zeros(30, int), *np.array(list(named)).T, np.array(list(named.values()), object))
        endpoints.forget(*np.array(ended).T)
        expected = {place: text for place, text in (expected | named).items() if place not in ended}
        assert endpoints.of(*np.array(near).T).tolist() == list(map(expected.get, near))
        changes.append(endpoints.changes(turn % 16, 16))
        stored = {(number, host): text for change in changes for number, host, text in zip(*change, strict=True)}
        assert {place: text for place, text in stored.items() if text} == expected
    assert len(endpoints._places) < 3 * len(expected)


@pytest.mark.parametrize("dtype", ["?", "i2", "f4", ">i8", "f8", "longdouble"])
def test_a_policys_memory_is_stored_bit_for_bit(dtype):
    draw, state = np.random.default_rng(0), engine_for(town()).state
    state.memory["table"] = np.zeros(1001, dtype)
    writer, nothing = SnapshotWriter(state, describe_scenario(state.region)), Changed(*np.zeros((2, 0), int))
    changes = deque(maxlen=16)
    for turn in range(40):
        table = state.memory["table"] = with_room(state.memory["table"], 1001 + 300 * turn)
        table[draw.integers(len(table), size=50)] = draw.choice([0.0, -0.0, 1.0, 7.0], 50)
        changes.append(list(writer.change(nothing, turn % 16)))
    restored = StoredState([writer.scenario, *chain.from_iterable(changes)]).memory["table"]
    assert restored.dtype == table.dtype and restored.tobytes() == table.tobytes()


@pytest.mark.parametrize("digits", [1, -2])
def test_every_stretch_of_road_has_its_nearest_poa(digits):
    """Round positions make ties."""
    positions = np.random.default_rng(0).uniform(0, 1500, (200, 2)).round(digits)
    roads = Roads((0, 0, 1500, 1500), list(map(str, range(200))), positions)
    for axis, x, y, sample in np.ndindex(2, 10, 10, 8):
        point = 150 * (np.array([x, y]) + np.eye(2)[axis] * (sample + 0.5) / 8)
        assert roads.poas[axis, x, y, sample] == np.hypot(*(positions - point).T).round(6).argmin()


def test_an_endpoints_port_is_a_number_from_1_to_65535():
    assert [port for port in range(70_000) if is_endpoint(f"host:{port}")] == list(range(1, 65_536))
    assert is_endpoint("[::1]:65535") and not any(map(is_endpoint, ["[::1]:65536", "[1]:1", "é:1", "h:01", "h:1\n"]))
