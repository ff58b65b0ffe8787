"""The scanner either gives what the real parser does, or declines."""

import json
import random

import numpy as np

from bupu_controller.engine.feed.batch import NO_VEHICLE, EventBatch
from bupu_controller.engine.state import State
from bupu_controller.service.kafka.record_scanner import RecordScanner
from bupu_schemas.decoding import decode_record
from tests.support.regions import town

ODD_VALUES = ["", "é", 'a"b', "x" * 257, "x" * 256, 7, -1, 1e12, 1e7, None, True, [], {}, "tick", "reset", float("nan")]
KEYS = "type", "time", "vehicle", "poa", "service", "load", "schema_version", "speed", "vehicle_id", "Time", ""
KEYS += "seconds", "chance", "source", "services"


def some_event(draw):
    kind = draw.choice(["arrive", "handover", "traffic", "leave", "forecast", "tick"])
    event = {"type": kind, "time": draw.choice([0, -3, 1e-7, 1_800_000_000 + draw.random()])}
    event |= {"vehicle": f"veh-{draw.randrange(99):06x}"} if kind != "tick" else {}
    event |= {"load": draw.random()} if kind == "traffic" else {}
    if kind in ("arrive", "handover"):
        event |= {"poa": draw.choice("abcz")} | draw.choice([{}, {"service": "far"}, {"service": "other"}])
    if kind == "forecast":
        event |= {"poa": draw.choice("abcz"), "seconds": draw.choice([0, 2.5])} | draw.choice([{}, {"chance": 0.3}])
    if kind not in ("traffic", "forecast"):
        event |= draw.choice([{}, {}, {"source": "north"}, {"source": "south"}])
    if draw.random() < 0.08:
        event[draw.choice(KEYS)] = draw.choice(ODD_VALUES)
    if draw.random() < 0.03:
        del event[draw.choice(list(event))]
    return dict(draw.sample(list(event.items()), len(event)))


def some_record(draw):
    value = some_event(draw) if draw.random() < 0.5 else [some_event(draw) for _ in range(draw.randrange(4))]
    text = bytearray(
        json.dumps(value, ensure_ascii=False, **draw.choice([{}, {"indent": 1}, {"separators": ",:"}])).encode()
    )
    if draw.random() < 0.25:
        at = draw.randrange(len(text))
        text[at : at + draw.randrange(2)] = draw.choice(
            [b"", bytes([draw.choice(b'{}[]",:.-+e0\\ \0\t')]), b',"time":1']
        )
    return bytes(text)


def test_it_agrees_with_the_parser_on_untidy_records():
    draw, state, taken = random.Random(0), State(town()), 0
    scanner = RecordScanner(state)
    for _ in range(8000):
        records = [some_record(draw) for _ in range(draw.randint(1, 2))]
        if (scanned := scanner.scan(records)) is not None:
            (batch, counts), decoded, taken = scanned, list(map(decode_record, records)), taken + 1
            events = [event for record in decoded for event in record]
            plain = EventBatch.of(state.model, events)
            assert counts.tolist() == list(map(len, decoded)), records
            assert (batch.rows.tolist(), batch.sources) == (plain.rows.tolist(), plain.sources), records
            assert (batch.seconds.tolist(), batch.chances.tolist()) == (plain.seconds.tolist(), plain.chances.tolist())
            assert list(map(batch.event, range(len(batch)))) == events
            named = np.flatnonzero(plain.rows["reason"] != NO_VEHICLE)
            assert batch.vehicles.pick(named).values() == plain.vehicles.pick(named).values()
    assert 3000 < taken < 6000


def test_it_takes_a_gateways_further_fields():
    record = b'{"type": "leave", "time": 1800000000.1234567, "vehicle": "veh-00a41f", "speed": 1.5e1, "source": "x"}\n'
    batch, _ = RecordScanner(State(town())).scan([record])
    assert (batch.rows["time"].tolist(), batch.sources) == ([1800000000.1234567], ["x"])
