"""The feed and the agent of the live benchmarks. They do as little as they can, since they share the two cores."""

import asyncio
import time
import zlib
from collections import deque
from collections.abc import Iterable

import msgspec

from bupu_agents.wanted import stops_of
from bupu_schemas import Done, Failed, Heartbeat, topics
from bupu_schemas.events import HEARTBEAT_SECONDS
from bupu_transport import KafkaSettings, roles
from bupu_transport.cluster import Cluster
from bupu_transport.event_writer import pack

_split = msgspec.json.Decoder(list[msgspec.Raw]).decode


async def send(
    kafka: KafkaSettings, regions: list[str], records: Iterable[tuple[float, bytes]], one_event_a_record: bool = False
) -> None:
    """The same records to each region. One that is sent late still bears the time at which it was due."""
    cluster = await Cluster.connect(kafka, roles.FEED)
    async with cluster.producer() as producer:
        began = time.time()
        for due, record in records:
            await asyncio.sleep(began + due - time.time())
            values, stamp = list(map(bytes, _split(record))) if one_event_a_record else [record], 1000 * (began + due)
            for region in regions:
                batch, key = producer.create_batch(), region.encode()
                for value in values:
                    assert batch.append(key=key, value=value, timestamp=round(stamp))
                name, partition = cluster.partition(topics.EVENTS, region)
                await producer.send_batch(batch, name, partition=partition)


class _Command(msgspec.Struct, gc=False):
    type: str
    seq: int
    chain: str
    vehicle: str
    datacenter: str
    reason: str
    source: str | None = None
    keep_source: bool = False
    stop_on: str | None = None


def _made_up_endpoint(command: _Command) -> str:
    """Nothing listens there, and nothing connects."""
    number = zlib.crc32(f"{command.chain} {command.datacenter}".encode())
    return f"127.1.{number & 255}.{number >> 8 & 255}:{1024 + (number >> 17)}"


def _done_at_once(command: _Command) -> list[Done]:
    resized = [command.datacenter] * (command.type == "resize" and command.reason != "ready")
    return [Done(command.seq, command.chain, command.vehicle, on) for on in (*stops_of(command), *resized)]


async def answer(
    kafka: KafkaSettings, region: str, seconds: float = 2, fail_every: int = 0, endpoints: bool = False
) -> None:
    """Answer every start after so long, until cancelled. With `endpoints`, name one each, and answer the rest too."""
    cluster, decode = await Cluster.connect(kafka, roles.CONTROLLER), msgspec.json.Decoder(_Command).decode
    waiting, seq, next_heartbeat = deque(), 0, 0.0
    async with cluster.producer() as producer, cluster.consumer(auto_offset_reset="earliest") as consumer:
        consumer.assign([cluster.partition(topics.COMMANDS, region)])
        while True:
            for records in (await consumer.getmany(timeout_ms=50, max_records=4000)).values():
                commands = [decode(record.value) for record in records]
                starts = [
                    Failed(c.seq, c.chain, c.vehicle, c.datacenter)
                    if fail_every and c.seq % fail_every == 0
                    else Done(
                        c.seq, c.chain, c.vehicle, c.datacenter, endpoint=_made_up_endpoint(c) if endpoints else None
                    )
                    for c in commands
                    if c.type in ("deploy", "migrate")
                ]
                waiting.append((time.time() + seconds, pack(starts)))
                if endpoints:
                    waiting.appendleft((0, pack([one for c in commands for one in _done_at_once(c)])))
                seq = commands[-1].seq
            if time.time() > next_heartbeat:
                waiting.appendleft((0, pack([Heartbeat(None, seq, stopped_to=seq if endpoints else None)])))
                next_heartbeat = time.time() + HEARTBEAT_SECONDS
            while waiting and waiting[0][0] <= time.time():
                for record in waiting.popleft()[1]:
                    await producer.send(
                        topics.EVENTS, record, region.encode(), headers=[(topics.FEED_HEADER, topics.AGENT)]
                    )
            await asyncio.sleep(0)
