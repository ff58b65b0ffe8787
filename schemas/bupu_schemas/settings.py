"""A scenario's values, stored beside its names so that `bupu scenario diff` can say what a new one changes.

No decision reads them. They are plain tables, so that any release can read those of any other.
"""

from collections.abc import Container, Iterator
from typing import Any, cast

import msgspec

from bupu_schemas.api import Difference
from bupu_schemas.region import Region
from bupu_schemas.scenario import OPERATOR_KEYS, in_full

_OF_DATACENTER = "parent", "capacity", "cpu_price", "link_delay_ms", "bandwidth_price"
_IF_STATED = "link_price_per_gb", "link_mbit_per_s"
_RESOURCE = "resources."
_ZERO_IF_ABSENT = _RESOURCE, "link_price_per_gb", "priority", "state_mb"
"""How these keys begin. A state that an earlier release has stored has none of them."""
_Tables = dict[str | None, dict[str, Any]]
"""The keys of each datacenter, PoA or service, by its name. `control` is one table with no name."""


class Settings(msgspec.Struct):
    datacenters: dict[str, list[int | float]]
    """A column for each key, in the order of the stored names. A parent is its place in that order."""
    poa_datacenter: list[int]
    removed: list[str]
    services: list[dict[str, Any]]
    control: dict[str, Any]
    access_rtt_ms: list[float] | None = None


def settings_of(region: Region) -> Settings:
    tree = region.topology
    columns = {key: getattr(tree, key) for key in _OF_DATACENTER}
    columns |= {key: column for key in _IF_STATED if (column := getattr(tree, key))} | _by_resource(tree.resources)
    services, control = in_full(region.services), in_full(region.control)
    for service in services:
        service |= _by_resource(service.pop("resources", {}))
    return Settings(columns, tree.poa_datacenter, sorted(region.removed), services, control, tree.access_rtt_ms)


def _by_resource(resources: dict[str, Any]) -> dict[str, Any]:
    return {_RESOURCE + name: value for name, value in resources.items()}


def resources_of(service: dict[str, Any]) -> dict[str, float]:
    """Of one of the settings' services."""
    return {key.removeprefix(_RESOURCE): amount for key, amount in service.items() if key.startswith(_RESOURCE)}


def tables_of(settings: Settings, names: list[str], poas: list[str]) -> dict[str, _Tables]:
    """With names in place of numbers, which shift when a datacenter is added."""
    datacenters = _Tables()
    for number, name in enumerate(names):
        keys = {key: column[number] for key, column in settings.datacenters.items()}
        if not keys.get("link_mbit_per_s"):  # 0 stands for a link whose speed is not stated
            keys.pop("link_mbit_per_s", None)
        datacenters[name] = keys | {"parent": names[int(keys["parent"])] if number else None}
    for name in settings.removed:
        del datacenters[name]
    homes = zip(poas, settings.poa_datacenter, settings.access_rtt_ms or [0] * len(poas), strict=True)
    return {
        "services": {service["name"]: service for service in settings.services},
        "poas": {poa: {"datacenter": names[home], "access_rtt_ms": access} for poa, home, access in homes},
        "datacenters": datacenters,
        "control": {None: settings.control},
    }


def find_differences(then: dict[str, _Tables], now: dict[str, _Tables]) -> Iterator[Difference]:
    for part, tables in now.items():
        for name, after in tables.items():
            before = then[part].get(name, after)
            for key in before | after:
                absent = 0 if key.startswith(_ZERO_IF_ABSENT) else None
                if before.get(key, absent) != after.get(key, absent):
                    yield Difference(part, name, key, before.get(key, absent), after.get(key, absent))


def as_stated(difference: Difference, operator_keys: Container[str]) -> Difference:
    """Under the other key of its pair and in that key's unit, if the scenario uses that one."""
    key, factor = OPERATOR_KEYS.get(difference.key, ("", 1))
    if key not in operator_keys:
        return difference
    before, after = (float(f"{cast(float, one) * factor:.14g}") for one in (difference.before, difference.after))
    return Difference(difference.part, difference.name, key, before, after)
