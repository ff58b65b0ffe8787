"""No window waits for a compiler, and what is compiled is kept wherever that is possible."""

import os
import subprocess
import sys

import pytest

from bupu_controller.engine.queries.datacenter import describe_datacenter
from bupu_controller.engine.queries.explain import explain
from bupu_controller.engine.queries.preview import preview
from bupu_controller.engine.snapshot.write import SnapshotWriter, describe_scenario
from bupu_controller.service.compiling import compile_kernels
from bupu_controller.service.endpoints.answers import VehicleAnswers
from bupu_controller.service.endpoints.delay import Delay
from bupu_controller.service.kafka.batches import command_batches, endpoint_batches
from bupu_schemas import Done, Drain, Reset, Tick
from bupu_schemas.scenario import Control
from bupu_transport.cluster import BATCH_BYTES
from tests.service.kafka.test_state_log import FLEET, Topics
from tests.support.processes import ROOT
from tests.support.real_feeds import damaged
from tests.support.regions import TOWN_LINKS, engine_for, random_events, random_region, town, windows_of, with_starts

DOUBLING = """
from bupu_controller.native.arrays import kernel

@kernel
def double(number):
    return 2 * number

print(double(21), sum(double.stats.cache_hits.values()))
"""


def signatures():
    modules = (module for name, module in sys.modules.items() if name.startswith("bupu_controller"))
    kernels = (value for module in modules for value in vars(module).values() if hasattr(value, "nopython_signatures"))
    return {(kernel.__name__, signature) for kernel in kernels for signature in kernel.signatures}


def compiled_late(policy, routing):
    compile_kernels(
        [Control(policy=policy, routing=routing or "path")], with_starts(town(), 0).services if routing else ()
    )
    ready = signatures()
    for seed in range(25):
        limits = {"least_stay": 2, "migration_budget": 1} if seed % 3 == 0 else {}
        region, topics = random_region(seed, policy=policy, ties=("stable", "random")[seed % 2], **limits), Topics()
        region = with_starts(region, seed, routing=routing) if routing else region
        events = [*random_events(seed, region, operator=seed % 2), Reset()]
        events = damaged(seed, events) if seed % 5 == 0 else events
        for start in range(0, len(events), 20):
            topics.send(region, events[start : start + 20])
            topics.run(region)
        for window in topics.windows:
            list(command_batches(window.commands, 0, 0, BATCH_BYTES))
    topics, region = Topics(), town(policy=policy, routing=routing or "path")
    topics.send(region, FLEET)
    topics.run(region)
    topics.run(town(20, links=dict(reversed(TOWN_LINKS.items())), policy=policy, routing=routing or "path"))
    topics.run(town(links={"root": None}, policy=policy, routing=routing or "path"), start_over=True)
    windows_of(engine := engine_for(region), FLEET)
    explain(engine.state, "x")
    describe_datacenter(engine.state, "west")
    preview(list(SnapshotWriter(engine.state, describe_scenario(region)).snapshot()), engine.state, Drain("west"))
    return sorted(map(str, signatures() - ready)) if ready else ["nothing was compiled at all"]


def compiled_late_with_endpoints():
    region = with_starts(town(policy="bupu-plus", routing="any", endpoints=True, acknowledgements=True), 1)
    compile_kernels([region.control], region.services)
    ready, topics = signatures(), Topics()
    topics.send(region, FLEET)
    topics.run(region)
    started = [one for window in topics.windows for one in window.commands]
    topics.send(region, [Done(one.seq, one.chain, one.vehicle, one.datacenter, endpoint="here:1") for one in started])
    topics.send(region, [Tick(5)])
    topics.run(region)
    changes = VehicleAnswers(topics.engine, {}).changes(5, Delay(5, 5))
    assert any(record.endpoint for record in changes.values())
    list(endpoint_batches(region.name, changes, 0, BATCH_BYTES))
    return sorted(map(str, signatures() - ready))


@pytest.mark.parametrize(
    ("policy", "routing"),
    [
        *((policy, None) for policy in ("bupu", "bupu-plus", "first-fit", "cpvnf")),
        pytest.param("bupu-plus", "any", marks=pytest.mark.long),
        pytest.param("bupu-plus", "path", marks=pytest.mark.long),
    ],
)
def test_every_kernel_is_compiled_before_the_controller_is_ready(policy, routing):
    program = f"from {__name__} import compiled_late; print(compiled_late({policy!r}, {routing!r}))"
    result = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert result.stdout == "[]\n", result.stderr


@pytest.mark.long
def test_so_are_those_for_endpoints():
    program = f"from {__name__} import compiled_late_with_endpoints as late; print(late())"
    result = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert result.stdout == "[]\n", result.stderr


@pytest.mark.parametrize(("cache", "hits"), [("cache", 1), ("__pycache__/cache", 0)])
def test_an_install_that_cannot_be_written_caches_in_the_users_folder_or_not_at_all(tmp_path, cache, hits):
    (tmp_path / "doubling.py").write_text(DOUBLING)
    (tmp_path / "__pycache__").touch()  # a file in the folder's place stops root too
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / cache), "NUMBA_CACHE_DIR": ""}
    outputs = [
        subprocess.check_output([sys.executable, tmp_path / "doubling.py"], env=environment, text=True)
        for _ in range(2)
    ]
    assert outputs == ["42 0\n", f"42 {hits}\n"]
