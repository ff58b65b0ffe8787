"""Measure one real lookup with tokens, behind Apache Kafka. The broker and the clients share the machine with it."""

import asyncio
import random
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import msgspec
import psutil

from benchmarks.live import Result, milliseconds, peak_megabytes
from bupu_agents.lookup.tokens import Tokens
from bupu_schemas.endpoints import EndpointRecord
from bupu_transport import KafkaSettings
from tests.support.apache_kafka import ApacheKafka
from tests.support.endpoint_records import Writer, writer
from tests.support.lookup import RunningLookup, running_lookup

_SECRET, _REGION = "the benchmark's own secret", "bench"
_CONNECTIONS, _WAITING, _PUSHES = 32, 5_000, 500
_CHANGES_A_SECOND, _COMMITS_A_SECOND = 2_000, 10
_tokens = Tokens([_SECRET])


def _record(number: int) -> EndpointRecord:
    here, before = (f"10.{number % 250}.{random.randrange(250)}.{random.randrange(250)}:7000" for _ in range(2))
    datacenter, version = f"L1-{number % 5000}", time.time_ns() // 1000
    return EndpointRecord(_REGION, f"vehicle-{number}", here, datacenter, str(number), True, before, version)


def _request(number: int, more: str = "") -> bytes:
    vehicle = f"vehicle-{number}"
    return (
        f"GET /v1/endpoint?region={_REGION}&vehicle={vehicle}{more} HTTP/1.1\r\n"
        f"Host: localhost\r\nAuthorization: Bearer {_tokens.make(_REGION, vehicle)}\r\n\r\n"
    ).encode()


class _Client(asyncio.Protocol):
    """One request at a time on one connection. An HTTP library would take more CPU than the lookup does."""

    def __init__(self, answered: Callable[["_Client", bytes], None]) -> None:
        self._answered, self._received, self.sent_at = answered, b"", 0.0

    def connection_made(self, transport: asyncio.Transport) -> None:
        self.transport = transport

    def send(self, request: bytes) -> None:
        self.sent_at = time.perf_counter()
        self.transport.write(request)

    def data_received(self, data: bytes) -> None:
        self._received += data
        if self._received.endswith(b"}\n"):
            reply, self._received = self._received, b""
            self._answered(self, reply)


async def _connect(lookup: RunningLookup, count: int, answered: Callable[[_Client, bytes], None]) -> list[_Client]:
    connect = asyncio.get_running_loop().create_connection
    return [(await connect(lambda: _Client(answered), "127.0.0.1", lookup.port))[1] for _ in range(count)]


def _cpu_seconds(lookup: RunningLookup) -> float:
    return sum(psutil.Process(lookup.process.pid).cpu_times()[:2])


async def _queries(lookup: RunningLookup, out: Writer, vehicles: int, seconds: int) -> Result:
    """As fast as it answers, for random vehicles, while their answers keep changing."""
    requests, delays, refused, changes = list(map(_request, range(vehicles))), [], 0, 0

    def answered(client: _Client, reply: bytes) -> None:
        nonlocal refused
        refused += not reply.startswith(b"HTTP/1.1 200")
        delays.append(time.perf_counter() - client.sent_at)
        client.send(random.choice(requests))

    clients = await _connect(lookup, _CONNECTIONS, answered)
    began, cpu = time.perf_counter(), _cpu_seconds(lookup)
    for client in clients:
        client.send(random.choice(requests))
    while (passed := time.perf_counter() - began) < seconds:
        changed = random.sample(range(vehicles), _CHANGES_A_SECOND // _COMMITS_A_SECOND)
        await out.commit(*map(_record, changed))
        changes += len(changed)
        await asyncio.sleep(began + changes / _CHANGES_A_SECOND - time.perf_counter())
    cpu = _cpu_seconds(lookup) - cpu
    for client in clients:
        client.transport.close()
    return {
        "queries_a_second": round(len(delays) / passed),
        "cpu_microseconds_a_query": round(1e6 * cpu / len(delays), 1),
        "share_of_a_core": round(cpu / passed, 2),
        "changes_a_second": round(changes / passed),
        "refused": refused,
        "query_ms": milliseconds(delays),
    }


async def _pushes(lookup: RunningLookup, out: Writer) -> Result:
    """From the start of a transaction with one change to its client's answer, while many others wait."""
    replies: asyncio.Queue[tuple[_Client, bytes]] = asyncio.Queue()
    clients, delays = await _connect(lookup, _WAITING, lambda *reply: replies.put_nowait(reply)), []

    def wait(number: int) -> None:
        clients[number].send(_request(number, f"&after={time.time_ns() // 1000}"))

    for number in range(_WAITING):
        wait(number)
    await asyncio.to_thread(lookup.wait_for, "bupu_lookup_waiting_clients", _WAITING)
    for number in range(_PUSHES):
        await asyncio.sleep(0.01)
        record, began = _record(number), time.perf_counter()
        await out.commit(record)
        while True:
            client, reply = await replies.get()
            if msgspec.json.decode(reply.partition(b"\r\n\r\n")[2])["version"] == record.version:
                break
            wait(clients.index(client))  # its wait has run out
        delays.append(time.perf_counter() - began)
        wait(number)
    for client in clients:
        client.transport.close()
    return {"waiting": _WAITING, "write_to_answer_ms": milliseconds(delays), "peak_mb": peak_megabytes(lookup)}


async def _measure(kafka: KafkaSettings, folder: Path, vehicles: int, seconds: int) -> Result:
    async with writer(kafka) as out:
        for first in [*range(0, vehicles, 10_000)] * 2:  # twice, as in a topic that is not compacted yet
            await out.commit(*map(_record, range(first, min(first + 10_000, vehicles))))
        began = time.perf_counter()
        with running_lookup(kafka, folder, env={"BUPU_LOOKUP_SECRET": _SECRET}) as lookup:
            lookup.ready()
            result = {"seconds_until_ready": round(time.perf_counter() - began, 1)}
            result["vehicles"] = int(lookup.metric("bupu_lookup_vehicles"))
            result |= await _queries(lookup, out, vehicles, seconds)
            result["peak_mb"] = peak_megabytes(lookup)
            return result | {"long_polls": await _pushes(lookup, out)}


def one_lookup(vehicles: int, seconds: int) -> Result:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with tempfile.TemporaryDirectory() as folder, ApacheKafka(Path(folder)) as broker:
        return asyncio.run(_measure(KafkaSettings(broker.bootstrap, deadline=60), Path(folder), vehicles, seconds))
