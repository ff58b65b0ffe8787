"""Every use of aiomqtt's and paho's private parts. They are why pyproject.toml holds each to one minor version.

aiomqtt drops the reason code of a PUBACK, the properties of a CONNACK, and the cause of a failed TLS handshake. paho
buffers a message of any size, and a broker of MQTT 3.1.1 cannot be told a limit.
tests/transport/test_aiomqtt_internals.py has a test for each part, which names what broke when a library changes.
"""

import asyncio
import re
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import aiomqtt
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

_TLS_ALERT = re.compile(r"\[SSL: \w+_ALERT_\w*(?:CERTIFICATE|UNKNOWN_CA|ACCESS_DENIED)\w*\]")
_HEAD_BYTES = 1 << 17
"""Of a packet that is too large, so much is kept: room for the longest topic, and the id to acknowledge it by."""


class HungUpError(aiomqtt.MqttError):
    """The broker closed the connection instead of answering CONNECT."""


class TlsError(aiomqtt.MqttError):
    """One side has refused the other's certificate or TLS settings."""


class ReportingClient(aiomqtt.Client):
    """A message of over `most_bytes`, with its topic, is dropped as it comes, and `too_large` gets its size."""

    def __init__(
        self, hostname: str, port: int, most_bytes: int, too_large: Callable[[int], None], **options: Any
    ) -> None:
        super().__init__(hostname, port, **options)
        self._most_bytes, self.too_large = most_bytes, too_large
        self._receive_all = self._client._sock_recv
        self._client._sock_recv = self._receive  # type: ignore[method-assign]
        self.max_packet_size: int | None = None
        self.receive_maximum: int | None = None
        self._answers: dict[int, asyncio.Future[ReasonCode]] = {}
        self._tls_alert: str | None = None
        self._client.on_log = self._note_tls_alert

    async def publish_together(self, messages: list[tuple[str, bytes, bool]]) -> list[ReasonCode]:
        """Each topic, payload and retain flag, with QoS 1. Returns the codes of their PUBACKs."""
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

    def waiting(self) -> list[aiomqtt.Message]:
        """Those that have arrived and not been read. `messages` would start a task for each."""
        return [self._queue.get_nowait() for _ in range(self._queue.qsize())]

    def _receive(self, bufsize: int) -> bytes:
        packet = self._client._in_packet
        if packet["remaining_length"] > self._most_bytes:
            del packet["packet"][_HEAD_BYTES:]
            bufsize = min(bufsize, _HEAD_BYTES)
        return self._receive_all(bufsize)

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        if (size := self._client._in_packet["remaining_length"]) > self._most_bytes:
            self.too_large(size)
        else:
            super()._on_message(client, userdata, message)

    def _note_tls_alert(self, client: Any, userdata: Any, level: int, text: str) -> None:
        """In TLS 1.3 a client's certificate is refused after the handshake, and paho only logs that."""
        if alert := _TLS_ALERT.search(text):
            self._tls_alert = alert[0]

    def _on_connect(
        self, client: Any, userdata: Any, flags: Any, reason_code: ReasonCode, properties: Properties | None = None
    ) -> None:
        self.max_packet_size = getattr(properties, "MaximumPacketSize", None)
        self.receive_maximum = getattr(properties, "ReceiveMaximum", None)
        self._client.on_log = None
        self._set_tcp_option("TCP_NODELAY")
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(
        self, client: Any, userdata: Any, flags: Any, reason_code: ReasonCode, properties: Properties | None = None
    ) -> None:
        if not self._connected.done():
            self._connected.set_exception(
                TlsError(f"it refused our certificate, or wants one: {self._tls_alert}")
                if self._tls_alert
                else HungUpError("it closed the connection; check the TLS settings")
            )
        elif not self._connected.cancelled():
            super()._on_disconnect(client, userdata, flags, reason_code, properties)

    def _on_publish(self, client: Any, userdata: Any, mid: int, reason_code: ReasonCode, properties: Any) -> None:
        if answer := self._answers.pop(mid, None):
            answer.set_result(reason_code)
        # By default Mosquitto holds its next PUBACKs back until TCP has acknowledged this one, which takes 40 ms.
        self._set_tcp_option("TCP_QUICKACK")

    def _set_tcp_option(self, name: str) -> None:
        """If this system has it."""
        if isinstance(connection := self._client.socket(), socket.socket) and hasattr(socket, name):
            with suppress(OSError):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), 1)

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except aiomqtt.MqttError as error:
            self._close_socket()
            cause, cut_off = error.__context__, (ssl.SSLEOFError, ssl.SSLZeroReturnError, ssl.SSLSyscallError)
            if isinstance(cause, ssl.SSLError) and not isinstance(cause, cut_off):
                raise TlsError(str(error)) from None
            raise

    async def __aexit__(self, *details: Any) -> None:
        try:
            await super().__aexit__(*details)
        finally:
            self._close_socket()

    def _close_socket(self) -> None:
        """aiomqtt leaves it open after a packet that it cannot read, and when CONNECT gets no answer."""
        if self._client.socket():
            self._client._sock_close()
