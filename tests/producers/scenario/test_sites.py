"""Sites and services in an operator's units, from the file to the region."""

import json
import pickle
import re

import networkx
import pytest
from msgspec.structs import replace

from bupu_producers.scenario.build import as_toml
from bupu_producers.scenario.load import load_scenario
from bupu_schemas import InputError
from bupu_schemas.numbers import plain
from tests.support.pilot import PILOT, pilot
from tests.support.processes import ROOT, bupu_json

PAGE = (ROOT / "docs/sites.md").read_text()
(TABLE,) = re.findall(r"```csv\n(.*?)```", PAGE, re.DOTALL)
ROUTE = "vcpus=16", "vcpus=16, link_price_per_gb=0.02, link_mbit_per_s=100"
SITES = {
    "metro": {"vcpus": 64, "price_per_vcpu_hour": 0.06, "resources": {"memory_gib": 256}},
    "west": {"vcpus": 32, "price_per_vcpu_hour": 0.11, "access_rtt_ms": 8, "resources": {"memory_gib": 64, "gpu": 2}},
    "east": {"vcpus": 16, "price_per_vcpu_hour": 0.11, "access_rtt_ms": 8, "resources": {"memory_gib": 32}},
}


def test_the_example_in_the_papers_units(tmp_path):
    region = load_scenario(pilot(tmp_path, ROUTE)).region
    tree = region.topology
    assert (tree.capacity, tree.link_delay_ms[1:], tree.access_rtt_ms) == ([640, 320, 160], [2.5, 3], [8, 8])
    assert (tree.cpu_price, tree.bandwidth_price) == ([0.06 / 36_000, 0.11 / 36_000, 0.11 / 36_000], [0, 0, 0])
    assert tree.resources == {"gpu": [0, 2, 0], "memory_gib": [256, 64, 32]}
    assert (tree.link_price_per_gb, tree.link_mbit_per_s) == ([0, 0, 0.02], [0, 0, 100])
    assert [service.migration_cost for service in region.services] == pytest.approx([4 * 0.11 / 60, 2 * 0.11 / 60])


def test_the_page_shows_the_example():
    (shown,) = re.findall(r"```toml\n(version.*?)```", PAGE, re.DOTALL)
    assert PILOT.read_text().endswith(shown)


def test_a_simulated_hour_costs_the_hourly_prices(tmp_path):
    (trace := tmp_path / "t.csv").write_text(
        "time,type,vehicle,poa,service\n0,arrive,1,w1,teleop\n0,arrive,2,e1,map\n5,arrive,3,e1,teleop\n"
    )
    summary = bupu_json("simulate", PILOT, "--trace", trace)
    assert (3600 * summary["mean_cost"], summary["unserved"]) == (pytest.approx(2 * 0.11 + 4 * 0.06), 1)


def test_every_tenth_of_a_vcpu_is_a_whole_unit(tmp_path):
    rows = "".join(f"d{units},{'d0' * bool(units)},{units / 10}\n" for units in range(2000))
    (path := tmp_path / "tree.csv").write_text(f"name,parent,vcpus\n{rows}")
    assert load_scenario(path).region.topology.capacity == list(range(2000))


def test_stated_prices_stay_even_if_they_are_the_papers(tmp_path):
    edits = ("[topology]", "levels.bandwidth_price = 3\n[topology]"), ("priority = 10", "migration_cost = 600")
    setup = load_scenario(pilot(tmp_path, *edits), start_seconds=1, seed=3)
    for region in (pickle.loads(pickle.dumps(setup)).region, setup.region):
        assert region.topology.bandwidth_price == [3, 3, 3]
        assert [service.migration_cost for service in region.services] == pytest.approx([4 * 0.11 / 60, 600])


@pytest.mark.parametrize(
    ("metro", "levels", "price"),
    [("vcpus=0", "", 0), ("vcpus=64, cpu_price=1e-6", "", 1e-6), ("vcpus=64", "levels.cpu_price = 2e-6", 2e-6)],
)
def test_a_datacenter_may_do_without_a_price_by_the_hour(tmp_path, metro, levels, price):
    path = pilot(tmp_path, ("vcpus=64, price_per_vcpu_hour=0.06", metro), ("[topology]", f"{levels}\n[topology]"))
    assert load_scenario(path).region.topology.cpu_price[0] == price


def test_the_profile_values_a_violation_as_it_does_the_papers_migrations():
    """5000 is to 600 as this is to a minute of 3 vCPUs, the mean of the two services."""
    services = load_scenario(PILOT, profile="available").region.services
    assert [service.violation_cost for service in services] == pytest.approx([5000 / 600 * 3 * 0.11 / 60] * 2)


def test_with_free_migrations_the_profile_follows_the_fixed_sizes(tmp_path):
    """30 units where the paper's chain has 17, at the root's price where the paper's is 1."""
    free = (f"compute_ms = {ms}" for ms in (2, 6))
    path = pilot(tmp_path, *((line, f"{line}\nmigration_cost = 0") for line in free))
    cost = load_scenario(path, profile="available").region.services[0].violation_cost
    assert cost == pytest.approx(5000 * 30 / 17 * 0.06 / 36_000)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("vcpus=32", "vcpus=32, capacity=320", "'west' has both `vcpus` and `capacity`"),
        ("vcpus=32", "vcpus=32, cpu_price=1", "'west' has both `price_per_vcpu_hour` and `cpu_price`"),
        ("vcpus=32", "vcpus=32, link_delay_ms=1", "'west' has both `link_rtt_ms` and `link_delay_ms`"),
        ("vcpus = 4", "vcpus = 4\nvms = [{load=1}]", "'map' has both `vcpus` and `vms`"),
        ("vcpus = 4", "vcpus = 4\nvms = [{load=2}, {load=10}, {load=2}]", "'map' has both `vcpus` and `vms`"),
        ("vcpus = 4", "vcpus = 4\ncpu_limit = 20", "'map' has both `vcpus` and `cpu_limit`"),
        ("vcpus = 4", "", "'map' has `compute_ms`, which needs `vcpus`"),
        ("compute_ms = 2", "", "'map' has `vcpus`, so it needs `compute_ms`"),
        ("vcpus = 4", "vcpus = 0.25", "tenths of a vCPU: write 0.2 or 0.3"),
        ("vcpus=32", "vcpus=7.91", "tenths of a vCPU: write 7.9 or 8"),
        ("gpu=1", "gpu=0.0625", "'gpu' of service 'teleop' is 0.0625, but resources count in thousandths"),
        ("gpu=2", "gpu=-1", "Expected `float` >= 0"),
        ("gpu=2", "gpu=nan", "Expected `float` >= 0"),
        ("gpu=1", "cpu=1", "named 'cpu': state its CPU as `vcpus`"),
        ("gpu=2", "CPU=2", "named 'CPU': state its CPU as `vcpus`"),
        ("gpu=2", '"g\\npu"=2', "control characters"),
        ("gpu=2", f"{'g' * 129}=2", "length <= 128"),
        ("gpu=2", ",".join(f"r{number}=1" for number in range(15)), "names 17 resources .* the limit is 16"),
        ("vcpus=16", "vcpus=16, link_mbit_per_s=0", "link_mbit_per_s"),
        (", price_per_vcpu_hour=0.06", "", "State one for metro too, with 0 for what is free"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load_scenario(pilot(tmp_path, (old, new))).region  # noqa: B018


def test_a_resource_that_no_datacenter_has_is_noted(tmp_path):
    assert load_scenario(PILOT).notes == []
    assert load_scenario(pilot(tmp_path, ("gpu=1", "gpus=1"))).notes == [
        "service 'teleop' cannot run, since no datacenter has any 'gpus'; is 'gpu' meant?"
    ]
    assert load_scenario(pilot(tmp_path, ("gpu=2", "GPU=2"))).notes[0].endswith("any 'gpu'; is 'GPU' meant?")


def test_leaf_cpu_sets_only_what_is_not_stated(tmp_path):
    with pytest.raises(InputError, match="every datacenter states its own capacity"):
        load_scenario(PILOT, leaf_cpu=50)
    assert load_scenario(pilot(tmp_path, ("vcpus=64, ", "")), leaf_cpu=50).region.topology.capacity == [100, 320, 160]


def test_a_written_scenario_loses_nothing(tmp_path):
    setup = load_scenario(pilot(tmp_path, ROUTE, ("priority = 10", "priority = 10\nstate_mb = 50")))
    (path := tmp_path / "written.toml").write_text(as_toml(setup.scenario))
    assert load_scenario(path).region == setup.region


def network(separator=None):
    """With resources as a table, or as one attribute each."""
    graph = networkx.DiGraph()
    for name, values in SITES.items():
        graph.add_node(name, **values)
        if separator:
            resources = graph.nodes[name].pop("resources")
            graph.nodes[name].update({f"resources{separator}{key}": amount for key, amount in resources.items()})
    graph.add_edge("metro", "west", link_rtt_ms=5)
    graph.add_edge("metro", "east", link_rtt_ms=6, link_price_per_gb=0.02, link_mbit_per_s=100)
    return graph


@pytest.mark.parametrize(
    "text",
    [
        "\n".join(map("{},{}".format, TABLE.split(), ["link_price_per_gb,link_mbit_per_s", ",", ",", "0.02,100"])),
        "\n".join(networkx.generate_graphml(network("."))),
        "\n".join(networkx.generate_gml(network("_"))),
        "\n".join(networkx.generate_gml(network())),
        json.dumps(networkx.node_link_data(network(), edges="links")),
    ],
    ids=["table", "graphml", "gml", "nested gml", "node-link"],
)
def test_a_topology_file_takes_the_same_keys(tmp_path, text):
    (path := tmp_path / "network").write_text(text)
    setup, listed = load_scenario(path), load_scenario(pilot(tmp_path, ROUTE)).region.topology
    assert (setup.region.topology, setup.notes) == (replace(listed, poa_names=["west", "east"]), [])


def test_round_trips_choose_the_tree_of_a_mesh(tmp_path):
    (path := tmp_path / "mesh.csv").write_text("source,target,link_rtt_ms\na,b,2\nb,c,3\na,c,6\n")
    tree = load_scenario(path, root="a").region.topology
    assert (tree.parent, tree.link_delay_ms[1:]) == ([-1, 0, 1], [1, 1.5])


def test_a_table_with_both_keys_of_a_pair_is_refused(tmp_path):
    (path := tmp_path / "tree.csv").write_text("name,parent,vcpus,capacity\nroot,,4,\nedge,root,2,20\n")
    with pytest.raises(InputError, match=r"tree.csv: datacenter 'edge' has both `vcpus` and `capacity`"):
        load_scenario(path).region  # noqa: B018


def test_an_access_delay_that_reaches_no_poa_is_noted(tmp_path):
    (tmp_path / "tree.csv").write_text("name,parent,access_rtt_ms\nroot,,4\nedge,root,8\n")
    (path := tmp_path / "s.toml").write_text(
        'version = 1\nname = "s"\ntopology = {kind="tree", file="tree.csv", poas=[{name="p", datacenter="edge"}]}'
    )
    assert load_scenario(path).notes == [
        "not used: access_rtt_ms of root, since only leaves are PoAs",
        "not used: the file's access_rtt_ms, since the scenario lists `poas`; state it in those",
    ]


def test_small_and_large_prices_print_with_no_exponent():
    shown = [plain(price) for price in (3e-06, 0.11 / 36_000, 0, 600, 1234567.8, 1e-300)]
    assert shown == ["0.000003", "0.000003056", "0", "600", "1,234,568", "1e-300"]
