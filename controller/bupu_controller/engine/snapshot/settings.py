"""A scenario's values, stored beside its names so that `bupu scenario diff` can say what a new one changes.

No decision reads them. They are plain tables, so that any release can read those of any other.
"""

from typing import Any

import cramjam
import msgspec

from bupu_schemas.region import Region
from bupu_schemas.scenario import in_full

_OF_DATACENTER = "parent", "capacity", "cpu_price", "link_delay_ms", "bandwidth_price"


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


def pack_settings(region: Region) -> bytes:
    return bytes(cramjam.zstd.compress(msgspec.msgpack.encode(settings_of(region)), level=1))


def unpack_settings(packed: bytes) -> Settings:
    return msgspec.msgpack.decode(bytes(cramjam.zstd.decompress(packed)), type=Settings)
