"""What `bupu status` says of an agent on Kubernetes."""

from bupu_agents.kubernetes.api import Api
from bupu_agents.kubernetes.nodes import Nodes
from bupu_agents.kubernetes.pods import Pods

_NAMES_SHOWN = 3


def warnings_of(api: Api, pods: Pods, nodes: Nodes) -> dict[str, str | None]:
    """By kind. None where all is well."""
    every = pods.all()
    stranded = sorted({pod.node or "" for pod in every if pod.gone_by and nodes.has_lost(pod)})
    changed = [pod.name for pod in every if pod.asked and pod.asked != tuple(vm.millicores for vm in pod.vms)]
    return {
        "nodes": nodes.refusal and f"it {nodes.refusal}, so it sees changes late",
        "pods": pods.refusal and f"it {pods.refusal}, so it sees changes late",
        "cordoned": _naming("all nodes of {} are cordoned: run `bupu drain` before `kubectl drain`", nodes.cordoned),
        "stranded": _naming("pods on the dead nodes {} cannot be confirmed stopped", stranded),
        "admission": _naming("admission has changed the CPU of pods {}", changed),
        "api": api.trouble,
    }


def _naming(text: str, names: list[str]) -> str | None:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return text.format(", ".join(names[:_NAMES_SHOWN]) + more) if names else None
