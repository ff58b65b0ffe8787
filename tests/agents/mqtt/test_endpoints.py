"""Endpoints on their way through the bridge: from agents to Kafka, and from Kafka to the vehicles."""

import asyncio
import json
import re

import aiomqtt
import msgspec
import pytest

from bupu_agents import CommandStream
from bupu_agents.mqtt.endpoints import RetainedEndpoints
from bupu_schemas import topics
from bupu_transport.mqtt.settings import MqttSettings
from tests.agents.handed import until
from tests.agents.mqtt.test_bridge import said, start_bridge, start_town
from tests.support.endpoint_records import answer, writer
from tests.support.mosquitto import Mosquitto
from tests.support.processes import ROOT, wait_until
from tests.support.regions import arrive

pytestmark = pytest.mark.long


def write(deployment, *items):
    async def commit():
        async with writer(deployment.kafka) as out:
            await out.commit(*items)

    asyncio.run(commit())


def test_answers_are_retained_only_if_asked_for_and_outlast_the_bridge_and_the_broker(own_topics, tmp_path):
    region, prefix = own_topics.region, f"{own_topics.namespace}/{own_topics.region}/vehicles"

    def record(*fields):
        return answer(*fields, region=region)

    def left(vehicle):
        return f"{region}/{vehicle}".encode(), None

    def retains(**by_level):
        wanted = {f"{prefix}/{level}/endpoint": msgspec.to_builtins(one) for level, one in by_level.items()}
        wait_until(lambda: mosquitto.retained("+/+/vehicles/#") == wanted, f"just {wanted}")

    with Mosquitto(tmp_path, "allow_anonymous true\n") as mosquitto:
        unasked, _ = start_bridge(own_topics, mosquitto.address)
        bridge, log = own_topics.start("bridge", "--mqtt", mosquitto.address, "--endpoints")
        said(log, "does not exist; a controller with --endpoints creates it")
        many = [record(str(number), 1) for number in range(3000)]  # more than the broker's queue holds
        write(own_topics, odd := record("bus/+#", 1), record("car", 1), answer("other", 1, region="elsewhere"), *many)
        write(own_topics, waiting := record("car", 2, None), left("0"), record("bad", 1, "http://h"))
        others = {"bus%2F%2B%23": odd, "bad": msgspec.structs.replace(record("bad", 1), endpoint=None)}
        retains(car=waiting, **others, **{one.vehicle: one for one in many[1:]})

        bridge.kill()
        write(own_topics, moved := record("car", 3), *(left(one.vehicle) for one in many), left("bus/+#"), left("bad"))
        assert len(mosquitto.retained(f"{prefix}/#")) == 3002 and unasked.poll() is None
        _, log = own_topics.start("bridge", "--mqtt", mosquitto.address, "--endpoints")
        retains(car=moved)

        mosquitto.kill()
        mosquitto.start()
        retains(car=moved)
        assert "not read back" not in log.read_text()


async def test_vehicles_that_come_and_go_while_the_broker_is_away_take_no_memory(own_topics, tmp_path):
    mosquitto = Mosquitto(tmp_path)
    pusher = RetainedEndpoints(own_topics.kafka, MqttSettings(mosquitto.address), None)
    async with writer(own_topics.kafka) as out, asyncio.TaskGroup() as tasks:
        task = tasks.create_task(pusher.run())
        await pusher._follower.caught_up.wait()
        passing = [item for n in range(100) for item in (answer(str(n), 1), (b"town/%d" % n, None))]
        await out.commit(*passing, *(answer("stays", version) for version in range(100)))
        await until(lambda: pusher._follower.records == 300)
        assert list(pusher._due) == [("town", "stays")]
        task.cancel()


def test_the_documented_acl_shows_a_vehicle_only_its_own_answer(own_topics, tmp_path, monkeypatch):
    (rules,) = re.findall(r"```text\n(pattern read .*?)```", (ROOT / "docs/serving.md").read_text(), re.DOTALL)
    region, namespace = own_topics.region, own_topics.namespace
    (tmp_path / "acl").write_text(rules.replace("bupu/", f"{namespace}/").replace("grid", region))
    write(own_topics, answer("17", 1, region=region), answer("18", 1, region=region))

    async def heard():
        async with aiomqtt.Client("127.0.0.1", mosquitto.port, username="18") as client, asyncio.timeout(30):
            await client.subscribe("#")
            first = await anext(client.messages)
            async with writer(own_topics.kafka) as out:
                await out.commit(answer("17", 2, region=region), (f"{region}/18".encode(), None))
            return json.loads(first.payload)["vehicle"], (await anext(client.messages)).payload

    with Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {tmp_path}/acl\n") as mosquitto:
        monkeypatch.setenv("BUPU_MQTT_USERNAME", "other")
        refused, log = own_topics.start("bridge", "--mqtt", mosquitto.address, "--endpoints")
        said(log, "the broker refused an endpoint (Not authorized)")
        refused.kill()
        monkeypatch.setenv("BUPU_MQTT_USERNAME", "bridge")
        said(own_topics.start("bridge", "--mqtt", mosquitto.address, "--endpoints")[1], "publishing endpoints")
        assert asyncio.run(heard()) == ("18", b"")


def test_endpoints_reach_kafka_from_an_mqtt_agent_and_from_python(own_topics, tmp_path):
    def endpoints():
        return set(re.findall(rb'"endpoint":"(.*?)"', b"".join(r.value for r in own_topics.records(topics.EVENTS))))

    async def from_python():
        async with CommandStream(own_topics.kafka, region=own_topics.region, acknowledge=True) as stream:
            for chain in stream.chains.values():
                stream.done(chain, endpoint="no port")
                stream.done(chain, endpoint="python:2")

    start_town(own_topics, arrive(0, "car"))
    with Mosquitto(tmp_path) as mosquitto:
        start_bridge(own_topics, mosquitto.address)
        (tmp_path / "act").write_text("""echo '{"endpoint":"mqtt:1"}'""")
        program = "--exec", f"sh {tmp_path}/act", "--state", tmp_path / "state"
        own_topics.start("agent", "--mqtt", mosquitto.address, "--acknowledge", *program)
        asyncio.run(from_python())
        wait_until(lambda: endpoints() == {b"mqtt:1", b"python:2"}, "both endpoints")
