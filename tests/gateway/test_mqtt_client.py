"""The client that the gateway shares with the bridge and the agents, against Mosquitto."""

import asyncio
import subprocess
import tracemalloc

import pytest

from bupu_transport.mqtt.client import connect
from bupu_transport.mqtt.settings import MqttSettings
from tests.support.mosquitto import Mosquitto
from tests.support.processes import program


@pytest.mark.parametrize("version_5", [False, True])
async def test_a_message_over_the_limit_is_dropped_as_it_comes_and_the_next_is_read(tmp_path, version_5):
    (large := tmp_path / "large").write_bytes(bytes(30_000_000))
    # With one message in flight, the second comes only if the first was acknowledged.
    with Mosquitto(tmp_path, "allow_anonymous true\nmax_inflight_messages 1\n") as broker:
        async with connect(MqttSettings(broker.address), try_version_5=version_5, most_bytes=1_000_000) as client:
            client.too_large = (dropped := []).append
            await client.listen_to(["t"])
            for what in (("-f", large), ("-m", "small")):
                subprocess.run([program("mosquitto_pub"), "-L", f"mqtt://{broker.address}/t", "-q", "1", *what])
            tracemalloc.start()
            try:
                message = await asyncio.wait_for(anext(client.messages), 30)
                _, peak = tracemalloc.get_traced_memory()
            finally:
                tracemalloc.stop()
    assert message.payload == b"small" and [size // 1000 for size in dropped] == [30_000]
    assert peak < 3_000_000


@pytest.mark.parametrize("version_5", [False, True])
async def test_two_clients_stay_on_a_broker_that_refuses_an_empty_id(tmp_path, version_5):
    with Mosquitto(tmp_path, "allow_anonymous true\nallow_zero_length_clientid false\n") as broker:
        settings = MqttSettings(broker.address)
        async with connect(settings, try_version_5=version_5) as one, connect(settings) as other:
            await one.listen_to(["t"])
            await other.send([("t", b"hello", False)])
            assert (await anext(one.messages)).payload == b"hello"
