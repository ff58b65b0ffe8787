"""Meshes, in the formats that networkx writes."""

import json

import networkx
import pytest

from bupu_producers.scenario.load import load_scenario

WRITERS = {
    "edge list": lambda graph: "\n".join(networkx.generate_edgelist(graph)),
    "gml": lambda graph: "\n".join(networkx.generate_gml(graph)),
    "graphml": lambda graph: "\n".join(networkx.generate_graphml(graph)),
    "node-link": lambda graph: json.dumps(networkx.node_link_data(graph, edges="links"), indent=1),
    "both ways": lambda graph: (
        "src,dst,link_delay_ms\n"
        + "".join(f"{a},{b},{delay}\n" for a, b, delay in graph.to_directed().edges(data="link_delay_ms"))
    ),
}


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("seed", range(3))
def test_a_mesh_becomes_its_tree_of_least_delay(tmp_path, form, seed):
    graph = networkx.connected_watts_strogatz_graph(20, 4, 0.3, seed=seed)
    for a, b, values in graph.edges(data=True):
        values["link_delay_ms"] = (a * 7 + b * 3 + seed) % 11 / 2
    (tmp_path / "network").write_text(WRITERS[form](graph))
    (tmp_path / "s.toml").write_text(
        'version = 1\nname = "s"\ntopology = {kind = "tree", file = "network", root = "7"}'
    )
    setup = load_scenario(tmp_path / "s.toml")
    tree, delays = setup.region.topology, [0]
    for parent, delay in zip(tree.parent[1:], tree.link_delay_ms[1:], strict=True):
        delays.append(delays[parent] + delay)
    least = networkx.single_source_dijkstra_path_length(graph, 7, weight="link_delay_ms")
    assert dict(zip(map(int, tree.names), delays, strict=True)) == least
    assert "leaves out 21 of 40 links" in setup.notes[-1]


def test_gml_as_real_collections_have_it(tmp_path):
    """Labels and links repeat, a node has no position, another has no link, and one link crosses an ocean."""
    nodes = [("Lisbon", -9.14, 38.72), ("None", -9.15, 38.73), ("None",), ("New York", -74.0, 40.71), ("Isle", 0, 9)]
    text = "".join(
        f'node [ id {number} label "{label}" Internal 1 '
        + "Longitude {} Latitude {} ".format(*place or "00") * bool(place)
        + "]\n"
        for number, (label, *place) in enumerate(nodes)
    )
    text += "".join(f"edge [ source {a} target {b} ]\n" for a, b in [(0, 1), (0, 1), (1, 2), (0, 3)])
    (tmp_path / "zoo.gml").write_text(f"graph [\n{text}]\n")
    setup = load_scenario(tmp_path / "zoo.gml", root="Lisbon")
    tree = setup.region.topology
    assert dict(zip(tree.names[1:], tree.link_delay_ms[1:], strict=True)) == {
        "None-1": 2,
        "None-2": 2,
        "New York": pytest.approx(27.2, abs=0.1),
    }
    assert len(tree.poa_positions) == 2
    for words in ("1 links repeat", "such as 'Isle'", "1 links are too long", "not used: Internal", "1 PoAs have no"):
        assert any(words in note for note in setup.notes), words


@pytest.mark.parametrize("nothing", ["", "NULL", "#N/A", "\\N"])
def test_the_words_for_an_empty_field_are_neither_parents_nor_numbers(tmp_path, nothing):
    (tmp_path / "tree.csv").write_text(f"name,parent,link_delay_ms\ntop,{nothing},{nothing}\nwest,top,3\n")
    tree = load_scenario(tmp_path / "tree.csv").region.topology
    assert (tree.names, tree.parent, tree.link_delay_ms[1]) == (["top", "west"], [-1, 0], 3)
