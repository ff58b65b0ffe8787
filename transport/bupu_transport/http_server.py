"""A small HTTP server with one handler, for the controller, the lookup and the gateway."""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import structlog
from aiohttp import web

from bupu_schemas.errors import InputError

_IDLE_SECONDS, _BACKLOG = 75, 4096
Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


@asynccontextmanager
async def listening(handle: Handler, host: str, port: int, what: str) -> AsyncIterator[int]:
    """Yields the port, which the system picks if `port` is 0."""

    async def logged(request: web.BaseRequest) -> web.StreamResponse:
        try:
            return await handle(request)
        except Exception:
            structlog.get_logger().exception("a request failed")
            raise

    server = web.Server(
        logged,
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
            raise InputError(f"cannot serve {what} on {host}:{port}: {error.strerror}; choose another address") from None
        yield runner.addresses[0][1]
    finally:
        await runner.cleanup()


def url_of(host: str, port: int) -> str:
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
