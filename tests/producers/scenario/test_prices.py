"""The profile's violation cost, in any currency."""

import msgspec
import pytest
from msgspec.structs import replace

from bupu_lab.run_engine import policy_windows
from bupu_producers.scenario.load import Setup, load_scenario
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import open_trace
from bupu_schemas.scenario import Datacenter, Drivers, ListedTree, Poa, Vm
from tests.support.processes import bupu, bupu_json
from tests.support.regions import town_file


def city(cpu=1, bandwidth=1, migration=1, **service):
    """The grid city as a listed tree, with its prices multiplied."""
    grid = load_scenario("grid", vehicles=150)
    tree, names = grid.region.topology, grid.region.topology.names
    datacenters = tuple(
        Datacenter(name=name, parent=names[parent] if parent >= 0 else None, cpu_price=price * cpu)
        for name, parent, price in zip(names, tree.parent, tree.cpu_price, strict=True)
    )
    places = zip(tree.poa_names, tree.poa_datacenter, tree.poa_positions, strict=True)
    poas = tuple(Poa(name=name, datacenter=names[at], x=x, y=y) for name, at, (x, y) in places)
    scenario = replace(
        grid.scenario,
        topology=ListedTree(datacenters=datacenters, poas=poas),
        synthetic=Drivers(vehicles=150),
        levels=replace(grid.scenario.levels, bandwidth_price=3 * bandwidth),
        services=tuple(replace(one, migration_cost=600 * migration, **service) for one in grid.scenario.services),
    )
    return Setup(scenario, "city", None)


def cost_of(setup, **flags):
    (cost,) = {service.violation_cost for service in setup.overridden(profile="available", **flags).region.services}
    return cost


@pytest.mark.parametrize("flags", [{}, {"vehicles": 1}, {"vehicles": 30_000, "leaf_cpu": 7, "rt_share": 1}])
def test_it_is_5000_on_the_grid_city(flags):
    assert cost_of(load_scenario("grid"), **flags) == 5000


@pytest.mark.parametrize("name", ["luxembourg", "monaco"])
def test_it_is_5000_in_the_real_cities(real_data, name):
    assert cost_of(load_scenario(name), leaf_cpu=260, rt_share=0) == 5000


@pytest.mark.parametrize(
    ("prices", "factor"),
    [
        ((2**20, 2**20, 2**20), 2**20),
        ((1 / 1024, 1 / 1024, 1 / 1024), 1 / 1024),
        ((1024, 1, 1), 1024),
        ((1 / 1024, 1, 1), 1),
        ((2, 0, 0), 2),
        ((0, 2, 0), 2),
        ((0, 0, 2), 2),
        ((0, 0, 0), 1),
    ],
)
def test_it_follows_the_dearest_price(prices, factor):
    assert cost_of(city(*prices)) == 5000 * factor


def test_a_smaller_unit_of_cpu_or_bandwidth_is_no_other_currency():
    assert cost_of(city(cpu=1 / 64, bandwidth=1 / 64, migration=0, vms=(Vm(load=17 * 64 - 1),))) == 5000
    assert cost_of(city(bandwidth=1024, uplink=1 / 1024, downlink=1 / 1024)) == 5000


def test_the_highest_prices_give_a_valid_scenario():
    assert cost_of(city(cpu=1e9 / 16, bandwidth=1e9 / 3, vms=(Vm(load=1e9),) * 64, uplink=1e9, downlink=1e9)) > 1e20


def test_a_flag_wins_and_then_the_services_own_value():
    own = city(violation_cost=70)
    assert (cost_of(own, violation_cost=0), cost_of(own, violation_cost=9), cost_of(own)) == (0, 9, 70)
    assert not own.overridden(profile="available").notes

    first, second = own.scenario.services
    mixed = Setup(replace(own.scenario, services=(first, replace(second, violation_cost=0))), "city", None)
    mixed = mixed.overridden(profile="available")
    assert [service.violation_cost for service in mixed.region.services] == [70, 5000]
    assert mixed.notes[0].endswith("at 5,000, by the scenario's prices, but keeps the violation_cost of realtime")


def test_start_times_that_the_profile_replaces_are_named():
    own = city(start_seconds=30)
    assert "2 s, in place of the start_seconds of realtime, standard" in own.overridden(profile="available").notes[0]
    assert "start_seconds" not in "".join(own.overridden(profile="available", start_seconds=30).notes)


@pytest.mark.long
def test_another_currency_changes_no_command():
    def commands(factor):
        setup = city(factor, factor, factor).overridden(profile="available", leaf_cpu=60)
        windows = policy_windows(setup.region, open_trace(setup, TraceOptions(until=120)))
        return [msgspec.json.encode(command) for window in windows for command in window.commands]

    given = commands(1)
    assert sum(b'"successor"' in command for command in given) > 20
    assert commands(1024) == given == commands(1 / 1024)


def test_check_and_simulate_show_it(tmp_path):
    path = town_file(tmp_path)
    path.write_text(path.read_text().replace("[topology]", "levels.bandwidth_price = 30\n[topology]"))
    (trace := tmp_path / "events.csv").write_text("time,type,vehicle,poa,service\n0,arrive,1,a,near\n")
    assert bupu_json("scenario", "check", path)["profile_violation_cost"] == 50_000
    assert "violation at 50,000" in bupu("simulate", path, "--trace", trace, "--profile", "available").stderr
    assert "violation at 50,000" in bupu("scenario", "check", path, "--profile", "available").stderr
