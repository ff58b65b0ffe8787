"""The controller's HTTP side. Nothing here can change a placement."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import prometheus_client
import structlog
from aiohttp import web
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from bupu_controller.service.controller import Controller
from bupu_controller.service.web.access import FORWARDED_TO, Access
from bupu_controller.service.web.api import Api
from bupu_transport.http_server import listening

_PAGE = Path(__file__).with_name("page")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class _Handler:
    def __init__(self, controller: Controller, access: Access) -> None:
        self._controller, self._access, self._api = controller, access, Api(controller, access)
        self._files = {"/": _PAGE / "index.html"} | {f"/page/{path.name}": path for path in _PAGE.iterdir()}

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        response = await self._respond(request)
        response.headers.update(_HEADERS)
        return response

    async def _respond(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.method not in ("GET", "HEAD"):
            return web.Response(text="only GET is allowed\n", status=405, headers={"Allow": "GET, HEAD"})
        if (response := self._about_itself(request.path)) is not None:
            return response
        if request.headers.get(FORWARDED_TO) not in (None, self._controller.address):
            return web.Response(text="this was meant for another instance\n", status=421)
        if (response := self._access.refuse(request)) is not None:
            return response
        if request.path in self._files:
            return web.FileResponse(self._files[request.path])
        if request.path in self._api.questions:
            # A question keeps its turn until its work is done, even if its client hangs up.
            return await asyncio.shield(self._api.answer(request))
        return web.Response(text="no such path\n", status=404)

    def _about_itself(self, path: str) -> web.Response | None:
        """These name no vehicle, so they need no secret."""
        match path:
            case "/metrics":
                body = prometheus_client.generate_latest(self._controller.metrics.registry)
                return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})
            case "/healthz":
                return web.Response(text="ok\n")
            case "/readyz":
                cause = self._controller.not_ready()
                return web.Response(text=f"{cause or 'ready'}\n", status=503 if cause else 200)
            case "/activez":  # for a load balancer. It ignores the broker, since the page should show an outage
                if self._controller.supervisors:
                    return web.Response(text="active\n")
                return web.Response(text="it runs no region\n", status=503)
        return None


@asynccontextmanager
async def serving(controller: Controller, host: str, port: int) -> AsyncIterator[int]:
    """Yields the port, which the system picks if `port` is 0."""
    prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
    access = Access(host)
    if access.closed_because:
        structlog.get_logger().warning(access.closed_because)
    async with listening(_Handler(controller, access).handle, host, port, "HTTP") as port:
        yield port
