"""How a pod requests a command's `resources`. The scenario's names are free text, and those of Kubernetes are not."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import msgspec
from lightkube.utils.quantity import parse_quantity

from bupu_agents.kubernetes import labels
from bupu_schemas.errors import InputError

_USUAL = {"memory_gib": "memory:Gi", "memory_mib": "memory:Mi", "gpu": "nvidia.com/gpu"}
_DIVISIBLE = "memory", "ephemeral-storage"
"""Any other comes in whole pieces, and needs a limit that equals its request."""
_DNS_LABEL = r"[a-z0-9]([-a-z0-9]*[a-z0-9])?"
_EXTENDED = re.compile(
    rf"(?!requests\.|.*kubernetes\.io/)(?=.{{1,244}}/){_DNS_LABEL}(\.{_DNS_LABEL})*/(?!_)\w([-\w.]{{0,61}}[^\W_])?",
    re.ASCII,
)
_IN_BYTES = re.compile(r"(memory|ephemeral-storage|hugepages-[0-9]+[KMG]i):([KMGT]i|[kMGT])")
_MEBIBYTE = 2**20


class Requests:
    def __init__(self, annotations: Mapping[str, str]) -> None:
        """Of one template. Raises ValueError if its annotation is wrong."""
        try:
            given = msgspec.json.decode(annotations.get(labels.RESOURCES, "{}"), type=dict[str, str | None])
        except msgspec.DecodeError as error:
            example = '{"gpu": "amd.com/gpu", "licence": null}'
            raise ValueError(f"{labels.RESOURCES} must be JSON such as {example}: {error}") from None
        for target in given.values():
            if target is not None and not (_EXTENDED.fullmatch(target) or _IN_BYTES.fullmatch(target)):
                raise ValueError(
                    f"{labels.RESOURCES}: a pod cannot request {target!r}. Give an extended resource such as "
                    "amd.com/gpu, a resource and a unit such as ephemeral-storage:Gi, or null"
                )
        self._targets: dict[str, str | None] = {**_USUAL, **given}

    def unknown(self, names: Iterable[str]) -> list[str]:
        """Those that are left out though the template does not say so."""
        return [name for name in names if name not in self._targets and not _EXTENDED.fullmatch(name)]

    def add(self, amounts: Mapping[str, float], vms: list[dict[str, Any]]) -> None:
        """`vms` are the containers' `resources`. Together they then request just what the controller has counted."""
        for resource, total in self._totals(amounts).items():
            if resource in _DIVISIBLE:
                _divide(resource, math.ceil(total), vms)
            elif total % 1:
                raise InputError(
                    f"a pod can request only a whole number of {resource}, not {total}. Count it in whole shares in "
                    f"the scenario, or leave it out with the template's annotation {labels.RESOURCES}"
                )
            else:
                _give_to_one(resource, int(total), vms)

    def _totals(self, amounts: Mapping[str, float]) -> dict[str, Decimal]:
        totals = defaultdict[str, Decimal](Decimal)
        for name, amount in amounts.items():
            if amount and (target := self._targets.get(name, _EXTENDED.fullmatch(name) and name)):
                resource, _, unit = str(target).partition(":")
                totals[resource] += Decimal(str(amount)) * (parse_quantity(f"1{unit}") or 1)
        return totals


def _divide(resource: str, size: int, vms: list[dict[str, Any]]) -> None:
    """A limit follows the request, as that of CPU does."""
    for number, vm in enumerate(vms):
        part = size // len(vms) + (number < size % len(vms))
        for kind in ("requests", "limits")[: 1 + (resource in vm.get("limits", {}))]:
            vm.setdefault(kind, {})[resource] = str(part) if part % _MEBIBYTE else f"{part // _MEBIBYTE}Mi"


def _give_to_one(resource: str, count: int, vms: list[dict[str, Any]]) -> None:
    """To the first VM for which the template names it, or else to the first."""
    chosen = next((vm for vm in vms if resource in vm.get("limits", {})), vms[0])
    for kind in ("requests", "limits"):
        for vm in vms:
            vm.get(kind, {}).pop(resource, None)
        chosen.setdefault(kind, {})[resource] = str(count)
