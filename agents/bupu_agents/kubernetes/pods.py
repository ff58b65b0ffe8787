"""Our pods on the API server: know them, and create, resize and delete them."""

import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from typing import Any

import httpx2
import msgspec
from lightkube.resources.core_v1 import Pod
from msgspec import Raw

from bupu_agents.kubernetes import labels
from bupu_agents.kubernetes.api import Api, RefusedError, UnavailableError
from bupu_agents.kubernetes.pod_state import PodState, state_of
from bupu_agents.kubernetes.view import View
from bupu_agents.wanted import ChainName, Scope

_LATE_SECONDS = 5


class Pods(View):
    def __init__(self, api: Api, namespace: str, scope: Scope) -> None:
        """`namespace` is bupu's own."""
        chosen = labels.MANAGED_BY | {labels.NAMESPACE: labels.label_value(namespace)}
        selector = ",".join(f"{key}={value}" for key, value in chosen.items())
        super().__init__(api, "pods", f"/api/v1/namespaces/{api.namespace}/pods", selector)
        self._scope = scope
        self._by_chain: defaultdict[ChainName, dict[str, PodState]] = defaultdict(dict)
        self._terminating: dict[str, tuple[str, float]] = {}
        """By name: their datacenters, and when they should be gone."""
        self._deleted: set[str] = set()
        """Since the last list. The watch may tell of a deletion before our own request for the pod has returned."""
        self.changed: Callable[[ChainName], None] = lambda _: None

    def all(self) -> list[PodState]:
        """Those that are being deleted too."""
        return [pod for pods in self._by_chain.values() for pod in pods.values()]

    def of(self, chain: ChainName) -> list[PodState]:
        """Those that are not being deleted."""
        return [pod for pod in self._by_chain.get(chain, {}).values() if pod.name not in self._terminating]

    def terminating(self, chain: ChainName, datacenter: str) -> list[PodState]:
        """The chain's pods there that are being deleted."""
        found = ((pod, self._terminating.get(pod.name)) for pod in self._by_chain.get(chain, {}).values())
        return [pod._replace(gone_by=entry[1]) for pod, entry in found if entry and entry[0] == datacenter]

    def is_freeing_room(self, datacenter: str) -> bool:
        """A pod that outstays its grace, as under a finalizer, is not."""
        return any(name == datacenter and time.time() < by + _LATE_SECONDS for name, by in self._terminating.values())

    async def try_out(self, pod: Pod) -> None:
        """The API server checks and admits it, and stores nothing."""
        await self._api.request_now("create", self._path, pod, dryRun="All")

    async def create(self, pod: Pod) -> None:
        state = self._state_of(await self._write("create", self._path, pod))
        if state and state.name not in self._deleted:
            self._by_chain[ChainName.of(state.placement)].setdefault(state.name, state)

    async def resize(self, pod: PodState, containers: list[dict[str, Any]]) -> None:
        patch = {"spec": {"containers": containers}}
        state = self._state_of(await self._write("patch", f"{self._path}/{pod.name}/resize", patch))
        known = self._by_chain.get(ChainName.of(pod.placement), {}).get(pod.name)
        if state and known and state.generation > known.generation:
            self._note(state)

    async def delete(self, pod: PodState) -> None:
        try:
            await self._write("delete", f"{self._path}/{pod.name}")
        except RefusedError as error:
            if error.code != httpx2.codes.NOT_FOUND:
                raise
            self._remove(pod)
        if pod.name not in self._deleted:
            self._terminating.setdefault(pod.name, (pod.placement.datacenter, time.time()))

    async def _write(self, verb: str, path: str, body: object = None) -> bytes:
        """After a request whose outcome is unknown, nothing is done until the pods have been listed again."""
        try:
            return await self._api.write(verb, "pods", path, body)
        except UnavailableError as error:
            if error.may_be_done:
                self._stale.set()
            raise

    async def _replace(self, objects: AsyncIterator[Raw]) -> None:
        self._deleted.clear()
        before = {pod.name: pod for pod in self.all()}
        found = [state async for pod in objects if (state := self._state_of(pod))]
        self._terminating.clear()
        for name in before.keys() - {pod.name for pod in found}:
            self._remove(before[name])
        for pod in found:
            self._note(pod)

    def _change(self, changed: Raw, *, is_deleted: bool) -> None:
        if state := self._state_of(changed):
            (self._remove if is_deleted else self._note)(state)

    def _state_of(self, text: Raw | bytes) -> PodState | None:
        state = state_of(msgspec.json.decode(text, type=Pod))
        return state if state and self._scope.holds(state.placement) else None

    def _note(self, pod: PodState) -> None:
        pods = self._by_chain[chain := ChainName.of(pod.placement)]
        if pod.generation >= pods.get(pod.name, pod).generation:  # the watch may lag behind our own resize
            pods[pod.name] = pod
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
