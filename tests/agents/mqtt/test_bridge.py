"""A bridge and an MQTT agent between Kafka and Mosquitto."""

import asyncio
import json
import re
from contextlib import ExitStack, nullcontext

import msgspec
import pytest
from aiokafka import AIOKafkaConsumer, TopicPartition

from bupu_schemas import topics
from tests.agents.test_agents import CITY, MINE, carried_out, wait_until_in_line
from tests.engine.test_availability import shuttle
from tests.support.administrator import ALL, OUTPUTS, Administrator
from tests.support.deployment import Deployment, embedded_broker, stop
from tests.support.mosquitto import Mosquitto, without_mqtt_5
from tests.support.processes import refusal, wait_until
from tests.support.regions import arrive, tick, town_file

pytestmark = pytest.mark.long


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


def said(log, text):
    wait_until(lambda: text in log.read_text(), f"{text!r} in {log}", 60)
    return log.read_text()


def start_bridge(deployment, address):
    process, log = deployment.start("bridge", "--mqtt", address)
    said(log, "forwarding")
    return process, log


def start_agent(deployment, address):
    """Returns the file of its commands."""
    commands = deployment.folder / "commands"
    commands.touch()
    said(deployment.start("agent", "--mqtt", address, "--commands", commands)[1], "following")
    return commands


def steps(commands, count):
    wait_until(lambda: commands.read_text().count("\n") >= count, f"{count} commands in {commands}", 60)
    return [f"{c['type']} {c['vehicle']} {c['reason']}" for c in map(json.loads, commands.read_text().splitlines())]


def window(deployment, time, *events):
    deployment.send([*events, tick(time + 1)])
    deployment.committed(time)


def start_town(deployment, *events, leaf_cpu=40):
    controller = deployment.controller(town_file(deployment.folder, leaf_cpu)).ready()
    window(deployment, 0, *events)
    return controller


def test_agents_at_both_ends_see_a_takeover(own_topics, mosquitto, tmp_path):
    own_topics.controller(town_file(own_topics.folder), "--profile", "available").ready()
    start_bridge(own_topics, mosquitto.address)
    files = {name: tmp_path / name for name in ("west", "east")}
    for name, path in files.items():
        said(
            own_topics.start("agent", "--mqtt", mosquitto.address, "--datacenter", name, "--commands", path)[1],
            "following",
        )
    own_topics.send(msgspec.json.encode(shuttle(59)))
    takeover = [line for line in own_topics.committed(58) if b"successor" in line][-1]
    for name, path in files.items():
        wait_until(lambda path=path: takeover in path.read_bytes(), f"the takeover at {name}")
        assert path.read_bytes().count(takeover) == 1


def test_a_first_bridge_replays_nothing_and_a_restarted_one_forwards_what_it_missed(own_topics, mosquitto):
    start_town(own_topics, arrive(0, "gone"), arrive(0, "stays"))
    window(own_topics, 1, {"type": "leave", "time": 1, "vehicle": "gone"})
    commands = start_agent(own_topics, mosquitto.address)
    bridge, _ = start_bridge(own_topics, mosquitto.address)
    assert steps(commands, 1) == ["deploy stays sync"]
    bridge.kill()
    window(own_topics, 2, arrive(2, "missed", "c"))
    start_bridge(own_topics, mosquitto.address)
    assert steps(commands, 2) == ["deploy stays sync", "deploy missed arrival"]
    assert commands.read_bytes().splitlines()[-1] == own_topics.committed(2)[-1]
    assert {topic.split("/")[0] for topic in mosquitto.retained()} == {own_topics.namespace}


def test_the_bridge_follows_grown_topics_and_passes_over_removed_commands(own_topics, mosquitto):
    controller, administrator = start_town(own_topics, arrive(0, "first")), Administrator(own_topics)
    commands = start_agent(own_topics, mosquitto.address)
    bridge, _ = start_bridge(own_topics, mosquitto.address)
    administrator.grow(*OUTPUTS, partitions=17)
    stop(controller.process)
    own_topics.controller(town_file(own_topics.folder))
    window(own_topics, 1, arrive(1, "grown", "c"))
    assert steps(commands, 2)[1:] == ["deploy grown arrival"]
    stop(bridge)
    window(own_topics, 2, arrive(2, "removed", "b", "edge"))
    administrator.remove_records(topics.COMMANDS)
    said(start_bridge(own_topics, mosquitto.address)[1], "offset is gone")
    window(own_topics, 3, arrive(3, "last", "c", "edge"))
    assert steps(commands, 4)[2:] == ["deploy removed sync", "deploy last arrival"]


def test_topics_made_anew_under_a_running_bridge_and_agent(own_topics, mosquitto):
    controller = start_town(own_topics, arrive(0, "old", "a", "edge"), arrive(0, "older", "b", "edge"))
    commands = start_agent(own_topics, mosquitto.address)
    _, log = start_bridge(own_topics, mosquitto.address)
    steps(commands, 2)
    stop(controller.process)
    Administrator(own_topics).delete(*ALL)
    said(log, "waiting for the topics")
    assert not Administrator(own_topics).describe(topics.COMMANDS)
    start_town(own_topics, arrive(0, "new", "c", "edge"))
    done = steps(commands, 5)[2:]
    assert sorted(done[:2]) == ["release old sync", "release older sync"] and done[2].startswith("deploy new")
    wait_until_in_line(own_topics, commands)

    def lists():
        return {m["datacenter"]: len(m["chains"]) for m in mosquitto.retained("+/+/+/chains").values()}

    wait_until(lambda: lists() == {"a": 0, "b": 0, "c": 1}, "the lists of the new log")
    assert len({message["log"] for message in mosquitto.retained().values()}) == 1


@pytest.mark.parametrize(("topic_id", "reason"), [("the id of a deleted topic", "sync"), ("", "arrival")])
def test_stored_offsets_are_trusted_unless_they_name_another_topic(own_topics, mosquitto, topic_id, reason):
    start_town(own_topics, arrive(0, "v"))
    (record,) = own_topics.records(topics.COMMANDS)

    async def commit():
        group, partition = own_topics.name("bupu.bridge.town"), TopicPartition(record.topic, record.partition)
        async with AIOKafkaConsumer(
            bootstrap_servers=own_topics.bootstrap, group_id=group, enable_auto_commit=False
        ) as consumer:
            consumer.assign([partition])
            await consumer.commit({partition: (0, topic_id)})

    asyncio.run(commit())
    commands = start_agent(own_topics, mosquitto.address)
    start_bridge(own_topics, mosquitto.address)
    assert steps(commands, 1) == [f"deploy v {reason}"]


def test_a_denied_message_stops_the_bridge_and_is_forwarded_once_allowed(own_topics, mosquitto, tmp_path):
    start_town(own_topics, arrive(0, "first"))
    stop(start_bridge(own_topics, mosquitto.address)[0])
    window(own_topics, 1, arrive(1, "denied", "c", "edge"))
    (folder := tmp_path / "strict").mkdir()
    (folder / "acl").write_text("topic read #\n")
    with Mosquitto(folder, f"allow_anonymous true\nacl_file {folder}/acl\n") as strict:
        cause = refusal("bridge", "--mqtt", strict.address, *own_topics.flags())
    assert f"{own_topics.namespace}/town/c/commands (Not authorized)" in cause and "ACL" in cause
    commands = start_agent(own_topics, mosquitto.address)
    start_bridge(own_topics, mosquitto.address)
    assert steps(commands, 2) == ["deploy first sync", "deploy denied arrival"]


@pytest.mark.parametrize(
    ("setting", "version", "cause"),
    [
        ("max_packet_size", 5, "limit is 1000 bytes"),
        ("message_size_limit", 5, "the broker"),
        ("max_packet_size", 3, "broke 3 times"),
    ],
)
def test_a_list_above_the_brokers_limit_is_named_and_cleared(own_topics, tmp_path, setting, version, cause):
    others = [arrive(0, f"other{number}", "c", "edge") for number in range(4)]
    start_town(own_topics, arrive(0, "first", "a", "edge"), *others, leaf_cpu=1000)
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\n{setting} 1000\n") as mosquitto,
        without_mqtt_5(mosquitto) if version == 3 else nullcontext(mosquitto.address) as address,
    ):
        commands = start_agent(own_topics, address)
        _, log = start_bridge(own_topics, address)
        assert mosquitto.retained("+/+/a/chains")
        window(own_topics, 1, *(arrive(1, f"v{number}", "a", "edge") for number in range(20)))
        text = said(log, "Commands are still forwarded")
        assert re.search(rf"datacenter 'a' takes \d+ bytes, and .*{cause}.*{setting}", text)
        assert not mosquitto.retained("+/+/a/chains") and mosquitto.retained("+/+/c/chains")
        window(own_topics, 2, arrive(2, "last", "a", "edge"))
        assert steps(commands, 26)[25:] == ["deploy last arrival"]
        assert log.read_text().count("connecting to MQTT again") == text.count("connecting to MQTT again")


def test_misspelt_names_get_hints(own_topics, mosquitto):
    start_town(own_topics, arrive(0, "v", "a", "edge"))
    start_bridge(own_topics, mosquitto.address)
    _, datacenter = own_topics.start("agent", "--mqtt", mosquitto.address, "--datacenter", "A")
    own_topics.region = "twon"
    logs = [own_topics.start(name, "--mqtt", mosquitto.address)[1] for name in ("agent", "bridge")]
    assert "datacenter 'A' yet, while some run in 'a'" in said(datacenter, "no chain runs")
    assert all("region 'twon' yet, while some run in 'town'" in said(log, "no chain runs") for log in logs)


def test_on_the_embedded_broker(mosquitto, tmp_path):
    with embedded_broker() as address, ExitStack() as stack:
        deployment = Deployment(address, "town", tmp_path, stack)
        commands = start_agent(deployment, mosquitto.address)
        start_bridge(deployment, mosquitto.address)
        start_town(deployment, arrive(0, "v"))
        assert steps(commands, 1) == ["deploy v arrival"]


def test_an_mqtt_agent_across_restarts_of_the_bridge_and_of_mosquitto(deployment):
    deployment.region += "/+#"
    controller, early, late = (
        deployment.controller(*CITY).ready(),
        deployment.folder / "early",
        deployment.folder / "late",
    )

    def after(windows):
        wait_until(lambda: controller.metric("bupu_windows_total") >= windows, f"{windows} windows")

    with Mosquitto(deployment.folder) as mosquitto:
        bridge, _ = deployment.start("bridge", "--mqtt", mosquitto.address)
        _, log = deployment.start("agent", "--mqtt", mosquitto.address, "--commands", early)
        deployment.start("replay", *CITY, "--until", "160", "--speed", "15")
        wait_until(lambda: carried_out(early), f"the first commands; see {log}")
        bridge.kill()
        after(40)
        bridge, log = deployment.start("bridge", "--mqtt", mosquitto.address)
        wait_until(lambda: "forwarding" in log.read_text(), "the bridge")
        mosquitto.kill()
        after(100)
        mosquitto.start()
        deployment.committed(159)
        wait_until_in_line(deployment, early)
        mosquitto.kill()  # with nothing more to forward, the bridge must still notice, and retain the chains again
        mosquitto.start()
        deployment.start(
            "agent", "--mqtt", mosquitto.address, "--commands", late, *(f"--datacenter={name}" for name in MINE)
        )
        wait_until_in_line(deployment, late, MINE)
        assert stop(bridge) == 0
