"""A study gives the figures of the scenario's policy, as its code is now."""

import json
import os

import pytest

from tests.support.processes import bupu
from tests.support.regions import town_file

pytestmark = pytest.mark.long
_POLICY = """
import numpy as np
from bupu_controller.placement import Decision

class Mine:
    def __init__(self, control):
        pass

    def decide(self, problem):
        from helper import STEP  # another module, and imported late

        chains = problem.everyone
        return Decision(chains.slots, chains.path[:, STEP])
"""


@pytest.fixture
def study(tmp_path):
    (code := tmp_path / "code" / "mine-1.dist-info").mkdir(parents=True)
    (code / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (code / "entry_points.txt").write_text("[bupu.policies]\nmine = mine:Mine\n")
    (code.parent / "mine.py").write_text(_POLICY)
    (code.parent / "helper.py").write_text("STEP = 0")
    (trace := tmp_path / "events.csv").write_text("time,type,vehicle,poa,service\n0,arrive,1,a,far\n3,tick,,,\n")
    (scenario := town_file(tmp_path)).write_text(scenario.read_text() + "[control]\npolicy = 'mine'\n")
    env = {"PYTHONPATH": os.pathsep.join([str(code.parent), os.environ.get("PYTHONPATH", "")])}

    def study(*arguments):
        flags = "--trace", trace, "--seeds", 1, "--jobs", 1, "--out", tmp_path / "out", "--json"
        done = bupu("study", *arguments, "--scenario", scenario, *flags, env=env)
        return [(row["policy"], row["mean_cost"]) for row in json.loads(done.stdout)], done.stderr

    return study


ON_THE_LEAF, A_LEVEL_UP, ON_THE_ROOT = 17 * 4, 17 * 2 + 6, 17 + 12


def test_the_cost_study_adds_it_to_the_papers(study):
    assert study("cost", "--leaf-cpu", 40)[0][-2:] == [("cpvnf", ON_THE_ROOT), ("mine", ON_THE_LEAF)]


def test_the_availability_study_runs_it_anew_after_an_edit(study, tmp_path):
    arguments = "availability", "--start-seconds", 1, "--violation-cost", 0
    rows, _ = study(*arguments)
    assert rows == [("bupu", ON_THE_ROOT), ("mine", ON_THE_LEAF), ("mine", ON_THE_LEAF)]
    again, progress = study(*arguments)
    assert again == rows and progress.startswith("3 of 3 runs done")
    (tmp_path / "code" / "helper.py").write_text("STEP = 0 + 1")
    rows, progress = study(*arguments)
    assert rows == [("bupu", ON_THE_ROOT), ("mine", A_LEVEL_UP), ("mine", A_LEVEL_UP)]
    assert progress.startswith("1 of 3 runs done")
