"""The shipped manifests on two real nodes. `python -m benchmarks.pods` is the long form, with the real images."""

import os

import pytest

from bupu_controller.service.compiling import compile_kernels
from bupu_producers.scenario.load import load_scenario
from tests.support.pods import images
from tests.support.pods.verdict import judged_drive

pytestmark = [pytest.mark.kubernetes, pytest.mark.timeout(1800)]


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_containers_hand_over_their_state_and_an_update_of_the_controller_loses_no_command(tmp_path):
    region = load_scenario(str(images.EXAMPLE / "kubernetes/road.toml")).region
    compile_kernels([region.control], region.services)  # or each container would, in a fresh checkout
    images.quick(tmp_path / "images")
    judged_drive(tmp_path, "short")
