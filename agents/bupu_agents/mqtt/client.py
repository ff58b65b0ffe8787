"""A connection to the MQTT broker: by MQTT 5, whose reason codes say what was refused, or else by 3.1.1.

aiomqtt drops the reason code of a PUBACK and the properties of a CONNACK. Only this module uses its private parts.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

import aiomqtt
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from bupu_agents.mqtt.settings import MqttSettings
from bupu_transport.settings import host_and_port

BACKLOG = 200_000
"""Messages that may wait for a slow agent. More are dropped."""
_IN_FLIGHT = 20
"""Messages awaiting their acknowledgement. Mosquitto allows so many by default."""
_UNSUPPORTED_VERSION = 0x84


class _HungUpError(aiomqtt.MqttError):
    """The broker closed the connection instead of answering CONNECT."""


class Client(aiomqtt.Client):
    """It leaves no session on the broker: the retained lists make up for what is missed while it is away."""

    def __init__(self, settings: MqttSettings, version: aiomqtt.ProtocolVersion) -> None:
        super().__init__(
            *host_and_port(settings.address, "--mqtt"),
            username=settings.username,
            password=settings.password,
            tls_context=settings.tls,
            protocol=version,
            max_queued_incoming_messages=BACKLOG,
            keepalive=10,
            timeout=10,
            max_inflight_messages=_IN_FLIGHT,
        )
        self.has_reason_codes = version == aiomqtt.ProtocolVersion.V5
        self.in_flight = _IN_FLIGHT
        self.max_packet_size: int | None = None
        self._answers: dict[int, asyncio.Future[ReasonCode]] = {}

    async def send(self, messages: list[tuple[str, bytes, bool]]) -> list[ReasonCode]:
        """Publish each topic, payload and retain flag in order, with QoS 1. By 3.1.1 every answer is a success."""
        answers = []
        for topic, payload, retain in messages:
            sent = self._client.publish(topic, payload, 1, retain)
            if sent.rc:
                raise aiomqtt.MqttCodeError(sent.rc)
            answers.append(self._answers.setdefault(sent.mid, self._loop.create_future()))
        everything = asyncio.gather(*answers)
        awaited: list[asyncio.Future[Any]] = [everything, self._disconnected]
        await asyncio.wait(awaited, timeout=self.timeout, return_when=asyncio.FIRST_COMPLETED)
        if not everything.done():
            raise aiomqtt.MqttError("the connection was lost" if self._disconnected.done() else "no answer in time")
        return everything.result()

    def _on_connect(
        self, client: Any, userdata: Any, flags: Any, reason_code: ReasonCode, properties: Properties | None = None
    ) -> None:
        self.max_packet_size = getattr(properties, "MaximumPacketSize", None)
        self.in_flight = min(_IN_FLIGHT, getattr(properties, "ReceiveMaximum", _IN_FLIGHT))
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(
        self, client: Any, userdata: Any, flags: Any, reason_code: ReasonCode, properties: Properties | None = None
    ) -> None:
        if not self._connected.done():
            self._connected.set_exception(_HungUpError("it closed the connection; check the TLS settings"))
        elif not self._connected.cancelled():
            super()._on_disconnect(client, userdata, flags, reason_code, properties)

    def _on_publish(self, client: Any, userdata: Any, mid: int, reason_code: ReasonCode, properties: Any) -> None:
        if answer := self._answers.pop(mid, None):
            answer.set_result(reason_code)

    async def __aexit__(self, *details: Any) -> None:
        await super().__aexit__(*details)
        if self._client.socket():  # aiomqtt leaves it open after a packet that it cannot read
            self._client._sock_close()


@asynccontextmanager
async def connect(settings: MqttSettings) -> AsyncIterator[Client]:
    """An old broker refuses version 5 or hangs up on it. One that is just starting may hang up too, so we ask twice."""
    async with AsyncExitStack() as stack:
        for _ in range(2):
            try:
                client = await stack.enter_async_context(Client(settings, aiomqtt.ProtocolVersion.V5))
                break
            except _HungUpError:
                await asyncio.sleep(0.2)
            except aiomqtt.MqttCodeError as error:
                if error.rc != _UNSUPPORTED_VERSION:
                    raise
        else:
            client = await stack.enter_async_context(Client(settings, aiomqtt.ProtocolVersion.V311))
        yield client


def describe_failure(error: aiomqtt.MqttError, settings: MqttSettings) -> str:
    cause = str(error)
    if isinstance(error, aiomqtt.MqttCodeError) and any(word in cause.lower() for word in ("authori", "password")):
        return f"it refused the password of user {settings.username!r}" if settings.username else "it wants a password"
    return cause


def user_of(settings: MqttSettings) -> str:
    return f"user {settings.username!r}" if settings.username else "anonymous clients"
