"""A scenario with its files read and its defaults filled in: all that the engine needs to know."""

from hashlib import sha256

from msgspec import Struct, json

from bupu_schemas.scenario import Control, Service


class Topology(Struct, frozen=True, omit_defaults=True):
    """A checked tree, a list for each property. The root is first, and a parent comes before its children."""

    names: list[str]
    parent: list[int]
    level: list[int]
    """Links down to the furthest leaf."""
    capacity: list[int]
    cpu_price: list[float]
    link_delay_ms: list[float]
    bandwidth_price: list[float]
    poa_names: list[str]
    poa_datacenter: list[int]
    poa_positions: list[tuple[float, float]] | None
    resources: dict[str, list[float]] = {}
    """By name: what each datacenter has."""
    link_price_per_gb: list[float] | None = None
    link_mbit_per_s: list[float] | None = None
    """0 for a link on which a migration's state takes no time."""
    access_rtt_ms: list[float] | None = None
    """By PoA. These three are None if no datacenter or PoA states one."""

    def poa_digest(self) -> str:
        """Tells whether a gateway and a controller have read the same PoAs."""
        return sha256(json.encode(sorted(self.poa_names))).hexdigest()[:12]


class Region(Struct, frozen=True):
    name: str
    topology: Topology
    services: tuple[Service, ...]
    control: Control
    removed: frozenset[str] = frozenset()
    """Datacenters that the scenario lacks. They stay in the tree, with no capacity, for their chains to leave them."""
