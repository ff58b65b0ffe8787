"""Requests to the API server. A kind of request that it cannot serve now is not sent again until a pause is over."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from math import inf
from time import monotonic
from typing import Any, NamedTuple

import httpx2
import msgspec
import structlog
from lightkube import ConfigError

from bupu_schemas.delays import doubling_delay
from bupu_schemas.errors import BupuError

_FIRST_PAUSE, _LONGEST_PAUSE, _LONGEST_RETRY_AFTER = 0.5, 8, 60
_TROUBLE_SHOWN_SECONDS = 15
_METHODS = {"get": "GET", "list": "GET", "create": "POST", "update": "PUT", "patch": "PATCH", "delete": "DELETE"}
_log = structlog.get_logger()


class RefusedError(BupuError):
    """The API server has refused a request, and would refuse it again."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code


class UnavailableError(BupuError):
    """The API server does not answer, or not now. `code` is None without an answer."""

    def __init__(self, message: str, code: int | None = None, *, may_be_done: bool = False) -> None:
        super().__init__(message)
        self.code, self.may_be_done, self.retry_after = code, may_be_done, 0


class _Pause(NamedTuple):
    until: float
    failures: int
    cause: str
    code: int | None


class Api:
    def __init__(self, client: httpx2.AsyncClient, namespace: str) -> None:
        self._client, self.namespace = client, namespace
        self._pauses: dict[str, _Pause] = {}
        self._write_until = inf
        self._writes: set[asyncio.Timeout] = set()

    @property
    def may_write(self) -> bool:
        return monotonic() < self._write_until

    @property
    def trouble(self) -> str | None:
        """What has lately failed, and has not worked since."""
        recent = (pause for pause in self._pauses.values() if monotonic() < pause.until + _TROUBLE_SHOWN_SECONDS)
        return next((pause.cause for pause in recent), None)

    def allow_writes(self, until: float) -> None:
        """At this monotonic time, `write` ends the requests that are under way, and sends no more."""
        self._write_until = until
        for deadline in self._writes:
            if not deadline.expired():
                deadline.reschedule(until)

    async def write(self, verb: str, kind: str, path: str, body: object = None, **params: str) -> bytes:
        if not self.may_write:
            raise UnavailableError("the Lease has not been renewed")
        try:
            async with asyncio.timeout_at(None if self._write_until == inf else self._write_until) as deadline:
                self._writes.add(deadline)
                try:
                    return await self.request(verb, kind, path, body, **params)
                finally:
                    self._writes.remove(deadline)
        except TimeoutError:
            raise UnavailableError("the Lease has not been renewed", may_be_done=True) from None

    async def request(self, verb: str, kind: str, path: str, body: object = None, **params: str) -> bytes:
        """`verb` and `kind` are as in a role, such as `create` and `pods`."""
        with self._pausing(f"{verb} {kind}"):
            return await self.request_now(verb, path, body, **params)

    async def request_now(self, verb: str, path: str, body: object = None, **params: str) -> bytes:
        """For a caller that keeps its own pace."""
        form = "application/strategic-merge-patch+json" if verb == "patch" else "application/json"
        content = None if body is None else msgspec.json.encode(body)
        with self._errors():
            answer = await self._client.request(
                _METHODS[verb], path, content=content, params=params, headers={"Content-Type": form}
            )
        _check(answer)
        return answer.content

    async def watch(self, kind: str, path: str, silence: float, **params: str) -> AsyncIterator[bytes]:
        """Its lines, until the server ends it. Raises UnavailableError after `silence` seconds without a byte."""
        with self._pausing(f"watch {kind}"), self._errors():
            async with self._client.stream("GET", path, params=params | {"watch": "true"}, timeout=silence) as answer:
                if not answer.is_success:
                    await answer.aread()
                    _check(answer)
                rest = b""
                async for chunk in answer.aiter_bytes():  # aiter_lines would also split at a U+2028 in an id
                    *lines, rest = (rest + chunk).split(b"\n")
                    for line in filter(None, lines):
                        yield line

    def pause_left(self, verb: str, kind: str) -> float:
        pause = self._pauses.get(f"{verb} {kind}")
        return max(0, pause.until - monotonic()) if pause else 0

    @contextmanager
    def _pausing(self, what: str) -> Iterator[None]:
        if (before := self._pauses.get(what)) and monotonic() < before.until:
            raise UnavailableError(before.cause, before.code)
        try:
            yield
        except UnavailableError as error:
            is_ordinary = error.code in (httpx2.codes.CONFLICT, httpx2.codes.GONE)
            if not is_ordinary and self._pauses.get(what) is before:  # requests that fail together count once
                failures = before.failures + 1 if before else 1
                wait = max(doubling_delay(failures, _FIRST_PAUSE, _LONGEST_PAUSE), error.retry_after)
                self._pauses[what] = _Pause(monotonic() + wait, failures, f"cannot {what}: {error}", error.code)
                _log.warning(f"cannot {what}; waiting", seconds=wait, cause=str(error))
            raise
        if before and self._pauses.get(what) is before:
            del self._pauses[what]
            _log.info(f"can {what} again")

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except ConfigError as error:
            raise UnavailableError(f"cannot log in: {error}") from None
        except (httpx2.HTTPError, OSError) as error:
            cause = "it is silent" if isinstance(error, httpx2.ReadTimeout) else str(error) or type(error).__name__
            server = self._client.base_url
            raise UnavailableError(f"cannot reach the API server at {server}: {cause}", may_be_done=True) from None


def _check(answer: httpx2.Response) -> None:
    if answer.is_success:
        return
    try:
        status: Any = answer.json()
        message = str(status["message"])
    except (ValueError, KeyError, TypeError):
        message = " ".join(answer.text.split())[:200]
    if (code := answer.status_code) < 500 and code not in (401, 408, 409, 410, 429):
        raise RefusedError(code, message)
    may_be_done = code == 408 or (code >= 500 and "failed calling webhook" not in message)
    error = UnavailableError(f"the API server answers {code}: {message}", code, may_be_done=may_be_done)
    if (retry_after := answer.headers.get("Retry-After", "")).isdecimal():
        error.retry_after = min(_LONGEST_RETRY_AFTER, int(retry_after))
    raise error
