"""Nodes and links as a file lists them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from bupu_producers.files.table import LATITUDE, LONGITUDE, column_name

OF_A_LINK = "link_delay_ms", "link_rtt_ms", "bandwidth_price", "link_price_per_gb", "link_mbit_per_s"
OF_A_POA = "access_rtt_ms", "x", "y", "lon", "lat"
NUMBERS = ("capacity", "vcpus", "cpu_price", "price_per_vcpu_hour", *OF_A_LINK, *OF_A_POA)
RESOURCE = "resources."
"""Before a resource's name. A file may have `resources_`, since GML allows no dot in a key."""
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
        known: Values = {}
        for text, value in values.items():
            name = value_name(text)
            if name == "resources" and isinstance(value, dict):
                known |= {f"{RESOURCE}{resource}": amount for resource, amount in value.items()}
            elif name not in NUMBERS and not name.startswith(RESOURCE):
                self.unused[text] = None
            elif value != "":
                known[name] = value
        return known


def value_name(text: str) -> str:
    if resource := re.fullmatch(r"(?i)resources[._](.+)", text.strip()):
        return RESOURCE + resource[1]  # as it is spelt, since services name it too
    name = column_name(text)
    has_other_unit = any(f"{bracket}{unit}" in text.lower() for bracket in "([" for unit in ("km", "ft", "mi", "px"))
    return text if has_other_unit else _ALIASES.get(name, name)
