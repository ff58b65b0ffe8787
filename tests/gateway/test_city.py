"""One SUMO city, sent as each kind of source through a gateway that is killed, to real Kafka and a real controller."""

import asyncio
import json
import math
import re
import subprocess
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import dropwhile, groupby
from urllib.parse import urlencode
from xml.etree import ElementTree

import numpy as np
import pytest

from bupu_producers.scenario.load import load_scenario
from bupu_schemas import topics
from tests.producers.traces.test_sumo import EXAMPLE, ON_EARTH, TOOLS, sumo
from tests.support import plain
from tests.support.deployment import Deployment, RunningController
from tests.support.mosquitto import Mosquitto
from tests.support.processes import bupu, free_port, http_get, wait_until
from tests.support.sources.messages import Fix
from tests.support.sources.polled import GtfsRealtime, Mec013, Open5gs, Polled
from tests.support.sources.pushed import Hsl, Lossy, Nef, OwnTracks, Traccar

pytestmark = pytest.mark.long
STEP, PACE, HOLD = 5, 0.1, 6
"""Seconds: of the trace in a step, of real time for a step, and of a vehicle's silence until it leaves."""
FIRST_FAULT, OUTAGE, KILL, RESTART = 6, 22, 24, 27
"""Steps."""
BORDER_METRES = 1
"""So near to a border either PoA is right, since a float32 holds a latitude only to half a metre."""
WRONG_CLOCKS = 365 * 86_400, -365 * 86_400


class City:
    """The truth, from SUMO's positions alone. After the last step, all vehicles stay parked."""

    def __init__(self, folder):
        self.scenario = _build(folder)
        self.region = load_scenario(self.scenario).region
        self._sites = dict(zip(self.region.topology.poa_names, self.region.topology.poa_positions, strict=True))
        self.cells = {
            poa: [0x1000 * (7 + site) + sector for sector in (1, 2, 3)] for site, poa in enumerate(self._sites)
        }
        numbers, self.steps, self.poas = {}, [], defaultdict(list)
        """`poas` has for each vehicle, step by step, those that are right."""
        for step in ElementTree.parse(folder / "fcd.xml").getroot()[STEP - 1 :: STEP]:
            places = {one.get("id"): (float(one.get("x")), float(one.get("y"))) for one in step.iter("vehicle")}
            self.steps.append([self._fix(numbers.setdefault(name, len(numbers)), xy) for name, xy in places.items()])
        self.stayed = self.present(len(self.steps))
        self._errors = dict(zip(sorted(self.stayed), WRONG_CLOCKS, strict=False))
        self._began = int(time.time()) - 86_400

    def _fix(self, number, place):
        metres = {poa: math.dist(place, site) for poa, site in self._sites.items()}
        poa = min(metres, key=metres.get)
        self.poas[number].append({other for other in metres if metres[other] <= metres[poa] + 2 * BORDER_METRES})
        lon, lat = ON_EARTH.to_degrees(np.array([place]))[0].tolist()
        return Fix(number, 0, lon, lat, poa, self.cells[poa][int(metres[poa] // 100) % 3])

    def at(self, step, now=None):
        """The fixes, and the source's time. That is the trace's, a day ago, unless it is given."""
        now, fixes = now or self._began + STEP * step, self.steps[min(step, len(self.steps) - 1)]
        return [fix._replace(time=now + self._errors.get(fix.number, 0)) for fix in fixes], now

    def present(self, step):
        return {fix.number for fix in self.steps[min(step, len(self.steps) - 1)]}


def _build(folder):
    network, scenario = folder / "net.xml", folder / "city.toml"
    grid = "--grid --grid.number 6 --grid.length 200 --sidewalks.guess"
    subprocess.run([TOOLS / "netgenerate", *grid.split(), "-o", network], check=True)
    placed = network.read_text().replace('projParameter="!"', f'projParameter="{ON_EARTH.definition}"')
    network.write_text(re.sub('netOffset="[^"]*"', 'netOffset="{},{}"'.format(*ON_EARTH.offset), placed))
    subprocess.run(sumo(folder, "--fcd-output", folder / "fcd.xml"), check=True)
    bupu("scenario", "build", EXAMPLE / "antennas.csv", "--net", network, "--height", "3", "--out", scenario)
    return scenario


class Feed:
    """One source, its gateway and its region, which is named after the format."""

    def __init__(self, kind, source, city, shared, stack):
        self.kind, self._source, self._city, self._port = kind, source, city, free_port()
        (folder := shared.folder / kind).mkdir()
        self._deployment = Deployment(shared.bootstrap, kind, folder, stack, shared.namespace)
        self.scenario = folder / "city.toml"
        self.scenario.write_text(city.scenario.read_text().replace('name = "city"', f'name = "{kind}"', 1))
        self._flags = [*source.flags, "--plain-ids", *(() if kind == "nef" else ("--hold", HOLD))]
        if written := {"open5gs": hex, "nef": str}.get(kind):  # in the base that the source does not use
            rows = (f"{written(cell)},{poa}\n" for poa, cells in city.cells.items() for cell in cells)
            (folder / "cells.csv").write_text("cell,poa\n" + "".join(rows))
            self._flags += "--cells", folder / "cells.csv"
        self._last_shown, self._step, self._changed_at = {}, 0, None
        self._unsettled = list(city.poas)

    async def play(self, controller):
        self._controller, faults = controller, getattr(self._source, "faults", [])
        async with self._source:
            await self._show()
            await self._start()
            while self._step < len(self._city.steps):
                await self._show()
                if self._step == KILL:
                    self._gateway.kill()
                elif self._step == RESTART:
                    await self._start()
                elif self._step == OUTAGE:
                    await self._be_down()
                await self._pause()
                if faults and self._step >= FIRST_FAULT and self._step % 2:
                    await self._source.fail(faults.pop())
                    await self._source.polled()
            deadline = time.monotonic() + 60
            while time.monotonic() < deadline and not await asyncio.to_thread(self._has_settled):
                for _ in range(3):
                    await self._show()
                    await asyncio.sleep(2 * PACE)
            self._gateway.kill()
        assert not faults

    async def _start(self):
        flags = "--scenario", self.scenario, "--format", self.kind, "--http", f"127.0.0.1:{self._port}", *self._flags
        process, log = self._deployment.start("gateway", *flags)
        self._gateway = RunningController(process, self._port, log)
        await asyncio.to_thread(wait_until, lambda: "running" in log.read_text() or process.poll(), f"{log}")
        assert process.poll() is None, log.read_text()

    async def _show(self):
        fixes, now = self._city.at(self._step, time.time() if isinstance(self._source, Lossy) else None)
        self._last_shown |= {fix.number: time.time() for fix in fixes}
        await self._source.show(fixes, now)
        self._step += 1

    async def _pause(self):
        if isinstance(self._source, Polled) and self._gateway.process.poll() is None:
            await self._source.polled()
        else:
            await asyncio.sleep(PACE)

    async def _be_down(self):
        """For longer than the hold. Lists of cells fail, one of positions freezes, and the rest are silent."""
        began = time.monotonic()
        while time.monotonic() < began + HOLD + 1 or await self._is_alive():
            assert time.monotonic() < began + 60, "the gateway takes a dead source for alive"
            fails = self.kind in ("open5gs", "mec013")
            await (self._source.fail(self._source.unavailable) if fails else asyncio.sleep(0.25))

    async def _is_alive(self):
        return await asyncio.to_thread(self._gateway.metric, "bupu_gateway_source_alive")

    def _ask(self, question, **query):
        answer = http_get(f"{self._controller.url}/api/{question}?{urlencode({'region': self.kind, **query})}")
        return answer and json.loads(answer)

    def _is_right(self, number):
        seen = self._ask("vehicle", id=self._source.name(number))
        return (seen and seen["poa"] in self._city.poas[number][-1]) if number in self._city.stayed else not seen

    def _has_settled(self):
        """The controller knows where all are, and has closed the window of the last change."""
        if self._gateway.metric("bupu_gateway_vehicles") != len(self._city.stayed):
            return False
        self._unsettled = list(dropwhile(self._is_right, self._unsettled))
        if self._changed_at is None and not self._unsettled:
            self._changed_at = max(event["time"] for event in self._events() if event["type"] in ("handover", "leave"))
        return self._changed_at and self._ask("live")["region"]["report"]["window"] + 1 > self._changed_at

    def _events(self):
        records = self._deployment.messages(topics.EVENTS)
        return [event for record in records for event in (record if isinstance(record, list) else [record])]

    def check(self):
        self._check_events()
        self._check_chains()
        state = self._ask("live")["region"]
        repairs = {name for name, count in state["repairs"].items() if count and not name.startswith("forecast")}
        assert repairs == {"repeated-arrival", "service-assigned"} and not state["dead_letters"]

    def _check_events(self):
        """Each vehicle goes its true way, though it may skip a PoA. It leaves once, and only when it has left."""
        city, stories, followed = self._city, defaultdict(list), 0
        for event in self._events():
            if event["type"] in ("arrive", "handover", "leave"):
                stories[event["vehicle"]].append(event)
        assert stories.keys() == set(map(self._source.name, city.poas))
        for number, true in city.poas.items():
            story = stories[self._source.name(number)]
            if number not in city.stayed:
                assert (last := story.pop())["type"] == "leave" and last["time"] > self._last_shown[number]
            assert not [event for event in story if event["type"] == "leave"]
            way = [poa for poa, _ in groupby(event["poa"] for event in story)]
            ahead = iter(true)
            assert all(any(poa in poas for poas in ahead) for poa in way), f"{story[0]}: {way} is not of {true}"
            followed += len(way) - 1
        assert followed > 0.8 * sum(len(list(groupby(map(min, true)))) - 1 for true in city.poas.values())

    def _check_chains(self):
        city, commands = self._city, self._deployment.messages(topics.COMMANDS)
        stayed = {self._source.name(number): number for number in city.stayed}
        assert not [command for command in commands if command["type"] == "release" and command["vehicle"] in stayed]
        running = [last for last in {one["chain"]: one for one in commands}.values() if last["type"] != "release"]
        assert sorted(chain["vehicle"] for chain in running) == sorted(stayed)
        services = {service.name: service for service in city.region.services}
        for chain in running:
            seen = self._ask("vehicle", id=chain["vehicle"])
            assert seen["poa"] in city.poas[stayed[chain["vehicle"]]][-1], chain
            delay = plain.route_delay(city.region, seen["poa"], chain["datacenter"])
            assert plain.meets_target(services[seen["service"]], 1, chain["cpu"], delay), chain


def test_a_city_sent_as_each_source_is_placed_rightly_through_faults_and_a_killed_gateway(own_topics, tmp_path):
    city = City(tmp_path)
    assert len(city.stayed) > 100, "Open5GS must need more than a page"
    assert city.present(KILL - 1) - city.present(RESTART - 1), "some must leave while the gateway is dead"
    with Mosquitto(tmp_path) as mosquitto, ExitStack() as stack:
        sources = {
            "open5gs": Open5gs(PACE),
            "mec013": Mec013(PACE),
            "gtfs-realtime": GtfsRealtime(PACE),
            "nef": Nef(),
            "traccar": Traccar(),
            "owntracks": OwnTracks(mosquitto),
            "hsl": Hsl(mosquitto),
        }
        feeds = [Feed(kind, source, city, own_topics, stack) for kind, source in sources.items()]
        regions = [part for feed in feeds for part in ("--scenario", feed.scenario)]
        all_regions = Deployment(own_topics.bootstrap, None, tmp_path, stack, own_topics.namespace)
        controller = all_regions.controller(*regions[1:], "--partitions", 1).ready()

        async def play_and_check(feed):
            try:
                await feed.play(controller)
                await asyncio.to_thread(feed.check)
            except Exception as error:
                error.add_note(f"with {feed.kind}; the logs are in {tmp_path}")
                return error

        async def side_by_side():
            asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(len(feeds)))
            return await asyncio.gather(*map(play_and_check, feeds))

        if errors := list(filter(None, asyncio.run(side_by_side()))):
            raise ExceptionGroup("some sources went wrong", errors)
