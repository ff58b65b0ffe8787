"""The image holds every kernel that a controller can need, for any CPU of its architecture."""

import os
import re
import subprocess
import sys

import pytest

from bupu_cli.main import run_command
from bupu_controller.engine.engine import Engine
from bupu_controller.engine.state import State
from bupu_controller.placement.registry import make_policy
from bupu_controller.service.endpoints.answers import VehicleAnswers
from bupu_controller.service.endpoints.delay import Delay
from bupu_lab.run_engine import with_agents
from bupu_lab.simulated_agents import SimulatedAgents
from bupu_producers.traces.step import Step
from tests.engine.test_seats_properties import case
from tests.engine.test_sites_properties import FAULTS
from tests.service.test_compiling import signatures
from tests.support.processes import ROOT

DOCKERFILE = (ROOT / "Dockerfile").read_text()
ON_ANOTHER_CPU = """
import sys
from llvmlite import binding

binding.get_host_cpu_name = lambda: sys.argv[1]
if sys.argv[1] == "generic":
    binding.get_host_cpu_features = binding.FeatureMap
from bupu_controller.native.arrays import is_cached, kernel

@kernel
def double(number):
    return 2 * number

print(is_cached(double, 21))
"""


class Answering(Engine):
    def __init__(self, region):
        super().__init__(State(region), make_policy(region.control))
        self.told = VehicleAnswers(self, {})

    def feed(self, events, *, sent, paced):
        yield from super().feed(events, sent=sent, paced=paced)
        self.told.changes(sent, Delay(sent, sent))


def missing_from_the_image():
    run_command(re.search(r"^RUN bupu (compile.*)", DOCKERFILE, re.MULTILINE)[1].split())
    ready = signatures()
    for seed in (0, 3, 4, 9, 14, 19, 24):  # most have resources and priorities
        region, events = case(seed, "bupu-plus", acknowledgements=True, endpoints=True, start_timeout=8)
        steps = [Step(event.time, [event], 0) for event in events]
        list(with_agents(Answering(region), steps, SimulatedAgents(region, FAULTS)))
    return sorted(name for name, _ in signatures() - ready)


@pytest.mark.long
def test_the_images_command_compiles_all_that_endpoints_resources_and_seats_need():
    program = f"from {__name__} import missing_from_the_image; print(missing_from_the_image())"
    result = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert result.stdout == "[]\n", result.stderr


def test_under_the_images_settings_another_cpu_finds_the_cache(tmp_path):
    (tmp_path / "doubling.py").write_text(ON_ANOTHER_CPU)
    settings = dict(re.findall(r"(NUMBA_\w+)=(\S+)", DOCKERFILE)) | {"NUMBA_CACHE_DIR": str(tmp_path)}
    found = [
        subprocess.check_output([sys.executable, tmp_path / "doubling.py", cpu], env=os.environ | settings, text=True)
        for cpu in ("", "generic")
    ]
    assert found == ["False\n", "True\n"]
