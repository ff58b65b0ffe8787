"""What each module of `native` saves, against the plain way: `python -m benchmarks.short_cuts`.

The feed is that of `benchmarks.feed`, with 300,000 vehicles. Its windows are worked through both ways, with no broker.
The first window is shown apart: it has a command for every vehicle, as a full reshuffle nearly has.
"""

import asyncio
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import groupby
from operator import itemgetter

import msgspec
import numpy as np
from aiokafka import AIOKafkaProducer

from benchmarks import feed
from bupu_controller.engine.commands import Commands, look_up
from bupu_controller.engine.engine import ClosedWindow
from bupu_controller.engine.feed.batch import EventBatch
from bupu_controller.engine.reasons import MIGRATE, REASONS, RELEASE, TYPES
from bupu_controller.engine.state import State
from bupu_controller.native.text_columns import TextColumn
from bupu_controller.service.compiling import compile_kernels
from bupu_controller.service.kafka.batches import command_batches
from bupu_controller.service.kafka.record_scanner import RecordScanner
from bupu_producers.scenario.load import load_scenario
from bupu_schemas import Command, Event, topics
from bupu_schemas.decoding import decode_record
from bupu_transport.cluster import BATCH_BYTES
from tests.support.regions import engine_for

_VEHICLES, _SECONDS, _SKIPPED = 300_000, 24, 8
_SETUP = load_scenario("grid", vehicles=_VEHICLES, leaf_cpu=134)


def _names_by_index(state: State, events: list[Event]) -> None:
    state.fleet.vehicles.numbers(TextColumn.of([getattr(event, "vehicle", "") for event in events]))
    state.model.poa_index.numbers(TextColumn.of([getattr(event, "poa", "") for event in events]))


def _names_by_dict(vehicles: dict[str, int], poas: dict[str, int], events: list[Event]) -> None:
    np.array([vehicles.get(getattr(event, "vehicle", ""), -1) for event in events])
    np.array([poas.get(getattr(event, "poa", ""), -1) for event in events])


def _json_by_columns(commands: Commands) -> None:
    for numbers in commands.chunks():
        commands.json(numbers)


def _json_by_objects(commands: Commands) -> bytes:
    table, region = commands.table, commands.region
    names = [*region.topology.names, None]
    messages = map(
        lambda kind, seq, *rest: Command(kind, region.name, seq, commands.window, *rest),
        look_up(TYPES, table["type"]),
        range(commands.first_seq, commands.first_seq + len(table)),
        map(str, table["id"].tolist()),
        commands.vehicles.values(),
        look_up([service.name for service in region.services], table["service"]),
        look_up(names, np.where(table["type"] == RELEASE, table["source"], table["target"])),
        look_up(commands.allocations, table["allocation"]),
        look_up(REASONS, table["reason"]),
        look_up(names, np.where(table["type"] == MIGRATE, table["source"], -1)),
    )
    return msgspec.json.Encoder().encode_lines(messages)


def _batches_by_aiokafka(producer: AIOKafkaProducer, commands: Commands, lines: bytes) -> None:
    values, headers = lines.splitlines(), [(topics.LOG_HEADER, b"0")]
    for keys in ([b"grid"] * len(values), [b"grid/%d" % chain for chain in commands.table["id"].tolist()]):
        batch = producer.create_batch()
        for key, value in zip(keys, values, strict=True):
            while batch.append(key=key, value=value, timestamp=0, headers=headers) is None:
                batch = producer.create_batch()


async def _both_ways() -> dict[str, list[float]]:
    """The seconds that each way took, for each window."""
    engine, seconds, vehicles = engine_for(_SETUP.region), defaultdict(list), {}
    producer = AIOKafkaProducer(max_batch_size=BATCH_BYTES)  # never started: it only makes batches
    poas, scanner = {name: n for n, name in enumerate(_SETUP.region.topology.poa_names)}, RecordScanner(engine.state)

    def timed(name: str, work: Callable[[], object]) -> None:
        began = time.perf_counter()
        work()
        seconds[name].append(time.perf_counter() - began)

    compile_kernels([_SETUP.scenario.control])
    for _, sent in groupby(feed.records(_VEHICLES, _SECONDS), lambda record: int(record[0])):
        records = [record for _, record in sent]
        timed("scanner", lambda records=records: [scanner.scan([record]) for record in records])
        timed("parser", lambda records=records: [EventBatch.of(engine.state.model, decode_record(r)) for r in records])
        events = [event for record in records for event in decode_record(record)]
        vehicles = vehicles or {event.vehicle: slot for slot, event in enumerate(events)}
        timed("index", partial(_names_by_index, engine.state, events))
        timed("dict", partial(_names_by_dict, vehicles, poas, events))
        for window in (outcome for outcome in engine.feed(events) if isinstance(outcome, ClosedWindow)):
            timed("columns", partial(_json_by_columns, window.commands))
            timed("objects", partial(_json_by_objects, window.commands))
            timed("columns and batches", partial(list, command_batches(window.commands, 0, 0, BATCH_BYTES)))
            timed(
                "aiokafka", partial(_batches_by_aiokafka, producer, window.commands, _json_by_objects(window.commands))
            )
    await producer.stop()
    return seconds


def main() -> None:
    seconds = asyncio.run(_both_ways())
    for window, pick in (("median", lambda values: statistics.median(values[_SKIPPED:])), ("first", itemgetter(0))):
        ms = {name: 1000 * pick(values) for name, values in seconds.items()}
        print(f"the {window} window:")
        for name, native, plain in (
            ("json_scanner", ms["scanner"], ms["parser"]),
            ("name_index", ms["index"], ms["dict"]),
            ("text_columns", ms["columns"], ms["objects"]),
            ("record_batches", ms["columns and batches"] - ms["columns"], ms["aiokafka"]),
        ):
            print(f"  {name}: {native:.1f} ms with, {plain:.1f} ms without")


if __name__ == "__main__":
    main()
