"""Find a broker that answers. aiokafka tries one address after another, and gives a frozen one its whole deadline."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence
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


def _host_and_port(address: Address) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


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
        return _host_and_port(self._addresses[0])

    async def silent(self, addresses: Sequence[Address], seconds: float) -> list[str]:
        """HOST:PORT of those that do not answer within so long."""

        async def answers(address: Address) -> bool:
            try:
                async with asyncio.timeout(seconds):
                    (await BrokerConnection.open(*address, **self._settings._connection_options())).close()
            except OUTAGE_ERRORS:
                return False
            return True

        answered = await asyncio.gather(*map(answers, addresses))
        return [_host_and_port(address) for address, did in zip(addresses, answered, strict=True) if not did]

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
