"""What a vehicle asks for: one service, a list of them, or whatever the scenario gives it."""

from collections.abc import Iterable
from typing import TypeVar

from bupu_schemas.events import Arrive, Handover

Wanted = str | tuple[str, ...] | None
_Kind = TypeVar("_Kind", bound=Arrive | Handover)
SEPARATOR = ";"
"""Between the services in a table's cell."""


def wanted_of(names: Iterable[str]) -> Wanted:
    """The same services give the same value, in any order."""
    listed = tuple(sorted({name.strip() for name in names} - {""}))
    return listed if len(listed) > 1 else next(iter(listed), None)


def names_in(wanted: Wanted) -> tuple[str, ...]:
    return (wanted,) if isinstance(wanted, str) else wanted or ()


def wanted_by(event: Arrive | Handover) -> Wanted:
    return event.services or event.service


def asking(kind: type[_Kind], time: float, vehicle: str, poa: str, wanted: Wanted, source: str | None = None) -> _Kind:
    if isinstance(wanted, tuple):
        return kind(time, vehicle, poa, None, source, wanted)
    return kind(time, vehicle, poa, wanted, source)
