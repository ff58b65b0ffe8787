"""The lab from Python: keywords, policies of one's own, the optimum, sweeps and Gymnasium."""

import json
import re
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from benchmarks.optimum import POLICIES, small_runs
from bupu_cli.parser import parse
from bupu_controller.placement import Decision, Reshuffling, bottom_up, push_up, standbys_on
from bupu_controller.placement.policy import Problem
from bupu_lab import check_policy, simulate
from bupu_schemas import InputError
from tests.support.processes import ROOT, bupu, bupu_json

SMALL = {"vehicles": 30, "until": 20}
BUPU = Reshuffling(bottom_up, push_up)
MODULE = """
from bupu_controller.placement import Reshuffling, bottom_up, push_up

def make(control, pushes=True, divisor=1):
    def place(chains, residual):
        assert 1 / divisor
        return bottom_up(chains, residual)

    return Reshuffling(place, push_up if pushes else None)
"""


def test_every_flag_is_a_keyword_and_numpys_numbers_do():
    flags = vars(parse(["simulate"])).keys() - {"scenario", "scenario_argument", "module", "command", "group"}
    plain = simulate(
        "grid", **dict.fromkeys(flags) | {"tables": False} | SMALL | {"seed": np.int64(1), "leaf_cpu": np.int32(90)}
    )
    assert (
        plain.mean_cost
        == bupu_json("simulate", "--vehicles", 30, "--until", 20, "--seed", 1, "--leaf-cpu", 90)["mean_cost"]
    )
    assert simulate("grid", policy=BUPU, seed=1, set={"levels.leaf_cpu": 90}, **SMALL).mean_cost == plain.mean_cost
    assert all(simulate("grid", **SMALL | {name: None}).windows for name in flags - {"until"})
    with pytest.raises(InputError, match="'leaf_cpu' meant"):
        simulate("grid", leafcpu=3)
    with pytest.raises(InputError, match="no row 'fast'"):
        simulate("grid", set={"services.fast.target_delay_ms": 3})


def test_the_tables_agree_with_the_summary():
    run = simulate({"topology": {"kind": "grid", "vehicles": 30}}, until=20, tables=True)
    assert run.windows.num_rows == 20 and run.commands["type"].to_pylist().count("migrate") == run.migrations
    assert np.mean(run.windows["cost"].to_pylist()[1:]) == pytest.approx(run.mean_cost)


def test_a_policy_in_a_plain_file_gets_its_options_and_shows_its_traceback(tmp_path):
    (tmp_path / "mine.py").write_text(MODULE)
    flags = "--vehicles", 30, "--until", 10, "--policy", "mine:make"
    failed = bupu("simulate", *flags, "--policy-option", "divisor=0", cwd=tmp_path, check=False)
    assert failed.returncode == 2 and re.search(r'mine.py", line 6, in place.*ZeroDivisionError', failed.stderr, re.S)
    study = "study", "sweep", *flags[:-1], "bupu,mine:make", "--seeds", 2, "--jobs", 1, "--json", "--out", tmp_path
    differences = []
    for option in ("pushes=true", "pushes=false"):
        rows = json.loads(bupu(*study, "--vary", "leaf-cpu=150", "--policy-option", option, cwd=tmp_path).stdout)
        differences.append(rows[1]["cost_difference"])
    assert differences[0] == 0 < differences[1] == pytest.approx(rows[1]["mean_cost"] - rows[0]["mean_cost"])


class Inspecting:
    def decide(self, problem):
        chains = problem.pending
        for row, (slot, name) in enumerate(zip(chains.slots, problem.vehicles(chains.slots), strict=True)):
            target, reach = problem.services[chains.service[row]].target_delay_ms, chains.reach[row]
            delays, path = problem.delays(chains)[row], chains.path[row, :reach]
            assert (problem.round_trips(chains.poa[row], path) < delays[:reach]).all() and (
                delays[:reach] <= target
            ).all()
            assert np.isinf(delays[reach:]).all() and problem.candidates(slot)[0].tolist() == path.tolist() and name
        return BUPU.decide(problem)


class Raising:
    def decide(self, problem):
        return 1 / 0


class Forgetful:
    """It keeps state in itself."""

    windows = 0

    def decide(self, problem):
        self.windows += 1
        return (BUPU if self.windows < 4 else Reshuffling(bottom_up)).decide(problem)


class Answering:
    def __init__(self, **fields):
        self.fields = fields

    def decide(self, problem):
        return Decision(np.zeros(0, int), np.zeros(0, int), **self.fields)


def test_what_a_policy_sees_and_what_it_may_not_do():
    assert simulate("grid", policy=Inspecting(), **SMALL).unserved == 0
    with pytest.raises(ZeroDivisionError):
        simulate("grid", policy=Raising(), **SMALL)
    with pytest.raises(InputError, match="no copy to stay on"):
        simulate("grid", policy=Answering(staying=[0]), **SMALL)
    with pytest.raises(InputError, match="datacenter that does not exist"):
        simulate("grid", policy=Answering(standbys=standbys_on([0], [10**6], [0])), **SMALL)


def test_bupu_plus_uses_nothing_that_the_protocol_lacks():
    sources = "".join(path.read_text() for path in (ROOT / "controller/bupu_controller/placement/plus").rglob("*.py"))
    used = set(re.findall(r"problem\.(\w+)", sources))
    assert len(used) > 20 and used <= vars(Problem).keys()


@pytest.mark.long
def test_the_checker():
    for name in ("bupu", "never-migrate", "always-migrate"):
        check_policy(name, 15)
    with pytest.raises(InputError, match="a restart changes its commands"):
        check_policy(Forgetful())
    with pytest.raises(InputError, match="ZeroDivisionError"):
        check_policy(Raising())


@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 12), marks=pytest.mark.long)], ids=str)
def test_no_policy_beats_the_optimum_nor_that_the_floor(seeds):
    for seed in seeds:
        best, bound, *runs = small_runs(seed, ("optimal", "lbound", *POLICIES)).values()
        assert all(run.unserved >= best.unserved for run in runs) and best.unserved == 0
        assert bound.floor <= best.mean_cost + 1e-6
        assert best.mean_cost <= min(run.mean_cost for run in runs if not run.unserved) + 1e-6


def test_the_optimum_refuses_a_large_trace():
    with pytest.raises(InputError, match="too large"):
        simulate("grid", policy="optimal")


def test_the_environment():
    env = gymnasium.make("bupu_lab:bupu/Placement-v0", scenario="grid", start_seconds=1, violation_cost=50, **SMALL)
    check_env(env.unwrapped, skip_render_check=True)

    class Highest:
        """As the episode below, through the interface for policies."""

        def decide(self, problem):
            chains = problem.pending
            return Decision.of(chains, chains.reach - 1)

    flags = {"start_seconds": 1, "violation_cost": 50, "leaf_cpu": 999, "rt_share": 1, "surge_rate": 0.1} | SMALL
    env = gymnasium.make("bupu_lab:bupu/Placement-v0", scenario="grid", **flags)
    (_, info), total, is_over = env.reset(seed=3), 0, False
    while not is_over:
        assert info["action_mask"].any()
        _, reward, is_over, _, info = env.step(env.action_space.n - 1)
        total += reward
    run = simulate("grid", policy=Highest(), seed=3, tables=True, **flags)
    assert run.violation_seconds > 0 and info["summary"].mean_cost == pytest.approx(run.mean_cost)
    assert -total == pytest.approx(sum(run.windows["cost"].to_pylist()) + 50 * run.violation_seconds)


def example(name, *arguments):
    script = ROOT / "examples/research" / name
    return subprocess.run(
        [sys.executable, script, *map(str, arguments)], capture_output=True, text=True, check=True
    ).stdout


@pytest.mark.long
def test_the_examples(tmp_path):
    shares = [float(share) for share in re.findall(r"availability ([\d.]+)%", example("experiment.py", tmp_path))]
    assert shares[3] < shares[4] < shares[5] and (tmp_path / "delays.png").exists()
    costs = dict(re.findall(r"(\S+) +cost +(\d+), unserved 0", example("learn.py", 2)))
    assert int(costs["trained"]) < 0.8 * int(costs["untrained"])


def test_keys_that_need_each_other_can_be_set_together():
    keys = {"services.*.vcpus": 1, "services.*.compute_ms": 2, "services.*.seats": 25}
    assert simulate("grid", **keys, **SMALL).mean_instances > 0
