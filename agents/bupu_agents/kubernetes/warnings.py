"""What `bupu status` says of an agent on Kubernetes."""

from bupu_agents.kubernetes import labels
from bupu_agents.kubernetes.api import Api
from bupu_agents.kubernetes.nodes import Nodes
from bupu_agents.kubernetes.pods import Pods
from bupu_agents.kubernetes.templates import Templates

_NAMES_SHOWN = 3
_UNREQUESTED = (
    f"pods do not request {{}}: say what each is on Kubernetes in the template's annotation {labels.RESOURCES}"
)


def warnings_of(api: Api, pods: Pods, nodes: Nodes, templates: Templates) -> dict[str, str | None]:
    """By kind. None where all is well."""
    every = pods.all()
    stranded = sorted({pod.node or "" for pod in every if pod.gone_by and nodes.has_lost(pod)})
    changed = [pod.name for pod in every if pod.asked and pod.asked != tuple(vm.millicores for vm in pod.vms)]
    unrequested = sorted({repr(name) for pod in every for name in templates.unrequested(pod.placement)})
    return {
        "nodes": nodes.refusal and f"it {nodes.refusal}, so it sees changes late",
        "pods": pods.refusal and f"it {pods.refusal}, so it sees changes late",
        "cordoned": _naming("all nodes of {} are cordoned: run `bupu drain` before `kubectl drain`", nodes.cordoned),
        "stranded": _naming("pods on the dead nodes {} cannot be confirmed stopped", stranded),
        "admission": _naming("admission has changed the CPU of pods {}", changed),
        "resources": _naming(_UNREQUESTED, unrequested),
        "api": api.trouble,
    }


def _naming(text: str, names: list[str]) -> str | None:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return text.format(", ".join(names[:_NAMES_SHOWN]) + more) if names else None
