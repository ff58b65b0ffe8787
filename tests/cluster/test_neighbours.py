"""Other deployments, other instances and other producers on the same cluster."""

import json
import os
import subprocess
from contextlib import ExitStack

import pytest

from bupu_agents import CommandStream
from bupu_schemas import topics
from bupu_transport import KafkaSettings
from tests.support.deployment import Deployment
from tests.support.processes import bupu, program, refusal, wait_until
from tests.support.regions import arrive
from tests.support.town import LiveTown

pytestmark = pytest.mark.cluster


@pytest.fixture
def town(own_topics):
    return LiveTown(own_topics)


def warnings_of(controller, kind):
    wait_until(lambda: controller.metric("bupu_warning", kind=kind) == 1, f"{kind}; see {controller.log}")
    return bupu("status", "--http", controller.address).stdout


def test_a_region_of_the_same_name_in_another_namespace_is_left_alone(town, tmp_path):
    (folder := tmp_path / "staging").mkdir()
    with ExitStack() as stack:
        staging = LiveTown(
            Deployment(town.deployment.bootstrap, "town", folder, stack, f"{town.deployment.namespace}.s")
        )
        for each in (town, staging):
            assert each.start("--start-over").metric("bupu_region_running") == 1
        town.serve("x")
        staging.serve("y")
        name = staging.deployment.namespace
        assert f"runs in namespace {name!r}" in refusal(
            "drain", "west", "--http", staging.controller.address, *town.deployment.flags()
        )
        environment = {"BUPU_NAMESPACE": name, "BUPU_BOOTSTRAP": town.deployment.bootstrap}
        bupu("drain", "west", "--http", staging.controller.address, env=environment)
        wait_until(lambda: len(staging.commands()) == 2, "the migration")
        assert (town.commands(), staging.commands()) == (
            [(1, "deploy", "x")],
            [(1, "deploy", "y"), (2, "migrate", "y")],
        )
        assert town.controller.metric("bupu_restores_total") == 1
    assert "the namespace is 'a/b'" in refusal("agent", "--namespace", "a/b")


async def test_the_python_client_takes_a_namespace(own_topics, monkeypatch):
    plain = KafkaSettings(own_topics.bootstrap)
    monkeypatch.setenv("BUPU_NAMESPACE", f"{own_topics.namespace}-2")
    for stream, namespace in (
        (CommandStream(plain, namespace=own_topics.namespace), own_topics.namespace),
        (CommandStream(KafkaSettings.from_environment(own_topics.bootstrap)), os.environ["BUPU_NAMESPACE"]),
    ):
        async with stream, stream._cluster.admin() as admin:
            assert f"{namespace}.commands" in await admin.list_topics()


def test_instances_that_differ_in_their_settings_say_so_until_one_goes(town):
    first, second = town.start("--instance", "one"), town.start("--instance", "two", "--period", "2", "--leaf-cpu", "9")
    assert "'two' has other settings for this region: period is 1 here and 2 there, the tree is" in warnings_of(
        first, "settings-differ"
    )
    assert "'two' has other settings" in warnings_of(second, "settings-differ")  # it passes the owner's reply on
    assert "'one' has other settings" in second.log.read_text()
    town.stop()
    first.wait_for("bupu_warning", 0)


def test_instances_that_share_a_name_say_so_and_one_of_them_runs_the_region(town):
    pair = [town.start("--instance", "same") for _ in range(2)]
    wait_until(lambda: all(c.metric("bupu_warning", kind="shared-instance-name") for c in pair), "both to notice")
    wait_until(lambda: sorted(c.metric("bupu_region_running") for c in pair) == [0, 1], "one owner")
    for controller in pair:
        assert "same --instance name" in warnings_of(controller, "shared-instance-name")
    town.serve("x")
    assert town.commands() == [(1, "deploy", "x")]


def test_events_from_librdkafkas_default_partitioner_or_under_a_misspelt_key_are_noticed(town):
    controller = town.start("--event-partitions", "7")
    town.serve("x")
    assert controller.metric("bupu_warning") == 0
    for key in ("town", "Town"):
        kcat = program("kcat"), "-P", "-b", town.deployment.bootstrap, "-t", town.deployment.name(topics.EVENTS)
        subprocess.run([*kcat, "-k", key], input=json.dumps(arrive(1, "y")), text=True, check=True)
    assert "are lost: the region reads partition" in (said := warnings_of(controller, "misplaced-events"))
    assert "partitioner=murmur2" in said
    assert "the key 'Town', which is no instance's region; is 'town' meant?" in warnings_of(
        controller, "unknown-region"
    )


def test_an_agent_gets_a_hint_for_a_misspelt_region_or_datacenter(town):
    town.start()
    town.serve("x")
    assert "datacenter 'wset' yet, while some run in 'west'" in town.agent("1", "--datacenter", "wset").log.read_text()
    assert "no chain runs" not in town.agent("2", "--datacenter", "west").log.read_text()
    town.deployment.region = "twon"
    assert "region 'twon' yet, while some run in 'town'" in town.agent("3").log.read_text()
