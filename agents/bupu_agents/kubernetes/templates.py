"""The user's pod templates, and the pod that a command makes of one."""

import re
from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any

import msgspec
import yaml
from lightkube.resources.core_v1 import Pod
from msgspec.structs import replace

from bupu_agents.kubernetes import labels
from bupu_agents.kubernetes.requests import Requests
from bupu_agents.wanted import placement_of
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import Command, Placement

DEFAULT = "default"
"""The name of the template for services that have none of their own."""
Manifest = dict[str, Any]
_REVISION, _TAG = "{revision}", re.compile(r"\w[\w.-]{0,127}|sha256:[0-9a-f]{64}", re.ASCII)


class Templates:
    def __init__(self, path: Path, node_label: str, millicores: int, namespace: str) -> None:
        """`path` is a file or a folder. `millicores` is the size of a CPU unit, and `namespace` is bupu's own."""
        self._node_label, self._millicores, self._namespace = node_label, millicores, namespace
        self.by_service: dict[str, Manifest] = {}
        self._requests: dict[str, Requests] = {}
        for file in sorted([*path.glob("*.yaml"), *path.glob("*.yml")]) if path.is_dir() else [path]:
            for service, template, requests in _read(file):
                self._requests[service] = requests
                if self.by_service.setdefault(service, template) is not template:
                    raise InputError(f"{file}: there are two templates for {service!r}")
        if not self.by_service:
            raise InputError(f"{path} holds no pod template")

    def pod(self, command: Command) -> Pod:
        """Raises InputError if no template suits the chain."""
        if (found := self.by_service.get(command.service, self.by_service.get(DEFAULT))) is None:
            raise InputError(f"there is no pod template named {command.service!r} or {DEFAULT!r}")
        template, vms = deepcopy(found), len(command.cpu)
        metadata, spec, containers = template["metadata"], template["spec"], template["spec"]["containers"]
        if len(containers) == 1 < vms:
            containers[:] = [deepcopy(containers[0]) | {"name": f"{containers[0]['name']}-{n}"} for n in range(vms)]
        if len(containers) < vms:
            raise InputError(f"the template has {len(containers)} containers, and the chain {vms} VMs")
        fields = [*labels.DESCRIBING, *(field for field in ("seats", "revision") if getattr(command, field))]
        for number, (container, units) in enumerate(zip(containers, command.cpu, strict=False)):
            resources = container.setdefault("resources", {})
            for kind, cpu in self.cpu(units, is_limited="cpu" in resources.get("limits", {})).items():
                resources[kind] = resources.get(kind, {}) | cpu
            variables = *map(_variable, fields), {"name": "BUPU_VM", "value": str(number)}
            container["env"] = [*variables, *container.get("env", ())]
        for container in (*containers, *spec.get("initContainers", ())):
            if _REVISION in container.get("image", ""):
                container["image"] = container["image"].replace(_REVISION, _as_tag(command))
        requests = self._requests.get(command.service) or self._requests[DEFAULT]
        requests.add(command.resources or {}, [container["resources"] for container in containers[:vms]])
        described = {f"bupu/{field}": str(getattr(command, field)).replace("\0", "\ufffd") for field in fields}
        values = described | {labels.NAMESPACE: self._namespace}
        placement = {labels.PLACEMENT: msgspec.json.encode(replace(placement_of(command), old_copy=None)).decode()}
        asked = {one["name"]: cpu for one, cpu in zip(containers, self.millicores(command), strict=False)}
        placement[labels.VMS] = msgspec.json.encode(asked).decode()
        if port := first_port(found):
            placement[labels.PORT] = str(port)
        own = {
            "generateName": f"bupu-{command.chain if command.chain.isdecimal() else 'chain'}-",
            "labels": metadata.get("labels", {})
            | labels.MANAGED_BY
            | {k: labels.label_value(v) for k, v in values.items()},
            "annotations": metadata.get("annotations", {}) | described | placement,
        }
        spec["nodeSelector"] = spec.get("nodeSelector", {}) | {self._node_label: labels.label_value(command.datacenter)}
        return msgspec.convert({"metadata": own, "spec": spec}, Pod)

    def unrequested(self, chain: Placement) -> list[str]:
        """The chain's resources for which no name on Kubernetes is known."""
        requests = self._requests.get(chain.service) or self._requests.get(DEFAULT)
        return requests.unknown(chain.resources) if requests and chain.resources else []

    def millicores(self, command: Command) -> tuple[int, ...]:
        return tuple(units * self._millicores for units in command.cpu)

    def cpu(self, units: int, *, is_limited: bool) -> Manifest:
        """A limit follows the request, so that the pod's QoS class stays the same."""
        return {kind: {"cpu": f"{units * self._millicores}m"} for kind in ("requests", "limits")[: 1 + is_limited]}


def _variable(field: str) -> Manifest:
    """Through the downward API, since Kubernetes would expand a `$(NAME)` in a plain value."""
    source = {"fieldRef": {"fieldPath": f"metadata.annotations['bupu/{field}']"}}
    return {"name": f"BUPU_{field.upper()}", "valueFrom": source}


def _as_tag(command: Command) -> str:
    """A revision must not be able to name another repository."""
    if command.revision is None:
        raise InputError(f"the template's image has {_REVISION}, but service {command.service!r} has no `revision`")
    if not _TAG.fullmatch(command.revision):
        raise InputError(f"revision {command.revision!r} cannot be an image's tag or digest")
    return command.revision


def first_port(template: Manifest) -> int | None:
    ports = (port for container in template["spec"]["containers"] for port in container.get("ports") or ())
    return next((port["containerPort"] for port in ports), None)


def _read(file: Path) -> Iterator[tuple[str, Manifest, Requests]]:
    try:
        for document in filter(None, yaml.safe_load_all(file.read_bytes())):
            service, template = _template_of(document)
            yield service, template, Requests(template["metadata"].get("annotations", {}))
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{file}: {' '.join(str(error).replace('`$.', '`').split())}") from None


def _template_of(document: Any) -> tuple[str, Manifest]:
    if not isinstance(document, dict) or document.get("kind") not in ("Pod", "PodTemplate"):
        raise ValueError("each document must be of kind Pod or PodTemplate")
    given = document if document["kind"] == "Pod" else document.get("template")
    pod = msgspec.convert(given, Pod)
    if unknown := next(_unknown_keys(given, pod, ""), None):
        raise ValueError(f"a pod has no field {unknown}")
    named = msgspec.convert({"metadata": document.get("metadata")}, Pod).metadata
    if not (service := named and (named.annotations or {}).get("bupu/service", named.name)):
        raise ValueError("a template needs its service's name as metadata.name")
    if not (pod.spec and pod.spec.containers) or pod.spec.nodeName:
        raise ValueError(f"template {service!r} needs containers, and no nodeName")
    return service, {"metadata": {}} | msgspec.to_builtins(pod)


def _unknown_keys(given: Any, read: Any, path: str) -> Iterator[str]:
    """The client library drops them without a word."""
    if isinstance(given, list) and isinstance(read, list):
        for item, read_item in zip(given, read, strict=True):
            yield from _unknown_keys(item, read_item, path)
    elif isinstance(given, dict) and isinstance(read, msgspec.Struct):
        fields = dict(zip(read.__struct_encode_fields__, read.__struct_fields__, strict=True))
        for key, value in given.items():
            if key in fields:
                yield from _unknown_keys(value, getattr(read, fields[key]), f"{path}{key}.")
            else:
                yield f"{path}{key}"
