"""Where the MQTT broker is, and a client for it."""

import os
import ssl
from dataclasses import dataclass, field

import aiomqtt

from bupu_schemas.errors import BrokerError, InputError
from bupu_transport.settings import host_and_port, secret, tls_from_environment

IN_FLIGHT = 20
"""Messages awaiting their acknowledgement. Mosquitto allows so many by default."""
BACKLOG = 200_000
"""Messages that may wait for a slow agent. More are dropped."""


@dataclass(frozen=True)
class MqttSettings:
    address: str
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @classmethod
    def from_environment(cls, address: str) -> "MqttSettings":
        host_and_port(address, "--mqtt")
        username, password = os.environ.get("BUPU_MQTT_USERNAME") or None, secret("BUPU_MQTT_PASSWORD")
        if password and not username:
            raise InputError("an MQTT password needs BUPU_MQTT_USERNAME")
        return cls(address, tls_from_environment("BUPU_MQTT"), username, password)

    def client(self) -> aiomqtt.Client:
        """It leaves no session on the broker: the retained lists make up for what is missed while it is away."""
        return aiomqtt.Client(
            *host_and_port(self.address, "--mqtt"),
            username=self.username,
            password=self.password,
            tls_context=self.tls,
            max_queued_incoming_messages=BACKLOG,
            keepalive=10,
            timeout=10,
            max_inflight_messages=IN_FLIGHT,
        )

    def unusable(self, error: aiomqtt.MqttError) -> BrokerError:
        cause = str(error)
        if isinstance(error, aiomqtt.MqttCodeError) and any(word in cause.lower() for word in ("authori", "password")):
            cause = f"it refused the password of user {self.username!r}" if self.username else "it wants a password"
        return BrokerError(f"cannot use MQTT at {self.address}: {cause}")
