"""What the agent needs to know of a pod."""

import re
from typing import NamedTuple

import msgspec
from lightkube.models.core_v1 import (
    Container,
    ContainerStatus,
    PodCondition,
    PodSpec,
    PodStatus,
    ResourceRequirements,
)
from lightkube.resources.core_v1 import Pod
from lightkube.utils.quantity import parse_quantity

from bupu_agents.kubernetes import labels
from bupu_schemas.outputs import Placement

_STARTING = None, "ContainerCreating", "PodInitializing"
_HOPELESS = "InvalidImageName", "ErrImageNeverPull", "CrashLoopBackOff"
"""The image cannot exist, is not there, or has crashed twice. The kubelet may get over any other reason to wait."""
_PULLING = "ErrImagePull", "ImagePullBackOff", "RegistryUnavailable", "ImageInspectError", "SignatureValidationFailed"
_NO_SUCH_IMAGE = re.compile(r"failed to resolve (reference|image).*: not found|manifest unknown")
_PULL_SECONDS, _OTHER_SECONDS = 25, 20
"""The kubelet tries again after 10 to 15 s, and a pull or a start then needs time of its own."""
_RESTART_SECONDS = 5
"""A container that stays exited for so long is in a back-off. The kubelet says so only when that is nearly over."""


class Vm(NamedTuple):
    container: str
    millicores: int
    is_limited: bool


class Trouble(NamedTuple):
    cause: str
    patience: float
    """The seconds in which it may still pass."""


class PodState(NamedTuple):
    name: str
    placement: Placement
    """As it was when the pod was made."""
    node: str | None
    endpoint: str | None
    """None until it has an IP address, or if its template has no port."""
    generation: int
    """It rises with each change of the spec. 0 on clusters too old to resize."""
    vms: tuple[Vm, ...]
    asked: tuple[int, ...] | None
    """The millicores that the agent made it with, before admission. None once resized, or if the pod does not say."""
    ready: bool
    seems_lost: bool
    """The node controller has marked it as not ready, since its kubelet no longer reports."""
    gone_by: float | None
    """If it is being deleted: the Unix time at which its grace ends."""
    ended: bool
    """It will never be ready again."""
    exits: int
    """How often its containers have stopped."""
    trouble: Trouble | None
    unschedulable: str | None
    is_resizing: bool
    """Its VMs do not have the CPU of its spec yet."""
    resize_refused: bool


def state_of(pod: Pod) -> PodState | None:
    """None for a pod that no agent has made, such as one of a Deployment that has copied the labels."""
    metadata, status = pod.metadata, pod.status or PodStatus()
    if not (metadata and metadata.name and pod.spec) or any(o.controller for o in metadata.ownerReferences or ()):
        return None
    annotations, generation = metadata.annotations or {}, metadata.generation or 0
    try:
        placement = msgspec.json.decode(annotations.get(labels.PLACEMENT, ""), type=Placement)
        asked = msgspec.json.decode(annotations.get(labels.VMS, "{}"), type=dict[str, int])
    except msgspec.DecodeError:
        return None
    vms = tuple(map(_vm_of, own := _vm_containers(pod.spec, list(asked))))
    port = annotations.get(labels.PORT) or next((port.containerPort for one in own for port in one.ports or ()), None)
    host = f"[{status.podIP}]" if ":" in (status.podIP or "") else status.podIP
    conditions = {condition.type: condition for condition in status.conditions or ()}
    scheduled, ready, pending = (conditions.get(name) for name in ("PodScheduled", "Ready", "PodResizePending"))
    containers = [*(status.initContainerStatuses or ()), *(status.containerStatuses or ())]
    end = _why_ended(pod.spec, status)
    trouble = min(filter(None, map(_trouble, containers)), key=lambda one: one.patience, default=None)
    is_resizing = generation != 1 and _is_resizing(vms, containers, conditions)
    return PodState(
        name=metadata.name,
        placement=placement,
        node=pod.spec.nodeName,
        endpoint=f"{host}:{port}" if host and port else None,
        generation=generation,
        vms=vms,
        asked=tuple(asked.values()) if asked and generation <= 1 else None,
        ready=_holds(ready) and not end,
        seems_lost=bool(ready and not _holds(ready) and not ready.reason and _holds(conditions.get("ContainersReady"))),
        gone_by=metadata.deletionTimestamp.timestamp() if metadata.deletionTimestamp else None,
        ended=end is not None,
        exits=sum(one.restartCount + (not (one.state and one.state.running)) for one in status.containerStatuses or ()),
        trouble=Trouble(end, 0) if end else trouble,
        unschedulable=scheduled.message if scheduled and scheduled.reason == "Unschedulable" else None,
        is_resizing=is_resizing,
        resize_refused=bool(
            is_resizing
            and pending
            and pending.reason == "Infeasible"
            and (pending.observedGeneration or generation) >= generation
        ),
    )


def _holds(condition: PodCondition | None) -> bool:
    return condition is not None and condition.status == "True"


def _vm_containers(spec: PodSpec, names: list[str]) -> list[Container]:
    """A webhook may put its own containers anywhere. In a pod without the names, VMs have the variable."""
    if not names:
        return [one for one in spec.containers if any(variable.name == "BUPU_VM" for variable in one.env or ())]
    by_name = {container.name: container for container in spec.containers}
    return [by_name[name] for name in names if name in by_name]


def _vm_of(container: Container) -> Vm:
    resources = container.resources or ResourceRequirements()
    return Vm(container.name, _millicores(resources), "cpu" in (resources.limits or {}))


def _millicores(resources: ResourceRequirements) -> int:
    return round(1000 * (parse_quantity((resources.requests or {}).get("cpu")) or 0))


def _is_resizing(vms: tuple[Vm, ...], containers: list[ContainerStatus], conditions: dict[str, PodCondition]) -> bool:
    actual = {container.name: _millicores(container.resources) for container in containers if container.resources}
    if all(vm.container in actual for vm in vms):
        return any(actual[vm.container] != vm.millicores for vm in vms)
    return "PodResizePending" in conditions or "PodResizeInProgress" in conditions


def _why_ended(spec: PodSpec, status: PodStatus) -> str | None:
    """A pod stays Running while any of its containers runs."""
    has_ended, by_name = status.phase in ("Failed", "Succeeded"), {one.name: one for one in spec.containers}
    if has_ended and status.reason:
        return f"the pod has ended: {status.reason}"
    for container in status.containerStatuses or ():
        if container.state and (exited := container.state.terminated) and (own := by_name.get(container.name)):
            policy = None if own.restartPolicyRules else own.restartPolicy or spec.restartPolicy
            if policy == "Never" or (policy == "OnFailure" and not exited.exitCode):
                return f"container {container.name} has exited with status {exited.exitCode} ({exited.reason})"
    return f"the pod has ended: {status.phase}" if has_ended else None


def _trouble(container: ContainerStatus) -> Trouble | None:
    if container.restartCount and container.state and (exited := container.state.terminated) and exited.exitCode:
        return Trouble(f"container {container.name} keeps exiting, with status {exited.exitCode}", _RESTART_SECONDS)
    if not (container.state and (waiting := container.state.waiting)) or waiting.reason in _STARTING:
        return None
    message = waiting.message or ""
    cause = f"container {container.name}: {waiting.reason}" + (f": {message}" if message else "")
    if waiting.reason in _PULLING:
        return Trouble(cause, 0 if _NO_SUCH_IMAGE.search(message) else _PULL_SECONDS)
    return Trouble(cause, 0 if waiting.reason in _HOPELESS else _OTHER_SECONDS)
