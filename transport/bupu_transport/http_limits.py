"""Limit an HTTP server's connections, each of which takes memory and a file descriptor."""

import asyncio
import json
import resource
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from aiohttp import web
from prometheus_client import Counter, Gauge

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]
MOST_CONNECTIONS = 1000
_MOST_SURPLUS = 100
_CROWDED = 0.9
_MONITORING_PATHS = "/healthz", "/readyz", "/activez", "/metrics"

_OPEN = Gauge("bupu_http_connections", "Open connections.", ["port"], registry=None)
_LIMIT = Gauge("bupu_http_connections_limit", "The most that may be open.", ["port"], registry=None)
_REFUSED = Counter("bupu_http_refused_connections_total", "Connections over that limit.", ["port"], registry=None)
METRICS = _OPEN, _LIMIT, _REFUSED
"""Of all servers in this process. Add them to its registry."""


def room_for(connections: int) -> int:
    """As many of these as `ulimit -n` allows. Some descriptors must stay free, or the rest could not be refused."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return connections if files == resource.RLIM_INFINITY else min(connections, files * 3 // 4)


def refusal(status: int, code: str, cause: str, headers: dict[str, str] | None = None) -> web.Response:
    """`code` is for programs, and `cause` for people."""
    body = json.dumps({"error": cause, "code": code}).encode() + b"\n"
    return web.Response(body=body, status=status, headers=headers, content_type="application/json")


class LimitedServer(web.Server):
    """A connection over the limit is **surplus**: its one request is refused, unless it is a probe or a scrape.

    So a full server is not taken for a dead one. Only the newest few surplus connections are kept for that.
    """

    def __init__(self, handle: Handler, most: int, **options: Any) -> None:
        super().__init__(self._handle_within_limit, **options)
        self._handle, self._most = handle, most
        self._admitted: set[object] = set()
        self._surplus: dict[object, asyncio.Transport] = {}
        """The oldest comes first."""
        self._port = 0

    def report_as(self, port: int) -> None:
        self._port = port
        _OPEN.labels(port).set_function(lambda: len(self._admitted))
        _LIMIT.labels(port).set(self._most)
        _REFUSED.labels(port)

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        if len(self._admitted) < self._most:
            self._admitted.add(handler)
            return
        self._surplus[handler] = transport
        if len(self._surplus) > _MOST_SURPLUS:
            self._surplus.pop(next(iter(self._surplus))).abort()
            _REFUSED.labels(self._port).inc()

    def connection_lost(self, handler: web.RequestHandler, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        self._admitted.discard(handler)
        self._surplus.pop(handler, None)

    async def _handle_within_limit(self, request: web.BaseRequest) -> web.StreamResponse:
        is_surplus = request.protocol not in self._admitted
        if is_surplus and request.path not in _MONITORING_PATHS:
            if request.protocol in self._surplus:  # else it was counted when it was dropped
                _REFUSED.labels(self._port).inc()
            cause = f"{self._most} connections are open, which is this server's limit"
            response: web.StreamResponse = refusal(503, "too-many-connections", cause, {"Retry-After": "1"})
        else:
            response = await self._handle(request)
        if is_surplus or len(self._admitted) > _CROWDED * self._most:  # idle clients must not keep the last places
            response.force_close()
        return response
