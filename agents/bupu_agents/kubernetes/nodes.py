"""The cluster's nodes: which are dead, and which datacenters have no ready one."""

import asyncio
from collections.abc import AsyncIterator, Collection
from time import monotonic
from typing import NamedTuple

import msgspec
from lightkube.models.meta_v1 import ObjectMeta
from lightkube.resources.core_v1 import Node
from msgspec import Raw

from bupu_agents.kubernetes.api import Api
from bupu_agents.kubernetes.labels import label_value
from bupu_agents.kubernetes.pod_state import PodState
from bupu_agents.kubernetes.view import View


class _Node(NamedTuple):
    label: str | None
    is_ready: bool
    is_cordoned: bool


class Nodes(View):
    """It watches all, since a node that has only lost its label still runs its pods."""

    def __init__(self, api: Api, node_label: str, datacenters: Collection[str] | None) -> None:
        super().__init__(api, "nodes", "/api/v1/nodes")
        self._node_label, self._serves_all = node_label, datacenters is None
        self._names = {label_value(name): name for name in datacenters or ()}
        """The datacenters by their labels, which may be digests."""
        self._nodes: dict[str, _Node] = {}
        """One that has been deleted stays, as not ready."""
        self._had_nodes: set[str] = set()
        self.down_since: dict[str, float] = {}
        """The datacenters that have or had nodes, and have no ready one."""
        self.cordoned: list[str] = []
        """The datacenters whose ready nodes are all cordoned."""
        self.changed = asyncio.Event()

    def has_lost(self, pod: PodState) -> bool:
        """Whether the pod's node is dead. Where the node is not known, the pod's own conditions tell."""
        node = self._nodes.get(pod.node or "") if self.is_reachable else None
        return not node.is_ready if node else pod.seems_lost

    def learn(self, datacenter: str, *, had_nodes: bool = False) -> None:
        """Of a datacenter that a command or a pod names."""
        label = label_value(datacenter)
        is_news = self._names.get(label, label) != datacenter or (had_nodes and label not in self._had_nodes)
        self._names[label] = datacenter
        if had_nodes:
            self._had_nodes.add(label)
        if is_news:
            self._sum_up()

    async def _replace(self, objects: AsyncIterator[Raw]) -> None:
        found = dict([self._read(node) async for node in objects])
        self._nodes = {name: node._replace(is_ready=False) for name, node in self._nodes.items()} | found
        self._sum_up()

    def _change(self, changed: Raw, *, is_deleted: bool) -> None:
        name, node = self._read(changed)
        if (node := node._replace(is_ready=node.is_ready and not is_deleted)) != self._nodes.get(name):
            self._nodes[name] = node
            self._sum_up()

    def _read(self, text: Raw) -> tuple[str, _Node]:
        node = msgspec.json.decode(text, type=Node)
        metadata, conditions = node.metadata or ObjectMeta(), node.status and node.status.conditions
        is_ready = any((one.type, one.status) == ("Ready", "True") for one in conditions or ())
        label, is_cordoned = (metadata.labels or {}).get(self._node_label), bool(node.spec and node.spec.unschedulable)
        return metadata.name or "", _Node(label, is_ready, is_cordoned)

    def _sum_up(self) -> None:
        def ours(labels: set[str]) -> list[str]:
            return sorted(self._names.get(one, one) for one in labels if self._serves_all or one in self._names)

        nodes = self._nodes.values()
        self._had_nodes.update(node.label for node in nodes if node.label)
        ready = {node.label for node in nodes if node.label and node.is_ready}
        self.down_since = {name: self.down_since.get(name, monotonic()) for name in ours(self._had_nodes - ready)}
        self.cordoned = ours(ready - {node.label for node in nodes if node.is_ready and not node.is_cordoned})
        self.changed.set()
