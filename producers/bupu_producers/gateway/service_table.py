"""A table that says which services each vehicle uses, for a source that does not know."""

from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

from bupu_producers.files.table import Table
from bupu_schemas.limits import MAX_FLEET, MAX_SERVICES_A_VEHICLE
from bupu_schemas.wanted import SEPARATOR, Wanted, wanted_of

_VEHICLE, _SERVICES = {"vehicle", "vehicle_id", "id"}, {"service", "services"}


def _columns(names: list[str], _: list[str]) -> list[str] | None:
    return names if _VEHICLE & {*names} and _SERVICES & {*names} else None


def read_service_table(path: Path, known: Collection[str]) -> dict[str, Wanted]:
    """A vehicle may have several rows, and a row several services."""
    table = Table(path, _columns, "columns vehicle and services")
    places = [next(n for n, name in enumerate(table.columns) if name in names) for names in (_VEHICLE, _SERVICES)]
    found = defaultdict[str, set[str]](set)
    for row in table:
        vehicle, text = table.file.name(row[places[0]], "the vehicle"), row[places[1]]
        found[vehicle] |= {text} if text in known else {name.strip() for name in text.split(SEPARATOR)} - {""}
        for name in (name for name in sorted(found[vehicle]) if name not in known):
            raise table.file.error(f"service {name[:40]!r} is not in the scenario, which has {', '.join(known)}")
        if len(found[vehicle]) > MAX_SERVICES_A_VEHICLE:
            raise table.file.error(f"vehicle {vehicle!r} has more than {MAX_SERVICES_A_VEHICLE} services")
        if len(found) > MAX_FLEET:
            raise table.file.error(f"it has more than {MAX_FLEET:,} vehicles")
    return {vehicle: wanted_of(names) for vehicle, names in found.items() if names}
