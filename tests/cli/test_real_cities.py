"""The published figures, and the whole road from a real trace to an agent."""

import hashlib

import pytest

from bupu_lab import simulate
from tests.support.audit import audit
from tests.support.processes import bupu, bupu_json

pytestmark = [pytest.mark.usefixtures("real_data"), pytest.mark.long]
FIRST_RELEASE = {
    "luxembourg": "9917e69a0d9a09cc45884bfe8b9d3003f46cddeddb089602ebc300ff3786cfbf",
    "monaco": "6f3ca9c0110c4b528f71e19dd6b4836103bef101489166c0468bb1e2ffeb7939",
}
"""SHA-256 of the command logs that `bupu simulate CITY` wrote in release 0.1."""


@pytest.mark.parametrize(("city", "enough", "too_little"), [("luxembourg", 94, 88), ("monaco", 842, 835)])
def test_the_edge_of_capacity(city, enough, too_little):
    assert simulate(city, leaf_cpu=enough).unserved == 0
    assert (short := simulate(city, leaf_cpu=too_little)).unserved > 0
    stretched = simulate(city, leaf_cpu=too_little, max_augmentation=1.5)
    assert stretched.unserved == 0 and 1 < stretched.max_augmentation < 1.1
    assert short.needed_augmentation == stretched.max_augmentation


@pytest.mark.parametrize(("city", "leaf_cpu", "published"), [("luxembourg", 222, 459_260), ("monaco", 1680, 877_187)])
def test_the_mean_cost_is_the_published_one(city, leaf_cpu, published):
    assert simulate(city, leaf_cpu=leaf_cpu).mean_cost == pytest.approx(published, rel=0.02)


@pytest.mark.parametrize(("city", "leaf_cpu"), [("luxembourg", 134), ("monaco", 1260)])
def test_the_commands_are_the_first_releases_and_the_audit_agrees_with_the_reported_figures(city, leaf_cpu, tmp_path):
    reported = bupu_json("simulate", city, "--commands", tmp_path / "log")
    assert hashlib.sha256((tmp_path / "log").read_bytes()).hexdigest() == FIRST_RELEASE[city]
    audited = audit(city, tmp_path / "log", leaf_cpu)
    assert audited == pytest.approx({name: reported[name] for name in ("windows", "mean_cost", "migrations")})


@pytest.mark.parametrize(("city", "embedded"), [("luxembourg", False), ("monaco", True)])
def test_the_demos_agent_reads_what_a_simulation_writes(city, embedded, deployment):
    log, where = deployment.folder / "read.jsonl", ["--region", deployment.region] if embedded else deployment.flags()
    bupu("demo", city, "--speed", "max", "--no-browser", "--exit-when-done", "--commands", log, *where)
    assert log.read_bytes().splitlines() == deployment.simulated(city)
