"""`bupu scenario check` says from where a service cannot be served, and why."""

import random

import pytest
from msgspec.structs import replace

from bupu_lab.scenario_check import check
from bupu_producers.scenario.load import load_scenario
from bupu_producers.scenario.topology import build_topology
from bupu_schemas import Arrive, InputError, Tick
from bupu_schemas.region import Region
from bupu_schemas.scenario import Control, Datacenter, Levels, Poa, Service
from tests.support.pilot import PILOT, pilot
from tests.support.processes import ROOT, bupu, bupu_json
from tests.support.regions import engine_for, windows_of

GPU_IN_METRO = "memory_gib=256", "gpu=1"
FAR_TARGET = "target_delay_ms = 18", "target_delay_ms = 25"


def test_teleop_lacks_a_gpu_at_e1():
    lines = bupu("scenario", "check", PILOT).stdout.splitlines()
    assert lines[1] == "|- west (32 vCPUs at 0.11 a vCPU hour, 2 gpu, 64 memory_gib)"
    assert " ".join(lines[6].split()) == "teleop 20 0 1 of 2 0.003667 10 4 memory_gib, 1 gpu"
    assert lines[8].startswith("teleop cannot be served from e1") and lines[8] in (ROOT / "docs/sites.md").read_text()

    found = bupu_json("scenario", "check", PILOT)
    assert found["resources"] == {"gpu": 2, "memory_gib": 352}
    assert [(one["priority"], one["resources"], one["unserved"]) for one in found["services"]] == [
        (0, {}, []),
        (10, {"memory_gib": 4, "gpu": 1}, [{"poas": ["e1"], "lacks": ["gpu"], "reason": lines[8].partition(": ")[2]}]),
    ]


@pytest.mark.parametrize(
    ("edits", "lacks", "reason"),
    [
        ([("=8}]", "=12.5}]")], [], "cannot meet 18 ms with a compute_ms of 6, after an access_rtt_ms of 12.5"),
        ([("=8}]", "=12}]")], ["gpu"], "it needs 1 gpu,"),
        ([("vcpus=16", "vcpus=1.9")], ["cpu", "gpu"], "it needs 2 vCPUs and 1 gpu,"),
        ([("memory_gib=32", "memory_gib=3.999, gpu=1")], ["memory_gib"], "it needs 4 memory_gib,"),
        ([GPU_IN_METRO, FAR_TARGET], ["cpu", "gpu", "memory_gib"], "2 vCPUs and 1 gpu and 4 memory_gib in one place"),
    ],
)
def test_each_reason(tmp_path, edits, lacks, reason):
    (unserved,) = check(load_scenario(pilot(tmp_path, *edits)).region).services[1].unserved
    assert (unserved.poas, unserved.lacks) == (["e1"], lacks) and reason in unserved.reason


@pytest.mark.parametrize(
    ("target", "policy", "served"), [(25, "bupu-plus", 2), (24.9, "bupu-plus", 1), (25, "bupu", 1)]
)
def test_a_detour_counts_if_the_policy_starts_chains_on_one(tmp_path, target, policy, served):
    """From e1 to west takes 8 + 6 + 5 ms, and computing takes 6."""
    path = pilot(tmp_path, ("target_delay_ms = 18", f"target_delay_ms = {target}"))
    assert check(load_scenario(path, routing="any", policy=policy).region).services[1].poas_served == served


def test_a_service_that_lacks_a_resource_everywhere_is_refused(tmp_path):
    with pytest.raises(InputError, match="'teleop' fits nowhere: it needs 3 gpu"):
        check(load_scenario(pilot(tmp_path, ("gpu=1", "gpu=3"))).region)


@pytest.mark.parametrize("seed", range(30))
def test_it_names_the_poas_at_which_the_engine_leaves_a_lone_chain_unserved(seed):
    draw = random.Random(seed)
    datacenters = [
        Datacenter(
            name=f"d{number}",
            parent=f"d{draw.randrange(number)}" if number else None,
            capacity=draw.choice([10, 17, 18, 40]) if number else 40,
            link_rtt_ms=draw.randint(1, 4),
            resources={"gpu": draw.randint(0, 1) if number else 1},
        )
        for number in range(8)
    ]
    poas = [Poa(name=f"p{n}", datacenter=f"d{n}", access_rtt_ms=draw.randint(0, min(n, 6))) for n in range(8)]
    service = Service(name="s", target_delay_ms=8, resources={"gpu": 1})
    if seed % 2:
        service = replace(service, vcpus=1.8, compute_ms=2)
    region = Region("r", build_topology(datacenters, poas, Levels()), (service,), Control())
    named = {poa for group in check(region).services[0].unserved for poa in group.poas}
    for poa in poas:
        (window, *_) = windows_of(engine_for(region), [Arrive(0, "v", poa.name, "s"), Tick(1)])
        assert window.report.unserved == (poa.name in named)
