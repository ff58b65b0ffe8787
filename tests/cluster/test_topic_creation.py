"""A first start on a cluster that restricts new topics, and whose third broker has never been up."""

import asyncio
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from bupu_schemas import topics
from bupu_transport import KafkaSettings, layout, roles
from bupu_transport.cluster import Cluster
from tests.support.administrator import ALL, Administrator
from tests.support.apache_kafka import jars
from tests.support.deployment import Deployment
from tests.support.processes import program, refusal, wait_until
from tests.support.regions import town_file
from tests.support.three_brokers import ThreeBrokers

pytestmark = pytest.mark.cluster
POLICY = Path(__file__).with_name("ManagedTopicPolicy.java")
COMPACTED = [topic for topic in layout.COMPACTED if topic in ALL]


@pytest.fixture(scope="module")
def kafka(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kafka")
    subprocess.run([program("javac"), "-proc:none", "-cp", f"{jars()}/*", "-d", folder / "classes", POLICY], check=True)
    with ThreeBrokers(folder, {"create.topic.policy.class.name": POLICY.stem}, folder / "classes") as kafka:
        kafka.start(*kafka.brokers[1:])
        wait_until(lambda: kafka.listed() == 2, "both brokers to join")
        yield kafka


def connect(kafka, namespace):
    settings = KafkaSettings(kafka.bootstrap, namespace=namespace)
    return asyncio.run(Cluster.connect(settings, roles.CONTROLLER, layout.Layout(outputs=1, replicas=2)))


@pytest.mark.parametrize("command", ["controller", "replay"])
def test_too_few_brokers_for_the_default_replication_are_refused(kafka, command):
    own = {"controller": ["--http", "127.0.0.1:0"], "replay": []}[command]
    line = refusal(command, *own, "--bootstrap", kafka.bootstrap, "--namespace", "few", "--log-level", "error")
    assert "--replication-factor" in line
    assert not any(kafka.partitions(topics.in_namespace(topic, "few")) for topic in ALL)


def test_the_replication_factor_is_obeyed(kafka, tmp_path):
    with ExitStack() as stack:
        town = Deployment(kafka.bootstrap, "town", tmp_path, stack, "two")
        town.controller(town_file(tmp_path), "--replication-factor", "2", "--partitions", "2")
        for topic in ALL:
            partitions = wait_until(lambda topic=topic: kafka.partitions(town.name(topic)), topic)
            assert {len(partition["replicas"]) for partition in partitions.values()} == {2}


def test_our_settings_pass_a_floor_on_the_segment_size(kafka, tmp_path):
    small = Administrator(Deployment(kafka.bootstrap, "town", tmp_path, None, "small"))
    with pytest.raises(AssertionError, match=r"segment\.bytes must be at least"):
        small.create(topics.STATE, settings={"segment.bytes": str(16 << 20)})

    cluster = connect(kafka, "floor")
    assert cluster.warnings == []
    for topic in COMPACTED:
        assert layout.Layout().settings(topic, on_embedded=False).items() <= cluster.topic_settings[topic].items()


def test_topics_are_compacted_with_a_warning_where_our_other_settings_are_refused(kafka):
    cluster = connect(kafka, "strict")
    *compacted, windows = sorted(cluster.warnings)
    assert "strict.windows has the cluster's own retention" in windows
    for topic, warning in zip(COMPACTED, compacted, strict=True):
        assert cluster.topic_settings[topic]["cleanup.policy"] == "compact"
        assert cluster.name(topic) in warning
        assert "only cleanup.policy may be set" in warning
