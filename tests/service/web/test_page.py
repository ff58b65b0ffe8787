"""The live page in Chromium."""

import os
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.engine.test_availability import shuttle, swap
from tests.support.processes import bupu, program, wait_until
from tests.support.regions import arrive, tick, town_file

pytestmark = pytest.mark.long
NAME = "<b>r1#1</b>"
CANVAS_COLOURS = """id => {
    const canvas = document.getElementById(id), {width, height} = canvas;
    return new Set(new Uint32Array(canvas.getContext("2d").getImageData(0, 0, width, height).data.buffer)).size;
}"""
expect.set_options(timeout=60_000)


def browse(url, visit, **options):
    """Returns the console's errors and warnings, and any request that went elsewhere."""
    problems = []
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update"]
        page = playwright.chromium.launch(executable_path=program("chromium"), args=quiet).new_page(**options)
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("request", lambda request: request.url.startswith(url) or problems.append(request.url))
        page.goto(url)
        visit(page, problems)
    return problems


def meanwhile(work, *arguments):
    """On another thread, since Playwright has this one's event loop."""
    with ThreadPoolExecutor() as thread:
        return thread.submit(work, *arguments).result()


def find(page, text):
    page.fill("#query", text)
    page.press("#query", "Enter")


@pytest.mark.parametrize("width", [1360, 390])
def test_a_live_replay(deployment, width):
    controller = deployment.controller("grid").ready()
    deployment.start("replay", "grid", "--speed", "2")

    def visit(page, _):
        expect(page.locator("#state")).to_have_text("live")
        expect(page.locator("#figures")).to_contain_text("2,000")
        expect(page.locator("#moves")).to_contain_text("handover")
        expect(page.locator("#charts polygon")).to_have_count(3)
        assert page.evaluate(CANVAS_COLOURS, "cells") > 20
        wait_until(lambda: page.evaluate(CANVAS_COLOURS, "arcs") > 1, "migrations in flight")
        page.get_by_role("button", name="L3").first.click()
        page.locator("#map").click()
        expect(page.locator("#detail-title")).to_contain_text("Datacenter L3-")
        page.locator('#detail [data-kind="vehicle"]').first.click()
        expect(page.locator("#detail-title")).to_contain_text("Vehicle")
        assert page.evaluate("document.documentElement.scrollWidth") <= width

    assert browse(controller.url, visit, viewport={"width": width, "height": 850}) == []


def test_a_vehicles_standby_and_the_availability_show(deployment):
    controller = deployment.controller(town_file(deployment.folder), "--profile", "available").ready()
    deployment.send(msgspec.json.encode(shuttle(59)))

    def visit(page, _):
        # Two handovers of 3 s each come before the route is learnt, in the 56 s since the first copy was due.
        expect(page.locator("#services")).to_contain_text("Availability, last 59 s")
        expect(page.locator("#services .bad")).to_have_text("89.2%")
        expect(page.locator("#verdict.bad")).to_contain_text("was 89.2%, for near: below 95%.")
        expect(page.locator("#state.bad")).to_be_visible()
        expect(page.locator("#figures")).to_contain_text("Standbys1")
        page.fill("#query", "v")
        page.press("#query", "Enter")
        expect(page.locator("#detail-body")).to_contain_text("Standby on west for PoA a")
        expect(page.locator("#detail-body")).to_contain_text("takeover west → east")
        expect(page.locator("#cells")).to_have_accessible_name(re.compile("chain on east; standby on west; vehicle at"))

    assert browse(controller.url, visit) == []


def test_crowded_starts_show_there_and_in_the_status_and_the_metrics(deployment):
    controller = deployment.controller(town_file(deployment.folder, leaf_cpu=17), "--start-seconds", 2).ready()
    deployment.send(msgspec.json.encode(swap()))
    controller.wait_for("bupu_crowded_starts_total", 2)
    controller.wait_for("bupu_worst_load_ratio", 2)

    def visit(page, _):
        expect(page.locator("#figures")).to_contain_text("Worst load200%")
        expect(page.locator("#figures")).to_contain_text("Crowded starts2")
        page.fill("#query", "a")
        page.press("#query", "Enter")
        expect(page.locator("#detail-body")).to_contain_text("copies hold 17 units.Crowded starts of late: 1.")

    assert browse(controller.url, visit) == []
    deployment.send([tick(9)])
    controller.wait_for("bupu_worst_load_ratio", 1)
    status = " ".join(bupu("status", "--http", controller.address).stdout.split())
    assert "worst load 1.000 on a worst load so far 2.000 on a crowded starts so far 2" in status


def test_what_is_in_flight_and_what_has_failed_shows(deployment):
    controller = deployment.controller(town_file(deployment.folder), "--acknowledgements").ready()
    deployment.send([*(arrive(0, vehicle, "a", "far") for vehicle in "xyz"), tick(1)])
    wait_until(lambda: deployment.placements(), "the commands")
    deployment.send([command | {"type": "failed", "cause": NAME} for command in deployment.messages("bupu.commands")])

    def visit(page, _):
        expect(page.locator("#figures")).to_contain_text("In flight3Stopping0Failing3Down or avoided1")
        expect(page.locator("body")).to_contain_text(f"root is avoided for 10 s more: starts fail there ({NAME})")
        page.fill("#query", "x")
        page.press("#query", "Enter")
        expect(page.locator("#detail-body")).to_contain_text(f"Failed on root: {NAME}In flight.")

    assert browse(controller.url, visit) == []


def test_names_stay_text_with_no_coordinates_and_the_page_reconnects(deployment):
    scenario = town_file(deployment.folder)
    controller = deployment.controller(scenario).ready()
    deployment.send([arrive(0, NAME), {"type": "handover", "time": 1, "vehicle": NAME, "poa": "c"}, tick(2)])

    def visit(page, problems):
        expect(page.locator("#note")).to_contain_text("no coordinates")
        expect(page.locator('#levels [aria-pressed="true"]')).to_contain_text("L1")  # L0 is empty
        page.get_by_role("link", name=NAME).click()
        expect(page.locator("#detail-title")).to_have_text(f"Vehicle {NAME}")
        expect(page.locator("#detail-body")).to_contain_text("migrate west → east")
        assert page.locator("aside b").count() == 0 and page.evaluate(CANVAS_COLOURS, "cells") > 2
        page.fill("#query", "nobody")
        page.keyboard.press("Enter")
        expect(page.locator("#detail-body")).to_contain_text("not present")
        assert problems == []
        controller.kill()
        expect(page.locator("#state")).to_have_text("reconnecting")
        deployment.controller(scenario, port=controller.port)
        meanwhile(deployment.send, [arrive(2, "second"), tick(3)])
        expect(page.locator("#figures .card").first).to_have_text("Vehicles2")

    browse(controller.url, visit)


def test_the_page_takes_the_secret_as_a_password(deployment):
    secret = "sixteen-characters"
    controller = deployment.controller(town_file(deployment.folder), env=os.environ | {"BUPU_HTTP_SECRET": secret})
    deployment.send([arrive(0, "v"), tick(1)])

    def visit(page, _):
        expect(page.locator("#figures .card").first).to_have_text("Vehicles1")
        find(page, "v")
        expect(page.locator("#detail-body")).to_contain_text("Runs on west")
        assert secret not in page.evaluate("location.href")

    assert browse(controller.ready().url, visit, http_credentials={"username": "me", "password": secret}) == []
    browse(f"http://me:{secret}@{controller.address}", visit)


def test_a_client_that_never_reads_holds_up_no_window(deployment):
    controller = deployment.controller("grid").ready()
    with socket.create_connection(("127.0.0.1", controller.port)) as stuck:
        stuck.sendall(
            b"GET /api/topology HTTP/1.1\r\nHost: localhost\r\n\r\nGET /api/live HTTP/1.1\r\nHost: localhost\r\n\r\n"
            * 300
        )
        deployment.replay("grid", "--until", "30")
        controller.wait_for("bupu_windows_total", 30)
