"""Sites with a ledger of their own, under random faults, with real Kafka and Mosquitto and in real time."""

import json
import os
import random
import signal
import sys
import threading
import time
from contextlib import suppress
from functools import cache

import psutil

from bupu_schemas import topics
from tests.agents.ledger_program import START_SECONDS, note
from tests.support import plain
from tests.support.mosquitto import Mosquitto
from tests.support.processes import ROOT, end, wait_until
from tests.support.regions import TOWN_SERVICES, arrive, tick, town, town_file

SITES = {("root",): "mqtt", ("west",): "kafka", ("east",): "mqtt", ("a", "b"): "kafka", ("c",): "kafka"}
FAULTS = "a copy dies", "reboot", "kill -9", "lost state file", "cut bridge"
_STEP = 0.05


class Sites:
    def __init__(self, deployment, mosquitto, seed, longest):
        """A fault lasts for at most `longest` seconds."""
        self.deployment, self.folder, self._mqtt = deployment, deployment.folder, ("--mqtt", mosquitto.address)
        self._draw, self._longest, self._agents = random.Random(seed), longest, {}
        for name in (name for site in SITES for name in site):
            (self.folder / "on" / name).mkdir(parents=True)
        self._bridge = deployment.start("bridge", *self._mqtt)[0]
        for site in SITES:
            self._start(site)

    def running(self):
        return {(path.name, path.parent.name) for path in self.folder.glob("on/*/*")}

    def inject(self, fault):
        """Returns when its cause has ended."""
        busy = sorted(site for site in SITES if any(datacenter in site for _, datacenter in self.running()))
        site, seconds = self._draw.choice(busy), self._draw.uniform(1, self._longest)
        if fault == "a copy dies":
            chain, datacenter = self._draw.choice(sorted(self.running()))
            note(self.folder, datacenter, chain, None)
        elif fault == "cut bridge":
            end(self._bridge)
            time.sleep(seconds)
            self._bridge = self.deployment.start("bridge", *self._mqtt)[0]
        else:
            self._kill(site, with_all_that_runs=fault == "reboot")
            for path in self.folder.glob(f"{site[0]}.db*") if fault == "lost state file" else ():
                path.unlink()
            time.sleep(seconds)
            self._start(site)

    def _start(self, site):
        program = f"{sys.executable} -S {ROOT}/tests/agents/ledger_program.py {self.folder} {' '.join(site)}"
        flags = (
            "--acknowledge",
            "--exec",
            program,
            "--list",
            f"{program} --list",
            "--state",
            self.folder / f"{site[0]}.db",
        )
        chosen = [part for name in site for part in ("--datacenter", name)]
        chosen += self._mqtt * (SITES[site] == "mqtt")
        environment = os.environ | {"BUPU_REGION": self.deployment.region}
        self._agents[site], log = self.deployment.start("agent", *chosen, *flags, env=environment)
        wait_until(lambda: "following" in log.read_text(), log)

    def _kill(self, site, *, with_all_that_runs):
        children = psutil.Process(self._agents[site].pid).children(recursive=True)
        os.kill(self._agents[site].pid, signal.SIGKILL)
        self._agents[site].wait()
        for child in children if with_all_that_runs else ():
            with suppress(psutil.NoSuchProcess):
                child.kill()
        for chain, datacenter in self.running() if with_all_that_runs else ():
            if datacenter in site:
                note(self.folder, datacenter, chain, None)


class Traffic(threading.Thread):
    """Vehicles on Unix time. While `driving`, one of them hands over or is replaced every few seconds."""

    def __init__(self, deployment, seed, vehicles=8):
        super().__init__(daemon=True)
        self._deployment, self._draw, self._vehicles = deployment, random.Random(seed), vehicles
        self.events, self.driving, self.stopped = [], True, threading.Event()
        self.lag = 0
        """The longest that an event has taken to reach Kafka."""

    def run(self):
        present = []
        while not self.stopped.wait(1 - time.time() % 1):
            now, events = time.time(), []
            if present and self.driving and (luck := self._draw.random()) < 0.3:
                vehicle = self._draw.choice(present)
                kind = {"type": "leave"} if luck < 0.08 else {"type": "handover", "poa": self._draw.choice("abc")}
                events.append({"time": now, "vehicle": vehicle} | kind)
                present = [other for other in present if other != vehicle or luck >= 0.08]
            while len(present) < self._vehicles:
                present.append(vehicle := f"v{len(self.events) + len(events)}")
                events.append(arrive(now, vehicle, self._draw.choice("abc"), self._draw.choice(TOWN_SERVICES).name))
            self._deployment.send([tick(now), *events])
            self.events, self.lag = self.events + events, max(self.lag, time.time() - now)


def as_far_as_known(ledger, answers, feed_lag):
    """The ledger at its most hopeful for a controller that has only the agents' `answers`, however late they were.

    A copy's end counts from the next answer about it, unless that says that it died unwatched: the controller must
    then make up for the time. It may date a start too early, by as much as the feed is late.
    """

    def known_at(when, datacenter, chain, copy):
        if copy:
            return when - feed_lag
        about_it = ((sent, one) for sent, one in answers if (one["datacenter"], one["chain"]) == (datacenter, chain))
        sent, answer = next(((sent, one) for sent, one in about_it if sent >= when), (when, {}))
        return when if answer.get("unwatched") else sent

    known = {}
    for line in reversed(ledger):  # each copy's lines keep their order
        later = known.setdefault(tuple(line[1:3]), [])
        later.append([min([known_at(*line), *(other[0] for other in later)]), *line[1:]])
    return sorted((line for lines in known.values() for line in reversed(lines)), key=lambda line: line[0])


def answers_in(deployment):
    """Each `done` and `failed`, with the Unix time at which it was sent."""
    records = deployment.records(topics.EVENTS)
    events = ((record.timestamp / 1000, event) for record in records for event in json.loads(record.value))
    return [(sent, event) for sent, event in events if event["type"] in ("done", "failed")]


def true_violations(ledger, events, until):
    """By whole second, from the ledger and the events. A first copy is due after one window and a start."""
    region, ledger = town(), list(ledger)
    events, vehicles, copies, seconds = list(events), {}, {}, {}

    @cache
    def meets(service, poa, datacenter, cpu):
        wanted = next(one for one in TOWN_SERVICES if one.name == service)
        return plain.meets_target(wanted, 1, cpu, plain.route_delay(region, poa, datacenter))

    now = events[0]["time"]
    while (now := now + _STEP) < until:
        while ledger and ledger[0][0] <= now:
            _, datacenter, chain, copy = ledger.pop(0)
            copies[chain, datacenter] = copy
        while events and events[0]["time"] <= now:
            event = events.pop(0)
            vehicles.setdefault(event["vehicle"], {"due": int(event["time"]) + 1 + START_SECONDS}).update(event)
        for name, one in vehicles.items():
            own = [(place[1], tuple(copy["cpu"])) for place, copy in copies.items() if copy and copy["vehicle"] == name]
            if one["type"] != "leave" and now >= one["due"]:
                served = any(meets(one["service"], one["poa"], *copy) for copy in own)
                seconds[int(now)] = seconds.get(int(now), 0) + _STEP * (not served)
    return seconds


def run_site_faults(deployment, faults, seed, *, agent_timeout, longest, pause):
    """After each fault there are `pause` seconds with none."""
    flags = "--policy", "bupu", "--acknowledgements", "--agent-timeout", agent_timeout, "--start-seconds", START_SECONDS
    controller = deployment.controller(town_file(deployment.folder, leaf_cpu=100), *flags)
    wait_until(controller.is_ready, "the controller to compile", 200)
    with Mosquitto(deployment.folder) as mosquitto:
        sites, traffic, marks = Sites(deployment, mosquitto, seed, longest), Traffic(deployment, seed), []
        traffic.start()
        try:
            time.sleep(pause)
            for fault in faults:
                marks.append(int(time.time()))
                sites.inject(fault)
                ended = time.monotonic()
                traffic.driving = len(marks) < len(faults)
                time.sleep(pause * traffic.driving)

            def is_level():
                placed = {(chain, datacenter) for chain, (datacenter, _) in deployment.placements().items()}
                return sites.running() == placed and not controller.metric("bupu_commands_in_flight")

            wait_until(is_level, f"the ledger to equal the placement; see {deployment.folder}", 60)
            level_after = time.monotonic() - ended
            time.sleep(pause)
            assert is_level() and not controller.metric("bupu_unserved_chains")
        finally:
            traffic.stopped.set()
            traffic.join()
    reports = deployment.messages(topics.WINDOWS)
    marks.append(reports[-1]["window"] + 1)
    ledger = [json.loads(line) for line in (deployment.folder / "ledger.jsonl").read_text().splitlines()]
    true = true_violations(ledger, traffic.events, marks[-1])
    known = true_violations(as_far_as_known(ledger, answers_in(deployment), traffic.lag), traffic.events, marks[-1])
    by_fault = [
        {
            "fault": fault,
            "ledger": round(sum(true.get(second, 0) for second in range(first, stop)), 1),
            "known": round(sum(known.get(second, 0) for second in range(first, stop)), 1),
            "reported": round(sum(r["violation_seconds"] for r in reports if first <= r["window"] < stop), 1),
        }
        for fault, first, stop in zip(faults, marks, marks[1:], strict=False)
    ]
    false_alarm = "two agents" in controller.log.read_text()
    return {
        "level_after_seconds": round(level_after, 1),
        "two_agents_warned": false_alarm,
        "violation_seconds": by_fault,
    }
