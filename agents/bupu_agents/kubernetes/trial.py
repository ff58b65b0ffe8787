"""At the agent's start, let the API server check a whole chain of each template. No pod is made."""

import structlog

from bupu_agents.kubernetes import labels
from bupu_agents.kubernetes.api import RefusedError, UnavailableError
from bupu_agents.kubernetes.pods import Pods
from bupu_agents.kubernetes.templates import DEFAULT, Manifest, Templates
from bupu_agents.wanted import SYNC
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import Command

_USUAL_VMS = 3
"""Those of a service that names none."""
_OF_SIZE = "exceeded quota", "minimum cpu usage per", "cpu max limit"
"""Refusals of a trial pod that real ones may not get. Its VMs have the least CPU, so a maximum is none of them."""
_log = structlog.get_logger()


async def try_templates(templates: Templates, pods: Pods) -> None:
    """Raises InputError with the cause."""
    running = {
        service if (service := pod.placement.service) in templates.by_service else DEFAULT: len(pod.placement.cpu)
        for pod in pods.all()
    }
    for service, template in templates.by_service.items():
        containers, vms = template["spec"]["containers"], _vms(service, template, running.get(service, _USUAL_VMS))
        try:
            command = Command(
                "deploy", "trial", 1, 0, "1", "trial", service, "trial", (1,) * vms, SYNC, revision="trial"
            )
            await pods.try_out(templates.pod(command))
        except UnavailableError as error:
            _log.warning("cannot try the template", template=service, cause=str(error))
        except RefusedError as error:
            if "maximum" in str(error) or not any(cause in str(error) for cause in _OF_SIZE):
                copies = f". Its container was copied for {vms} VMs; the annotation {labels.TRIAL_VMS} sets how many"
                hint = copies if len(containers) < vms else ""
                raise InputError(f"the API server refuses a pod of template {service!r}: {error}{hint}") from None
    for service, template in templates.by_service.items():
        if not any("readinessProbe" in container for container in template["spec"]["containers"]):
            _log.warning("with no readinessProbe, a pod counts as ready as soon as it runs", template=service)


def _vms(service: str, template: Manifest, likely: int) -> int:
    containers = len(template["spec"]["containers"])
    given = template["metadata"].get("annotations", {}).get(labels.TRIAL_VMS)
    if given is None:
        return containers if containers > 1 else likely
    if not (given.isdecimal() and 1 <= int(given) <= 1000):
        raise InputError(f"template {service!r}: {labels.TRIAL_VMS} must be a number from 1 to 1000, not {given!r}")
    return int(given)
