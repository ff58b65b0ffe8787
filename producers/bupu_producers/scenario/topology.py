"""Check a list of datacenters and PoAs, fill in the defaults, and number them."""

from collections import Counter
from collections.abc import Sequence

import msgspec

from bupu_schemas.errors import InputError
from bupu_schemas.limits import MAX_DATACENTERS, MAX_RESOURCES, MAX_TREE_HEIGHT
from bupu_schemas.region import Topology
from bupu_schemas.scenario import OPERATOR_KEYS, Datacenter, Levels, Poa, Service

_NAMES_SHOWN = 3


def build_topology(datacenters: Sequence[Datacenter], poas: Sequence[Poa], levels: Levels) -> Topology:
    ordered = _from_the_root_down(datacenters)
    index = {datacenter.name: number for number, datacenter in enumerate(ordered)}
    parent = [-1 if datacenter.parent is None else index[datacenter.parent] for datacenter in ordered]
    level = [0] * len(ordered)
    for number in range(len(ordered) - 1, 0, -1):
        level[parent[number]] = max(level[parent[number]], level[number] + 1)
    if level[0] > MAX_TREE_HEIGHT:
        raise InputError(f"the tree is {level[0]} links high, and the limit is {MAX_TREE_HEIGHT}")

    poas = poas or [Poa(name=name, datacenter=name) for name, number in index.items() if level[number] == 0]
    _refuse_repeats("PoAs", [poa.name for poa in poas])
    for poa in poas:
        if poa.datacenter not in index:
            raise InputError(f"PoA {poa.name!r} is attached to {poa.datacenter!r}, which is not a datacenter")
    positions = [(poa.x, poa.y) for poa in poas if poa.x is not None and poa.y is not None]
    if 0 < len(positions) < len(poas):
        lacking = next(poa.name for poa in poas if poa.x is None or poa.y is None)
        raise InputError(f"PoA {lacking!r} has no x and y, though others have")

    if is_priced_by_the_hour(ordered):
        levels = _without_the_papers_prices(levels, ordered)
    capacities = [default_capacity(levels, height) for height in range(level[0] + 1)]
    prices = [levels.cpu_price * default_cpu_price(level[0], height) for height in range(level[0] + 1)]
    return Topology(
        names=list(index),
        parent=parent,
        level=level,
        capacity=[round(units) for units in _column("capacity", ordered, [capacities[k] for k in level])],
        cpu_price=_column("cpu_price", ordered, [prices[k] for k in level]),
        link_delay_ms=_column("link_delay_ms", ordered, [levels.link_delay_ms] * len(ordered)),
        bandwidth_price=[levels.bandwidth_price if d.bandwidth_price is None else d.bandwidth_price for d in ordered],
        poa_names=[poa.name for poa in poas],
        poa_datacenter=[index[poa.datacenter] for poa in poas],
        poa_positions=positions or None,
        resources={name: [d.resources.get(name, 0.0) for d in ordered] for name in resource_names(ordered)},
        link_price_per_gb=_if_any([datacenter.link_price_per_gb for datacenter in ordered]),
        link_mbit_per_s=_if_any([datacenter.link_mbit_per_s for datacenter in ordered]),
        access_rtt_ms=_if_any([poa.access_rtt_ms for poa in poas]),
    )


def is_priced_by_the_hour(datacenters: Sequence[Datacenter]) -> bool:
    """Then prices are in a real currency, and none of the paper's applies."""
    return any(datacenter.price_per_vcpu_hour is not None for datacenter in datacenters)


def resource_names(holders: Sequence[Datacenter | Service]) -> list[str]:
    names = sorted({name for holder in holders for name in holder.resources})
    if len(names) > MAX_RESOURCES:
        raise InputError(f"it names {len(names):,} resources ({some(names)}), and the limit is {MAX_RESOURCES}")
    return names


def some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more


def default_capacity(levels: Levels, level: int) -> int:
    return (level + 1) * levels.leaf_cpu


def default_cpu_price(root_level: int, level: int) -> float:
    return 2.0 ** (root_level - level)


def _column(key: str, datacenters: Sequence[Datacenter], defaults: list[float]) -> list[float]:
    """In the paper's units, whichever key of the pair each datacenter states."""
    other, factor = OPERATOR_KEYS[key]
    for number, datacenter in enumerate(datacenters):
        if (value := getattr(datacenter, key)) is not None:
            defaults[number] = value
        elif (value := getattr(datacenter, other)) is not None:
            defaults[number] = value / factor
    return defaults


def _if_any(values: list[float | None]) -> list[float] | None:
    return [value or 0.0 for value in values] if any(values) else None


def _without_the_papers_prices(levels: Levels, datacenters: Sequence[Datacenter]) -> Levels:
    """Traffic becomes free. CPU does not, since a site whose price was forgotten would then draw every chain."""
    stated = msgspec.to_builtins(levels)
    unpriced = [
        one.name
        for one in datacenters
        if one.price_per_vcpu_hour is None and one.cpu_price is None and 0 not in (one.vcpus, one.capacity)
    ]
    if unpriced and "cpu_price" not in stated:
        raise InputError(
            "with a `price_per_vcpu_hour`, none of the paper's prices applies. "
            f"State one for {some(unpriced)} too, with 0 for what is free"
        )
    return msgspec.convert({"cpu_price": 0, "bandwidth_price": 0} | stated, Levels)


def _refuse_repeats(what: str, names: list[str]) -> None:
    if len(set(names)) < len(names):
        raise InputError(f"two {what} are named {Counter(names).most_common(1)[0][0]!r}")


def _from_the_root_down(datacenters: Sequence[Datacenter]) -> list[Datacenter]:
    if not 0 < len(datacenters) <= MAX_DATACENTERS:
        raise InputError(f"the tree has {len(datacenters)} datacenters; it needs from 1 to {MAX_DATACENTERS}")
    _refuse_repeats("datacenters", [datacenter.name for datacenter in datacenters])
    children: dict[str | None, list[Datacenter]] = {}
    for datacenter in datacenters:
        children.setdefault(datacenter.parent, []).append(datacenter)
    ordered = list(children.get(None, ()))
    if len(ordered) > 1:
        raise InputError(f"{ordered[1].name!r} is a second root beside {ordered[0].name!r}: it has no parent")
    for datacenter in ordered:
        ordered += children.get(datacenter.name, ())
    if len(ordered) < len(datacenters):
        raise _why_unreachable(datacenters)
    return ordered


def _why_unreachable(datacenters: Sequence[Datacenter]) -> InputError:
    import networkx

    names = {datacenter.name for datacenter in datacenters}
    links = [(datacenter.name, datacenter.parent) for datacenter in datacenters if datacenter.parent is not None]
    for name, parent in links:
        if parent not in names:
            return InputError(f"the parent of {name!r} is {parent!r}, which is not a datacenter")
    cycle = [link[0] for link in networkx.find_cycle(networkx.DiGraph(links))]
    return InputError(f"the tree has a cycle: {' -> '.join([*cycle, cycle[0]])}")
