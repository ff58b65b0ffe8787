"""The controller's HTTP side. Nothing here can change a placement."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import prometheus_client
from aiohttp import web
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from bupu_controller.service.controller import Controller
from bupu_controller.service.web.api import Api
from bupu_schemas.errors import InputError

_PAGE = Path(__file__).with_name("page")


def make_app(controller: Controller) -> web.Application:
    async def metrics(_: web.Request) -> web.Response:
        body = prometheus_client.generate_latest(controller.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def page(_: web.Request) -> web.FileResponse:
        return web.FileResponse(_PAGE / "index.html")

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        cause = controller.not_ready()
        return web.Response(text=f"{cause or 'ready'}\n", status=503 if cause else 200)

    async def activez(_: web.Request) -> web.Response:
        """For a load balancer. It ignores the broker, since the page should show an outage."""
        is_active = bool(controller.supervisors)
        return web.Response(text="active\n" if is_active else "it runs no region\n", status=200 if is_active else 503)

    prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
    app = web.Application()
    app.add_routes([web.get("/metrics", metrics), web.get("/healthz", healthz), web.get("/readyz", readyz)])
    app.add_routes([web.get("/activez", activez)])
    app.add_routes([web.get("/", page), web.static("/page", _PAGE), *Api(controller).routes()])
    app.on_response_prepare.append(_protect)
    return app


async def _protect(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(
        {
            "Content-Security-Policy": "default-src 'self'",
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-cache",
        }
    )


@asynccontextmanager
async def serving(controller: Controller, host: str, port: int) -> AsyncIterator[int]:
    """Yields the port, which the system picks if `port` is 0."""
    runner = web.AppRunner(make_app(controller), access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise InputError(
                f"cannot serve HTTP on {host}:{port}: {error.strerror}; choose another with --http"
            ) from None
        yield runner.addresses[0][1]
    finally:
        await runner.cleanup()
