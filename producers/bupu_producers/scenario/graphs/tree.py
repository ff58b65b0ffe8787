"""From a file of nodes and links to datacenters and PoAs."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
import numpy as np
from pyproj import Geod

from bupu_producers.files.text import TextFile
from bupu_producers.geography import Projection, could_be_degrees, look_like_degrees
from bupu_producers.scenario.graphs.edge_lists import read_edge_list
from bupu_producers.scenario.graphs.graph import NUMBERS, OF_A_POA, RESOURCE, Graph, Link, Values
from bupu_producers.scenario.graphs.graph_formats import read_gml, read_graphml, read_node_link
from bupu_producers.scenario.graphs.rooting import Length, links_downwards
from bupu_producers.scenario.topology import some
from bupu_schemas.scenario import Datacenter, Poa

_METRES_PER_MS = 200_000
"""Light in glass fibre."""
_EARTH = Geod(ellps="WGS84")


@dataclass
class FileTree:
    datacenters: list[Datacenter] = field(default_factory=list)
    poas: list[Poa] = field(default_factory=list)
    """One for each leaf, of the same name."""
    projection: Projection | None = None
    """If the file has degrees."""
    notes: list[str] = field(default_factory=list)


def read_tree(path: Path, root: str | None, link_delay_ms: float) -> FileTree:
    """A link with no delay of its own gets `link_delay_ms`, or more if light needs longer between its ends."""
    file, tree = TextFile(path), FileTree()
    graph = _read_graph(file)

    def length(link: Link) -> Length:
        metres = _metres_between(*(graph.nodes.get(end, {}) for end in link[:2]))
        stated = _delay(link.values)
        return max(link_delay_ms, round(metres / _METRES_PER_MS, 3)) if stated is None else stated, metres

    names, links = links_downwards(graph, root, length, file, tree.notes.append)
    nodes, slower = {name: dict(graph.nodes.get(name, {})) for name in names}, 0
    for link in links:
        nodes[link.second] |= {**link.values, "parent": link.first}
        if _delay(nodes[link.second]) is None and length(link)[0] > link_delay_ms:
            nodes[link.second]["link_delay_ms"], slower = length(link)[0], slower + 1
    if slower:
        tree.notes.append(f"{slower} links are too long for {link_delay_ms:g} ms, and get 1 ms for each 200 km")
    if graph.unused:
        used = ", ".join([*NUMBERS, f"{RESOURCE}NAME"])
        tree.notes.append(f"not used: {', '.join(graph.unused)}. The names that are used are {used}")
    parents = {link.first for link in links}
    if inner := [name for name in nodes if name in parents and nodes[name].get("access_rtt_ms")]:
        tree.notes.append(f"not used: access_rtt_ms of {some(inner)}, since only leaves are PoAs")
    places = _places(nodes, [name for name in nodes if name not in parents], tree, file)
    for name, values in nodes.items():
        try:
            tree.datacenters.append(_datacenter(name, values))
            if name not in parents:
                poa = {"name": name, "datacenter": name, "access_rtt_ms": values.get("access_rtt_ms")}
                tree.poas.append(msgspec.convert(poa | places.get(name, {}), Poa))
        except msgspec.ValidationError as error:
            whose = "" if repr(name) in str(error) else f"datacenter {name[:60]!r}: "
            raise file.error(f"{whose}{error}", 0) from None
    return tree


def _datacenter(name: str, values: Values) -> Datacenter:
    own: Values = {"name": name}
    for key, value in values.items():
        if key.startswith(RESOURCE):
            own.setdefault("resources", {})[key.removeprefix(RESOURCE)] = value
        elif key not in OF_A_POA:
            own[key] = value
    return msgspec.convert(own, Datacenter, strict=False)


def _delay(values: Values) -> float | None:
    """One way, if it is stated."""
    return values["link_rtt_ms"] / 2 if "link_rtt_ms" in values else values.get("link_delay_ms")


def _read_graph(file: TextFile) -> Graph:
    head = next(file.chunks(), "").lstrip()
    is_gml = re.search(r"(?m)^\s*graph\s*\[", head)
    graph = {"<": read_graphml, "{": read_node_link}.get(head[:1], read_gml if is_gml else read_edge_list)(file)
    for name, values in (*graph.nodes.items(), *((link.second, link.values) for link in graph.links)):
        for key in list(values):
            if (text := str(values.pop(key))) not in ("None", "nan"):
                values[key] = file.number(text, f"{key} at {name[:60]!r}")
        for key in ("link_delay_ms", "link_rtt_ms"):
            if values.get(key, 0) < 0:
                raise file.error(f"{key} at {name[:60]!r} is negative", 0)
    return graph


def _metres_between(first: Values, second: Values) -> float:
    if not all("lon" in end and "lat" in end for end in (first, second)):
        return 0
    metres = float(_EARTH.inv(first["lon"], first["lat"], second["lon"], second["lat"])[2])
    return 0 if math.isnan(metres) else metres


def _places(nodes: dict[str, Values], leaves: list[str], tree: FileTree, file: TextFile) -> dict[str, Values]:
    """The leaves' x and y. In degrees, a leaf with no position of its own takes the nearest one above it."""
    if any("x" in nodes[leaf] or "y" in nodes[leaf] for leaf in leaves):
        places = {leaf: {axis: nodes[leaf][axis] for axis in "xy" if axis in nodes[leaf]} for leaf in leaves}
        if look_like_degrees(np.array([[place.get("x", 0), place.get("y", 0)] for place in places.values()])):
            tree.notes.append(
                "x and y are taken as metres, though they look like degrees; if so, name them lon and lat"
            )
        elif any("lon" in values for values in nodes.values()):
            tree.notes.append("not used: lon and lat, since there are x and y")
        return places

    def located(name: str) -> Values | None:
        values = nodes[name]
        return (
            values if "lon" in values and "lat" in values else located(values["parent"]) if "parent" in values else None
        )

    found = [values for leaf in leaves if (values := located(leaf))]
    if len(found) < len(leaves):
        if found:
            tree.notes.append(
                f"{len(leaves) - len(found)} of {len(leaves)} PoAs have no lon and lat, so none gets a position"
            )
        return {}
    if borrowed := sum(values is not nodes[leaf] for leaf, values in zip(leaves, found, strict=True)):
        tree.notes.append(f"{borrowed} PoAs have no lon and lat, and take those of a datacenter above them")
    degrees = np.array([(values["lon"], values["lat"]) for values in found])
    if not could_be_degrees(degrees):
        raise file.error("lon and lat are not degrees; name them x and y if they are metres", 0)
    tree.projection = Projection.around(degrees)
    points = tree.projection.to_metres(degrees).round(2).tolist()
    return {leaf: {"x": x, "y": y} for leaf, (x, y) in zip(leaves, points, strict=True)}
