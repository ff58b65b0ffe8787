"""Find a broker that answers. aiokafka tries one address after another, and gives a frozen one its whole deadline."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

from aiokafka.errors import KafkaError

from bupu_transport.aiokafka_internals import BrokerConnection
from bupu_transport.failures import OUTAGE_ERRORS, describe_refusal
from bupu_transport.metadata import Address
from bupu_transport.settings import KafkaSettings

_HEAD_START = 0.25
"""Seconds after which the next address is tried beside those that have not answered yet."""


class NoBrokerError(KafkaError):  # type: ignore[misc]
    def __str__(self) -> str:
        return str(self.args[0])


class Brokers:
    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self._addresses = settings.addresses()
        """The one that answered last comes first."""

    def learn(self, addresses: Iterable[Address]) -> None:
        """The cluster's own list lets us carry on when all of `--bootstrap` is down."""
        self._addresses = list(dict.fromkeys([self._addresses[0], *self._settings.addresses(), *addresses]))

    async def answering(self) -> str:
        """HOST:PORT."""
        if len(self._addresses) > 1:
            (await self._open()).close()
        host, port = self._addresses[0]
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"

    @asynccontextmanager
    async def connection(self) -> AsyncIterator[BrokerConnection]:
        connection = await self._open()
        try:
            yield connection
        finally:
            connection.close()

    async def _open(self) -> BrokerConnection:
        waiting, options = list(self._addresses), self._settings._connection_options()
        attempts: dict[asyncio.Task[BrokerConnection], Address] = {}
        failures: list[BaseException] = []
        try:
            while waiting or attempts:
                if waiting:
                    address = waiting.pop(0)
                    attempts[asyncio.create_task(BrokerConnection.open(*address, **options))] = address
                timeout = _HEAD_START if waiting else None
                for ended in (await asyncio.wait(attempts, timeout=timeout, return_when=asyncio.FIRST_COMPLETED))[0]:
                    address = attempts.pop(ended)
                    try:
                        connection = ended.result()
                    except OUTAGE_ERRORS as error:
                        failures.append(error)
                    else:
                        self._addresses = list(dict.fromkeys([address, *self._addresses]))
                        return connection
        finally:
            for attempt in attempts:
                if not attempt.cancel() and attempt.exception() is None:
                    attempt.result().close()
        raise NoBrokerError("; ".join(dict.fromkeys(describe_refusal(error, self._settings) for error in failures)))
