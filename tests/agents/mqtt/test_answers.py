"""The path of answers, against Mosquitto's limits and rights."""

import asyncio

import msgspec
import pytest
from structlog.testing import capture_logs

from bupu_agents.answers import Answers
from bupu_agents.mqtt.answers import pass_answers_on, to_bridge
from bupu_agents.reports import Reports
from bupu_agents.wanted import Scope
from bupu_schemas import mqtt
from bupu_schemas.errors import BrokerError
from bupu_schemas.events import Heartbeat
from bupu_transport import KafkaSettings
from bupu_transport.mqtt.client import connect
from bupu_transport.mqtt.settings import MqttSettings
from tests.support.mosquitto import Mosquitto, denying_subscriptions


async def test_all_senders_together_keep_within_the_receive_maximum(tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous true\nmax_inflight_messages 10\n") as mosquitto:
        async with connect(MqttSettings(mosquitto.address)) as client:
            sending = asyncio.gather(*(client.send([("t", b"", False)] * 25) for _ in range(2)))
            most = 0
            while not sending.done():
                most = max(most, len(client._answers))
                await asyncio.sleep(0)
    assert most == 10 and [len(codes) for codes in sending.result()] == [25, 25]


async def test_an_agent_names_a_denied_subscription_to_its_receipts(tmp_path):
    with Mosquitto(tmp_path, denying_subscriptions(tmp_path)) as mosquitto:
        async with to_bridge(MqttSettings(mosquitto.address), ["a"]) as send:
            with pytest.raises(BrokerError, match="denied the subscription to bupu/r/a/receipts"):
                await asyncio.wait_for(send("r", [Heartbeat()]), 30)


async def bridges_complaint(settings, kafka, *meanwhile):
    with capture_logs() as logs:
        async with connect(settings) as client, asyncio.timeout(30):
            tasks = [asyncio.create_task(job) for job in (pass_answers_on(client, settings, kafka, None), *meanwhile)]
            while not (errors := [entry for entry in logs if entry["log_level"] == "error"]):
                await asyncio.sleep(0.05)
            assert all(task.cancel() for task in tasks), "it goes on"
            await asyncio.wait(tasks)
    return errors[0]["cause"]


async def test_the_bridge_names_a_denied_subscription(tmp_path):
    with Mosquitto(tmp_path, denying_subscriptions(tmp_path)) as mosquitto:
        cause = await bridges_complaint(MqttSettings(mosquitto.address), KafkaSettings(mosquitto.address))
    assert "denied the subscription to bupu/+/+/answers" in cause


async def test_the_bridge_names_a_denied_receipt(tmp_path, deployment):
    (tmp_path / "acl").write_text("topic read #\ntopic write +/+/+/answers\n")
    with Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {tmp_path}/acl\n") as mosquitto:
        settings = MqttSettings(mosquitto.address, namespace=deployment.kafka.namespace)
        async with to_bridge(settings, ["a"]) as send:
            cause = await bridges_complaint(settings, deployment.kafka, send(deployment.region, [Heartbeat()]))
    assert "/a/receipts (Not authorized)" in cause


async def test_heartbeats_do_not_pile_up_while_the_broker_and_the_bridge_are_away(tmp_path):
    mosquitto = Mosquitto(tmp_path)
    async with to_bridge(settings := MqttSettings(mosquitto.address), ["a"]) as send:
        answering = asyncio.create_task(Answers(Reports(), Scope("r", ["a"]), dict).run(send))
        await asyncio.sleep(2.5)
        with mosquitto:
            async with connect(settings) as client, asyncio.timeout(30):
                await client.listen_to(["bupu/r/a/answers"])
                heard = [msgspec.json.decode((await anext(client.messages)).payload, type=mqtt.Answers) for _ in "12"]
            answering.cancel()
            await asyncio.wait([answering])
    assert heard[0] == heard[1] and len(heard[0].events) == 1
