"""Our pods on the API server: list and watch them, and create, resize and delete them."""

import asyncio
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import httpx2
import structlog
import yaml
from lightkube import ApiError, AsyncClient, ConfigError, KubeConfig
from lightkube.resources.core_v1 import Pod

from bupu_agents.kubernetes import labels
from bupu_agents.kubernetes.pods import PodState, state_of
from bupu_agents.work.chain import ChainName
from bupu_schemas.errors import BupuError, InputError
from bupu_schemas.outputs import Placement
from bupu_transport.backoff import Backoff

_LIST_EVERY = 300
"""Seconds. A watch can stall unnoticed."""
_PAGE = 500
_LATE_SECONDS = 5
_REQUEST_SECONDS = 15
_log = structlog.get_logger()


class RefusedError(BupuError):
    """The API server has refused a request, and would refuse it again."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code


class UnavailableError(BupuError):
    """The API server does not answer, or not now."""


def connect(kubeconfig: Path | None, namespace: str | None) -> AsyncClient:
    """With no kubeconfig named: inside a cluster its service account, and else ~/.kube/config."""
    named = kubeconfig or os.environ.get("KUBECONFIG", "").split(os.pathsep)[0]
    try:
        config = KubeConfig.from_file(named) if named else KubeConfig.from_env()
        return AsyncClient(config, namespace, httpx2.Timeout(_REQUEST_SECONDS))
    except (ConfigError, yaml.YAMLError, OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"cannot use the kubeconfig {named}: {error}; name one with --kubeconfig") from None


class Pods:
    def __init__(self, client: AsyncClient, namespace: str, is_ours: Callable[[Placement], bool]) -> None:
        """`namespace` is bupu's own."""
        self._client, self._is_ours = client, is_ours
        self._selector: dict[str, Any] = labels.MANAGED_BY | {labels.NAMESPACE: labels.label_value(namespace)}
        self._by_chain: defaultdict[ChainName, dict[str, PodState]] = defaultdict(dict)
        self._terminating: dict[str, tuple[str, float]] = {}
        """By name: their datacenters, and when they should be gone."""
        self._deleted: set[str] = set()
        """Since the last list. The watch may tell of a deletion before our own request for the pod has returned."""
        self._version = ""
        self._stale = asyncio.Event()
        self.changed: Callable[[ChainName], None] = lambda _: None
        self.reachable: Callable[[bool], None] = lambda _: None

    @property
    def is_current(self) -> bool:
        return not self._stale.is_set()

    def all(self) -> list[PodState]:
        """Those that are being deleted too."""
        return [pod for pods in self._by_chain.values() for pod in pods.values()]

    def of(self, chain: ChainName) -> list[PodState]:
        """Those that are not being deleted."""
        return [pod for pod in self._by_chain.get(chain, {}).values() if pod.name not in self._terminating]

    def terminating(self, chain: ChainName, datacenter: str) -> dict[str, float]:
        """By name: the Unix times at which the chain's pods there that are being deleted should be gone."""
        found = ((name, self._terminating.get(name)) for name in self._by_chain.get(chain, ()))
        return {name: entry[1] for name, entry in found if entry and entry[0] == datacenter}

    def is_freeing_room(self, datacenter: str) -> bool:
        """A pod that outstays its grace, as under a finalizer, is not."""
        return any(name == datacenter and time.time() < by + _LATE_SECONDS for name, by in self._terminating.values())

    async def list_all(self) -> None:
        self._deleted.clear()
        before = {pod.name: pod for pods in self._by_chain.values() for pod in pods.values()}
        with self._errors():
            listing = self._client.list(Pod, chunk_size=_PAGE, labels=self._selector)
            found = [state async for pod in listing if (state := self._state_of(pod))]
        self._version = listing.resourceVersion
        self._stale.clear()
        self._terminating.clear()
        for name in before.keys() - {pod.name for pod in found}:
            self._remove(before[name])
        for pod in found:
            self._note(pod)

    async def watch(self) -> None:
        """Until cancelled. Call `list_all` first."""
        backoff = Backoff()
        while True:
            following, waiting = asyncio.create_task(self._follow()), asyncio.create_task(self._stale.wait())
            try:
                await asyncio.wait([following, waiting], timeout=_LIST_EVERY, return_when=asyncio.FIRST_COMPLETED)
                if following.done():
                    following.result()
            finally:
                following.cancel()
                waiting.cancel()
            self._stale.set()
            while not self.is_current:
                await backoff.wait()
                try:
                    await self.list_all()
                except (RefusedError, UnavailableError) as error:
                    _log.warning("cannot list the pods; trying again", cause=str(error))
                self.reachable(self.is_current)
            backoff.reset()

    async def create(self, pod: Pod, *, dry_run: bool = False) -> None:
        with self._errors():
            state = self._state_of(await self._client.create(pod, dry_run=dry_run))
        if state and not dry_run and state.name not in self._deleted:
            self._by_chain[ChainName.of(state.placement)].setdefault(state.name, state)

    async def resize(self, pod: PodState, containers: list[dict[str, Any]]) -> None:
        with self._errors():
            await self._client.patch(Pod.Resize, pod.name, {"spec": {"containers": containers}})

    async def delete(self, pod: PodState) -> None:
        try:
            with self._errors():
                await self._client.delete(Pod, pod.name)
        except RefusedError as error:
            if error.code != httpx2.codes.NOT_FOUND:
                raise
            self._remove(pod)
        if pod.name not in self._deleted:
            self._terminating.setdefault(pod.name, (pod.placement.datacenter, time.time()))

    async def _follow(self) -> None:
        with suppress(RefusedError, UnavailableError), self._errors():
            async for change, pod in self._client.watch(Pod, labels=self._selector, resource_version=self._version):
                if state := self._state_of(pod):
                    (self._remove if change == "DELETED" else self._note)(state)

    def _state_of(self, pod: Pod) -> PodState | None:
        return state if (state := state_of(pod)) and self._is_ours(state.placement) else None

    def _note(self, pod: PodState) -> None:
        self._by_chain[chain := ChainName.of(pod.placement)][pod.name] = pod
        if pod.gone_by is not None:
            self._terminating[pod.name] = pod.placement.datacenter, pod.gone_by
        self.changed(chain)

    def _remove(self, pod: PodState) -> None:
        self._by_chain[chain := ChainName.of(pod.placement)].pop(pod.name, None)
        if not self._by_chain[chain]:
            del self._by_chain[chain]
        self._terminating.pop(pod.name, None)
        self._deleted.add(pod.name)
        self.changed(chain)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        """After a request whose outcome is unknown, nothing is done until the pods have been listed again."""
        server = self._client.config.cluster.server
        try:
            yield
        except ApiError as error:
            code = error.status.code or 500
            if code < 500 and code not in (401, 408, 409, 410, 429):
                raise RefusedError(code, str(error)) from None
            if code != 409:
                self._stale.set()
            raise UnavailableError(f"the API server at {server} answers {code}: {error}") from None
        except (httpx2.HTTPError, OSError, ValueError, ConfigError) as error:
            self._stale.set()
            raise UnavailableError(
                f"cannot reach the API server at {server}: {error or type(error).__name__}"
            ) from None
