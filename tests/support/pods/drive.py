"""Install bupu, and update its controller while vehicles drive. Usage, under `run_isolated`: drive.py FOLDER [long]

It leaves what it has seen in the folder, and judges nothing. The long form has more vehicles and a shared service. It
goes on to roll out a revision, and looks at the kernels in the controller's image.
"""

import asyncio
import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager, contextmanager
from pathlib import Path

from bupu_schemas import topics
from tests.support.apache_kafka import ApacheKafka
from tests.support.deployment import Deployment
from tests.support.pods.cluster import HOST, Cluster
from tests.support.pods.installation import CONTROLLER, REGION, Installation
from tests.support.pods.traffic import Vehicle, ticking_feed, until
from tests.support.processes import bupu, bupu_json

SIMULATION = "simulate", "grid", "--until", "60", "--profile", "available", "--commands"
_SHARED = (
    '[[services]]\nname = "shared"\nrevision = "1"\ntarget_delay_ms = 10\nvcpus = 0.1\ncompute_ms = 2\nseats = 4\n'
)


class Drive:
    def __init__(self, cluster, bootstrap, is_long):
        self._cluster, self._bootstrap, self._is_long = cluster, bootstrap, is_long
        self._installation = Installation(cluster, bootstrap)
        self.seen = {"seconds": {}, "vehicles": {}}

    async def run(self):
        installation = self._installation
        if self._is_long:
            installation.edit("road.toml", "[[services]]", f"{_SHARED}\n[[services]]")
        installation.prepare()
        with self._timed("install"):
            installation.apply()
        async with ticking_feed(self._bootstrap) as self._feed:
            await self._update_the_controller()
            await asyncio.to_thread(self._record)
            if self._is_long:
                await self._roll_out_a_revision()
                await asyncio.to_thread(self._look_at_the_kernels)
        self.seen["restarts"] = installation.restarts()

    async def _update_the_controller(self):
        installation = self._installation
        async with self._driving("car"):
            self.seen["controllers before"] = old = installation.controllers()
            with self._timed("rollout restart"):
                await asyncio.to_thread(installation.restart_controller)
            await until(lambda: not old.keys() & installation.controllers(), "the old controllers to go")
            self.seen["controllers after"] = new = installation.controllers()
            await until(self._is_running, "a new controller to run the region")
            self.seen["asked"] = [await asyncio.to_thread(_ask, address) for address in (*new.values(), CONTROLLER)]

    def _is_running(self):
        """As all instances say."""
        states = [bupu_json("status", "--http", at)["regions"][0] for at in self._installation.controllers().values()]
        return all(state["phase"] == "running" for state in states)

    async def _roll_out_a_revision(self):
        def images():
            return sorted({pod["spec"]["containers"][0]["image"] for pod in self._installation.chains()})

        async with self._driving("van"):
            self.seen["images"] = [images()]
            self._installation.edit("road.toml", 'revision = "1"', 'revision = "2"')
            with self._timed("new revision"):
                await asyncio.to_thread(self._installation.apply)
                await until(lambda: self.seen["images"][0][0] not in images(), "the old revision to go")
            self.seen["images"].append(images())

    @asynccontextmanager
    async def _driving(self, kind):
        """From the first replies until all have left. After the body, each vehicle moves once more."""
        services = ["counter"] * 4 + ["shared"] * 3 if self._is_long else ["counter"] * 2
        vehicles = [Vehicle(f"{kind}-{number}", service, number) for number, service in enumerate(services)]
        has_arrived = asyncio.Event()
        async with asyncio.TaskGroup() as group:
            with self._timed(f"first reply to each {kind}"):
                for vehicle in vehicles:
                    group.create_task(vehicle.drive(self._feed, self._installation, has_arrived))
                await until(lambda: all(vehicle.replies for vehicle in vehicles), "the first replies")
            yield
            legs = [len(vehicle.sites) for vehicle in vehicles]
            await until(lambda: all(len(v.sites) > n for v, n in zip(vehicles, legs, strict=True)), "another move")
            has_arrived.set()
        await until(lambda: not any(vehicle.pods(self._installation) for vehicle in vehicles), "their pods to go")
        self.seen["vehicles"] |= {vehicle.name: vars(vehicle) for vehicle in vehicles}

    def _record(self):
        """Both files reach at least to the last window, which is read first."""
        folder = self._cluster.folder
        log = Deployment(self._bootstrap, REGION, folder, None)
        self.seen["last window"] = log.messages(topics.WINDOWS)[-1]["window"]
        bupu("record", *log.flags(), "--out", folder / "events.jsonl")
        (folder / "commands.jsonl").write_bytes(b"\n".join(record.value for record in log.records(topics.COMMANDS)))
        (folder / "road.toml").write_text(self._installation.scenario.read_text())

    def _look_at_the_kernels(self):
        def run(pod, *command):
            return self._cluster.kubectl("-n", "bupu", "exec", pod, "--", *command)

        pods = [name for name, address in self._installation.controllers().items() if address][-2:]
        written = "find", "/home/bupu/kernels", "-type", "f", "-newer", "/etc/hosts"
        self.seen["compiled in pods"] = "".join(run(pod, *written) for pod in pods).split()
        run(pods[0], "bupu", *SIMULATION, "/tmp/commands.jsonl")
        (self._cluster.folder / "simulated-in-image.jsonl").write_text(run(pods[0], "cat", "/tmp/commands.jsonl"))

    @contextmanager
    def _timed(self, what):
        began = time.monotonic()
        yield
        self.seen["seconds"][what] = round(time.monotonic() - began, 1)
        print(what, self.seen["seconds"][what], flush=True)


def _ask(address):
    http = "--http", address
    return {
        "instance": bupu_json("status", *http)["regions"][0]["instance"],
        "explained": bupu_json("explain", "car-0", *http)["vehicle"],
    }


def main(folder, form="short"):
    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        cluster = Cluster(folder := Path(folder))
        kafka = pool.submit(lambda: stack.enter_context(ApacheKafka(folder / "kafka", host=HOST)))
        stack.enter_context(cluster)
        drive = Drive(cluster, kafka.result().bootstrap, form == "long")
        try:
            asyncio.run(drive.run())
        finally:
            (folder / "seen.json").write_text(json.dumps(drive.seen))
            (folder / "cluster.log").write_text(cluster.kubectl("get", "pods,events", "--all-namespaces", "-o", "wide"))


if __name__ == "__main__":
    main(*sys.argv[1:])
