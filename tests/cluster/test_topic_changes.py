"""Nothing that an administrator does to the topics loses the state or repeats a command in silence."""

import asyncio
import json
import time

import pytest
from aiokafka.errors import KafkaError

from bupu_schemas import topics
from bupu_transport import aiokafka_internals, roles
from bupu_transport.cluster import Cluster
from bupu_transport.reading import log_of, read_whole
from tests.support.administrator import ALL, OUTPUTS
from tests.support.deployment import stop
from tests.support.processes import ROOT, wait_until
from tests.support.regions import town_file
from tests.support.town import LiveTown

pytestmark = pytest.mark.cluster
MORE = 16


@pytest.fixture
def town(own_topics):
    assert aiokafka_internals.default_partition(b"town", 12) != aiokafka_internals.default_partition(b"town", MORE)
    return LiveTown(own_topics)


def deploys(*vehicles, first=1):
    return [(seq, "deploy", vehicle) for seq, vehicle in enumerate(vehicles, first)]


def test_an_abort_marker_that_compaction_has_emptied_can_be_read_past(town, monkeypatch):
    quick = {"cleanup.policy": "compact", "segment.ms": "200", "delete.retention.ms": "200"}
    town.admin.create(
        topics.STATE, topics.PLACEMENTS, partitions=1, settings=quick | {"min.cleanable.dirty.ratio": "0"}
    )
    town.start()
    town.serve("x")
    town.stop()

    async def leave_empty_markers():
        cluster = await Cluster.connect(town.deployment.kafka, roles.CONTROLLER)
        partitions = [*cluster.partitions(topics.STATE), *cluster.partitions(topics.PLACEMENTS)]

        async def stops_aiokafka(partition):
            try:
                return not [records async for records in read_whole(cluster, [partition])]
            except KafkaError as error:
                assert "Control batch did not contain any records" in str(error)
                return True

        async with cluster.producer("dead") as dead, cluster.producer() as neighbour:
            await dead.begin_transaction()
            for name, _ in partitions:
                await dead.send_and_wait(name, None, b"dead/1")
            async with cluster.producer("dead"):
                pass
            for _ in range(600):
                for name, _ in partitions:
                    await neighbour.send_and_wait(name, None, b"neighbour/1")
                if all([await stops_aiokafka(partition) for partition in partitions]):
                    return
                await asyncio.sleep(0.2)
        pytest.fail("aiokafka reads an empty control batch now, so its correction can go")

    with monkeypatch.context() as uncorrected:
        records = aiokafka_internals.PartitionRecords
        uncorrected.setattr(records, "_contains_abort_marker", aiokafka_internals._contains_abort_marker)
        asyncio.run(leave_empty_markers())
    town.start()
    agent = town.agent()
    town.serve("y")
    agent.wait_for("x", "y")
    assert town.commands() == deploys("x", "y")


def test_the_region_and_its_agents_carry_on_when_the_topics_get_more_partitions(town):
    town.start()
    early = town.agent("early")
    town.serve("x")
    town.admin.grow(*OUTPUTS, partitions=MORE)
    town.serve("y")
    town.stop()
    town.start()
    late = town.agent("late")
    town.admin.grow(topics.EVENTS, partitions=MORE)
    town.serve("z")
    town.controller.kill()
    town.start(port=town.controller.port)
    town.serve("w")
    assert town.commands() == deploys("x", "y", "z", "w")
    assert len({record.partition for record in town.deployment.records(topics.EVENTS)}) == 2
    for agent in (early, late):
        agent.wait_for("x", "y", "z", "w")
    assert [command["reason"] for command in early.done()] == ["arrival"] * 4


def test_an_agent_hears_a_region_that_begins_in_a_partition_added_after_it_joined(town):
    agent = town.agent()
    town.admin.grow(topics.COMMANDS, topics.PLACEMENTS, partitions=100)
    town.start()
    town.serve("x")
    assert town.deployment.records(topics.COMMANDS)[0].partition >= 12
    agent.wait_for("x")


def test_a_state_of_version_1_which_names_no_partitions_carries_on_after_growth(town):
    """In the fixture, the commands have reached seq 7."""
    town.inherit(json.loads((ROOT / "tests/fixtures/state-v1.json").read_text()), [])
    town.admin.grow(*OUTPUTS, partitions=MORE)
    town.scenario, town.time = town_file(town.deployment.folder), 3
    town.start("--policy", "bupu-plus")
    agent = town.agent()
    town.serve("w")
    assert town.commands() == deploys("w", first=8)
    assert {log_of(record) for record in town.deployment.records(topics.COMMANDS)} == {0}
    wait_until(lambda: "w" in agent.running(), "the agent")


@pytest.mark.parametrize("also_lost", [(), (topics.WINDOWS, topics.PLACEMENTS)], ids=["state", "all but commands"])
def test_with_its_state_deleted_a_region_is_refused_and_seq_runs_on_after_starting_over(town, also_lost):
    town.start()
    agent = town.agent()
    town.serve("x", "y")
    town.admin.make_anew(topics.STATE, *also_lost)
    assert town.controller.process.wait(90) == 2
    assert "state is gone, though it has sent commands up to seq 2" in town.refusal()
    assert "--start-over" in town.controller.log.read_text()
    town.admin.remove_records(topics.EVENTS)
    town.start("--start-over")
    town.serve("z")
    releases = [] if also_lost else [(3, "release", "x"), (4, "release", "y")]
    assert town.commands() == [*deploys("x", "y"), *releases, *deploys("z", first=3 + len(releases))]
    assert len({message["chain"] for message in town.deployment.messages(topics.COMMANDS)}) == 3
    agent.wait_for("z")


def test_a_new_events_topic_is_not_taken_for_the_old_one(town):
    town.start()
    town.serve("x")
    town.stop()
    town.admin.make_anew(topics.EVENTS)
    for vehicle in "yzw":
        town.send(vehicle)
    assert "events topic has been deleted and made anew" in town.refusal()
    town.start("--start-over")
    wait_until(lambda: len(town.commands()) == 5, "the arrivals")
    assert town.commands() == [*deploys("x"), (2, "release", "x"), *deploys("y", "z", "w", first=3)]


def test_a_running_agent_follows_into_a_new_log(town):
    town.start()
    agent = town.agent()
    town.serve("x", "y", "z")
    agent.wait_for("x", "y", "z")
    (before,) = {log_of(record) for record in town.deployment.records(topics.COMMANDS)}
    town.stop()
    town.admin.make_anew(*ALL)
    town.start()
    town.serve("new")
    agent.wait_for("new")
    assert town.commands() == deploys("new") and log_of(town.deployment.records(topics.COMMANDS)[0]) > before
    assert [(c["type"], c["vehicle"]) for c in agent.done()[3:]] == [
        *(("release", v) for v in "xyz"),
        ("deploy", "new"),
    ]


def test_new_output_topics_under_a_running_controller_cost_no_chain(town):
    town.start()
    agent = town.agent()
    town.serve("x")
    agent.wait_for("x")
    town.admin.delete(topics.COMMANDS, topics.PLACEMENTS)
    wait_until(lambda: not town.controller.is_ready(), "the controller to miss its topics")
    time.sleep(2)
    assert not town.admin.describe(topics.COMMANDS), "a client made the broker create it with default settings"
    town.admin.create(topics.COMMANDS, topics.PLACEMENTS, partitions=3)
    town.serve("y")
    town.agent("late").wait_for("x", "y")
    agent.wait_for("x", "y")
    assert town.commands() == deploys("y", first=2) and "release" not in [c["type"] for c in agent.done()]


def test_a_wrong_cleanup_policy_is_named_with_its_cure_and_what_has_expired_is_written_anew(town, tmp_path):
    town.start()
    town.serve("x")
    agent = town.agent("agent", "--state", tmp_path / "state")
    agent.wait_for("x")
    stop(agent.process)
    town.stop()
    town.admin.set(topics.PLACEMENTS, {"cleanup.policy": "delete"})
    town.admin.remove_records(topics.PLACEMENTS)
    cure = f"--entity-name {town.deployment.name(topics.PLACEMENTS)} --add-config cleanup.policy=compact"
    assert town.refusal().endswith(cure) and town.refusal("agent").endswith(cure)

    town.admin.set(topics.PLACEMENTS, {"cleanup.policy": "compact"})
    _, log = town.deployment.start("agent", "--commands", tmp_path / "agent.jsonl", "--state", tmp_path / "state")
    wait_until(lambda: "has lost the chains of region 'town'" in log.read_text(), "the agent to wait")
    town.start()
    town.serve("y")
    agent.wait_for("x", "y")
    assert "release" not in [command["type"] for command in agent.done()]


@pytest.mark.parametrize("lowered", ["before the start", "while it runs"])
def test_batches_fit_the_topics_limit(town, lowered):
    deployment, city = town.deployment, ("grid", "--vehicles", "6000", "--leaf-cpu", "20")

    def lower():
        for topic in ALL:
            policy = "compact" if topic in (topics.STATE, topics.PLACEMENTS) else "delete"
            town.admin.set(topic, {"cleanup.policy": policy, "max.message.bytes": "20000"})

    town.admin.create(*ALL)
    if lowered == "before the start":
        lower()
    controller = deployment.controller(*city).ready()
    lower()
    deployment.send(b"\0" * 15_000)
    deployment.replay(*city, "--until", "3", "--force")
    assert deployment.committed(2) == deployment.simulated(*city, "--until", "3")
    report, (letter,) = deployment.messages(topics.WINDOWS)[-1], deployment.messages(topics.DEAD_LETTERS)
    assert 0 < len(report["unserved_vehicles"]) < report["unserved"] and letter["code"] == "malformed"
    controller.kill()
    restarted = deployment.controller(*city, port=controller.port).ready()
    assert restarted.metric("bupu_vehicles") == 6000
