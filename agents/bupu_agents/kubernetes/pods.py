"""What the agent needs to know of a pod."""

from typing import NamedTuple

import msgspec
from lightkube.models.core_v1 import PodStatus
from lightkube.resources.core_v1 import Pod
from lightkube.utils.quantity import parse_quantity

from bupu_agents.kubernetes import labels
from bupu_schemas.outputs import Placement

_HOPELESS = (
    "ImagePullBackOff",
    "InvalidImageName",
    "ErrImageNeverPull",
    "CrashLoopBackOff",
    "CreateContainerConfigError",
)
"""Why a container may wait, where more waiting is unlikely to help."""
_decode = msgspec.json.Decoder(Placement).decode


class Vm(NamedTuple):
    container: str
    millicores: int
    is_limited: bool


class PodState(NamedTuple):
    name: str
    placement: Placement
    """As it was when the pod was made."""
    vms: tuple[Vm, ...]
    ready: bool
    gone_by: float | None
    """If it is being deleted: the Unix time at which its grace ends."""
    ended: bool
    failure: str | None
    unschedulable: str | None
    resize_refused: bool


def state_of(pod: Pod) -> PodState | None:
    """None for a pod that no agent has made, such as one of a Deployment that has copied the labels."""
    metadata, status = pod.metadata, pod.status or PodStatus()
    if not (metadata and metadata.name and pod.spec) or any(o.controller for o in metadata.ownerReferences or ()):
        return None
    try:
        placement = _decode((metadata.annotations or {}).get(labels.PLACEMENT, ""))
    except msgspec.DecodeError:
        return None
    vms = []
    for container in pod.spec.containers[: len(placement.cpu)]:
        requests, limits = (getattr(container.resources, kind, None) or {} for kind in ("requests", "limits"))
        vms.append(Vm(container.name, round(1000 * (parse_quantity(requests.get("cpu")) or 0)), "cpu" in limits))
    conditions = {condition.type: condition for condition in status.conditions or ()}
    scheduled, ended = conditions.get("PodScheduled"), status.phase in ("Failed", "Succeeded")
    return PodState(
        name=metadata.name,
        placement=placement,
        vms=tuple(vms),
        ready=getattr(conditions.get("Ready"), "status", None) == "True" and not ended,
        gone_by=metadata.deletionTimestamp.timestamp() if metadata.deletionTimestamp else None,
        ended=ended,
        failure=f"the pod has ended: {status.reason or status.phase}" if ended else _why_stuck(status),
        unschedulable=scheduled.message if scheduled and scheduled.reason == "Unschedulable" else None,
        resize_refused=getattr(conditions.get("PodResizePending"), "reason", None) in ("Infeasible", "Deferred"),
    )


def _why_stuck(status: PodStatus) -> str | None:
    for container in (*(status.initContainerStatuses or ()), *(status.containerStatuses or ())):
        if container.state and (waiting := container.state.waiting) and waiting.reason in _HOPELESS:
            return f"container {container.name}: {waiting.reason}"
    return None
