"""What the controller, the lookup and the gateway share: a limit on connections, and a check of `Host`."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager

import pytest
from aiohttp import web
from prometheus_client import CollectorRegistry

from bupu_transport import http_limits
from bupu_transport.http_server import listening


async def hello(_):
    return web.Response(text="hello")


@asynccontextmanager
async def server(**options):
    """Yields a way to connect, and one to read its metrics."""
    registry = CollectorRegistry()
    for metric in http_limits.METRICS:
        registry.register(metric)
    async with listening(hello, "127.0.0.1", 0, "a test", **options) as port, AsyncExitStack() as stack:

        async def connect():
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            stack.callback(writer.close)
            return reader, writer

        yield connect, lambda name: registry.get_sample_value(f"bupu_http_{name}", {"port": str(port)})


async def head_of_reply(connection, path="/", host="localhost"):
    reader, writer = connection
    writer.write(f"HEAD {path} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
    return (await reader.readuntil(b"\r\n\r\n")).decode()


@pytest.mark.parametrize(
    ("status", "hosts"),
    [
        (200, ["localhost", "LOCALHOST:80", "localhost.:1", "127.0.0.1:8642", "127.8.9.1", "[::1]:8642"]),
        (403, ["example.org", "localhost.example.org", "127.0.0.1.example.org:80", "192.0.2.1", "[::1", ""]),
    ],
)
def test_on_loopback_only_its_own_names_are_answered(status, hosts):
    async def check():
        async with server() as (connect, _), server(any_host=lambda _: True) as (connect_to_lenient, _):
            for host in hosts:
                assert f" {status} " in await head_of_reply(await connect(), host=host), host
                assert " 200 " in await head_of_reply(await connect_to_lenient(), host=host), host

    asyncio.run(check())


def test_connections_over_the_limit_are_refused_and_counted_but_probes_get_through():
    async def check():
        async with server(most_connections=20) as (connect, metric):
            admitted = [await connect() for _ in range(17)]
            assert "Connection: close" not in await head_of_reply(admitted[0])
            admitted += [await connect() for _ in range(3)]
            refused = await head_of_reply(await connect())
            assert " 503 " in refused and "Retry-After: 1" in refused and "Connection: close" in refused
            assert " 200 " in await head_of_reply(probe := await connect(), "/healthz")
            assert await probe[0].read() == b""
            assert (metric("connections"), metric("connections_limit")) == (20, 20)
            assert metric("refused_connections_total") == 1

            silent = [await connect() for _ in range(130)]
            assert await silent[29][0].read() == b""
            assert metric("refused_connections_total") == 1 + 30

            assert "Connection: close" in await head_of_reply(admitted[0])
            assert await admitted[0][0].read() == b""
            assert " 200 " in await head_of_reply(await connect())

    asyncio.run(check())
