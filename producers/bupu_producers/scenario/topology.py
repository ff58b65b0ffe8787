"""Check a list of datacenters and PoAs, fill in the defaults, and number them."""

from collections import Counter
from collections.abc import Sequence

from bupu_schemas.errors import InputError
from bupu_schemas.limits import MAX_DATACENTERS, MAX_TREE_HEIGHT
from bupu_schemas.region import Topology
from bupu_schemas.scenario import Datacenter, Levels, Poa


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

    capacities = [default_capacity(levels, height) for height in range(level[0] + 1)]
    prices = [levels.cpu_price * default_cpu_price(level[0], height) for height in range(level[0] + 1)]
    return Topology(
        names=list(index),
        parent=parent,
        level=level,
        capacity=[capacities[k] if d.capacity is None else d.capacity for d, k in zip(ordered, level, strict=True)],
        cpu_price=[prices[k] if d.cpu_price is None else d.cpu_price for d, k in zip(ordered, level, strict=True)],
        link_delay_ms=[levels.link_delay_ms if d.link_delay_ms is None else d.link_delay_ms for d in ordered],
        bandwidth_price=[levels.bandwidth_price if d.bandwidth_price is None else d.bandwidth_price for d in ordered],
        poa_names=[poa.name for poa in poas],
        poa_datacenter=[index[poa.datacenter] for poa in poas],
        poa_positions=positions or None,
    )


def default_capacity(levels: Levels, level: int) -> int:
    return (level + 1) * levels.leaf_cpu


def default_cpu_price(root_level: int, level: int) -> float:
    return 2.0 ** (root_level - level)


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
