"""Set any key of a scenario by its dotted name, as in `services.realtime.target_delay_ms`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from bupu_schemas.scenario import Scenario


def plain_values(value: Any) -> Any:
    """With Python's own numbers and lists in place of NumPy's."""
    if isinstance(value, Mapping):
        return {key: plain_values(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain_values, value))
    return value.tolist() if hasattr(value, "tolist") else str(value) if isinstance(value, Path) else value


def with_keys(scenario: Scenario, values: Mapping[str, Any]) -> Scenario:
    """A row of a list is picked by its name or its number from 0, and `*` picks all. Raises ValueError.

    All are set before any is checked, since some keys need others.
    """
    document = plain_values(msgspec.to_builtins(scenario))
    if any(key.startswith("services.") for key in values):
        document["services"] = plain_values(msgspec.to_builtins(scenario.services))
    for key, value in values.items():
        _set(document, *key.partition(".")[::2], value)
    return msgspec.convert(document, Scenario)


def _set(table: dict[str, Any], name: str, rest: str, value: Any) -> None:
    if not rest:
        table[name] = value
        return
    if isinstance(inner := table.setdefault(name, {}), dict):
        rows = [inner]
    elif isinstance(inner, list):
        named = [row for row in inner if isinstance(row, dict) and rest.startswith(f"{row.get('name')}.")]
        picked = max((row["name"] for row in named), key=len, default=rest.partition(".")[0])
        rows = [
            row
            for number, row in enumerate(inner)
            if isinstance(row, dict) and picked in ((row.get("name"),) if named else (str(number), "*"))
        ]
        if not rows or not (rest := rest[len(picked) + 1 :]):
            raise ValueError(f"`{name}` has no row {picked!r}" if not rows else f"name a key of {picked!r}")
    else:
        raise ValueError(f"`{name}` has no keys")
    for row in rows:
        _set(row, *rest.partition(".")[::2], value)
