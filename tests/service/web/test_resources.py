"""Resources, priorities and prices in euros, as an operator sees them: in the metrics, the commands and the page."""

import json
import subprocess

import pytest
from playwright.sync_api import expect

from bupu_controller.engine.state import State
from bupu_controller.service.status import RegionStatus
from bupu_controller.service.usage import MOST_DATACENTERS, Usage
from bupu_controller.service.web.metrics import Metrics
from bupu_schemas import topics
from dashboards.panels.placement import PANELS
from tests.service.web.test_page import browse
from tests.service.web.test_what_is_shown import words
from tests.support.deployment import stop
from tests.support.processes import bupu, free_port, program, wait_until
from tests.support.regions import arrive, engine_for, tick, town

ODD = '<b>[/x] "é\\'
"""A resource's name that a page, a terminal's panel and a metric's label could each take for their own syntax."""
TELEOP = {"memory_gib": 4, "gpu": 1, ODD: 0.25}


def pilot(folder, gpus=2, memory=4, east="e1"):
    odd = json.dumps(ODD)
    (path := folder / "pilot.toml").write_text(f"""
version = 1
name = "pilot"
[topology]
kind = "tree"
poas = [{{name="w1", datacenter="west", access_rtt_ms=8}}, {{name="{east}", datacenter="east", access_rtt_ms=8}}]
[[topology.datacenters]]
name = "metro"
vcpus = 64
price_per_vcpu_hour = 0.06
resources = {{memory_gib=256}}
[[topology.datacenters]]
name = "west"
parent = "metro"
vcpus = 32
price_per_vcpu_hour = 0.11
link_rtt_ms = 5
resources = {{memory_gib=64, gpu={gpus}, {odd}=0.8}}
[[topology.datacenters]]
name = "east"
parent = "metro"
vcpus = 16
price_per_vcpu_hour = 0.11
link_rtt_ms = 6
resources = {{memory_gib=32}}
[[services]]
name = "teleop"
target_delay_ms = 18
vcpus = 2
compute_ms = 6
resources = {{memory_gib={memory}, gpu=1, {odd}=0.25}}
priority = 10
[[services]]
name = "vision"
target_delay_ms = 18
vcpus = 2
compute_ms = 6
resources = {{gpu=1}}
[[services]]
name = "map"
target_delay_ms = 20
vcpus = 4
compute_ms = 2
resources = {{memory_gib=1.5}}
""")
    return path


FLEET = [
    *(arrive(0, vehicle, "w1", "teleop") for vehicle in "tu"),
    arrive(0, "v", "w1", "vision"),
    arrive(0, "m", "e1", "map"),
]


def use(controller, datacenter, resource):
    names = "bupu_datacenter_used", "bupu_datacenter_capacity"
    return tuple(controller.metric(name, datacenter=datacenter, resource=resource) for name in names)


@pytest.mark.long
@pytest.mark.usefixtures("real_kafka")
def test_what_is_used_and_what_is_lacking_shows_everywhere(deployment):
    controller = deployment.controller(pilot(deployment.folder)).ready()
    assert use(controller, "west", "gpu") == (0, 2)
    deployment.send([*FLEET, tick(1), tick(2)])
    controller.wait_for("bupu_windows_total", 2)
    assert [use(controller, "west", name) for name in ("cpu", "gpu", ODD)] == [(40, 320), (2, 2), (0.5, 0.8)]
    assert controller.metric("bupu_short_chains", datacenter="west", resource="gpu", priority="10") == 1

    status = words("status", controller)
    assert "cost an hour 0.68 " in status
    assert "short of gpu: west has no room for 1 chains (1 gpu), most of them at PoA w1; priority 10 has" in status
    lack = "It has no place: west is short of gpu: 1 needed, 0 of 2 free, and priority 10 has taken the room."
    assert lack in words("explain", controller, "v")
    assert f"Each copy holds 4 memory_gib, 1 gpu, 0.25 {ODD}. Its priority is 10." in words("explain", controller, "t")
    explained = words("explain", controller, "m")
    assert "cost/h" in explained and "0.44 160 has room, but costs 0.2 an hour more" in explained

    def visit(page, _):
        def find(name):
            page.fill("#query", name)
            page.press("#query", "Enter")
            return expect(page.locator("#detail-body"))

        expect(page.locator("#figures")).to_contain_text("Cost an hour0.68")
        expect(page.locator("#charts h2").first).to_have_text("Cost an hour")
        expect(page.locator("#warnings")).to_contain_text("west is short of gpu for 1 chains, most of them at PoA w1;")
        find("v").to_contain_text(lack)
        find("t").to_contain_text(f"priority 10, at PoA w1. Each copy holds 4 memory_gib, 1 gpu, 0.25 {ODD}.")
        find("west").to_contain_text(f"0.5 of 0.8 {ODD} in use (63%).2 of 2 gpu in use (100%).")
        find("west").to_contain_text("A vCPU, which is 10 units, costs 0.11 an hour.")
        assert page.locator("aside b").count() == 0
        box = page.locator("#map").bounding_box()
        page.locator("#map").hover(position={"x": box["width"] * 0.35, "y": box["height"] * 0.35})
        expect(page.locator("#tip")).to_have_text("west: 2 of 2 gpu")

    assert browse(controller.url, visit) == []


@pytest.mark.long
@pytest.mark.usefixtures("real_kafka")
def test_restarts_with_other_resources(deployment):
    def restart(*flags, **changes):
        stop(controller.process)
        return deployment.controller(pilot(deployment.folder, **changes), *flags).ready()

    def last_command():
        command = deployment.messages(topics.COMMANDS)[-1]
        return command["type"], command["vehicle"], command["resources"]

    controller = deployment.controller(pilot(deployment.folder)).ready()
    deployment.send([*FLEET, tick(1)])
    deployment.committed(0)
    placed = {one["vehicle"]: one["resources"] for one in deployment.messages(topics.PLACEMENTS)}
    assert placed == {"t": TELEOP, "u": TELEOP, "m": {"memory_gib": 1.5}}

    controller = restart(gpus=1, memory=6)
    assert [use(controller, "west", name) for name in ("gpu", "memory_gib")] == [(2, 1), (12, 64)]
    assert "service 'teleop' has other resources than before" in controller.log.read_text()
    deployment.send([tick(2)])
    controller.wait_for("bupu_datacenter_used", 1, resource="gpu")
    assert last_command()[:2] == ("release", "u")

    controller = restart("--release-stranded", gpus=1, memory=6, east="e2")
    assert last_command() == ("release", "m", {"memory_gib": 1.5})
    assert use(controller, "metro", "memory_gib") == (0, 256) and "other resources" not in controller.log.read_text()

    stop(controller.process)
    (other := deployment.folder / "other.toml").write_text(pilot(deployment.folder).read_text().replace("w1", "w2"))
    controller = deployment.controller(other, "--start-over").ready()
    wait_until(lambda: last_command() == ("release", "t", TELEOP | {"memory_gib": 6}), "the release")
    assert use(controller, "west", "gpu") == (0, 2)


@pytest.mark.long
@pytest.mark.usefixtures("real_kafka")
def test_the_demo_names_the_last_shortage(deployment):
    scenario = pilot(deployment.folder, gpus=4)
    scenario.write_text('trace = "events.csv"' + scenario.read_text())
    rows = ["time,type,vehicle,poa,service", *(f"0,arrive,{name},w1,teleop" for name in "wxyz"), "3,leave,w,,"]
    (deployment.folder / "events.csv").write_text("\n".join(rows) + "\n")
    flags = "--speed", "max", "--no-browser", "--exit-when-done", "--http", f"127.0.0.1:{free_port()}"
    printed = bupu("demo", scenario, *flags, *deployment.flags()).stdout
    assert "mean cost an hour" in printed and f"last short of {ODD}: west has no room for 1 chains" in printed


def test_the_series_go_when_the_region_stops_running_here():
    status = RegionStatus.of(region := town())
    status.report, status.usage = engine_for(region).describe(), Usage.of(State(region))
    registry, labels = Metrics({"town": status}, lambda: True).registry, {"datacenter": "a", "resource": "cpu"}
    for status.phase, capacity in (("running", 40), ("retrying", None), ("standby", None)):
        assert registry.get_sample_value("bupu_datacenter_capacity", {"region": "town"} | labels) == capacity


def test_a_large_tree_has_no_series():
    links = {"root": None} | {f"d{number}": "root" for number in range(MOST_DATACENTERS - 1)}
    assert len(list(Usage.of(State(town(links=links))).rows())) == MOST_DATACENTERS
    assert Usage.of(State(town(links=links | {"one more": "root"}))) is None


def test_the_panels_queries_with_a_drained_datacenter(tmp_path):
    sites = {"west": (3, 4), "drained": (1, 0)}
    series = [
        {"series": f'bupu_datacenter_{kind}{{region="r",datacenter="{name}",resource="cpu"}}', "values": str(value)}
        for name, values in sites.items()
        for kind, value in zip(("used", "capacity"), values, strict=True)
    ]
    queries = [query for panel in PANELS for query in panel.queries.values() if "bupu_datacenter_" in query]
    samples = [('{region="r",datacenter="west",resource="cpu"}', 0.75), ('{resource="cpu"}', 1)]
    checks = [
        {"expr": query.replace("$region", "r"), "eval_time": "0m", "exp_samples": [{"labels": labels, "value": value}]}
        for query, (labels, value) in zip(queries, samples, strict=True)
    ]
    test = {"interval": "1m", "input_series": series, "promql_expr_test": checks}
    (file := tmp_path / "panels.yml").write_text(json.dumps({"tests": [test]}))
    subprocess.run([program("promtool"), "test", "rules", file], check=True)
