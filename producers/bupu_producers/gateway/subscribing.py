"""Follow a source's MQTT topics, through the broker's outages."""

import asyncio
import re

import aiomqtt
import structlog

from bupu_producers.gateway.decoding import Message
from bupu_producers.gateway.intake import Intake
from bupu_producers.gateway.naming import machine_of
from bupu_schemas.errors import InputError
from bupu_schemas.limits import MAX_RECORD_BYTES
from bupu_transport.backoff import Backoff
from bupu_transport.mqtt.client import BACKLOG, Client, connect, describe_failure, is_refusal
from bupu_transport.mqtt.settings import MqttSettings
from bupu_transport.settings import host_and_port

_GATHER_SECONDS = 0.01
"""Positions are projected many at a time, which costs far less than one by one."""
_FILTER = re.compile(r"(?:(?:\+|[^/+#\0]*)/)*(?:\+|#|[^/+#\0]*)")


class Subscriber:
    def __init__(self, settings: MqttSettings, topics: list[str]) -> None:
        if not topics:
            raise InputError("--mqtt needs --topic, such as 'fleet/#'")
        for topic in topics:
            if not (topic and _FILTER.fullmatch(topic)):
                raise InputError(f"--topic {topic!r}: + stands for a whole level, and # for the last ones")
        self._settings, self._topics = settings, topics
        machine = machine_of(host_and_port(settings.address, "--mqtt")[0])
        self.identity = " ".join([machine, settings.address, settings.username or "", *sorted(topics)])
        """What tells this source from another."""

    async def run(self, intake: Intake) -> None:
        """Until cancelled. A broker that cannot be used at the start is a mistake."""
        backoff, has_connected = Backoff(), False
        while True:
            try:
                # paho reads version 5 far more slowly.
                async with connect(self._settings, try_version_5=False, most_bytes=MAX_RECORD_BYTES) as client:
                    client.too_large = lambda size: intake.counts.message(
                        "too-large", lambda: f"it has {size:,} bytes, over {MAX_RECORD_BYTES:,}"
                    )
                    await client.listen_to(self._topics)
                    structlog.get_logger().info("running", mqtt=self._settings.address, topics=self._topics)
                    has_connected = True
                    backoff.reset()
                    await self._follow(client, intake)
            except aiomqtt.MqttError as error:
                cause = describe_failure(error, self._settings)
                if is_refusal(error) or not has_connected:
                    raise self._settings.unusable(cause) from None
                intake.fail("failed", f"MQTT at {self._settings.address}: {cause}")
            await backoff.wait()

    async def _follow(self, client: Client, intake: Intake) -> None:
        async for first in client.messages:
            arrived = [first, *client.waiting()]
            if len(arrived) >= BACKLOG:
                intake.counts.message("refused", lambda: f"over {BACKLOG:,} messages waited, so some were dropped")
            intake.take_messages([Message(one.payload, one.topic.value, one.retain) for one in arrived])
            await asyncio.sleep(_GATHER_SECONDS)
