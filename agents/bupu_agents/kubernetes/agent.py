"""Bring each chain's pods into line with its commands. A step compares the two, whatever came before."""

import time
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from time import monotonic

import structlog

from bupu_agents.kubernetes.api import Pods, RefusedError, UnavailableError
from bupu_agents.kubernetes.pods import PodState
from bupu_agents.kubernetes.templates import Templates
from bupu_agents.reconcile import SYNC
from bupu_agents.work.agent import ConcurrentAgent, WorkOptions
from bupu_agents.work.chain import Chain, ChainName, Copy, Role, retry_seconds
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import Command
from bupu_transport.tasks import until_first_ends

_UNSCHEDULABLE_SECONDS = 15
"""With no room about to be freed. The scheduler itself tries again within 10 s."""
_LOOK_AGAIN_SECONDS, _FREE_ROOM_SECONDS = 1, 4
_LONGEST_WAIT_FOR_ROOM = 60
_OVERDUE_SECONDS = 15
"""A stop has failed if its pod outstays its grace by so long."""
_OF_SIZE = "exceeded quota", "cpu usage per", "cpu max limit"
"""Refusals of a trial pod that real ones may not get."""
_log = structlog.get_logger()


@dataclass(slots=True)
class PodCopy(Copy):
    replaced: set[str] = field(default_factory=set)
    """Pods that cannot be resized. One that is ready stays until another is, or until `replaced_until`."""
    replaced_until: float = 0
    answered: tuple[Command, bool] | None = None
    """The last command that was answered, and whether it was done."""
    counts_as_ready: bool = False
    """For the controller."""
    stuck_since: float | None = None
    freed_at: float = 0
    hopeful_at: float = 0
    """Of a pod that cannot be scheduled: since when, and when room was last freed for it, or at all."""


_Chain = Chain[PodCopy]


class KubernetesAgent(ConcurrentAgent[PodCopy]):
    def __init__(self, options: WorkOptions, pods: Pods, templates: Templates) -> None:
        super().__init__(options, PodCopy)
        self._pods, self._templates = pods, templates

    async def begin(self) -> None:
        """Find our pods, and try each template without making a pod. Raises BupuError with the cause."""
        await self._pods.list_all()
        for service, template in self._templates.by_service.items():
            cpu = (1,) * len(template["spec"]["containers"])
            try:
                trial = Command("deploy", "trial", 1, 0, "1", "trial", service, "trial", cpu, SYNC)
                await self._pods.create(self._templates.pod(trial), dry_run=True)
            except RefusedError as error:
                if not any(cause in str(error) for cause in _OF_SIZE):
                    raise InputError(f"the API server refuses a pod of template {service!r}: {error}") from None
        for pod in self._pods.all():
            self._found(pod.placement)
        self._pods.changed, self._pods.reachable = self._queue.add, self._note_reachable

    async def run(self, commands: AsyncIterator[Command]) -> None:
        await until_first_ends(super().run(commands), self._pods.watch())

    def _note_reachable(self, reachable: bool) -> None:
        if self._answers:
            self._answers.can_work = reachable

    def _pods_of(self, copy: PodCopy) -> list[PodState]:
        return [
            pod for pod in self._pods.of(ChainName.of(copy.placement)) if pod.placement.datacenter == copy.datacenter
        ]

    def _is_gone(self, copy: PodCopy) -> bool:
        if not self._pods.is_current or self._pods.terminating(ChainName.of(copy.placement), copy.datacenter):
            return False
        return copy.role is Role.MAIN or not self._pods_of(copy)

    def _stopped(self, chain: _Chain, copy: PodCopy) -> None:
        ending = copy.kept_by if copy.command.type == "resize" else copy.command
        if ending and ending.type != "resize" and (ending.type == "release" or not self._is_ours(ending.datacenter)):
            self._carried_out(ending)

    def _noted(self, chain: _Chain, command: Command) -> None:
        copy = chain.copies.get(command.datacenter)
        if copy is None or copy.role is not Role.MAIN or copy.command is not command:
            return
        copy.replaced.clear()
        if copy.start.seq != command.seq:
            return
        copy.counts_as_ready, copy.stuck_since, copy.is_started = command.reason == SYNC, None, False
        # With no controller to say when, the agent makes before it breaks among its own pods.
        for old in () if self._answers else chain.having(Role.STOPPING):
            if any(pod.ready for pod in self._pods_of(old)):
                old.stop = None
                old.keep(command, monotonic() + self._options.overlap_timeout)

    async def _step(self, chain: _Chain) -> float | None:
        if not self._pods.is_current:
            return _LOOK_AGAIN_SECONDS
        try:
            waits = [await self._delete_unwanted(chain)]
            for copy in chain.having(Role.MAIN):
                if copy.role is Role.MAIN:  # still, after the requests for another
                    waits.append(await self._run_wanted(chain, copy))
        except UnavailableError:
            return _LOOK_AGAIN_SECONDS
        waits += map(self._check_stop, chain.having(Role.STOPPING))
        return min((wait for wait in waits if wait is not None), default=None)

    def _current(self, copy: PodCopy) -> PodState | None:
        pods = (pod for pod in self._pods_of(copy) if pod.name not in copy.replaced)
        return max(pods, key=lambda pod: pod.ready, default=None)

    def _is_unwanted(self, pod: PodState, copy: PodCopy | None) -> bool:
        if copy is None or copy.role is Role.STOPPING:
            return True
        if copy.role is Role.FOUND:
            return False
        if copy.role is Role.OLD:
            return pod.ended or (not pod.ready and any(other.ready for other in self._pods_of(copy)))
        current = self._current(copy)
        if pod.name in copy.replaced:
            return not pod.ready or bool(current and current.ready) or copy.replaced_until <= monotonic()
        return pod is not current

    async def _delete_unwanted(self, chain: _Chain) -> float | None:
        wait = None
        for name in [pod.name for pod in self._pods.of(chain.name)]:
            pod = next((pod for pod in self._pods.of(chain.name) if pod.name == name), None)
            if pod and self._is_unwanted(pod, copy := chain.copies.get(pod.placement.datacenter)):
                wait = wait if await self._delete(pod, copy) else retry_seconds(1)
        return wait

    async def _delete(self, pod: PodState, copy: PodCopy | None) -> bool:
        try:
            await self._pods.delete(pod)
        except RefusedError as error:
            _log.error("a pod cannot be deleted", chain=pod.placement.chain, cause=str(error))
            if copy and copy.role is Role.STOPPING:
                self._stop_failed(copy, f"its pod cannot be deleted: {error}")
            return False
        return True

    def _check_stop(self, copy: PodCopy) -> float | None:
        """Returns the seconds until its pod is overdue. The watch tells when it is gone."""
        terminating = self._pods.terminating(ChainName.of(copy.placement), copy.datacenter)
        if not terminating or not copy.stop or copy.stop.failure:
            return None
        if (left := min(terminating.values()) + _OVERDUE_SECONDS - time.time()) > 0:
            return left
        self._stop_failed(copy, f"pod {min(terminating)} is still there {_OVERDUE_SECONDS} s after its grace period")
        return None

    async def _run_wanted(self, chain: _Chain, copy: PodCopy) -> float | None:
        wanted, pod = copy.command, self._current(copy)
        if copy.counts_as_ready and not self._is_serving(copy):
            copy.counts_as_ready, copy.answered = False, None
            if self._answers:
                self._answers.failed(wanted, wanted.datacenter, "its pod is gone or not ready", restarting=True)
        if pod is None:
            return await self._create(copy, wanted)
        if pod.failure:
            self._answer(copy, wanted, pod.failure)
            if pod.ended:
                self._put_off(copy)
                return 0 if await self._delete(pod, copy) else retry_seconds(1)
        elif pod.resize_refused or not self._has_cpu(pod, wanted):
            return await self._resize(copy, wanted, pod)
        elif pod.ready:
            copy.failures, copy.stuck_since, copy.is_started, copy.kept_by = 0, None, True, None
            self._answer(copy, wanted, None)
            for old in () if self._answers else chain.having(Role.OLD):
                old.stop_early()
                self._queue.add(chain.name)
        elif pod.unschedulable:
            self._wait_for_room(copy, wanted, pod.unschedulable)
            return _LOOK_AGAIN_SECONDS
        is_replacing = any(pod.name in copy.replaced for pod in self._pods_of(copy))
        return max(_LOOK_AGAIN_SECONDS, copy.replaced_until - monotonic()) if is_replacing else None

    def _is_serving(self, copy: PodCopy) -> bool:
        return any(pod.ready for pod in self._pods_of(copy))

    def _has_cpu(self, pod: PodState, wanted: Command) -> bool:
        return tuple(vm.millicores for vm in pod.vms) == self._templates.millicores(wanted)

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
                self._put_off(copy)
        return copy.retry_at - monotonic()

    def _put_off(self, copy: PodCopy) -> None:
        copy.failures += 1
        copy.retry_at = monotonic() + retry_seconds(copy.failures)

    async def _resize(self, copy: PodCopy, wanted: Command, pod: PodState) -> float | None:
        """In place if the API server and the node allow it, and otherwise by a new pod."""
        is_refused = self._has_cpu(pod, wanted)
        cause = "the node has no room for it" if is_refused else "the number of VMs has changed"
        if not is_refused and len(pod.vms) == len(wanted.cpu):
            containers = [
                {"name": vm.container, "resources": self._templates.cpu(units, is_limited=vm.is_limited)}
                for vm, units in zip(pod.vms, wanted.cpu, strict=True)
            ]
            try:
                await self._pods.resize(pod, containers)
                return None  # the watch will show it
            except RefusedError as error:
                cause = str(error)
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
        elif now >= min(copy.hopeful_at + _UNSCHEDULABLE_SECONDS, copy.stuck_since + _LONGEST_WAIT_FOR_ROOM):
            self._answer(copy, wanted, f"the pod cannot be scheduled: {cause}")

    def _make_room(self, copy: PodCopy) -> bool:
        """With a controller to answer to, no copy is stopped for a vehicle that another pod serves."""
        is_serving = self._is_serving(copy)
        if self._answers and (is_serving or (copy.start.can_wait and not copy.is_started)):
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
            self._carried_out(command)
            if self._answers:
                self._answers.done(command, command.datacenter)
        else:
            _log.warning("a chain has failed", chain=command.chain, on=command.datacenter, cause=failure)
            if self._answers:
                self._answers.failed(command, command.datacenter, failure, died=not is_serving)
