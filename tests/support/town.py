"""The small town as a live region: a controller, a feed that moves one second at a time, and agents."""

import asyncio
import json

from aiokafka import AIOKafkaProducer

from bupu_schemas import topics
from tests.support.administrator import ALL, Administrator
from tests.support.deployment import stop
from tests.support.processes import bupu, wait_until
from tests.support.regions import arrive, tick, town_file


class LiveTown:
    def __init__(self, deployment):
        self.deployment, self.admin = deployment, Administrator(deployment)
        self.scenario, self.time = town_file(deployment.folder, leaf_cpu=200), 0

    def start(self, *flags, **options):
        self.controller = self.deployment.controller(self.scenario, *flags, **options).ready()
        return self.controller

    def inherit(self, state, *records):
        """The topics as an earlier release has left them: a fixture's `state`, and the events' records behind it."""

        async def write_state():
            async with AIOKafkaProducer(bootstrap_servers=self.deployment.bootstrap) as producer:
                for key, value in state.items():
                    await producer.send_and_wait(self.deployment.name(topics.STATE), bytes.fromhex(value), key.encode())

        self.admin.create(*ALL, partitions=1)
        self.deployment.send(*records)
        asyncio.run(write_state())

    def stop(self):
        assert stop(self.controller.process) == 0

    def send(self, *vehicles):
        """These arrive, and their window closes."""
        self.deployment.send([*(arrive(self.time, vehicle) for vehicle in vehicles), tick(self.time + 1)])
        self.time += 1

    def serve(self, *vehicles):
        self.send(*vehicles)
        wait_until(lambda: vehicles[-1] in [c[2] for c in self.commands()], f"a command; see {self.controller.log}")

    def commands(self):
        return [(c["seq"], c["type"], c["vehicle"]) for c in self.deployment.messages(topics.COMMANDS)]

    def refusal(self, *arguments):
        """The last words of a command that must refuse to run; by default the controller."""
        arguments = arguments or ("controller", "--scenario", self.scenario, "--http", "127.0.0.1:0")
        result = bupu(*arguments, *self.deployment.flags(), check=False)
        assert result.returncode == 2 and "Traceback" not in result.stderr, result.stderr
        return result.stderr.splitlines()[-1]

    def agent(self, name="agent", *flags, **options):
        path = self.deployment.folder / f"{name}.jsonl"
        process, log = self.deployment.start("agent", "--commands", path, *flags, **options)
        wait_until(lambda: "following" in log.read_text(), f"the agent; see {log}")
        return FollowingAgent(process, log, path)


class FollowingAgent:
    def __init__(self, process, log, path):
        self.process, self.log, self._path = process, log, path

    def done(self):
        return [json.loads(line) for line in self._path.read_text().rpartition("\n")[0].splitlines()]

    def running(self):
        chains = {command["chain"]: command for command in self.done()}
        return sorted(command["vehicle"] for command in chains.values() if command["type"] != "release")

    def wait_for(self, *vehicles):
        wait_until(lambda: self.running() == sorted(vehicles), f"the agent to run {vehicles}; see {self.log}")
