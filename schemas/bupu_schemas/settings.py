"""A scenario's values, stored beside its names so that `bupu scenario diff` can say what a new one changes.

No decision reads them. They are plain tables, so that any release can read those of any other.
"""

from collections.abc import Iterator
from typing import Any

import msgspec

from bupu_schemas.api import Difference
from bupu_schemas.region import Region
from bupu_schemas.scenario import in_full

_OF_DATACENTER = "parent", "capacity", "cpu_price", "link_delay_ms", "bandwidth_price"
_Tables = dict[str | None, dict[str, Any]]
"""The keys of each datacenter, PoA or service, by its name. `control` is one table with no name."""


class Settings(msgspec.Struct):
    datacenters: dict[str, list[int | float]]
    """A column for each key, in the order of the stored names. A parent is its place in that order."""
    poa_datacenter: list[int]
    removed: list[str]
    services: list[dict[str, Any]]
    control: dict[str, Any]


def settings_of(region: Region) -> Settings:
    tree = region.topology
    columns = {key: getattr(tree, key) for key in _OF_DATACENTER}
    services, control = in_full(region.services), in_full(region.control)
    return Settings(columns, tree.poa_datacenter, sorted(region.removed), services, control)


def tables_of(settings: Settings, names: list[str], poas: list[str]) -> dict[str, _Tables]:
    """With names in place of numbers, which shift when a datacenter is added."""
    datacenters = _Tables()
    for number, name in enumerate(names):
        keys = {key: column[number] for key, column in settings.datacenters.items()}
        datacenters[name] = keys | {"parent": names[int(keys["parent"])] if number else None}
    for name in settings.removed:
        del datacenters[name]
    homes = zip(poas, settings.poa_datacenter, strict=True)
    return {
        "services": {service["name"]: service for service in settings.services},
        "poas": {poa: {"datacenter": names[home]} for poa, home in homes},
        "datacenters": datacenters,
        "control": {None: settings.control},
    }


def find_differences(then: dict[str, _Tables], now: dict[str, _Tables]) -> Iterator[Difference]:
    for part, tables in now.items():
        for name, after in tables.items():
            before = then[part].get(name, after)
            for key in before | after:
                if before.get(key) != after.get(key):
                    yield Difference(part, name, key, before.get(key), after.get(key))
