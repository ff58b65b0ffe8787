"""Short capacity and silent sources, as an operator sees them: in the metrics, `bupu status`, the log and the page."""

import json
import math

import pytest
from playwright.sync_api import expect

from bupu_schemas import topics
from tests.service.web.test_page import NAME, browse
from tests.support.processes import ROOT, bupu, wait_until
from tests.support.regions import arrive, tick, town_file
from tests.support.town import LiveTown


def words(command, controller, *arguments):
    return " ".join(bupu(command, *arguments, "--http", controller.address).stdout.split())


def assert_figures(controller, text):
    assert browse(controller.url, lambda page, _: expect(page.locator("#figures")).to_contain_text(text)) == []


@pytest.mark.long
def test_the_stretch_that_would_serve_all(deployment):
    """Only the leaf is near enough for these. It has 40 units, and three chains of 17 need 51."""
    controller = deployment.controller(town_file(deployment.folder)).ready()
    deployment.send([*(arrive(0, vehicle, "a", "edge") for vehicle in "xyz"), tick(1)])
    controller.wait_for("bupu_unserved_chains", 1)
    assert controller.metric("bupu_needed_augmentation") == pytest.approx(51 / 40, abs=0.001)
    assert "augmentation 1 needed augmentation 1.275" in words("status", controller)
    assert_figures(controller, "Augmentation1.000Needed augmentation1.275")

    deployment.send([{"type": "drain", "datacenter": "a"}, tick(2)])
    controller.wait_for("bupu_unserved_chains", 3)
    assert controller.metric("bupu_needed_augmentation") == math.inf
    assert "needed augmentation none would do" in words("status", controller)
    assert_figures(controller, "Needed augmentation∞")


@pytest.mark.long
def test_the_log_says_what_becomes_of_a_stretched_state(own_topics):
    town, stored = LiveTown(own_topics), json.loads((ROOT / "tests/fixtures/state-v3-stretched.json").read_text())
    town.scenario, town.time = town_file(own_topics.folder), 1
    town.inherit(stored["state"], *[[]] * stored["records"])
    assert "the stored chains stretch capacity to R = 1.275" in town.start().log.read_text()
    town.send()
    town.controller.wait_for("bupu_windows_total", 1)
    assert town.commands() == [] and town.controller.metric("bupu_chains") == 3


@pytest.mark.long
def test_the_log_names_the_implied_policy_and_a_dry_run_names_who_would_wait(deployment):
    controller = deployment.controller(town_file(deployment.folder, leaf_cpu=60), "--acknowledgements").ready()
    assert "the policy is bupu-plus, since acknowledgements are on" in controller.log.read_text()
    deployment.send([*(arrive(0, vehicle, "a", "edge") for vehicle in "xyz"), tick(1)])
    starts = wait_until(lambda: deployment.messages(topics.COMMANDS), "the commands")
    deployment.send([*(start | {"type": "done"} for start in starts), tick(2)])
    controller.wait_for("bupu_windows_total", 2)
    preview = words("drain", controller, "a", "--dry-run", *deployment.flags())
    assert "chains that cannot leave - 3" in preview and "vehicle datacenter x a y a z a" in preview


@pytest.mark.long
def test_one_silent_source_and_then_all(deployment):
    controller = deployment.controller(town_file(deployment.folder, leaf_cpu=200)).ready()
    lists = {NAME: "xy", "south": "yz"}
    arrivals = [arrive(0, vehicle) | {"source": source} for source, listed in lists.items() for vehicle in listed]
    deployment.send([*arrivals, *(tick(second) | {"source": "south"} for second in range(16))])
    controller.wait_for("bupu_windows_total", 15)
    wait_until(lambda: controller.metric("bupu_source_silent"), "the metrics")
    assert controller.metric("bupu_source_vehicles", source="south") == 2
    assert controller.metric("bupu_source_vehicles") == 4
    assert controller.metric("bupu_source_silent") == controller.metric("bupu_unknown_vehicles") == 1

    controller.wait_for("bupu_source_silent", 2)
    assert controller.metric("bupu_unknown_vehicles") == 3
    assert controller.metric("bupu_warning", kind="source-silent") == 1
    status = words("status", controller)
    assert "vehicles of source south, silent for" in status and "vehicles of silent sources only 3" in status

    def visit(page, _):
        expect(page.locator("#figures")).to_contain_text("Sources heard0 of 2Unknown vehicles3")
        expect(page.locator("#state")).to_have_text("quiet")
        expect(page.locator("#verdict")).to_contain_text("Nobody knows the place of 3 vehicles.")

    assert browse(controller.url, visit) == []

    deployment.send([tick(second) | {"source": source} for second in (16, 17, 18) for source in lists])
    wait_until(lambda: not controller.metric("bupu_warning", kind="source-silent"), "the warning to end")
    assert controller.metric("bupu_unknown_vehicles") == 0
