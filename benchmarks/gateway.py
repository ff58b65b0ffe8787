"""How many positions a second one gateway takes into Apache Kafka, by each way in.

The source always has more, and shares the machine with the gateway and the brokers. Only positions that were used
count. A vehicle drives 30 m from one to the next, among PoAs that are 500 m apart.
"""

import asyncio
import itertools
import json
import math
import os
import random
import re
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

from aiohttp import web
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.live import Result, deployed, peak_megabytes, processor_ticks, stolen_share
from bupu_transport.tasks import until_first_ends
from tests.support.deployment import Deployment, RunningController
from tests.support.mosquitto import Mosquitto
from tests.support.processes import bupu, free_port, http_get, wait_until
from tests.support.sources import messages
from tests.support.sources.messages import Fix

_SIDE, _SPACING, _STEP_METRES, _FRAMES = 20, 500, 30, 6
"""PoAs along a side, metres between two, and a vehicle's way: so many fixes forth, and then back."""
_TIME, _WARMING_SECONDS = int(time.time()) + 3600, 3
"""The fixes are dated ahead, so that none is stale by the time it is sent."""
_BATCH, _CONNECTIONS, _MOST_UNREAD = 1000, 100, 20_000
"""Messages in a batched POST, POSTs that are open at once, and MQTT messages that may wait for the gateway."""
Frames = list[list[Fix]]
Answers = Callable[[web.BaseRequest], bytes]
Source = Callable[[RunningController], Awaitable[None]]


def one_gateway(vehicles: int, seconds: int) -> Result:
    """Single messages come from a tenth of the vehicles, so that each has time to move."""
    frames = _frames(vehicles)
    few, results = [frame[: vehicles // 10] for frame in frames], {"vehicles": vehicles}
    with deployed() as broker, Mosquitto(broker.folder) as mosquitto:
        scenario = _scenario(broker.folder)
        ways = {
            "gtfs-realtime poll": lambda: _polled("gtfs-realtime", _gtfs_answers(frames)),
            "open5gs poll": lambda: _polled("open5gs", _open5gs_answers(frames)),
            "batched POSTs": lambda: _posted(frames, _BATCH, connections=4),
            "single POSTs": lambda: _posted(few, 1, _CONNECTIONS),
            "single MQTT messages": lambda: _published(few, mosquitto),
        }
        for number, (name, way) in enumerate(ways.items()):
            with ExitStack() as stack:
                deployment = Deployment(broker.bootstrap, f"way-{number}", broker.folder, stack)
                results[name] = _measure(deployment, scenario, *way(), seconds)
    return results


def _degrees(x: float, y: float) -> tuple[float, float]:
    return round(6 + x / 72_000, 6), round(49.6 + y / 111_200, 6)


def _scenario(folder: Path) -> Path:
    """A PoA's name is its cell."""
    places = (_degrees((n % _SIDE + 0.5) * _SPACING, (n // _SIDE + 0.5) * _SPACING) for n in range(_SIDE**2))
    rows = (f"{cell},{lon},{lat}\n" for cell, (lon, lat) in enumerate(places, 1))
    (folder / "antennas.csv").write_text("id,lon,lat\n" + "".join(rows))
    bupu("scenario", "build", folder / "antennas.csv", "--out", folder / "city.toml")
    return folder / "city.toml"


def _frames(vehicles: int) -> Frames:
    draw, frames = random.Random(0), [[] for _ in range(_FRAMES)]
    for number in range(vehicles):
        (x, y), angle = (draw.uniform(1, _SIDE - 1) * _SPACING for _ in "xy"), draw.uniform(0, math.tau)
        for frame in frames:
            x, y = x + _STEP_METRES * math.cos(angle), y + _STEP_METRES * math.sin(angle)
            frame.append(Fix(number, _TIME, *_degrees(x, y), cell=int(x // _SPACING + y // _SPACING * _SIDE) + 1))
    return frames


def _forth_and_back(frames: list[list[bytes]], written: Callable[[int], bytes]) -> Iterator[bytes]:
    """Encoded messages without end, a second later in each round. Only the time is written anew, which is cheap."""
    for second, frame in enumerate(itertools.cycle(frames + frames[-2:0:-1])):
        old, new = written(_TIME), written(_TIME + second)
        yield from (message.replace(old, new) for message in frame)


def _varint(number: int) -> bytes:
    return bytes([number & 127 | 128]) + _varint(number >> 7) if number > 127 else bytes([number])


def _iso(seconds: int) -> bytes:
    return messages.iso(seconds, "").encode()


def _json(message: object) -> bytes:
    return json.dumps(message, separators=(",", ":")).encode()


def _gtfs_answers(frames: Frames) -> Answers:
    bodies = _forth_and_back([[messages.gtfs_feed(frame, _TIME)] for frame in frames], _varint)
    return lambda _: next(bodies)


def _open5gs_answers(frames: Frames) -> Answers:
    """Pages of 100 devices, as a core gives them. They are encoded beforehand."""
    numbers = range(math.ceil(len(frames[0]) / messages.PAGE))
    lists = [[messages.ue_info(frame, {"page": page}, messages.amf_item) for page in numbers] for frame in frames]
    rounds, pages = itertools.cycle(lists + lists[-2:0:-1]), []

    def answer(request: web.BaseRequest) -> bytes:
        if (page := int(request.query["page"])) == 0:
            pages[:] = next(rounds)
        return pages[page]

    return answer


def _polled(kind: str, answers: Answers) -> tuple[list[object], Source]:
    port = free_port()

    async def handle(request: web.BaseRequest) -> web.Response:
        return web.Response(body=answers(request))

    async def serve(_: RunningController) -> None:
        async with await asyncio.get_running_loop().create_server(web.Server(handle), "127.0.0.1", port) as server:
            await server.serve_forever()

    return ["--format", kind, "--poll", f"http://127.0.0.1:{port}/", "--every", 0.1], serve


def _posted(frames: Frames, batch: int, connections: int) -> tuple[list[object], Source]:
    def request(fixes: list[Fix]) -> bytes:
        positions = list(map(messages.traccar_position, fixes))
        body = _json(positions if batch > 1 else positions[0])
        return b"POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)

    encoded = [[request(frame[n : n + batch]) for n in range(0, len(frame), batch)] for frame in frames]
    port, requests = free_port(), _forth_and_back(encoded, _iso)

    async def post() -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for one in requests:
            writer.write(one)
            head = await reader.readuntil(b"\r\n\r\n")
            assert head.startswith(b"HTTP/1.1 200"), head
            await reader.readexactly(int(re.findall(rb"Content-Length: (\d+)", head)[0]))

    flags = ["--format", "traccar", "--listen", f"127.0.0.1:{port}"]
    return flags, lambda _: until_first_ends(*(post() for _ in range(connections)))


def _published(frames: Frames, mosquitto: Mosquitto) -> tuple[list[object], Source]:
    """In ready-made packets of MQTT 3.1.1, since a Python client would publish slower than the gateway reads."""

    def packet(fix: Fix) -> bytes:
        topic = messages.hsl_topic(fix.number).encode()
        rest = len(topic).to_bytes(2) + topic + _json(messages.hsl_position(fix))
        return b"\x30" + _varint(len(rest)) + rest

    encoded = [[b"".join(map(packet, frame[n : n + _BATCH])) for n in range(0, len(frame), _BATCH)] for frame in frames]

    async def publish(gateway: RunningController) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", mosquitto.port)
        writer.write(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")
        await reader.readexactly(4)
        sent = read = 0
        for packets in _forth_and_back(encoded, _iso):
            while sent - read >= _MOST_UNREAD:
                await asyncio.sleep(0.1)
                read = (await asyncio.to_thread(_sample, gateway))["positions"]
            writer.write(packets)
            sent += packets.count(b"/hfp/")
            await writer.drain()

    return ["--format", "hsl", "--mqtt", mosquitto.address], publish


def _sample(gateway: RunningController) -> dict[str, float]:
    text = http_get(f"{gateway.url}/metrics")
    assert text, gateway.log.read_text()
    now, samples = time.monotonic(), [one for family in text_string_to_metric_families(text) for one in family.samples]

    def total(name: str, *label: str) -> float:
        return sum(one.value for one in samples if one.name == name and {*label} <= {*one.labels.values()})

    return {
        "seconds": now,
        "cpu": total("process_cpu_seconds_total"),
        "positions": total("bupu_gateway_reports_total", "ok"),
        "reports": total("bupu_gateway_reports_total"),
        "events": total("bupu_gateway_events_total"),
        "handovers": total("bupu_gateway_events_total", "handover"),
    }


def _measure(deployment: Deployment, scenario: Path, flags: list[object], source: Source, seconds: int) -> Result:
    port, samples = free_port(), []
    key = {"BUPU_PSEUDONYM_KEY": "the-benchmark's-own-key"} if "open5gs" in flags else {}
    flags = ["--scenario", scenario, "--http", f"127.0.0.1:{port}", *flags]
    process, log = deployment.start("gateway", *flags, env=os.environ | key)
    gateway = RunningController(process, port, log)
    wait_until(lambda: "running" in log.read_text() or process.poll(), f"the gateway; see {log}")

    def watch() -> None:
        wait_until(lambda: _sample(gateway)["positions"], f"the first position; see {log}")
        for pause in (_WARMING_SECONDS, seconds):
            time.sleep(pause)
            samples.append(_sample(gateway))

    ticks = processor_ticks()
    asyncio.run(until_first_ends(source(gateway), asyncio.to_thread(watch)))
    gained = {name: samples[1][name] - samples[0][name] for name in samples[0]}
    return {
        **{
            f"{name}_a_second": round(gained[name] / gained["seconds"]) for name in ("positions", "handovers", "events")
        },
        "unused_reports": round(gained["reports"] - gained["positions"]),
        "cpu_microseconds_a_position": round(1e6 * gained["cpu"] / gained["positions"], 1),
        "cores_used": round(gained["cpu"] / gained["seconds"], 2),
        "peak_mb": peak_megabytes(gateway),
        "stolen_cpu_share": stolen_share(ticks),
    }
