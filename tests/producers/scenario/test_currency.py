"""Prices of one's own do not go with the paper's, where they are a thousand times apart."""

import re

import pytest

from bupu_producers.scenario.build import as_toml
from bupu_producers.scenario.load import load_scenario
from bupu_schemas import InputError
from tests.support.processes import bupu_json, refusal


def scenario(folder, root="", edge="", levels="", teleop="", hdmap=""):
    (path := folder / "city.toml").write_text(
        f'version = 1\nname = "city"\n[levels]\n{levels}\n[topology]\nkind = "tree"\n'
        f'[[topology.datacenters]]\nname = "root"\n{root}\n'
        f'[[topology.datacenters]]\nname = "edge"\nparent = "root"\n{edge}\n'
        f'[[services]]\nname = "teleop"\ntarget_delay_ms = 100\n{teleop}\n'
        f'[[services]]\nname = "hdmap"\ntarget_delay_ms = 100\n{hdmap}\n'
    )
    return path


def missing(path):
    try:
        load_scenario(path, seed=1).region  # noqa: B018
    except InputError as error:
        return re.findall(r"`(\w+)` of (.*?) \(", str(error))
    return []


EUROS = {"root": "cpu_price = 1.7e-6", "edge": "cpu_price = 3e-6"}
CPU, LINK, MOVES = ("cpu_price", "root, edge"), ("bandwidth_price", "edge"), ("migration_cost", "teleop, hdmap")
FREE = "migration_cost = 0"


@pytest.mark.parametrize(
    ("stated", "keys"),
    [
        (EUROS, [LINK, MOVES]),
        (EUROS | {"levels": "bandwidth_price = 0"}, [MOVES]),
        (EUROS | {"levels": "bandwidth_price = 3", "teleop": "migration_cost = 600"}, [("migration_cost", "hdmap")]),
        (EUROS | {"teleop": "migration_cost = 1", "hdmap": "migration_cost = 1"}, [LINK]),
        (EUROS | {"levels": "bandwidth_price = 3", "teleop": FREE, "hdmap": FREE}, []),
        (EUROS | dict.fromkeys(("teleop", "hdmap"), f"{FREE}\nuplink = 0\ndownlink = 0"), []),
        ({"root": "cpu_price = 2e-6"}, [("cpu_price", "edge"), LINK, MOVES]),
        ({"levels": "cpu_price = 1000"}, [LINK, MOVES]),
        ({"levels": "cpu_price = 0.001"}, [LINK, MOVES]),
        ({"levels": "cpu_price = 999"}, []),
        ({"levels": "cpu_price = 0.00101"}, []),
        ({"edge": "bandwidth_price = 1e-7"}, [CPU, MOVES]),
        ({"levels": "bandwidth_price = 3e4"}, [CPU, MOVES]),
        ({"hdmap": "migration_cost = 0.01"}, [CPU, LINK, ("migration_cost", "teleop")]),
        ({"root": "cpu_price = 0", "levels": "bandwidth_price = 0", "hdmap": FREE}, []),
    ],
)
def test_the_refusal_names_each_missing_key(tmp_path, stated, keys):
    assert missing(scenario(tmp_path, **stated)) == keys


def test_prices_in_a_tree_file_count(tmp_path):
    (path := tmp_path / "tree.csv").write_text("id,parent,cpu_price\nroot,,2e-6\nedge,root,3e-6\n")
    assert missing(path) == [LINK, ("migration_cost", "realtime, standard")]


def test_one_cpu_price_throughout_a_high_tree_is_no_other_currency(tmp_path):
    rows = "".join(f"d{n},{f'd{n - 1}' * bool(n)},1\n" for n in range(30))
    (path := tmp_path / "tree.csv").write_text(f"id,parent,cpu_price\n{rows}")
    assert missing(path) == []


def test_with_all_prices_stated_the_cheap_site_is_chosen(tmp_path):
    (trace := tmp_path / "events.csv").write_text("time,type,vehicle,poa,service\n0,arrive,1,edge,hdmap\n")
    assert "`bandwidth_price` of edge" in refusal("simulate", scenario(tmp_path, **EUROS), "--trace", trace)
    path = scenario(tmp_path, **EUROS, levels="bandwidth_price = 1e-7", teleop=FREE, hdmap=FREE)
    assert bupu_json("simulate", path, "--trace", trace)["mean_cost"] == pytest.approx(17 * 1.7e-6 + 2e-7)


def test_a_built_scenario_does_not_state_the_papers_prices(tmp_path):
    text = as_toml(load_scenario(scenario(tmp_path, hdmap="migration_cost = 500")).scenario)
    (path := tmp_path / "built.toml").write_text(text.replace("[levels]", "[levels]\ncpu_price = 1e-6"))
    assert missing(path) == [LINK, ("migration_cost", "teleop")]
