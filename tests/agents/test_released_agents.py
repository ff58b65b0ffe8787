"""Agents of release 0.2, as they were, with today's controller."""

import os
import sys

import pytest

from bupu_schemas import topics
from tests.support.first_release import RELEASE_0_2, first_release
from tests.support.processes import ROOT, wait_until
from tests.support.programs import AnsweringTown
from tests.support.regions import tick

pytestmark = pytest.mark.long


def test_they_keep_a_chain_that_cannot_leave_and_their_failing_releases_hold_room(deployment):
    town = AnsweringTown(deployment, "--acknowledgements", leaf_cpu=17)
    released = first_release(town.folder / "release", RELEASE_0_2) | {"XDG_STATE_HOME": os.fspath(town.folder)}
    program, controller = f"{sys.executable} -S {ROOT}/tests/agents/program.py {town.folder}", town.controller
    for names in (("root",), ("west", "east", "a", "b", "c")):
        flags = "--acknowledge", "--retries", 0, "--exec", program, *(f"--datacenter={name}" for name in names)
        _, log = deployment.start("agent", *flags, env=released | {"OURS": " ".join(names)})
        wait_until(lambda log=log: "following" in log.read_text(), log)
    town.arrive("v")
    controller.wait_for("bupu_answers_total", 1, outcome="ready")
    for name in ("fail-west", "fail-a"):
        (town.folder / name).touch()
    deployment.send([{"type": "drain", "datacenter": "root"}, tick(2)])
    controller.wait_for("bupu_waiting_chains", 1)
    assert town.running() == {"root": "v"}
    (town.folder / "fail-west").unlink()
    town.wait_for(west="v")
    assert not sum(report["violation_seconds"] for report in deployment.messages(topics.WINDOWS)[2:])

    (town.folder / "stuck-west").touch()
    deployment.send([{"type": "leave", "time": 2, "vehicle": "v"}, tick(3)])
    controller.wait_for("bupu_warning", 1, kind="stops-failing")
    town.arrive("xy", 3)
    controller.wait_for("bupu_vehicles", 2)
    wait_until(lambda: len(town.running()["west"]) == 2, "one of the two beside the copy that does not stop")
    assert controller.metric("bupu_chains", level="1") == 1 and controller.metric("bupu_stopping_cpu_units") == 17
    (town.folder / "stuck-west").unlink()
    controller.wait_for("bupu_warning", 0, kind="stops-failing")
