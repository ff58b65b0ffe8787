"""A small HTTP server with one handler, for the controller, the lookup and the gateway."""

import logging
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import lru_cache, partial
from urllib.parse import urlsplit

import structlog
from aiohttp import web

from bupu_schemas.errors import InputError
from bupu_transport.http_limits import MOST_CONNECTIONS, Handler, LimitedServer, refusal, room_for
from bupu_transport.loopback import is_loopback

_IDLE_SECONDS, _BACKLOG = 75, 4096
_EVERY_ADDRESS = {"": socket.AF_INET, "0.0.0.0": socket.AF_INET, "::": socket.AF_INET6}
_Condition = Callable[[web.BaseRequest], bool]
_FOREIGN_HOST = "this server listens on loopback, so the header Host must be localhost or a loopback address"


@asynccontextmanager
async def listening(
    handle: Handler,
    host: str,
    port: int,
    what: str,
    *,
    most_connections: int = MOST_CONNECTIONS,
    any_host: _Condition = lambda _: False,
) -> AsyncIterator[int]:
    """Yields the port, which the system picks if `port` is 0.

    On loopback, a request for a foreign `Host` is refused, unless `any_host` holds for it. A web page whose own name
    resolves to 127.0.0.1 could otherwise read the answers through its visitor's browser (DNS rebinding).
    """
    server = LimitedServer(
        partial(_respond, handle, any_host if is_loopback(host) else lambda _: True),
        room_for(most_connections),
        handler_cancellation=True,  # a client that hangs up gives up its place among the waiting
        keepalive_timeout=_IDLE_SECONDS,
        access_log=None,
        logger=logging.Logger("unheard", logging.CRITICAL + 1),  # it would quote a malformed request, secret and all
    )
    runner = web.ServerRunner(server, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port, backlog=_BACKLOG).start()
        except OSError as error:
            cause = f"cannot serve {what} on {host}:{port}: {error.strerror}; choose another address"
            raise InputError(cause) from None
        server.report_as(port := runner.addresses[0][1])
        yield port
    finally:
        await runner.cleanup()


def url_of(host: str, port: int) -> str:
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


def own_address(host: str, port: int, bootstrap: str) -> str | None:
    """Where others reach a server. One that listens on every address names that from which it reaches Kafka."""
    if host not in _EVERY_ADDRESS:
        return urlsplit(url_of(host, port)).netloc
    for broker in bootstrap.split(","):
        with suppress(OSError, ValueError), socket.socket(_EVERY_ADDRESS[host], socket.SOCK_DGRAM) as route:
            route.connect((urlsplit(f"//{broker.strip()}").hostname, port))  # which sends nothing
            return urlsplit(url_of(route.getsockname()[0], port)).netloc
    return None


async def _respond(handle: Handler, any_host: _Condition, request: web.BaseRequest) -> web.StreamResponse:
    # A probe that speaks HTTP/1.0 may send no Host, but a browser always does.
    if not any_host(request) and not _names_loopback(request.headers.get("Host", "localhost")):
        return refusal(403, "foreign-host", _FOREIGN_HOST)
    try:
        return await handle(request)
    except Exception:
        structlog.get_logger().exception("a request failed")
        raise


@lru_cache(maxsize=16)
def _names_loopback(host_header: str) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host_header}").hostname or "")
    except ValueError:
        return False
