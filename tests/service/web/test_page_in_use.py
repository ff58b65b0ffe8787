"""The page as a newcomer uses it, and when what it shows grows old. Many steps share a controller, to save time."""

import json
import re
import signal
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from tests.service.web.test_page import NAME, browse, find, meanwhile
from tests.support.deployment import Deployment, embedded_broker
from tests.support.pilot import pilot
from tests.support.regions import arrive, tick, town_file

pytestmark = pytest.mark.long
MARCH_2031 = 1_930_096_800
"""2031-03-01 02:00:00 UTC."""
HATCHING, COPY = [169, 175, 184], [176, 38, 201]
HAS_COLOUR = """([red, green, blue]) => {
    const canvas = document.getElementById("cells"), {width, height} = canvas;
    const copy = new OffscreenCanvas(width, height).getContext("2d"); // Chromium warns of a canvas that is often read
    copy.drawImage(canvas, 0, 0);
    const pixels = new Uint32Array(copy.getImageData(0, 0, width, height).data.buffer);
    return pixels.includes((255 << 24 | blue << 16 | green << 8 | red) >>> 0);
}"""


def assert_unknown(page):
    expect(page.locator("#verdict.bad")).to_contain_text("unknown")
    assert set(page.locator("#figures b, #levels small, #services td:not(:first-child)").all_inner_texts()) == {
        "\u2013"
    }
    expect(page.locator("#places")).to_have_text("The datacenters' load is unknown.")
    expect(page.locator("#detail-body")).to_have_text("Unknown for now.")
    expect(page.locator("#charts")).to_have_css("opacity", "0.4")
    assert page.evaluate(HAS_COLOUR, HATCHING) and not page.evaluate(HAS_COLOUR, COPY)


def read_the_introduction(page):
    expect(page.locator("#verdict")).to_contain_text("Every vehicle has a datacenter. Availability was 100%")
    expect(page.locator("#caption")).to_contain_text("one datacenter of level 1")
    page.get_by_role("button", name="What the terms mean").click()
    expect(page.locator("#terms")).to_be_visible()
    figures = set(page.locator("#figures span").all_inner_texts()) - {"Vehicles", "Cost a second"}
    assert figures and figures <= set(page.locator("#terms dt").all_inner_texts())
    page.keyboard.press("Escape")


def find_and_share(page):
    title = page.locator("#detail-title")
    for typed, found in (("17 ", "Vehicle 17"), (" l1-6", "Datacenter L1-6"), ("car&#7", "Vehicle Car&#7")):
        find(page, typed)
        expect(title).to_have_text(found)
    page.goto(page.url)
    expect(page.locator("#detail-body")).to_contain_text("Runs on L1-6")
    assert page.evaluate(HAS_COLOUR, COPY)
    page.go_back()
    expect(title).to_have_text("Datacenter L1-6")
    assert not page.evaluate(HAS_COLOUR, COPY)


def keep_ones_place(page, send):
    """The vehicle 17 leaves, so the row of Car&#7 moves up, and the sentence about the load changes."""
    link = page.locator("#detail-body").get_by_role("link", name="Car&#7")
    link.evaluate("node => node.focus()")
    page.locator("#detail-body p", has_text="units in use").evaluate("node => getSelection().selectAllChildren(node)")
    box = page.locator("#map").bounding_box()
    page.locator("#map").hover(position={"x": box["width"] * 0.4, "y": box["height"] * 0.4})
    expect(page.locator("#tip")).to_have_text("L1-6: 38 of 80 units")
    send({"type": "leave", "time": 2, "vehicle": "17"}, tick(3))
    expect(page.locator("#detail-body")).to_contain_text("Chains: 1")
    expect(page.locator("#tip")).to_have_text("L1-6: 19 of 80 units")
    expect(link).to_be_focused()
    assert page.evaluate("getSelection().toString()").strip() == "19 of 80 units in use (24%)."


def drain(page, send):
    expect(page.locator("#places")).to_have_text("Fullest: a 43%, L1-6 24%.")
    drains = [{"type": "drain", "datacenter": name} for name in "abc"]
    send(*drains, {"type": "drain", "datacenter": "east", "time": MARCH_2031}, tick(4))
    expect(page.locator("#warnings")).to_contain_text("drain of east waits for 2031-03-01 02:00:00 UTC")
    expect(page.locator("#levels button").first).to_have_text("L0drained")
    expect(page.locator("#places")).to_contain_text("Drained: a, b, c.")
    page.locator("#places").get_by_role("link", name="b", exact=True).click()
    expect(page.locator("#detail-body")).to_contain_text("Drained.")


def test_a_first_visit_until_kafka_goes_away(tmp_path):
    links = {"root": None, "L1-6": "root", "east": "root", "a": "L1-6", "b": "L1-6", "c": "east"}
    with ExitStack() as stack, ExitStack() as kafka:
        deployment = Deployment(kafka.enter_context(embedded_broker()), "town", tmp_path, stack)
        controller = deployment.controller(town_file(tmp_path, links=links)).ready()
        stack.callback(controller.kill)
        deployment.send([arrive(0, "17"), arrive(0, "Car&#7"), arrive(0, "stays", service="edge"), tick(2)])

        def send(*events):
            meanwhile(deployment.send, events)

        def visit(page, _):
            read_the_introduction(page)
            find_and_share(page)
            keep_ones_place(page, send)
            drain(page, send)
            assert not page.evaluate(HAS_COLOUR, HATCHING)
            kafka.close()
            assert_unknown(page)

        assert browse(controller.url, visit) == []


def test_seats_a_traces_end_and_a_restart_with_another_revision(deployment):
    """Both GPUs are taken, so the new revision of `teleop` has no room beside the old one."""

    def scenario(revision):
        edits = ("compute_ms = 2", "compute_ms = 2\nseats = 5"), ("priority = 10", f"revision = {json.dumps(revision)}")
        return pilot(deployment.folder, *edits)

    controller = deployment.controller(scenario("1")).ready()
    both = {"type": "arrive", "time": 0, "poa": "w1", "services": ["map", "teleop"]}
    events = [both | {"vehicle": "t"}, both | {"vehicle": "u"}, arrive(0, "m", "w1", "map"), tick(3)]
    (trace := deployment.folder / "events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
    deployment.replay(scenario("1"), "--trace", trace)

    def visit(page, problems):
        body, services = page.locator("#detail-body"), page.locator("#services tbody tr")
        expect(page.locator("#state")).to_have_text("ended")
        expect(page.locator("#verdict")).to_contain_text("The trace has ended.")
        expect(page.locator("#figures .card").first).to_have_text("Vehicles3")
        expect(services.first.locator("td")).to_have_text(["map", "3", "0", "100.0%", "15.0 ms", "15.0 ms", "1", "2"])
        find(page, "t")
        expect(body).to_contain_text("It has 2 services: map, teleop.")
        expect(body.locator("section").first).to_contain_text("3 of 5 seats taken.")
        expect(body.locator("section").last).to_contain_text("Revision 1.")
        expect(body).to_contain_text("no instance here takes vehicles")
        expect(body).to_contain_text("too far: the network and the computing exceed the 18 ms" + "\u2013" * 3)
        expect(page.locator("#cells")).to_have_accessible_name(re.compile("map: instance on metro; teleop: chain on"))
        body.locator('[data-kind="vehicle"]').click()
        expect(page.locator("#detail-title")).to_contain_text("Instance map")
        expect(body).to_contain_text("A shared instance on metro")
        body.get_by_role("link", name="metro").first.click()
        expect(body).to_contain_text("map, 3 of 5 seats taken")
        assert problems == []

        controller.process.send_signal(signal.SIGSTOP)
        try:
            assert_unknown(page)
            assert problems == []  # no request has failed yet
        finally:
            controller.kill()
        deployment.controller(scenario(NAME), port=controller.port)
        meanwhile(deployment.send, [tick(second) for second in range(5, 9)])
        expect(services.last).to_contain_text(f"to revision {NAME}: 2 chains to replace. Halted: there is no room")
        expect(body).to_contain_text("map, 3 of 5 seats taken")

    browse(controller.url, visit)
