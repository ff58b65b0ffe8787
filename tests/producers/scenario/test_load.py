import msgspec
import pytest

from bupu_producers.scenario.load import PRESETS, load_scenario
from bupu_producers.scenario.quadrants import leaf_name, quadrant_tree
from bupu_producers.scenario.topology import build_topology
from bupu_producers.synthetic.grid import GridLayout
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import open_trace
from bupu_schemas import Arrive, Handover, InputError, Leave, Tick, Traffic
from bupu_schemas.scenario import Poa
from tests.support.regions import town_file


def events(setup, **options):
    return [event for step in open_trace(setup, TraceOptions(**options)) for event in step.events]


def test_luxembourg_has_the_papers_tree(real_data):
    topology = load_scenario("luxembourg").region.topology
    assert [topology.level.count(level) for level in range(6)] == [1524, 229, 64, 16, 4, 1]
    assert sorted(set(topology.capacity)) == [134 * (level + 1) for level in range(6)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("leaf_cpu = 40", "leaf_cpu = -1", "`levels.leaf_cpu`"),
        ("leaf_cpu", "leaf_cpus", "unknown field `leaf_cpus`"),
        ("version = 1", "version = 2", "reads scenario version 1, not 2"),
        ("target_delay_ms = 3", "target_delay_ms = nan", "`services[0].target_delay_ms`"),
        ('name = "near"', 'name = "edge"', "two services are named 'edge'"),
        ('name = "town"', "name = town", "line 2"),
        ('name = "town"', 'name =\xa0"town"', "where there is a NO-BREAK SPACE"),
        ("version = 1", 'version = "1"', "Expected `int`, got `str` - at `version`"),
        ('name = "west", parent = "root"', 'name = "west", parent = "a"', "cycle: west -> a -> west"),
        ('name = "east", parent = "root"', 'name = "east"', "'east' is a second root"),
        ('parent = "east"', 'parent = "north"', "'north', which is not a datacenter"),
    ],
)
def test_a_wrong_scenario_is_named(tmp_path, old, new, message):
    path = town_file(tmp_path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError) as error:
        load_scenario(path).region  # noqa: B018
    assert message in str(error.value) and "town.toml" in str(error.value)


def test_the_grid_city_is_seeded_and_keeps_its_size():
    first, again, other = (events(load_scenario("grid", vehicles=60, seed=seed), until=200) for seed in (1, 1, 2))
    assert first == again != other
    kinds = [type(event) for event in first]
    assert kinds.count(Arrive) - kinds.count(Leave) == 60 and kinds.count(Leave) > 0


def test_grid_vehicles_hand_over_to_nearby_poas_at_luxembourgs_rate():
    setup = load_scenario("grid", vehicles=3000)
    where = dict(zip(setup.region.topology.poa_names, setup.region.topology.poa_positions, strict=True))
    at, hops = {}, []
    for event in events(setup, until=150):
        if isinstance(event, Handover) and event.time >= 50:
            hops.append(abs(complex(*where[at[event.vehicle]]) - complex(*where[event.poa])))
        if isinstance(event, Arrive | Handover):
            at[event.vehicle] = event.poa
    assert len(hops) / 3000 / 100 == pytest.approx(0.12, abs=0.005)
    assert max(hops) < 1000 and sum(hops) / len(hops) < 250


def test_surges_are_seeded_end_again_and_leave_the_trace_as_it_is():
    plain, surging, again = (
        events(load_scenario("grid", vehicles=50, surge_rate=rate), until=100) for rate in (0, 0.02, 0.02)
    )
    assert surging == again
    assert [e for e in surging if not isinstance(e, Traffic | Tick)] == [e for e in plain if not isinstance(e, Tick)]
    assert {event.load for event in surging if isinstance(event, Traffic)} == {0.5, 0.8, 1, 1.1, 1.2}


def test_a_cut_starts_with_those_present_and_ends_with_a_tick(tmp_path):
    trace = "t = 0\nnew_usrs: (x,a)(y,a)\nt = 1\nusrs_that_left: y\nold_usrs: (x,b)\nt = 2\nt = 3\nold_usrs: (x,c)\n"
    (tmp_path / "t.poa").write_text(trace)
    first, last = events(load_scenario(town_file(tmp_path), trace=tmp_path / "t.poa", period=5), start=2, until=3)
    assert (first.time, first.vehicle, first.poa, last) == (2, "x", "b", Tick(5, run_ended=3))


@pytest.mark.parametrize("vehicles", [2, 30, 700])
def test_a_grid_citys_tree_is_the_one_that_its_datacenters_would_give(vehicles):
    setup = load_scenario("grid", vehicles=vehicles)
    grid = GridLayout(setup.scenario.topology)
    places = zip(grid.names, grid.positions.tolist(), strict=True)
    poas = [Poa(name=name, datacenter=leaf_name(name), x=x, y=y) for name, (x, y) in places]
    datacenters = quadrant_tree(dict(zip(grid.names, grid.cells.tolist(), strict=True)), grid.height)
    listed = build_topology(datacenters, poas, setup.scenario.levels)
    assert msgspec.json.encode(setup.region.topology) == msgspec.json.encode(listed)


def test_a_grid_city_has_the_cpu_price_of_its_levels(tmp_path):
    text = 'version = 1\nname = "grid"\nlevels.cpu_price = 3\n[topology]\nkind = "grid"\nvehicles = 48\n'
    (tmp_path / "grid.toml").write_text(text)
    topology = load_scenario(tmp_path / "grid.toml").region.topology
    assert set(zip(topology.level, topology.cpu_price, strict=True)) == {(2, 3), (1, 6), (0, 12)}


@pytest.mark.parametrize("name", PRESETS)
def test_no_preset_stretches_capacity(name):
    assert load_scenario(name).scenario.control.max_augmentation == 1


@pytest.mark.parametrize(
    ("keys", "flags", "acknowledged", "policy", "noted"),
    [
        ("", {}, False, "bupu", False),
        ("", {"acknowledgements": True}, True, "bupu-plus", True),
        ("", {"endpoints": True, "linger": 2, "starts_in_flight": 5}, True, "bupu-plus", True),
        ("endpoints = true", {}, True, "bupu-plus", True),
        ("acknowledgements = false", {"endpoints": True}, True, "bupu-plus", True),
        ("acknowledgements = true", {"acknowledgements": False}, False, "bupu", False),
        ("endpoints = true", {"endpoints": False}, False, "bupu", False),
        ("policy = 'bupu'", {"endpoints": True, "period": 2}, True, "bupu", False),
        ("acknowledgements = true", {"policy": "bupu"}, True, "bupu", False),
        ("endpoints = true", {"profile": "available", "violation_cost": 1}, True, "bupu-plus", False),
        ("endpoints = true", {"profile": "available", "violation_cost": 1, "policy": "bupu"}, True, "bupu", False),
    ],
)
def test_endpoints_imply_acknowledgements_and_those_a_policy(tmp_path, keys, flags, acknowledged, policy, noted):
    path = town_file(tmp_path)
    path.write_text(f"{path.read_text()}\n[control]\n{keys}\n")
    setup = load_scenario(path, **flags).overridden(seed=3)
    assert (setup.region.control.acknowledgements, setup.region.control.policy) == (acknowledged, policy)
    assert any("the policy is bupu-plus" in note for note in setup.notes) == noted
