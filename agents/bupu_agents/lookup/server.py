"""The lookup's HTTP side. A handful of fixed paths need no router, which would slow each query."""

import ipaddress
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import msgspec
import prometheus_client
from aiohttp import web
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from bupu_agents.lookup import metrics, questions
from bupu_agents.lookup.lookup import Lookup
from bupu_agents.lookup.refusals import STATUS, RefusedError
from bupu_agents.lookup.tokens import check_exposure
from bupu_schemas.endpoints import EndpointRecord
from bupu_transport.http_server import listening

OTHER_CONNECTIONS = 2000
"""Beside those of the waiting clients."""
_ENDPOINT, _ENVOY = "/v1/endpoint", "/v1/envoy"
_FIELDS = "endpoint", "datacenter", "chain", "meets_target", "previous", "version"
_JSON = {"Content-Type": "application/json", "Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_ADVICE = {
    "no-token": {"WWW-Authenticate": "Bearer"},
    "too-many-waiting": {"Retry-After": "1"},
    "catching-up": {"Retry-After": "1"},
}
_UNAVAILABLE_FOR_ENVOY = 424
"""Envoy takes a 5xx for the lookup's own failure, and drops the cause. Its configuration turns this back into 503."""
_OLD_SECONDS = 3
_NOT_AT_THE_END = "it has not read to the topic's end; a controller may have died inside a transaction"


class _Handler:
    def __init__(self, lookup: Lookup) -> None:
        self._lookup = lookup
        self._outcomes = dict.fromkeys(("ok", *STATUS), 0)
        self._registry = metrics.Metrics(lookup, self._outcomes).registry

    async def handle(self, request: web.BaseRequest) -> web.Response:
        path = request.rel_url.raw_path
        if _is_for_envoy(path):  # Envoy keeps its client's method
            return await self._query(request, for_envoy=True)
        if request.method not in ("GET", "HEAD"):
            return web.Response(text="only GET is allowed\n", status=405, headers={"Allow": "GET, HEAD"})
        return await self._query(request, for_envoy=False) if path == _ENDPOINT else self._about_itself(path)

    def takes_any_host(self, request: web.BaseRequest) -> bool:
        """Envoy passes on its client's `Host`. A web page has no token, and a browser lets it set no `Via`."""
        return _is_for_envoy(request.rel_url.raw_path) and (self._lookup.tokens is not None or "Via" in request.headers)

    async def _query(self, request: web.BaseRequest, *, for_envoy: bool) -> web.Response:
        body: dict[str, object]
        region = None
        try:
            question = (questions.from_headers if for_envoy else questions.from_query)(request)
            region = question.region
            record = await self._lookup.answer(question)
            if for_envoy:
                _check_is_address(record)
        except RefusedError as refusal:
            outcome, status, headers = refusal.code, STATUS[refusal.code], _JSON | _ADVICE.get(refusal.code, {})
            if for_envoy and status == 503:
                status = _UNAVAILABLE_FOR_ENVOY
            body = {"error": str(refusal), "code": refusal.code}
            if refusal.version is not None:
                body["version"] = refusal.version
        else:
            outcome, status, headers = "ok", 200, _JSON | _routing_headers(record)
            body = {field: getattr(record, field) for field in _FIELDS}
            if record.service is not None:
                body["service"] = record.service
        self._outcomes[outcome] += 1
        if not self._lookup.not_ready():
            headers["Age"] = str(int(self._lookup.age(region)))
        return web.Response(body=msgspec.json.encode(body) + b"\n", status=status, headers=headers)

    def _about_itself(self, path: str) -> web.Response:
        if path == "/metrics":
            body = prometheus_client.generate_latest(self._registry)
            return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})
        if path == "/healthz":
            return web.Response(text="ok\n")
        if path != "/readyz":
            return web.Response(text=f"no such path; ask {_ENDPOINT}?region=R&vehicle=V\n", status=404)
        if cause := self._lookup.not_ready():
            return web.Response(text=f"{cause}\n", status=503)
        follower, silent = self._lookup.follower, self._lookup.silent_region()
        if follower.age >= _OLD_SECONDS:
            cause = follower.problem or _NOT_AT_THE_END
        elif silent:
            cause = f"no controller with --endpoints runs region {silent!r}"
        else:
            return web.Response(text="ready\n")
        return web.Response(text=f"ready, with answers that are {self._lookup.age(silent):.0f} s old: {cause}\n")


def _is_for_envoy(path: str) -> bool:
    """Envoy may add its client's path."""
    return path == _ENVOY or path.startswith(f"{_ENVOY}/")


def _routing_headers(record: EndpointRecord) -> dict[str, str]:
    """All are in every answer, so that in Envoy they replace any that a client has sent."""
    return {
        "x-envoy-original-dst-host": str(record.endpoint),
        "x-bupu-previous": record.previous or "",
        "x-bupu-version": str(record.version),
    }


def _check_is_address(record: EndpointRecord) -> None:
    try:
        ipaddress.ip_address(str(record.endpoint).rpartition(":")[0].strip("[]"))
    except ValueError:
        cause = f"Envoy needs an IP address, and the copy's agent has reported {record.endpoint}"
        raise RefusedError("host-name", cause, record.version) from None


@asynccontextmanager
async def serving(lookup: Lookup, host: str, port: int) -> AsyncIterator[int]:
    """Yields the port, which the system picks if `port` is 0. Beyond loopback the lookup must have tokens."""
    check_exposure(host, lookup.tokens)
    handler, most = _Handler(lookup), lookup.most_waiting + OTHER_CONNECTIONS
    async with listening(
        handler.handle, host, port, "the lookup", most_connections=most, any_host=handler.takes_any_host
    ) as port:
        try:
            yield port
        finally:
            lookup.end_waits()
