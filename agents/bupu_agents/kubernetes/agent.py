"""Bring each chain's pods into line with its commands. A step compares the two, whatever came before."""

from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from time import monotonic

import structlog

from bupu_agents.kubernetes.api import Pods, RefusedError, UnavailableError
from bupu_agents.kubernetes.pods import PodState
from bupu_agents.kubernetes.templates import Templates
from bupu_agents.reconcile import READY, SYNC
from bupu_agents.work.agent import ConcurrentAgent, WorkOptions
from bupu_agents.work.chain import Chain, ChainName, OldCopy, retry_seconds
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import Command, Placement
from bupu_transport.tasks import until_first_ends

_UNSCHEDULABLE_SECONDS = 15
"""With no room about to be freed. The scheduler itself tries again within 10 s."""
_LOOK_AGAIN_SECONDS, _FREE_ROOM_SECONDS = 1, 4
_LONGEST_WAIT_FOR_ROOM = 60
_OF_SIZE = "exceeded quota", "cpu usage per", "cpu max limit"
"""Refusals of a trial pod that real ones may not get."""
_log = structlog.get_logger()


@dataclass(slots=True)
class PodChain(Chain):
    found_on: set[str] = field(default_factory=set)
    """Where it had pods when the agent began. They are left alone until a command says what is to become of them."""
    replaced: set[str] = field(default_factory=set)
    """Pods that cannot be resized."""
    answered: tuple[Command, bool] | None = None
    """The last command that was answered, and whether it was done."""
    counts_as_ready: bool = False
    """For the controller."""
    ending: Command | None = None
    """The command that took the chain away from us."""
    stuck_since: float | None = None
    freed_at: float = 0
    hopeful_at: float = 0
    """Of a pod that cannot be scheduled: since when, and when room was last freed for it, or at all."""


class KubernetesAgent(ConcurrentAgent[PodChain]):
    def __init__(self, options: WorkOptions, pods: Pods, templates: Templates) -> None:
        super().__init__(options)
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
            self._chain(ChainName.of(pod.placement)).found_on.add(pod.placement.datacenter)
        self._pods.changed, self._pods.reachable = self._queue.add, self._note_reachable

    async def run(self, commands: AsyncIterator[Command]) -> None:
        await until_first_ends(super().run(commands), self._pods.watch())

    def _note_reachable(self, reachable: bool) -> None:
        if self._answers:
            self._answers.can_work = reachable

    def _running(self) -> list[Placement]:
        return [pod.placement for pod in self._pods.all()]

    def _new_chain(self, name: ChainName) -> PodChain:
        return PodChain(name)

    def _has_ended(self, chain: PodChain) -> bool:
        return not self._pods.of(chain.name)

    def _noted(self, chain: PodChain, command: Command) -> None:
        chain.found_on -= {command.datacenter, command.source}
        if chain.start is command:
            chain.counts_as_ready, chain.stuck_since, chain.ending = command.reason == SYNC, None, None
            for pod in self._pods.of(chain.name):
                if pod.ready and pod.placement.datacenter not in (command.datacenter, command.stop_on):
                    self._keep(chain, pod, command)
        elif chain.wanted is None and command.reason != READY and self._is_ours(command.source or command.datacenter):
            chain.ending = command

    def _keep(self, chain: PodChain, pod: PodState, until_ready: Command) -> None:
        """Among its own pods, the agent needs no word from the controller to make before it breaks."""
        old = OldCopy(until_ready, monotonic() + self._options.overlap_timeout)
        chain.kept.setdefault(pod.placement.datacenter, old)
        self._note_old_copy(chain.name, pod.placement.datacenter)

    async def _step(self, chain: PodChain) -> float | None:
        if not self._pods.is_current:
            return _LOOK_AGAIN_SECONDS
        wanted, pods = chain.wanted, self._pods.of(chain.name)
        here = [pod for pod in pods if wanted and pod.placement.datacenter == wanted.datacenter]
        current = max((pod for pod in here if pod.name not in chain.replaced), key=lambda pod: pod.ready, default=None)
        if current and current.ready:
            chain.kept.clear()
        if wanted and chain.counts_as_ready and not any(pod.ready for pod in here):
            chain.counts_as_ready, chain.answered = False, None
            if self._answers:
                self._answers.failed(wanted, wanted.datacenter, "its pod is gone or not ready", restarting=True)
        try:
            for pod in pods:
                if pod is not current and pod.placement.datacenter not in {*chain.kept, *chain.found_on}:
                    await self._pods.delete(pod)
                    return 0
            if wanted:
                return await self._run_wanted(chain, wanted, current)
        except UnavailableError:
            return _LOOK_AGAIN_SECONDS
        except RefusedError as error:
            _log.error("a pod cannot be deleted", chain=chain.name.chain, cause=str(error))
            return retry_seconds(1)
        self._finish(chain)
        return None

    def _finish(self, chain: PodChain) -> None:
        if (ending := chain.ending) and not chain.kept:
            self._carried_out(ending)
            if self._answers and ending.type == "release" and ending.reason != SYNC:
                self._answers.done(ending, ending.datacenter)
            chain.ending = None

    async def _run_wanted(self, chain: PodChain, wanted: Command, pod: PodState | None) -> float | None:
        if pod is None:
            return await self._create(chain, wanted)
        if pod.failure:
            self._answer(chain, wanted, pod.failure)
            if pod.ended:
                self._put_off(chain)
                await self._pods.delete(pod)
                return 0
        elif pod.resize_refused or tuple(vm.millicores for vm in pod.vms) != self._templates.millicores(wanted):
            return await self._resize(chain, wanted, pod)
        elif pod.ready:
            chain.failures, chain.stuck_since = 0, None
            chain.replaced.clear()
            self._answer(chain, wanted, None)
        elif pod.unschedulable:
            self._wait_for_room(chain, wanted, pod.unschedulable)
            return _LOOK_AGAIN_SECONDS
        return None

    async def _create(self, chain: PodChain, wanted: Command) -> float:
        if monotonic() >= chain.retry_at:
            try:
                await self._pods.create(self._templates.pod(wanted))
                chain.stuck_since = None
            except (RefusedError, InputError) as error:
                self._answer(chain, wanted, str(error))
                if chain.wanted is wanted:
                    self._put_off(chain)
        return chain.retry_at - monotonic()

    def _put_off(self, chain: PodChain) -> None:
        chain.failures += 1
        chain.retry_at = monotonic() + retry_seconds(chain.failures)

    async def _resize(self, chain: PodChain, wanted: Command, pod: PodState) -> float | None:
        """In place if the API server and the node allow it, and otherwise by a new pod."""
        cause = "the node has no room for it" if pod.resize_refused else "the number of VMs has changed"
        if not pod.resize_refused and len(pod.vms) == len(wanted.cpu):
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
        chain.replaced.add(pod.name)
        if pod.ready and chain.wanted is wanted:
            self._keep(chain, pod, wanted)
        return 0

    def _wait_for_room(self, chain: PodChain, wanted: Command, cause: str) -> None:
        now = monotonic()
        is_freeing = self._pods.is_freeing_room(wanted.datacenter)
        if chain.stuck_since is None:
            chain.stuck_since = chain.hopeful_at = now
            chain.freed_at = now if is_freeing else 0
        if now >= chain.freed_at + _FREE_ROOM_SECONDS and self._free_room(wanted.datacenter, sum(wanted.cpu)):
            chain.freed_at = chain.hopeful_at = now
        elif is_freeing:
            chain.hopeful_at = now
        if now >= min(chain.hopeful_at + _UNSCHEDULABLE_SECONDS, chain.stuck_since + _LONGEST_WAIT_FOR_ROOM):
            self._answer(chain, wanted, f"the pod cannot be scheduled: {cause}")

    def _answer(self, chain: PodChain, command: Command, failure: str | None) -> None:
        if chain.answered == (command, failure is None):
            return
        chain.answered, chain.counts_as_ready = (command, failure is None), failure is None
        if failure is None:
            self._carried_out(command)
            if self._answers:
                self._answers.done(command, command.datacenter)
        else:
            _log.warning("a chain has failed", chain=command.chain, on=command.datacenter, cause=failure)
            if self._answers:
                self._answers.failed(command, command.datacenter, failure)
