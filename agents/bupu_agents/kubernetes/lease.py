"""Of the replicas of an agent, only the one that holds their Lease writes.

No clocks are compared. The holder stops writing `_HOLD_SECONDS` after it sent its last renewal, and a spare takes over
once it has itself seen the Lease unchanged for longer.
"""

import asyncio
import hashlib
import json
import secrets
import socket
from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, datetime
from time import monotonic
from typing import Any

import httpx2
import structlog

from bupu_agents.kubernetes import labels
from bupu_agents.kubernetes.api import Api, RefusedError, UnavailableError
from bupu_schemas.errors import BupuError

_RENEW_SECONDS, _HOLD_SECONDS, _LEASE_SECONDS = 1, 7, 10
"""A takeover fits into the controller's `--agent-timeout` of 20 s."""
_REQUEST_SECONDS = 4
_log = structlog.get_logger()


class LeaseLostError(BupuError):
    """Another replica has taken over. What this one knows is out of date, so it must start again."""


class Lease:
    def __init__(self, api: Api, namespace: str, region: str | None, datacenters: Collection[str] | None) -> None:
        """`namespace` is bupu's own."""
        served = json.dumps([namespace, region, sorted(set(datacenters or ()))])
        self.name = f"bupu-agent-{hashlib.sha256(served.encode()).hexdigest()[:16]}"
        self._api, self._path = api, f"/apis/coordination.k8s.io/v1/namespaces/{api.namespace}/leases"
        self._identity = f"{socket.gethostname()}-{secrets.token_hex(4)}"
        self._lease: dict[str, Any] | None = None
        self._seen_since: float | None = None
        self._failure: str | None = None

    async def acquire(self) -> None:
        """Waits as a spare for as long as another holds it. Raises RefusedError if a right is missing."""
        announced = None
        while not await self._try():
            if (holder := self._holder) and holder != announced:
                _log.info("waiting as a spare", lease=self.name, holder=(announced := holder))
            await asyncio.sleep(_RENEW_SECONDS)
        await self._try()  # the first may only have created it, which does not show the right to renew

    async def keep(self) -> None:
        """Until cancelled. Raises LeaseLostError."""
        while True:
            await asyncio.sleep(_RENEW_SECONDS)
            if not await self._try(is_acting=True) and self._failure is None:
                self._api.allow_writes(0)
                _log.error("the Lease is lost", lease=self.name, holder=self._holder)
                raise LeaseLostError(
                    f"another replica has taken the Lease {self.name}; start this one again as a spare"
                )

    async def release(self) -> None:
        """So that a spare need not wait."""
        self._api.allow_writes(0)
        with suppress(RefusedError, UnavailableError, TimeoutError, json.JSONDecodeError):
            async with asyncio.timeout(_REQUEST_SECONDS / 2):
                if self._holder == self._identity:
                    await self._read()
                if self._holder == self._identity:
                    await self._store({"holderIdentity": ""})

    @property
    def _holder(self) -> str | None:
        return self._lease["spec"].get("holderIdentity") if self._lease else None

    async def _try(self, *, is_acting: bool = False) -> bool:
        """Whether this replica now holds it."""
        try:
            async with asyncio.timeout(_REQUEST_SECONDS):
                before = self._holder
                await self._read()
                self._failure = None
                if is_acting and self._lease and self._holder != self._identity:
                    return False  # even if that one has let go again
                if not self._is_free():
                    return False
                began = monotonic()
                await self._take()
        except (RefusedError, UnavailableError, TimeoutError, json.JSONDecodeError) as error:
            if isinstance(error, RefusedError) and not is_acting:
                raise
            self._note_failure(error)
            return False
        self._api.allow_writes(began + _HOLD_SECONDS)
        if before != self._identity:
            _log.info("holding the Lease", lease=self.name)
        return True

    def _note_failure(self, error: Exception) -> None:
        """A spare counts afresh after it, so that the holder gets the first chance when the API server is back."""
        self._seen_since, failure = None, str(error) or "the API server is silent"
        if failure != self._failure:
            _log.warning("cannot get or renew the Lease", lease=self.name, cause=failure)
        self._failure = failure

    async def _read(self) -> None:
        try:
            lease = {"spec": {}} | json.loads(await self._api.request_now("get", f"{self._path}/{self.name}"))
        except RefusedError as error:
            if error.code != httpx2.codes.NOT_FOUND:
                raise
            if self._holder and self._holder != self._identity and not self._is_free():
                self._seen_since = self._seen_since or monotonic()
                return  # it has been deleted, but its holder may still be writing
            lease = None
        if lease != self._lease or self._seen_since is None:
            self._seen_since = monotonic()
        self._lease = lease

    def _is_free(self) -> bool:
        if not self._lease or not self._holder or self._holder == self._identity:
            return True
        seconds: int = self._lease["spec"].get("leaseDurationSeconds", _LEASE_SECONDS)
        return self._seen_since is not None and monotonic() >= self._seen_since + seconds

    async def _take(self) -> None:
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        spec = {"holderIdentity": self._identity, "leaseDurationSeconds": _LEASE_SECONDS, "renewTime": now}
        await self._store(spec if self._holder == self._identity else spec | {"acquireTime": now})

    async def _store(self, spec: dict[str, Any]) -> None:
        """The API server answers 409 if another has written since we read."""
        if lease := self._lease:
            changed = lease | {"spec": lease["spec"] | spec}
            answer = await self._api.request_now("update", f"{self._path}/{self.name}", changed)
        else:
            made = {"metadata": {"name": self.name, "labels": labels.MANAGED_BY}, "spec": spec}
            answer = await self._api.request_now("create", self._path, made)
        self._lease = json.loads(answer)
