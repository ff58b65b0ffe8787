"""An agent that is handed its commands, and a proxy in front of the API server that a test can make misbehave."""

import asyncio
import json
import secrets
import ssl
from argparse import Namespace
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import aiohttp
from aiohttp import web

from bupu_cli.kubernetes_agent import on_kubernetes
from bupu_schemas.events import Failed, Heartbeat
from tests.agents.handed import Handed, until
from tests.support.kubernetes import MANIFESTS


def new_region(plane, *datacenters, units=40):
    """A node for each name, called `<region>-<its position>`."""
    plane.add_nodes(region := f"r{secrets.token_hex(4)}", [(name, units) for name in datacenters or "a"])
    return region


def live(plane, region):
    return [pod for pod in plane.pods(region) if "deletionTimestamp" not in pod["metadata"]]


def names(plane, region):
    return [pod["metadata"]["name"] for pod in live(plane, region)]


def template(folder, image="vm", annotations=None, container=None, **spec):
    containers = [{"name": "vm", "image": image} | (container or {})]
    metadata = {"name": "default", "annotations": annotations or {}}
    (path := folder / "pod.yaml").write_text(
        json.dumps({"kind": "Pod", "metadata": metadata, "spec": {"containers": containers} | spec})
    )
    return path


class Watched(Handed):
    @property
    def heartbeat(self):
        return next((event for event in reversed(self.events) if isinstance(event, Heartbeat)), Heartbeat())

    @property
    def causes(self):
        return [event.cause for event in self.events if isinstance(event, Failed) and not event.restarting]

    async def warned(self, words):
        await until(lambda: words in (self.heartbeat.warning or ""))


@asynccontextmanager
async def agent_of(plane, region, templates=MANIFESTS / "pod-templates.yaml", kubeconfig=None, datacenters=("a",)):
    handed = Watched(datacenters, region)
    args = Namespace(namespace="bupu", region=region, datacenter=datacenters, node_label=region, unit_millicores=100)
    args.pod_templates, args.pod_namespace = templates, "bupu-chains"
    args.kubeconfig = kubeconfig or plane.agent_kubeconfig
    async with AsyncExitStack() as stack, handed.running(await on_kubernetes(args, handed.options, stack)):
        yield handed


class Proxy:
    def __init__(self):
        self.requests = []
        """Each is like `watch pods`, `GET pods`, `PUT leases` or `PATCH resize`."""
        self.answers = {}
        """By such a request: the status and the headers that it gets, in place of the server's."""
        self.silent = set()
        """These hear nothing more, and their connections stay open."""

    async def _forward(self, request):
        kind = next(kind for kind in ("resize", "pods", "nodes", "leases") if f"/{kind}" in request.path)
        self.requests.append(what := f"{'watch' if 'watch' in request.query else request.method} {kind}")
        if what in self.answers:
            status, headers = self.answers[what]
            return web.json_response({"kind": "Status", "message": "not now"}, status=status, headers=headers)
        await self._stall(what)
        headers = {name: request.headers[name] for name in ("Authorization", "Content-Type") if name in request.headers}
        body = await request.read()
        async with self._session.request(request.method, request.rel_url, data=body, headers=headers) as answer:
            response = web.StreamResponse(status=answer.status)
            with suppress(ConnectionError):
                await response.prepare(request)
                async for chunk in answer.content.iter_any():
                    await self._stall(what)
                    await response.write(chunk)
            await self._stall(what)
            return response

    async def _stall(self, what):
        if what in self.silent:
            await asyncio.Future()

    @asynccontextmanager
    async def before(self, plane):
        connector = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=plane.certificate))
        server = web.ServerRunner(web.Server(self._forward, handler_cancellation=True), shutdown_timeout=0.1)
        await server.setup()
        async with aiohttp.ClientSession(plane.url, connector=connector) as self._session:
            await web.TCPSite(server, "127.0.0.1", 0).start()
            port = server.addresses[0][1]
            self.kubeconfig = plane.kubeconfig(f"via-{port}", plane.token_of("bupu-agent"), f"http://127.0.0.1:{port}")
            try:
                yield self
            finally:
                await server.cleanup()
