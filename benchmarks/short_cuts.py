"""What each module of `native` saves, against the plain way: `python -m benchmarks.short_cuts`.

The feed is the grid city with 300,000 vehicles, and times as `time.time()` gives them. A live run gives the median time
from a window's close to its commit. The same windows are then worked through both ways, with no broker. The first
window is shown apart: it has a command for every vehicle, as a full reshuffle nearly has.
"""

import asyncio
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from operator import itemgetter

import msgspec
import numpy as np
from aiokafka import AIOKafkaProducer

from benchmarks.live import LOG_WINDOWS, deployed, logged_windows
from bupu_controller.engine.commands import Commands, look_up
from bupu_controller.engine.reasons import MIGRATE, REASONS, RELEASE, TYPES
from bupu_controller.engine.state import State
from bupu_controller.native.text_columns import TextColumn
from bupu_controller.service.compiling import compile_kernels
from bupu_controller.service.kafka.batches import command_batches
from bupu_producers.scenario.load import load_scenario
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import open_trace
from bupu_schemas import Command, Event, topics
from bupu_transport.cluster import BATCH_BYTES
from tests.support.deployment import Deployment
from tests.support.regions import engine_for

_VEHICLES, _SECONDS, _SKIPPED, _EVENTS_A_RECORD = 300_000, 40, 8, 2000
_EPOCH = 1_800_000_000
_SETUP = load_scenario("grid", vehicles=_VEHICLES, leaf_cpu=134)


def _feed() -> list[list[Event]]:
    """Each second's events, spread over that second."""
    draw, seconds = np.random.default_rng(0), []
    for step in open_trace(_SETUP, TraceOptions(until=_SECONDS)):
        times = (_EPOCH + step.time + 0.999 * np.sort(draw.random(len(step.events)))).tolist()
        seconds.append([msgspec.structs.replace(e, time=time) for e, time in zip(step.events, times, strict=True)])
    return seconds


async def _send(deployment: Deployment, feed: list[list[Event]]) -> None:
    parts = [events[n : n + _EVENTS_A_RECORD] for events in feed for n in range(0, len(events), _EVENTS_A_RECORD)]
    records = [(part[-1].time - _EPOCH, msgspec.json.encode(part)) for part in parts]
    async with AIOKafkaProducer(bootstrap_servers=deployment.bootstrap) as producer:
        began = time.monotonic()
        for due, record in records:
            await asyncio.sleep(began + due - time.monotonic())
            await producer.send_and_wait(topics.EVENTS, record, deployment.region.encode())


def _close_to_commit(feed: list[list[Event]]) -> list[float]:
    with deployed() as deployment:
        controller = deployment.controller("grid", "--vehicles", _VEHICLES, "--leaf-cpu", 134, *LOG_WINDOWS).ready()
        asyncio.run(_send(deployment, feed))
        controller.wait_for("bupu_windows_total", _SECONDS)
        return [window["committed"] - window["due"] for window in logged_windows(controller)]


def _names_by_index(state: State, events: list[Event]) -> None:
    state.fleet.vehicles.numbers(TextColumn.of([getattr(event, "vehicle", "") for event in events]))
    state.poa_index.numbers(TextColumn.of([getattr(event, "poa", "") for event in events]))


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


async def _both_ways(feed: list[list[Event]]) -> dict[str, list[float]]:
    """The seconds that each way took, for each window."""
    engine, seconds = engine_for(_SETUP.region), defaultdict(list)
    producer = AIOKafkaProducer(max_batch_size=BATCH_BYTES)  # never started: it only makes batches
    vehicles = {event.vehicle: slot for slot, event in enumerate(feed[0])}
    poas = {name: number for number, name in enumerate(_SETUP.region.topology.poa_names)}

    def timed(name: str, work: Callable[[], object]) -> None:
        began = time.perf_counter()
        work()
        seconds[name].append(time.perf_counter() - began)

    compile_kernels([_SETUP.scenario.control])
    for sent in feed[:-1]:
        events = msgspec.json.decode(msgspec.json.encode(sent), type=list[Event])  # new strings, as from Kafka
        timed("index", partial(_names_by_index, engine.state, events))
        timed("dict", partial(_names_by_dict, vehicles, poas, events))
        for window in engine.feed(events):
            timed("columns", partial(_json_by_columns, window.commands))
            timed("objects", partial(_json_by_objects, window.commands))
            timed("columns and batches", partial(list, command_batches(window.commands, 0, 0, BATCH_BYTES)))
            timed(
                "aiokafka", partial(_batches_by_aiokafka, producer, window.commands, _json_by_objects(window.commands))
            )
    await producer.stop()
    return seconds


def main() -> None:
    feed = _feed()
    seconds = {"live": _close_to_commit(feed)} | asyncio.run(_both_ways(feed))
    for window, pick in (("median", lambda values: statistics.median(values[_SKIPPED:])), ("first", itemgetter(0))):
        ms = {name: 1000 * pick(values) for name, values in seconds.items()}
        print(f"the {window} window: {ms['live']:.0f} ms from close to commit")
        for name, native, plain in (
            ("name_index", ms["index"], ms["dict"]),
            ("text_columns", ms["columns"], ms["objects"]),
            ("record_batches", ms["columns and batches"] - ms["columns"], ms["aiokafka"]),
        ):
            print(f"  {name}: {native:.1f} ms with, {plain:.1f} ms without, saves {(plain - native) / ms['live']:.0%}")


if __name__ == "__main__":
    main()
