"""One drive: start the product and the host of the copies, let the vehicles drive, and compare the two views."""

import asyncio
import gc
import json
import random
import resource
import shlex
import subprocess
import sys
import time
from collections import Counter, defaultdict
from functools import partial
from pathlib import Path

from bupu_producers.scenario.load import load_scenario
from bupu_schemas import Arrive, topics
from tests.support.deployment import stop
from tests.support.drive import lateness, trace
from tests.support.drive.comparison import compare_outages, compare_services
from tests.support.drive.host import BROKEN
from tests.support.drive.vehicles import INTERVAL, Fleet
from tests.support.processes import BUPU, ROOT, bupu_json, end, free_port, http_get, listening, running, wait_until

START_SECONDS = 2
KILL_EVERY_SECONDS, AGENT_AWAY_SECONDS = 2, 5
_ASK_HOST = Path(__file__).with_name("ask_host.sh")
_CONCURRENCY = 1000
"""Above the fleet's size, so that the first starts do not queue."""


def allow_many_connections():
    """For this process and those that it starts. The usual limit of 1024 files is too low."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 10_000 if hard < 0 else min(hard, 10_000)), hard))


def start_lookup(deployment, stack):
    """Returns its address."""
    address, log = f"127.0.0.1:{free_port()}", deployment.folder / "lookup.log"
    namespace = ["--namespace", deployment.namespace] if deployment.namespace else []
    command = [*BUPU, "lookup", "--http", address, "--bootstrap", deployment.bootstrap, *namespace]
    stack.enter_context(running(command, stderr=stack.enter_context(log.open("w"))))
    wait_until(lambda: http_get(f"http://{address}/readyz") is not None, f"the lookup; see {log}")
    return address


class Drive:
    """`settings` override the scenario's, and are named as their flags are."""

    def __init__(self, deployment, stack, scenario, seconds, **settings):
        self._deployment, self._stack, self._seconds = deployment, stack, seconds
        settings = {name: value for name, value in settings.items() if value is not None}
        settings["start_seconds"] = START_SECONDS
        if "profile" not in settings:
            settings.setdefault("policy", "bupu")
        setup = load_scenario(scenario, **settings)
        self._events = self._timed_events(setup)
        self._fleet = Fleet(setup.region, self._events, seconds)
        settings.pop("trace", None)
        flags = [part for name, value in settings.items() for part in (f"--{name.replace('_', '-')}", value)]
        self._controller_arguments = scenario, *flags, "--endpoints"
        self._host_port, self._controllers, self._killed = free_port(), [], []
        self._first_window = self._kills = 0

    def run(self, fault=None):
        """`fault` is `copies`, `agent` or `controller`. Or it is one of the rollouts, by a new controller."""
        allow_many_connections()
        for _ in range(2 if fault == "controller" else 1):
            self._controllers.append(controller := self._deployment.controller(*self._controller_arguments))
            wait_until(controller.is_ready, f"the controller; see {controller.log}", 280)
        wait_until(self._leader, "a controller to run the region")
        lookup = start_lookup(self._deployment, self._stack)
        command = sys.executable, "-m", "tests.support.drive.host", self._host_port, lookup, START_SECONDS
        log = self._stack.enter_context((self._deployment.folder / "host.log").open("w"))
        self._stack.enter_context(running(command, cwd=ROOT, stderr=log))
        wait_until(lambda: listening(self._host_port), f"the host of the copies; see {log.name}")
        agent_log = self._start_agent()
        wait_until(lambda: "following" in agent_log.read_text(), f"the agent; see {agent_log}")
        delays = asyncio.run(self._drive(lookup, fault))
        delays["copies"] = self._ask_host(type="lateness")[0]
        self._deployment.committed(self._first_window + self._seconds - 1)
        stop(self._agent)
        return self._result() | {"harness_late_ms": delays}

    def _timed_events(self, setup):
        """Where there are both shared services and others, every fourth vehicle uses them all."""
        events, services = trace.timed_events(setup, self._seconds), setup.region.services
        if len({bool(service.seats) for service in services}) > 1:
            for arrival in [event for event in events if isinstance(event, Arrive)][::4]:
                arrival.service, arrival.services = None, tuple(service.name for service in services)
        return events

    def _begin(self):
        """Returns the monotonic time at which the first window begins."""
        return time.monotonic() + 2

    async def _feed(self):
        """Returns how late each event was sent."""
        return await trace.to_kafka(self._deployment, self._events, self._seconds, self._began)

    async def _drive(self, lookup, fault):
        faults = {"copies": self._kill_copies, "agent": self._kill_agent, "controller": self._kill_controller}
        faults |= {"rollout": partial(self._roll_out, "2"), "broken-rollout": partial(self._roll_out, BROKEN)}
        faults |= {"killed-rollout": partial(self._roll_out, "2", end)}
        gc.collect()
        gc.freeze()
        self._began, delays = self._begin(), []
        async with asyncio.TaskGroup() as tasks:
            probing = tasks.create_task(lateness.probe(delays))
            feeding = tasks.create_task(self._feed())
            if fault:
                tasks.create_task(asyncio.to_thread(faults[fault]))
            await self._fleet.drive(lookup, self._deployment.region, self._began)
            probing.cancel()
        gc.unfreeze()
        return {"clients": lateness.in_milliseconds(delays), "feed": lateness.in_milliseconds(feeding.result())}

    def _start_agent(self):
        ask = ["bash", str(_ASK_HOST), str(self._host_port)]
        programs = "--exec", shlex.join(ask), "--list", shlex.join([*ask, '{"type":"list"}'])
        more = "--concurrency", _CONCURRENCY, "--state", self._deployment.folder / "agent.db"
        self._agent, log = self._deployment.start("agent", "--acknowledge", *programs, *more)
        return log

    def _ask_host(self, **request):
        command = ["bash", _ASK_HOST, str(self._host_port), json.dumps(request)]
        return list(map(json.loads, subprocess.run(command, capture_output=True, check=True).stdout.splitlines()))

    def _leader(self):
        return next((one for one in self._controllers if one.metric("bupu_region_running")), None)

    def _sleep_until(self, moment):
        time.sleep(max(0, self._began + moment - time.monotonic()))

    def _kill_copies(self):
        draw = random.Random(2)
        for second in range(self._seconds // 4, self._seconds * 3 // 4, KILL_EVERY_SECONDS):
            self._sleep_until(second + draw.random())
            if copies := self._ask_host(type="list"):
                copy, self._kills = draw.choice(copies), self._kills + 1
                self._killed += self._ask_host(type="kill", chain=copy["chain"], datacenter=copy["datacenter"])

    def _roll_out(self, revision, stop=stop):
        """The scenario must be a file whose services have revision 1."""
        self._sleep_until(self._seconds / 4)
        (scenario, *flags), old = self._controller_arguments, self._leader()
        changed = self._deployment.folder / "changed.toml"
        changed.write_text(Path(scenario).read_text().replace('revision = "1"', f'revision = "{revision}"'))
        self._controllers.append(new := self._deployment.controller(changed, *flags))
        wait_until(new.is_ready, f"the new controller; see {new.log}")
        stop(old.process)

    def _kill_agent(self):
        self._sleep_until(self._seconds / 2 + 0.5)
        end(self._agent)
        time.sleep(AGENT_AWAY_SECONDS)
        self._start_agent()

    def _kill_controller(self):
        self._sleep_until(self._seconds / 2 + 0.5)
        self._leader().kill()

    def _too_far_as_told(self):
        """By service: the time at a copy that was too far, though the vehicle had the controller's newest answer.

        The controller must report all of that, however late the lookup and the clients are.
        """
        versions, seconds = defaultdict(list), {service: 0 for service, _ in self._fleet.requests}
        for record in self._deployment.records(topics.ENDPOINTS):
            if answer := record.value and json.loads(record.value):
                versions[answer["vehicle"]].append(answer["version"])
        for trip, used, sent in self._fleet.too_far:
            # A version is the Unix time of its answer, in microseconds.
            seconds[trip.service] += INTERVAL * (not any(used < one <= sent * 1e6 for one in versions[trip.vehicle]))
        return seconds

    def _result(self):
        fleet, reports = self._fleet, self._deployment.messages(topics.WINDOWS)
        services = compare_services(fleet, reports, self._first_window, self._seconds)
        for name, seconds in self._too_far_as_told().items():
            services[name]["too_far_as_told_seconds"] = round(seconds, 1)
        unexplained = Counter(vehicle for vehicle, _ in fleet.losses) - Counter(self._killed)
        period = "--since", self._first_window, "--until", self._first_window + self._seconds
        outages = bupu_json("report", *self._deployment.flags(), *period)["outages"]
        return {
            "services": services,
            "outages": compare_outages(fleet, outages, self._first_window),
            "requests": fleet.after_first["requests"],
            "unanswered": fleet.after_first["unanswered"],
            "switches": fleet.switches,
            "copies_killed": self._kills,
            "revisions": Counter(fleet.revisions.values()),
            "halted": [one["rollout"]["halted"] for one in reports[-1]["services"].values() if one["rollout"]],
            "states_lost": len(fleet.losses),
            "states_lost_with_no_kill": [loss for loss in fleet.losses if loss[0] in unexplained],
            "wrong_counts": fleet.wrong_counts,
        }
