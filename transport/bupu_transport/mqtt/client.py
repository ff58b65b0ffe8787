"""A connection to the MQTT broker: by MQTT 5, whose reason codes say what was refused, or else by 3.1.1."""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

import aiomqtt
import structlog
from paho.mqtt.reasoncodes import ReasonCode

from bupu_transport.mqtt.aiomqtt_internals import HungUpError, ReportingClient, TlsError
from bupu_transport.mqtt.settings import MqttSettings
from bupu_transport.settings import host_and_port

BACKLOG = 200_000
"""Messages that may wait for a slow agent. More are dropped."""
MOST_BYTES = 64_000_000
"""In a message. The longest that bupu sends is the list of a datacenter's chains."""
_IN_FLIGHT = 20
"""Messages awaiting their acknowledgement. Mosquitto allows so many by default."""
_UNSUPPORTED_VERSION = 0x84
_REFUSED_LOGIN = 0x85, 0x86, 0x87, 0x8A, 0x8C
"""Bad client id, bad user name or password, not authorized, banned, and bad authentication method."""


class Client(ReportingClient):
    """It leaves no session on the broker: the retained lists make up for what is missed while it is away."""

    def __init__(self, settings: MqttSettings, version: aiomqtt.ProtocolVersion, most_bytes: int = MOST_BYTES) -> None:
        super().__init__(
            *host_and_port(settings.address, "--mqtt"),
            most_bytes,
            lambda size: structlog.get_logger().warning("dropped an MQTT message", bytes=size, limit=most_bytes),
            # A broker may refuse an empty id, and must take one of 23 letters and digits. Two alike evict each other.
            identifier=f"bupu{secrets.token_hex(9)}",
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
        self._settings, self._sending = settings, asyncio.Lock()

    @property
    def in_flight(self) -> int:
        return min(_IN_FLIGHT, self.receive_maximum or _IN_FLIGHT)

    async def send(self, messages: list[tuple[str, bytes, bool]]) -> list[ReasonCode]:
        """Publish each topic, payload and retain flag in order, with QoS 1. By 3.1.1 every answer is a success.

        All callers together keep within the broker's Receive Maximum.
        """
        codes = []
        for first in range(0, len(messages), self.in_flight):
            async with self._sending:
                codes += await self.publish_together(messages[first : first + self.in_flight])
        return codes

    async def listen_to(self, topics: list[str]) -> None:
        """Subscribe with QoS 1. Raises BrokerError if the broker denies one."""
        for topic, code in zip(topics, await self.subscribe([(topic, 1) for topic in topics]), strict=True):
            if isinstance(code, ReasonCode) and code.is_failure:
                raise self._settings.unusable(
                    f"it denied the subscription to {topic} ({code}); let {user_of(self._settings)} read it in the ACL"
                )


@asynccontextmanager
async def connect(
    settings: MqttSettings, *, try_version_5: bool = True, most_bytes: int = MOST_BYTES
) -> AsyncIterator[Client]:
    """An old broker refuses version 5 or hangs up on it. One that is just starting may hang up too, so we ask twice."""
    async with AsyncExitStack() as stack:
        for _ in range(2 * try_version_5):
            try:
                client = await stack.enter_async_context(Client(settings, aiomqtt.ProtocolVersion.V5, most_bytes))
                break
            except HungUpError:
                await asyncio.sleep(0.2)
            except aiomqtt.MqttCodeError as error:
                if error.rc != _UNSUPPORTED_VERSION:
                    raise
        else:
            client = await stack.enter_async_context(Client(settings, aiomqtt.ProtocolVersion.V311, most_bytes))
        yield client


def is_refusal(error: aiomqtt.MqttError) -> bool:
    """Whether connecting failed over a password or a certificate, so that waiting would not help."""
    return isinstance(error, TlsError) or (isinstance(error, aiomqtt.MqttCodeError) and error.rc in _REFUSED_LOGIN)


def describe_failure(error: aiomqtt.MqttError, settings: MqttSettings) -> str:
    cause = str(error)
    if isinstance(error, aiomqtt.MqttCodeError) and any(word in cause.lower() for word in ("authori", "password")):
        return f"it refused the password of user {settings.username!r}" if settings.username else "it wants a password"
    return cause


def user_of(settings: MqttSettings) -> str:
    return f"user {settings.username!r}" if settings.username else "anonymous clients"
