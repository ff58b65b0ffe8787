"""Choose a graph's root, and the links that make its tree of least delay from there."""

import heapq
from collections import Counter
from collections.abc import Callable
from difflib import get_close_matches
from typing import Any

import networkx

from bupu_producers.files.text import TextFile
from bupu_producers.scenario.graphs.graph import Graph, Link

Note = Callable[[str], None]
Length = tuple[float, float]
"""A link's delay, and its metres to break ties."""
_MOST_TRIED = 1000


def links_downwards(
    graph: Graph, root: str | None, length: Callable[[Link], Length], file: TextFile, note: Note
) -> tuple[list[str], list[Link]]:
    """The nodes that are kept, and each one's link from its parent."""
    mesh: Any = networkx.Graph()
    mesh.add_nodes_from(graph.nodes)
    for link in graph.links:
        known = mesh.get_edge_data(link.first, link.second)
        if link.first != link.second and (known is None or length(link) < known["length"]):
            mesh.add_edge(link.first, link.second, link=link, length=length(link), delay=length(link)[0])
    if repeats := len(graph.links) - mesh.number_of_edges():
        note(f"{repeats} links repeat another, in either direction, or join a node to itself; the fastest is kept")
    if not len(mesh):
        raise file.error("there is no node in it", 0)
    root = _named(graph, mesh, root, file) if root is not None else _own_root(graph, mesh, file, note)
    up = _least_delay_tree(mesh, root)
    if unreached := [node for node in mesh if node != root and node not in up]:
        note(f"{len(unreached)} nodes have no way to {root!r} and are left out, such as {unreached[0]!r}")
    if unused := mesh.number_of_edges() - len(up):
        note(f"the tree of least delay from {root!r} leaves out {unused} of {mesh.number_of_edges()} links")
    links = [Link(parent, child, mesh[parent][child]["link"].values) for child, parent in up.items()]
    # The order of the nodes numbers the PoAs, so it follows the file.
    listed = (end for link in graph.links for end in (link[:2] if up.get(link.first) == link.second else link[1::-1]))
    return [node for node in dict.fromkeys([*graph.nodes, *listed]) if node == root or node in up], links


def _named(graph: Graph, mesh: Any, root: str, file: TextFile) -> str:
    if root in mesh or root in graph.labels:
        return root if root in mesh else graph.labels[root]
    near = get_close_matches(root, [*mesh, *graph.labels], 1)
    raise file.error(f"the root {root!r} is not a node" + (f"; is {near[0]!r} meant?" if near else ""), 0)


def _own_root(graph: Graph, mesh: Any, file: TextFile, note: Note) -> str:
    if graph.root is not None:
        return graph.root
    links = [link for *_, link in mesh.edges(data="link")]
    # A child has one link to a parent, so the end whose names repeat more is the parents'. In a tie, the first.
    ends = [Counter(link[end] for link in links) for end in (0, 1)]
    children = ends[graph.direction == "down" or len(ends[0]) <= len(ends[1])]
    both_ways = {link[:2] for link in graph.links} == {link[1::-1] for link in graph.links}
    if not networkx.is_forest(mesh):
        cycle = [link[0] for link in networkx.find_cycle(mesh)]
        fault = f"the links have a cycle: {' - '.join([*cycle[:12], cycle[0]])}"
    elif not networkx.is_connected(mesh):
        fault = f"the links form {networkx.number_connected_components(mesh)} separate parts, so there is a second root"
    elif len(children) == len(links) and graph.direction != "none" and not (both_ways and links):
        return str(next(node for node in mesh if node not in children))
    elif graph.direction == "none" or both_ways:
        first, central = next(iter(mesh)), _central(mesh)
        other = f"{central!r} is the most central; " if central != first else ""
        kind = ", a leaf," if mesh.degree(first) == 1 else ""
        note(f"no root is marked, so the first node{kind} is taken: {first!r}. {other}--root chooses another")
        return str(first)
    else:
        fault = f"{children.most_common(1)[0][0]!r} has two parents, so there is a second root"
    cure = "Choose a root with --root or `topology.root`, and the tree of least delay from it is used"
    raise file.error(f"{fault}. {cure}. {_central(mesh)!r} is the most central, and would do", 0)


def _central(mesh: Any) -> str:
    """Of the largest part: the least delay to its farthest node, and then to all."""
    part = max(networkx.connected_components(mesh), key=len)
    tried = sorted((node for node in mesh if node in part), key=mesh.degree, reverse=True)

    def remoteness(node: str) -> tuple[float, float]:
        delays = networkx.single_source_dijkstra_path_length(mesh, node, weight="delay").values()
        return max(delays), sum(delays)

    return str(min(tried[: max(1, _MOST_TRIED**2 // len(part))], key=remoteness))


def _least_delay_tree(mesh: Any, root: str) -> dict[str, str]:
    """Each node's parent. Of equal delays, the fewest links win, and then the shortest way."""
    up: dict[str, str] = {}
    frontier = [(0.0, 0, 0.0, root, root)]
    while frontier:
        delay, hops, metres, node, parent = heapq.heappop(frontier)
        if node not in up:
            up[node] = parent
            for other, link in mesh[node].items():
                way = round(delay + link["length"][0], 9), hops + 1, metres + link["length"][1]
                heapq.heappush(frontier, (*way, other, node))
    del up[root]
    return up
