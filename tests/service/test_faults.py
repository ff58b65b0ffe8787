"""After any fault, the committed commands are those of an undisturbed run."""

import asyncio
from contextlib import ExitStack

import pytest
from aiokafka.admin import RecordsToDelete

from bupu_schemas import topics
from tests.support import apache_kafka, faults
from tests.support.deployment import Deployment, stop
from tests.support.processes import bupu, wait_until
from tests.support.regions import TOWN_LINKS, arrive, tick, town_file

pytestmark = pytest.mark.long

CITY = "--vehicles", "300", "--surge-rate", "0.01"


@pytest.mark.parametrize("policy", ["bupu-plus"])
def test_kill_9_at_random_moments(deployment, policy):
    flags = *CITY, "--policy", policy, "--leaf-cpu", "70", "--period", "2"
    deployment.replay("grid", *flags)
    reached = faults.kill_repeatedly(deployment, "grid", flags, kills=5, seed=7, longest_life=0.5)
    assert deployment.committed(598) == deployment.simulated("grid", *flags)
    assert any(window is not None and window < 598 for window in reached), "no kill came in mid-run"


def test_the_broker_is_killed_and_restarted_mid_run(tmp_path):
    if not apache_kafka.available():
        pytest.skip("needs Java and Maven")
    with apache_kafka.ApacheKafka(tmp_path / "kafka") as kafka, ExitStack() as stack:
        deployment = Deployment(kafka.bootstrap, "city", tmp_path, stack)
        controller = deployment.controller("grid", *CITY).ready()
        deployment.start("agent", "--from-beginning", "--commands", tmp_path / "read")
        deployment.start("replay", "grid", *CITY, "--until", "100", "--speed", "20")
        faults.restart_broker(kafka, controller)
        expected = deployment.simulated("grid", *CITY, "--until", "100")
        assert deployment.committed(99) == expected
        wait_until(lambda: (tmp_path / "read").read_bytes().splitlines() == expected, "the agent")
        controller.ready()
        kafka.kill()
        assert stop(controller.process) == 0, "SIGTERM must stop it cleanly, though the broker is gone"


@pytest.mark.usefixtures("real_kafka")
def test_a_frozen_controller_is_replaced_and_fenced(deployment):
    deployment.replay("grid", *CITY, "--until", "300")
    faults.freeze_replace_and_thaw(deployment, "grid", CITY)
    assert deployment.committed(299) == deployment.simulated("grid", *CITY, "--until", "300")


def two_regions(deployment):
    """Scenario files by region name. The deployment's commands then get no --region."""
    names, deployment.region = [f"{deployment.region}-{number}" for number in (1, 2)], None
    for name in names:
        (deployment.folder / f"{name}.toml").write_text(
            f'version = 1\nname = "{name}"\ntopology = {{kind = "grid", vehicles = 200, seconds = 100}}'
        )
    return {name: deployment.folder / f"{name}.toml" for name in names}


@pytest.mark.usefixtures("real_kafka")
def test_a_survivor_takes_over_a_dead_instances_region(deployment):
    scenarios = two_regions(deployment)
    pair = faults.two_instances(deployment, list(scenarios.values()))
    for path in scenarios.values():
        deployment.start("replay", path, "--speed", "20")
    faults.kill_one(*pair)
    for name, path in scenarios.items():
        assert deployment.committed(99, name) == deployment.simulated(path, region=name)


def test_a_refused_region_does_not_stall_another(deployment):
    (first, changed), (second, healthy) = two_regions(deployment).items()
    controller = deployment.controller(changed)
    deployment.replay(changed, "--until", "2")
    deployment.committed(1, first)
    assert stop(controller.process) == 0
    changed.write_text(changed.read_text().replace("200", "20"))
    controller = deployment.controller(changed, "--scenario", healthy)
    deployment.replay(healthy, "--until", "2")
    assert deployment.committed(1, second)
    wait_until(lambda: "lacks what running chains need" in controller.log.read_text(), "the refusal")
    assert not controller.is_ready()


def test_bad_events_go_to_the_dead_letter_topic_once(deployment):
    scenario = town_file(deployment.folder)
    controller = deployment.controller(scenario, "--grace", "600").ready()
    deployment.send(b"{broken", [arrive(0, "x"), arrive(0, "y", poa="z"), arrive(0, "w")], tick(1e9))
    controller.wait_for("bupu_bad_events_total", 3)
    controller.kill()
    deployment.controller(scenario, port=controller.port)
    deployment.send(tick(1))
    assert len(deployment.committed(0)) == 2
    letters, offsets = deployment.messages(topics.DEAD_LETTERS), [r.offset for r in deployment.records(topics.EVENTS)]
    assert [(d["code"], d["offset"], d["index"]) for d in letters] == [
        ("malformed", offsets[0], 0),
        ("unknown-poa", offsets[1], 1),
        ("time-jump", offsets[2], 0),
    ]
    assert letters[0]["payload"] == "{broken"


@pytest.mark.usefixtures("real_kafka")
def test_lost_input_and_a_scenario_that_strands_chains_are_refused_with_the_way_out(deployment, cluster):
    scenario = town_file(deployment.folder)
    controller = deployment.controller(scenario)
    deployment.send([arrive(0, "x"), tick(1)])
    deployment.committed(0)
    stop(controller.process)

    def last_words(path):
        result = bupu("controller", "--scenario", path, "--http", "127.0.0.1:0", *deployment.flags(), check=False)
        assert result.returncode == 2 and "Traceback" not in result.stderr
        return result.stderr.splitlines()[-1]

    assert "are at PoA 'a'" in last_words(town_file(deployment.folder, links=TOWN_LINKS | {"a1": "a"}, name="new.toml"))
    deployment.send(tick(2))

    async def remove_all_events():
        async with cluster.admin() as admin:
            await admin.delete_records({cluster.partition(topics.EVENTS, deployment.region): RecordsToDelete(-1)})

    asyncio.run(remove_all_events())
    assert "retention has removed" in last_words(scenario)
    deployment.controller(scenario, "--start-over").ready()
    assert [(c["seq"], c["type"]) for c in deployment.messages(topics.COMMANDS)] == [(1, "deploy"), (2, "release")]
