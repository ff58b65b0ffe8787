"""A list of objects that a watch keeps up to date, and that knows how old it is.

A watch can go silent with its connection open. So the server is asked to end each after a few seconds, and one that
says nothing for longer is broken.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator
from time import monotonic

import msgspec
import structlog
from msgspec import Raw, Struct

from bupu_agents.kubernetes.api import Api, RefusedError, UnavailableError
from bupu_transport.tasks import until_first_ends

_WATCH_SECONDS, _SILENT_SECONDS = 5, 8
_POLL_SECONDS = 4
"""Between lists, while the server refuses to be watched."""
_LIST_EVERY = 300
"""Seconds. The server's own cache can stall too."""
_LEAST_SECONDS = 1
"""Between two lists, and between two watches."""
_PAGE = "500"
_log = structlog.get_logger()


class _Metadata(Struct, rename={"version": "resourceVersion", "next_page": "continue"}):
    version: str = ""
    next_page: str = ""


class _Object(Struct):
    metadata: _Metadata
    items: list[Raw] | None = None


class _Event(Struct):
    type: str
    object: Raw


class View(ABC):
    def __init__(self, api: Api, kind: str, path: str, selector: str = "") -> None:
        self._api, self._kind, self._path, self._selector = api, kind, path, selector
        self._version, self._listed_at = "", 0.0
        self._stale = asyncio.Event()
        self._stale.set()
        self.heard_at = 0.0
        """When the server last spoke. Only a deadline before this monotonic time is known to have been missed."""
        self.is_reachable = False
        self.refusal: str | None = None
        """Why it may not list or watch."""

    @property
    def is_current(self) -> bool:
        return not self._stale.is_set() and monotonic() < self.heard_at + _SILENT_SECONDS

    @abstractmethod
    async def _replace(self, objects: AsyncIterator[Raw]) -> None:
        """These are all. Nothing may change if the iterator raises."""

    @abstractmethod
    def _change(self, changed: Raw, *, is_deleted: bool) -> None: ...

    async def list_all(self) -> None:
        self._listed_at = monotonic()
        try:
            await self._replace(self._pages())
        except msgspec.DecodeError as error:
            raise RefusedError(200, f"the answer is no list of {self._kind}: {error}") from None
        self.heard_at, self.is_reachable = monotonic(), True
        self._stale.clear()

    async def list_patiently(self, *, only_if_busy: bool = False) -> None:
        """Tries until the server can answer. `only_if_busy` raises for all but a 429."""
        while True:
            try:
                return await self.list_all()
            except UnavailableError as error:
                if only_if_busy and error.code != 429:
                    raise
            await asyncio.sleep(max(_LEAST_SECONDS, self._pause_left("list")))

    async def watch(self) -> None:
        """Until cancelled."""
        while True:
            if not self._stale.is_set():
                await until_first_ends(self._follow(), self._stale.wait())
                self._stale.set()
            await asyncio.sleep(max(self._listed_at + _LEAST_SECONDS - monotonic(), self._pause_left("list")))
            try:
                await self.list_all()
            except UnavailableError:
                self.is_reachable = False
            except RefusedError as error:
                self.is_reachable = False
                await self._refused("list", error)

    async def _pages(self) -> AsyncIterator[Raw]:
        params = {"labelSelector": self._selector, "limit": _PAGE, "continue": ""}
        while True:
            answer = await self._api.request("list", self._kind, self._path, **params)
            page = msgspec.json.decode(answer, type=_Object)
            for item in page.items or ():
                yield item
            self._version, params["continue"] = page.metadata.version, page.metadata.next_page
            if not params["continue"]:
                return

    async def _follow(self) -> None:
        """Returns when it is time to list again."""
        try:
            while (began := monotonic()) < self._listed_at + _LIST_EVERY:
                if pause := self._pause_left("watch"):
                    await asyncio.sleep(min(pause, _POLL_SECONDS))
                    return
                if not await self._watch_once():
                    return
                await asyncio.sleep(began + _LEAST_SECONDS - monotonic())
        except RefusedError as error:
            await self._refused("watch", error)
        except UnavailableError as error:
            if error.code is None:
                self.is_reachable = False
            else:
                await asyncio.sleep(min(self._pause_left("watch"), _POLL_SECONDS))
        except msgspec.DecodeError as error:
            _log.warning(f"cannot read the watch of {self._kind}", cause=str(error))

    async def _watch_once(self) -> bool:
        """Whether the next one can go on from where this one ended."""
        params = {"labelSelector": self._selector, "resourceVersion": self._version, "allowWatchBookmarks": "true"}
        is_whole = True
        async for line in self._api.watch(
            self._kind, self._path, _SILENT_SECONDS, timeoutSeconds=str(_WATCH_SECONDS), **params
        ):
            event = msgspec.json.decode(line, type=_Event)
            if event.type == "ERROR":  # the server ends the watch after it
                _log.info(f"listing the {self._kind} again", cause=msgspec.json.decode(event.object).get("message"))
                is_whole = False
                continue
            self._version = msgspec.json.decode(event.object, type=_Object).metadata.version
            self.heard_at, self.refusal = monotonic(), None
            if event.type != "BOOKMARK":
                self._change(event.object, is_deleted=event.type == "DELETED")
        if is_whole:
            self.heard_at, self.refusal = monotonic(), None
        return is_whole

    async def _refused(self, verb: str, error: RefusedError) -> None:
        if self.refusal != (refusal := f"may not {verb} {self._kind}"):
            _log.warning(refusal, cause=str(error))
        self.refusal = refusal
        await asyncio.sleep(_POLL_SECONDS)

    def _pause_left(self, verb: str) -> float:
        return self._api.pause_left(verb, self._kind)
