"""Bring each chain's pods into line with its commands. A step compares the two, whatever came before."""

import asyncio
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from time import monotonic
from typing import NamedTuple

import structlog

from bupu_agents.kubernetes.api import Api, RefusedError, UnavailableError
from bupu_agents.kubernetes.crashes import STABLE_SECONDS, Crashes
from bupu_agents.kubernetes.lease import Lease
from bupu_agents.kubernetes.nodes import Nodes
from bupu_agents.kubernetes.pod_state import PodState, Trouble
from bupu_agents.kubernetes.pods import Pods
from bupu_agents.kubernetes.templates import Templates, first_port
from bupu_agents.kubernetes.trial import try_templates
from bupu_agents.kubernetes.warnings import warnings_of
from bupu_agents.wanted import SYNC, ChainName, Change, Role
from bupu_agents.work.agent import ConcurrentAgent, WorkOptions
from bupu_agents.work.chain import RETRY_SECONDS, Chain, Copy
from bupu_agents.work.compare import Difference, Running, compare
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import Command
from bupu_transport.tasks import until_first_ends

_UNSCHEDULABLE_SECONDS = 15
"""With no room about to be freed. The scheduler itself tries again within 10 s."""
_LOOK_AGAIN_SECONDS, _FREE_ROOM_SECONDS = 1, 4
_LONGEST_WAIT_FOR_ROOM = 60
_OVERDUE_SECONDS = 15
"""A stop has failed if its pod outstays its grace by so long."""
_RESIZE_SECONDS = 15
"""For the kubelet to resize a pod in place. It defers that while the node has no room."""
_DOWN_SECONDS = 3
"""The controller hears first that a datacenter is down. If it leaves the chains there, as when most datacenters seem
down and the fault may be the control plane's, those that ran are not given up."""
_NO_NODE = "the datacenter has no ready node"
_REPORT_SECONDS = 0.5
_log = structlog.get_logger()


class _Run(NamedTuple):
    """A pod has been ready since this monotonic time, after so many exits of its containers."""

    pod: str
    exits: int
    since: float


@dataclass(slots=True)
class PodCopy(Copy):
    replaced: set[str] = field(default_factory=set)
    """Pods that cannot be resized. One that is ready stays until another is, or until `replaced_until`."""
    replaced_until: float = 0
    answered: tuple[Command, bool] | None = None
    """The last command that was answered, and whether it was done."""
    endpoint: str | None = None
    """That of the pod for which it was last answered `done`."""
    counts_as_ready: bool = False
    """For the controller."""
    stuck_since: float | None = None
    freed_at: float = 0
    hopeful_at: float = 0
    """Of a pod that cannot be scheduled: since when, and when room was last freed for it, or at all."""
    resized: tuple[str, tuple[int, ...]] | None = None
    """The pod and the millicores of the last resize in place, before admission."""
    resizing_since: float | None = None
    troubled: tuple[str, dict[float, float]] | None = None
    """Which pod's containers cannot start, and since when. Each kind of trouble, known by its patience, has a clock."""
    run: _Run | None = None
    abandoned: set[str] = field(default_factory=set)
    """Pods on dead nodes that the copy has left behind. Its stop does not wait for them."""


_Chain = Chain[PodCopy]


class KubernetesAgent(ConcurrentAgent[PodCopy]):
    def __init__(
        self, options: WorkOptions, api: Api, lease: Lease, pods: Pods, nodes: Nodes, templates: Templates
    ) -> None:
        super().__init__(options, PodCopy)
        self._api, self._lease, self._pods, self._nodes, self._templates = api, lease, pods, nodes, templates
        self._crashes = Crashes()

    async def begin(self) -> None:
        """Check the rights and the templates, and wait for the Lease. Raises BupuError with the cause."""
        await self._pods.list_patiently(only_if_busy=True)
        await try_templates(self._templates, self._pods)
        for service, template in self._templates.by_service.items():
            if self._options.is_supervised and not first_port(template):
                _log.warning("a template has no containerPort, so its pods have no endpoint", template=service)
        try:
            await self._nodes.list_patiently()
            await self._lease.acquire()
        except RefusedError as error:
            raise InputError(
                f"{error}. The agent must be allowed to list and watch nodes, and to create, get and update leases; "
                "deploy/kubernetes/agent.yaml grants that"
            ) from None
        await until_first_ends(self._lease.keep(), self._look_around())
        self._pods.changed = self._queue.add

    async def run(self, changes: AsyncIterator[Change]) -> None:
        views = self._pods.watch(), self._nodes.watch(), self._follow_nodes()
        await until_first_ends(self._lease.keep(), self._report(), super().run(changes), *views)

    async def _look_around(self) -> None:
        """All is listed again, since a spare may have waited for long."""
        await self._pods.list_patiently()
        for pod in self._pods.all():
            self.found(pod.placement)
            self._nodes.learn(pod.placement.datacenter, had_nodes=pod.node is not None)
        await self._nodes.list_patiently()

    @property
    def _may_act(self) -> bool:
        return self._pods.is_current and self._api.may_write

    async def _report(self) -> None:
        """Keep the heartbeats true."""
        while True:
            self._reports.can_work = self._pods.is_reachable and self._api.may_write
            warnings = warnings_of(self._api, self._pods, self._nodes, self._templates)
            if (unrequested := warnings["resources"]) not in (None, self._reports.warnings.get("resources")):
                _log.warning(unrequested)
            self._reports.warnings |= warnings
            await asyncio.sleep(_REPORT_SECONDS)

    async def _follow_nodes(self) -> None:
        down: list[str] = []
        lost: set[str] = set()
        while await self._nodes.changed.wait():
            self._nodes.changed.clear()
            if down != (now := list(self._nodes.down_since)):
                _log.warning("the datacenters with no ready node have changed", now=(down := now))
            self._reports.set_down(down)
            before, lost, names = lost, set(), set(down)
            for pod in self._pods.all():
                if self._nodes.has_lost(pod) or pod.placement.datacenter in names:
                    lost.add(pod.name)
                if pod.name in lost or pod.name in before:
                    self._queue.add(ChainName.of(pod.placement))

    def _live_pods(self, chain: ChainName) -> list[PodState]:
        """One on a dead node is not ready, whatever its kubelet last said."""
        return [pod._replace(ready=False) if self._nodes.has_lost(pod) else pod for pod in self._pods.of(chain)]

    def _pods_of(self, copy: PodCopy) -> list[PodState]:
        pods = self._live_pods(ChainName.of(copy.placement))
        return [pod for pod in pods if pod.placement.datacenter == copy.datacenter]

    def _terminating(self, copy: PodCopy) -> list[PodState]:
        pods = self._pods.terminating(ChainName.of(copy.placement), copy.datacenter)
        return [pod for pod in pods if not (pod.name in copy.abandoned and self._nodes.has_lost(pod))]

    def _is_gone(self, copy: PodCopy) -> bool:
        if not self._may_act or self._terminating(copy):
            return False
        return copy.role is Role.MAIN or not self._pods_of(copy)

    def _stopped(self, chain: _Chain, copy: PodCopy) -> None:
        ending = copy.kept_by if copy.command.type == "resize" else copy.command
        is_ours = self._options.scope.has_datacenter
        if ending and ending.type != "resize" and (ending.type == "release" or not is_ours(ending.datacenter)):
            self._options.carried_out(ending)

    def _noted(self, chain: _Chain, command: Command) -> None:
        copy = chain.copies.get(command.datacenter)
        if copy is None or copy.role is not Role.MAIN or copy.command is not command:
            return
        self._nodes.learn(command.datacenter)
        copy.replaced.clear()
        copy.resizing_since = None
        if copy.start.seq != command.seq:
            return
        copy.counts_as_ready, copy.stuck_since, copy.is_started = command.reason == SYNC, None, False
        # With no controller to say when, the agent makes before it breaks among its own pods.
        for old in () if self._options.is_supervised else chain.having(Role.STOPPING):
            if self._is_serving(old):
                old.stop = None
                old.keep(command, monotonic() + self._options.overlap_timeout)

    async def _step(self, chain: _Chain) -> float | None:
        if not self._may_act:
            return _LOOK_AGAIN_SECONDS
        for copy in chain.having(Role.MAIN):
            self._keep_if_resized(copy)
        try:
            waits = [await self._delete_unwanted(chain)]
            for copy in chain.having(Role.MAIN):
                if copy.role is Role.MAIN:  # still, after the requests for another
                    waits.append(await self._run_wanted(chain, copy))
        except UnavailableError:
            return _LOOK_AGAIN_SECONDS
        waits += map(self._check_stop, chain.having(Role.STOPPING))
        return min((wait for wait in waits if wait is not None), default=None)

    def _difference(self, chain: _Chain) -> Difference[PodState]:
        running = []
        for pod in self._live_pods(chain.name):
            copy = chain.copies.get(datacenter := pod.placement.datacenter)
            has_cpu, is_dead = bool(copy and self._was_given_cpu(copy, pod)), pod.ended or self._nodes.has_lost(pod)
            replaced_for = copy.replaced_until - monotonic() if copy and pod.name in copy.replaced else None
            running.append(Running(pod, datacenter, pod.ready, has_cpu, is_dead, replaced_for))
        return compare(chain.roles, running)

    async def _delete_unwanted(self, chain: _Chain) -> float | None:
        """It compares again after each request, during which a command may have come."""
        wait, tried = None, set[str]()
        while pod := next((pod for pod in self._difference(chain).stop if pod.name not in tried), None):
            tried.add(pod.name)
            copy = chain.copies.get(pod.placement.datacenter)
            if copy and copy.role is Role.OLD and self._nodes.has_lost(pod):
                copy.abandoned.add(pod.name)  # the controller must hear that it cannot go back to this copy
            wait = await self._delete(pod, copy) or wait
        return wait

    async def _delete(self, pod: PodState, copy: PodCopy | None) -> float:
        """Returns the seconds until the next try, or 0 if it has worked."""
        try:
            await self._pods.delete(pod)
        except RefusedError as error:
            _log.error("a pod cannot be deleted", chain=pod.placement.chain, cause=str(error))
            if copy and copy.role is Role.STOPPING:
                self._stop_failed(copy, f"its pod cannot be deleted: {error}")
            return RETRY_SECONDS
        return 0

    def _check_stop(self, copy: PodCopy) -> float | None:
        """Returns the seconds until its pod is overdue. The watch tells when it is gone."""
        if not (terminating := self._terminating(copy)) or not copy.stop or copy.stop.failure:
            return None
        pod = min(terminating, key=lambda pod: pod.gone_by or 0)
        if (left := (pod.gone_by or 0) + _OVERDUE_SECONDS - time.time()) + monotonic() > self._pods.heard_at:
            return max(left, _LOOK_AGAIN_SECONDS)
        cause = f"pod {pod.name} is still there {_OVERDUE_SECONDS} s after its grace period"
        self._stop_failed(copy, cause + (f": node {pod.node} is not ready" if self._nodes.has_lost(pod) else ""))
        return None

    def _why_no_room(self, start: Command) -> str | None:
        """A pod on a dead node holds no room that another could use, so the scheduler decides."""
        if cause := super()._why_no_room(start):
            there = (pod for pod in self._pods.all() if pod.placement.datacenter == start.datacenter)
            return None if any(pod.gone_by and self._nodes.has_lost(pod) for pod in there) else cause
        return None

    async def _run_wanted(self, chain: _Chain, copy: PodCopy) -> float | None:
        wanted, difference = copy.command, self._difference(chain)
        if (down_since := self._nodes.down_since.get(copy.datacenter)) is not None and not self._is_serving(copy):
            if monotonic() >= down_since + _DOWN_SECONDS:
                self._note_not_serving(copy, _NO_NODE)
                if not (copy.is_started or copy.start.reason == SYNC):
                    self._answer(copy, wanted, _NO_NODE)
            return _LOOK_AGAIN_SECONDS
        self._follow_run(chain, copy, difference.main.get(copy.datacenter))
        self._note_not_serving(copy, "its pod is gone or not ready")
        if copy.datacenter in difference.start:
            return await self._create(copy, wanted)
        pod = difference.main[copy.datacenter]
        if self._nodes.has_lost(pod):
            return await self._leave_dead_node(copy, pod)
        if pod.trouble:
            if not self._has_lasted(copy, pod, pod.trouble):
                return _LOOK_AGAIN_SECONDS
            self._answer(copy, wanted, pod.trouble.cause)
            if pod.ended:
                return await self._give_up(copy, pod)
        elif copy.datacenter in difference.resize:
            return await self._resize(copy, wanted, pod)
        elif pod.is_resizing:
            return self._wait_for_resize(copy, pod)
        elif pod.ready and copy.run:
            proof = 0 if copy.counts_as_ready else self._crashes.seconds_of_proof(chain.name)
            if proof and self._pods.heard_at < copy.run.since + proof:
                return _LOOK_AGAIN_SECONDS
            self._confirm(chain, copy, pod)
        elif pod.unschedulable:
            self._wait_for_room(copy, wanted, pod.unschedulable)
            return _LOOK_AGAIN_SECONDS
        is_replacing = any(pod.name in copy.replaced for pod in self._pods_of(copy))
        return max(_LOOK_AGAIN_SECONDS, copy.replaced_until - monotonic()) if is_replacing else None

    def _note_not_serving(self, copy: PodCopy, cause: str) -> None:
        if copy.counts_as_ready and not self._is_serving(copy):
            copy.counts_as_ready, copy.answered = False, None
            self._reports.failed(copy.command, copy.datacenter, cause, restarting=True)

    def _confirm(self, chain: _Chain, copy: PodCopy, pod: PodState) -> None:
        copy.stuck_since = copy.resizing_since = copy.troubled = copy.kept_by = None
        copy.is_started = True
        if pod.endpoint != copy.endpoint:
            copy.endpoint, copy.answered = pod.endpoint, None
        self._answer(copy, copy.command, None)
        for old in () if self._options.is_supervised else chain.having(Role.OLD):
            old.stop_early()
            self._queue.add(chain.name)

    def _follow_run(self, chain: _Chain, copy: PodCopy, pod: PodState | None) -> None:
        """Note a crash, and forget failures after a stable time."""
        if run := copy.run:
            if (lasted := monotonic() - run.since) >= STABLE_SECONDS:
                copy.failures = 0
                self._crashes.forget(chain.name)
            if pod is None or pod.name != run.pod:
                copy.run = None
            elif pod.exits > run.exits:
                copy.run = None
                self._crashes.note(chain.name, lasted)
        if pod and pod.ready and not copy.run:
            copy.run = _Run(pod.name, pod.exits, monotonic())

    def _has_lasted(self, copy: PodCopy, pod: PodState, trouble: Trouble) -> bool:
        if not copy.troubled or copy.troubled[0] != pod.name:
            copy.troubled = pod.name, {}
        since = copy.troubled[1].setdefault(trouble.patience, monotonic())
        return not trouble.patience or self._pods.heard_at >= since + trouble.patience

    async def _give_up(self, copy: PodCopy, pod: PodState) -> float:
        wait = await self._delete(pod, copy)
        copy.put_off()
        return wait

    async def _leave_dead_node(self, copy: PodCopy, pod: PodState) -> float:
        """The pod stays until its kubelet is back or its node is deleted, so its successor does not wait for that."""
        _log.warning("replacing a pod on a dead node", pod=pod.name, node=pod.node)
        copy.abandoned.add(pod.name)
        if not copy.run:  # the scheduler may choose that node again until it has been tainted
            return await self._give_up(copy, pod)
        return await self._delete(pod, copy)

    def _is_serving(self, copy: PodCopy) -> bool:
        return any(pod.ready for pod in self._pods_of(copy))

    def _was_given_cpu(self, copy: PodCopy, pod: PodState) -> bool:
        """Admission may change what is asked for, and would do so again."""
        wanted = self._templates.millicores(copy.command)
        asked = copy.resized[1] if copy.resized and copy.resized[0] == pod.name else pod.asked
        return wanted in (asked, tuple(vm.millicores for vm in pod.vms))

    async def _create(self, copy: PodCopy, wanted: Command) -> float:
        if monotonic() >= copy.retry_at:
            failure = None if copy.is_started else self._why_no_room(copy.start)
            copy.is_busy = True
            try:
                if failure is None:
                    await self._pods.create(self._templates.pod(wanted))
                    copy.stuck_since = None
            except (RefusedError, InputError) as error:
                failure = str(error)
            finally:
                copy.is_busy = False
            if failure and copy.command is wanted:
                self._answer(copy, wanted, failure)
                copy.put_off()
        return copy.retry_at - monotonic()

    async def _resize(self, copy: PodCopy, wanted: Command, pod: PodState) -> float | None:
        """In place if the API server and the node allow it, and otherwise by a new pod."""
        cause = "the number of VMs has changed"
        if len(pod.vms) == len(wanted.cpu):
            containers = [
                {"name": vm.container, "resources": self._templates.cpu(units, is_limited=vm.is_limited)}
                for vm, units in zip(pod.vms, wanted.cpu, strict=True)
            ]
            try:
                await self._pods.resize(pod, containers)
                copy.resized, copy.resizing_since = (pod.name, self._templates.millicores(wanted)), None
                return 0
            except RefusedError as error:
                cause = str(error)
        return self._replace(copy, pod, cause) if copy.command is wanted else 0

    def _wait_for_resize(self, copy: PodCopy, pod: PodState) -> float:
        copy.resizing_since = copy.resizing_since or monotonic()
        if pod.resize_refused:
            return self._replace(copy, pod, "the node cannot resize it")
        if self._pods.heard_at >= copy.resizing_since + _RESIZE_SECONDS:
            return self._replace(copy, pod, f"the node has not resized it in {_RESIZE_SECONDS} s")
        return _LOOK_AGAIN_SECONDS

    def _keep_if_resized(self, copy: PodCopy) -> None:
        """The kubelet may still resize a pod while its successor is on the way."""
        if copy.replaced and not any(pod.ready and pod.name not in copy.replaced for pod in self._pods_of(copy)):
            for pod in self._pods_of(copy):
                if pod.ready and not pod.is_resizing and self._was_given_cpu(copy, pod):
                    copy.replaced.discard(pod.name)

    def _replace(self, copy: PodCopy, pod: PodState, cause: str) -> float:
        _log.info("replacing a pod that cannot be resized", pod=pod.name, cause=cause)
        copy.replaced.add(pod.name)
        copy.replaced_until = monotonic() + self._options.overlap_timeout
        return 0

    def _wait_for_room(self, copy: PodCopy, wanted: Command, cause: str) -> None:
        now = monotonic()
        is_freeing = self._pods.is_freeing_room(wanted.datacenter)
        if copy.stuck_since is None:
            copy.stuck_since = copy.hopeful_at = now
            copy.freed_at = now if is_freeing else 0
        if now >= copy.freed_at + _FREE_ROOM_SECONDS and self._make_room(copy):
            copy.freed_at = copy.hopeful_at = now
        elif is_freeing:
            copy.hopeful_at = now
        if failure := None if copy.is_started else self._why_no_room(copy.start):
            self._answer(copy, wanted, failure)
        elif self._pods.heard_at >= min(
            copy.hopeful_at + _UNSCHEDULABLE_SECONDS, copy.stuck_since + _LONGEST_WAIT_FOR_ROOM
        ):
            self._answer(copy, wanted, f"the pod cannot be scheduled: {cause}")

    def _make_room(self, copy: PodCopy) -> bool:
        """With a controller to answer to, no copy is stopped for a vehicle that another pod serves."""
        is_serving = self._is_serving(copy)
        if self._options.is_supervised and (is_serving or (copy.start.can_wait and not copy.is_started)):
            return False
        if self._free_room(copy.datacenter, sum(copy.command.cpu)):
            return True
        copy.replaced_until = 0
        return is_serving

    def _answer(self, copy: PodCopy, command: Command, failure: str | None) -> None:
        if copy.answered == (command, failure is None):
            return
        is_serving = self._is_serving(copy)  # after a failed resize, the pod that was to be replaced still is
        copy.answered, copy.counts_as_ready = (command, failure is None), is_serving
        if failure is None:
            self._options.carried_out(command)
            endpoint = self._reports.checked_endpoint(copy.endpoint, command, "its pod")
            self._reports.done(command, command.datacenter, endpoint)
        else:
            _log.warning("a chain has failed", chain=command.chain, on=command.datacenter, cause=failure)
            self._reports.failed(command, command.datacenter, failure, died=not is_serving)
