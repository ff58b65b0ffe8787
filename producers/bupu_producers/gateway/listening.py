"""Take a source's POSTs, on any path. Each is answered once its events are in Kafka."""

import asyncio
import hmac
from collections.abc import Awaitable, Callable
from contextlib import suppress

import msgspec
import structlog
from aiohttp import BasicAuth, web

from bupu_producers.gateway.decoding import Message, UnusableError
from bupu_producers.gateway.intake import Intake
from bupu_producers.gateway.naming import machine_of
from bupu_producers.gateway.reader import Reading
from bupu_schemas.errors import InputError
from bupu_schemas.limits import MAX_RECORD_BYTES
from bupu_transport.environment import secret
from bupu_transport.http_server import listening, url_of
from bupu_transport.loopback import is_loopback
from bupu_transport.settings import host_and_port

SECRET = "BUPU_GATEWAY_SECRET"
_LEAST_SECRET, _MOST_OPEN = 16, 200
_READ_SECONDS, _WRITE_SECONDS = 10, 20
_STATUS = {"unauthorized": 401, "too-large": 413, "refused": 503, "failed": 408, "not-post": 405}
_ADVICE = {
    "unauthorized": {"WWW-Authenticate": 'Basic realm="bupu"'},
    "refused": {"Retry-After": "1"},
    "not-post": {"Allow": "POST"},
}


class Listener:
    def __init__(self, address: str) -> None:
        self._host, self._port = host_and_port(address, "--listen", least_port=0)
        self._secret, self._open = secret(SECRET), 0
        self._batch: list[Message] = []
        self._results: asyncio.Task[list[Reading | UnusableError]]
        self.identity = f"{machine_of()}{self._host}:{self._port}"
        """What tells this source from another."""
        how = f"set {SECRET} or {SECRET}_FILE, for example to the output of `openssl rand -hex 32`"
        if self._secret is None and not is_loopback(self._host):
            raise InputError(
                f"anyone could move vehicles, so the gateway listens on {self._host} only with a secret; {how}"
            )
        if self._secret is not None and len(self._secret) < _LEAST_SECRET:
            raise InputError(f"the secret needs at least {_LEAST_SECRET} characters; {how}")

    async def run(self, intake: Intake, written: Callable[[], Awaitable[None]]) -> None:
        """Until cancelled."""
        self._intake, self._written = intake, written
        self._reply = msgspec.json.encode(intake.reader.mapping.reply)
        self._mistake: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        has_secret = self._secret is not None  # then a proxy may pass on its own name as the host
        async with listening(
            self._handle, self._host, self._port, "the gateway", any_host=lambda _: has_secret
        ) as port:
            structlog.get_logger().info("running", url=url_of(self._host, port), needs_secret=has_secret)
            await self._mistake

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        if request.method != "POST":
            return self._refuse("not-post", "only a POST is read; Traccar sends one with forward.type=json")
        if not self._has_secret(request):
            return self._refuse("unauthorized", "give the secret as a bearer token, a password or ?secret=")
        if self._open >= _MOST_OPEN:
            return self._refuse("refused", f"{_MOST_OPEN} POSTs are waiting for Kafka")
        self._open += 1
        try:
            return await self._take(request)
        finally:
            self._open -= 1

    async def _take(self, request: web.BaseRequest) -> web.Response:
        body = bytearray()
        try:
            async with asyncio.timeout(_READ_SECONDS):
                while len(body) <= MAX_RECORD_BYTES and (chunk := await request.content.readany()):
                    body += chunk
        except (TimeoutError, ConnectionError, web.RequestPayloadError):
            return self._refuse("failed", "a POST's body is cut off or damaged")
        if len(body) > MAX_RECORD_BYTES:
            return self._refuse("too-large", f"a POST may have {MAX_RECORD_BYTES:,} bytes at most")
        try:
            result = await self._take_with_others(Message(bytes(body), headers=request.headers))
        except InputError as error:
            if not self._mistake.done():
                self._mistake.set_exception(error)
            return _error(400, str(error))
        if isinstance(result, UnusableError):
            return _error(_STATUS.get(result.outcome, 400), str(result))
        try:
            async with asyncio.timeout(_WRITE_SECONDS):
                await self._written()
        except TimeoutError:
            return self._refuse("refused", f"Kafka has not taken the events in {_WRITE_SECONDS} s")
        if not result.wants_reply:
            return web.Response(status=204)
        return web.Response(body=self._reply, content_type="application/json")

    async def _take_with_others(self, message: Message) -> Reading | UnusableError:
        """The POSTs that have arrived in one turn of the event loop are one batch."""
        if not (number := len(self._batch)):
            self._results = asyncio.create_task(self._take_batch())
        self._batch.append(message)
        return (await asyncio.shield(self._results))[number]

    async def _take_batch(self) -> list[Reading | UnusableError]:
        batch, self._batch = self._batch, []
        return self._intake.take_messages(batch)

    def _has_secret(self, request: web.BaseRequest) -> bool:
        """A core's callback can carry it only in its address, and a phone's app only as a password."""
        if self._secret is None:
            return not request.headers.get("Origin")  # a web page can make a browser send a POST to loopback
        authorization = request.headers.get("Authorization", "")
        given = [authorization.partition(" ")[2].strip(), request.query.get("secret", "")]
        with suppress(ValueError):
            given.append(BasicAuth.decode(authorization, "utf-8").password)
        wanted = self._secret.encode(errors="replace")
        return any(hmac.compare_digest(text.encode(errors="replace"), wanted) for text in given)

    def _refuse(self, outcome: str, cause: str) -> web.Response:
        self._intake.counts.message(outcome, lambda: cause)
        return _error(_STATUS[outcome], cause, _ADVICE.get(outcome))


def _error(status: int, cause: str, headers: dict[str, str] | None = None) -> web.Response:
    return web.json_response({"error": cause}, status=status, headers=headers)
