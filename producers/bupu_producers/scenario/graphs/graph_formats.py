"""GraphML, GML and node-link JSON."""

import json
import re
from collections import Counter
from collections.abc import Hashable
from typing import Any
from xml.etree.ElementTree import ParseError

import networkx

from bupu_producers.files.json import VALUE_SIGNS
from bupu_producers.files.text import TextFile
from bupu_producers.files.xml import read_tags
from bupu_producers.scenario.graphs.graph import Graph, Link, Values
from bupu_schemas.limits import MAX_GRAPH_ENTRIES

_FAULTS = (
    networkx.NetworkXError,
    ParseError,
    ValueError,
    KeyError,
    TypeError,
    AttributeError,
    IndexError,
    RecursionError,
)
_NAMES = "label", "name"
_VALUES_OF_A_NODE = 5
"""In node-link JSON, with its id and its link."""


def read_graphml(file: TextFile) -> Graph:
    file.check_size("<", MAX_GRAPH_ENTRIES, "tags")
    for _ in read_tags(file):  # refuses entities, and names faults with their line
        pass
    try:
        found = networkx.parse_graphml(file.read().lstrip(), force_multigraph=True)
    except _FAULTS as error:
        raise file.error(f"this is not usable GraphML: {error}", 0) from None
    return _converted(found, {node: file.spelt(node) for node in found})


def read_gml(file: TextFile) -> Graph:
    """Nodes are named by their labels. Real files repeat labels, and links, without saying so."""
    file.check_size("[\n", MAX_GRAPH_ENTRIES, "lines and lists")
    text = re.sub(r"(?m)^\s*multigraph\s+[01]\s*$|\bmultigraph [01] ", "", file.read())
    try:
        found = networkx.parse_gml(re.sub(r"(?m)^\s*graph\s*\[", "graph [ multigraph 1 ", text, count=1), label="id")
    except _FAULTS as error:
        raise file.error(f"this is not usable GML: {error}", 0) from None
    labels = {node: file.spelt(str(values.get("label", node))) or str(node) for node, values in found.nodes(data=True)}
    counts = Counter(labels.values())
    return _converted(found, {node: name if counts[name] == 1 else f"{name}-{node}" for node, name in labels.items()})


def read_node_link(file: TextFile) -> Graph:
    """A link's ends are the nodes' ids or, as in D3, their places in the list."""
    file.check_size(VALUE_SIGNS, MAX_GRAPH_ENTRIES, "values")
    try:
        document = json.loads(file.read())
        found: Any = networkx.MultiDiGraph() if document.get("directed") else networkx.MultiGraph()
        if len(nodes := document["nodes"]) > MAX_GRAPH_ENTRIES // _VALUES_OF_A_NODE:
            raise file.error(f"it has more than {MAX_GRAPH_ENTRIES // _VALUES_OF_A_NODE:,} nodes", 0)
        ids = [file.spelt(str(node.get("id", node.get("name", place)))) for place, node in enumerate(nodes)]
        by_place = not any(isinstance(node.get("id"), int) for node in nodes)
        found.add_nodes_from(zip(ids, nodes, strict=True))
        for link in document["links" if "links" in document else "edges"]:
            ends = (link.pop("source"), link.pop("target"))
            first, second = (ids[end] if by_place and isinstance(end, int) else file.spelt(str(end)) for end in ends)
            if missing := [end for end in (first, second) if end not in found]:
                raise ValueError(f"a link ends at {missing[0]!r}, which is not among the nodes")
            found.add_edges_from([(first, second, None, link)])
    except _FAULTS as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise file.error(f"this is not node-link JSON, with `nodes` and `links` or `edges`: {cause}", 0) from None
    return _converted(found, {node: node for node in found})


def _converted(found: Any, names: dict[Hashable, str]) -> Graph:
    graph = Graph("alike" if found.is_directed() else "none")

    def with_defaults(values: Values, kind: str) -> Values:
        return {
            str(key): value for key, value in (found.graph.get(kind, {}) | values).items() if key not in ("id", "key")
        }

    for node, given in found.nodes(data=True):
        values, name = with_defaults(given, "node_default"), names[node]
        marks = [values.pop(key) for key in list(values) if key.lower() == "root"]
        if (
            graph.root is None
            and marks
            and str(marks[0]).strip().lower() not in ("false", "0", "0.0", "no", "", "none")
        ):
            graph.root = name
        graph.labels |= {str(values.pop(key)): name for key in _NAMES if key in values}
        graph.nodes[name] = graph.nodes.get(name, {}) | graph.known(values)
    for first, second, values in found.edges(data=True):
        graph.links.append(Link(names[first], names[second], graph.known(with_defaults(values, "edge_default"))))
    return graph
