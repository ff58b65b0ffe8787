"""The small town with acknowledgements, and agents that run `tests/agents/program.py`."""

import os
import sys

from tests.support.processes import ROOT, wait_until
from tests.support.regions import arrive, tick, town_file


class AnsweringTown:
    def __init__(self, deployment, *flags, leaf_cpu=60):
        self.deployment, self.folder = deployment, deployment.folder
        self.scenario, self.flags = town_file(self.folder, leaf_cpu), flags
        self.controller = deployment.controller(self.scenario, *flags)
        wait_until(self.controller.is_ready, "the controller to compile", 200)

    def agent(self, *datacenters, flags=("--acknowledge",), until="following"):
        chosen = [part for name in datacenters for part in ("--datacenter", name)]
        environment = os.environ | {"OURS": " ".join(datacenters), "XDG_STATE_HOME": str(self.folder)}
        program = f"{sys.executable} -S {ROOT}/tests/agents/program.py {self.folder}"
        process, log = self.deployment.start("agent", *chosen, "--exec", program, *flags, env=environment)
        wait_until(lambda: until in log.read_text(), log)
        return process

    @property
    def listing(self):
        return "--list", f"{sys.executable} -S {ROOT}/tests/agents/list_program.py {self.folder}"

    def arrive(self, vehicles, time=0, service="far"):
        self.deployment.send([*(arrive(time, vehicle, "a", service) for vehicle in vehicles), tick(time + 1)])

    def running(self):
        """The vehicles' names in one string, by datacenter."""
        found = {place.name: "".join(sorted(c.name for c in place.iterdir())) for place in self.folder.glob("on/*")}
        return {name: vehicles for name, vehicles in found.items() if vehicles}

    def wait_for(self, **running):
        wait_until(lambda: self.running() == running, f"{running}; see {self.folder}", 60)

    def calls(self, vehicle):
        lines = (self.folder / "calls").read_text().splitlines() if (self.folder / "calls").exists() else ()
        return [line for line in lines if line.split()[1] == vehicle]
