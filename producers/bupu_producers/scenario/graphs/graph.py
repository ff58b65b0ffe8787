"""Nodes and links as a file lists them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from bupu_producers.files.table import LATITUDE, LONGITUDE, column_name

NUMBERS = ("capacity", "cpu_price", "link_delay_ms", "bandwidth_price", "x", "y", "lon", "lat")
_ALIASES = dict.fromkeys(LONGITUDE, "lon") | dict.fromkeys(LATITUDE, "lat")
Values = dict[str, Any]


class Link(NamedTuple):
    first: str
    second: str
    values: Values
    """They go to the end that becomes the child."""


@dataclass
class Graph:
    direction: Literal["down", "alike", "none"]
    """Links run from parent to child, or all up or all down, or have no direction."""
    nodes: dict[str, Values] = field(default_factory=dict)
    links: list[Link] = field(default_factory=list)
    root: str | None = None
    """The one that the file marks."""
    labels: dict[str, str] = field(default_factory=dict)
    """Other names by which a user may choose the root."""
    unused: dict[str, None] = field(default_factory=dict)

    def known(self, values: Mapping[str, Any]) -> Values:
        """Those that we use, under our names. The others are noted."""
        self.unused |= {name: None for name in values if value_name(name) not in NUMBERS}
        return {
            value_name(name): value for name, value in values.items() if value_name(name) in NUMBERS and value != ""
        }


def value_name(text: str) -> str:
    name = column_name(text)
    has_other_unit = any(f"{bracket}{unit}" in text.lower() for bracket in "([" for unit in ("km", "ft", "mi", "px"))
    return text if has_other_unit else _ALIASES.get(name, name)
