"""A datacenter tree from an edge list or from GraphML. Links may point up or down, as long as all do alike."""

from collections import Counter
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import msgspec
import networkx

from bupu_producers.files.table import Table
from bupu_producers.files.text import TextFile
from bupu_producers.files.xml import read_tags
from bupu_schemas.scenario import Datacenter, Poa

_CHILD = ("child", "name", "datacenter")
_NUMBERS = ("capacity", "cpu_price", "link_delay_ms", "bandwidth_price", "x", "y")
Values = dict[str, Any]
Link = tuple[str, str, Values]


def read_tree(path: Path) -> tuple[list[Datacenter], list[Poa]]:
    """Each leaf is a PoA of the same name."""
    file = TextFile(path)
    nodes, links = _graphml(file) if next(file.chunks(), "").lstrip().startswith("<") else _edge_list(path)
    graph: networkx.MultiGraph[str] = networkx.MultiGraph([link[:2] for link in links])
    if links and not networkx.is_forest(graph):
        cycle = [link[0] for link in networkx.find_cycle(graph)]
        raise file.error(f"the tree has a cycle: {' - '.join([*cycle, cycle[0]])}", 0)
    for parent, child, values in links:
        if other := nodes.setdefault(child, {}).get("parent"):
            raise file.error(f"{child!r} has two parents, {other!r} and {parent!r}, so there is a second root", 0)
        nodes[child] |= {**values, "parent": parent}
        nodes.setdefault(parent, {})
    datacenters, poas, parents = [], [], {parent for parent, _, _ in links}
    for name, values in nodes.items():
        place = {axis: values.pop(axis, None) for axis in "xy"}
        try:
            datacenters.append(msgspec.convert({"name": name, **values}, Datacenter, strict=False))
            if name not in parents:
                poas.append(msgspec.convert({"name": name, "datacenter": name, **place}, Poa, strict=False))
        except msgspec.ValidationError as error:
            raise file.error(f"datacenter {name[:60]!r}: {error}", 0) from None
    return datacenters, poas


def _downwards(links: list[Link]) -> list[Link]:
    """A child has one link to a parent, so the end whose names repeat more is the parents'. In a tie, the first."""
    firsts, seconds = (len(Counter(link[end] for link in links)) for end in (0, 1))
    return links if firsts <= seconds else [(second, first, values) for first, second, values in links]


def _edge_list(path: Path) -> tuple[dict[str, Values], list[Link]]:
    def columns(names: list[str]) -> list[str] | None:
        if (
            ("parent" in names and {*_CHILD} & {*names})
            or {"source", "target"} <= {*names}
            or {"from", "to"} <= {*names}
        ):
            return names
        return ["source", "target"] if headerless and len(names) == 2 else None

    headerless = not any(
        word in next(TextFile(path).chunks(2000), "").lower() for word in ("parent", "source", "from,", "from;")
    )
    table = Table(path, columns, "header with parent and child, nor rows of two names")
    first, second = table.column("parent", "source", "from"), table.column(*_CHILD, "target", "to")
    assert first is not None and second is not None
    nodes: dict[str, Values] = {}
    links = []
    for row in table:
        given = zip(table.columns, row, strict=True)
        values = {name: table.number(text, name) for name, text in given if name in _NUMBERS and text}
        if row[first]:
            links.append((row[first], table.file.name(row[second], "the second name"), values))
        else:  # the root, listed for the sake of its values
            nodes[row[second]] = values
    return nodes, links if "parent" in table.columns else _downwards(links)


def _graphml(file: TextFile) -> tuple[dict[str, Values], list[Link]]:
    for _ in read_tags(file):  # refuses entities, and names faults with their line
        pass
    try:
        graph = networkx.parse_graphml(file.read().lstrip(), force_multigraph=True)
    except (networkx.NetworkXError, ParseError, ValueError, KeyError) as error:
        raise file.error(f"this is not usable GraphML: {error}", 0) from None

    def known(values: Values, default: str) -> Values:
        return {
            name.lower(): value
            for name, value in (graph.graph.get(default, {}) | values).items()
            if name.lower() in _NUMBERS
        }

    nodes = {name: known(values, "node_default") for name, values in graph.nodes(data=True)}
    links = [(first, second, known(values, "edge_default")) for first, second, values in graph.edges(data=True)]
    if graph.is_directed() or not nodes:
        return nodes, _downwards(links)
    depth: dict[str, int] = {}
    for root in sorted(nodes, key=lambda name: not graph.nodes[name].get("root")):
        if root not in depth:
            depth |= networkx.single_source_shortest_path_length(graph, root)
    return nodes, [(a, b, values) if depth[a] <= depth[b] else (b, a, values) for a, b, values in links]
