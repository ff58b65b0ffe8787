"""The cluster's nodes: which are dead, and which datacenters have no ready one."""

from collections.abc import AsyncIterator, Callable, Collection
from time import monotonic
from typing import NamedTuple

import msgspec
from msgspec import Raw, Struct, field

from bupu_agents.kubernetes.api import Api
from bupu_agents.kubernetes.labels import label_value
from bupu_agents.kubernetes.pod_state import PodState
from bupu_agents.kubernetes.view import View


class _Metadata(Struct):
    name: str
    labels: dict[str, str] = {}


class _Spec(Struct):
    unschedulable: bool = False


class _Condition(Struct):
    type: str
    status: str


class _Status(Struct):
    conditions: list[_Condition] = []


class _Manifest(Struct):
    metadata: _Metadata
    spec: _Spec = field(default_factory=_Spec)
    status: _Status = field(default_factory=_Status)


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
        self._down_since: dict[str, float] = {}
        self.cordoned: list[str] = []
        """The datacenters whose ready nodes are all cordoned."""
        self.changed: Callable[[], None] = lambda: None

    @property
    def down(self) -> list[str]:
        """The datacenters that have or had nodes, and have no ready one."""
        return list(self._down_since)

    def down_since(self, datacenter: str) -> float | None:
        return self._down_since.get(datacenter)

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

    async def list_all(self) -> None:
        await super().list_all()
        self._sum_up()

    async def _replace(self, objects: AsyncIterator[Raw]) -> None:
        found = dict([self._read(node) async for node in objects])
        self._nodes = {name: node._replace(is_ready=False) for name, node in self._nodes.items()} | found

    def _change(self, changed: Raw, *, is_deleted: bool) -> None:
        name, node = self._read(changed)
        if (node := node._replace(is_ready=node.is_ready and not is_deleted)) != self._nodes.get(name):
            self._nodes[name] = node
            self._sum_up()

    def _read(self, text: Raw) -> tuple[str, _Node]:
        node = msgspec.json.decode(text, type=_Manifest)
        is_ready = _Condition("Ready", "True") in node.status.conditions
        return node.metadata.name, _Node(node.metadata.labels.get(self._node_label), is_ready, node.spec.unschedulable)

    def _sum_up(self) -> None:
        def ours(labels: set[str]) -> list[str]:
            return sorted(self._names.get(one, one) for one in labels if self._serves_all or one in self._names)

        nodes = self._nodes.values()
        self._had_nodes.update(node.label for node in nodes if node.label)
        ready = {node.label for node in nodes if node.label and node.is_ready}
        self._down_since = {name: self._down_since.get(name, monotonic()) for name in ours(self._had_nodes - ready)}
        self.cordoned = ours(ready - {node.label for node in nodes if node.is_ready and not node.is_cordoned})
        self.changed()
