"""The state file of an agent that is given none. It is the same however the brokers' addresses are written.

A file's name is a hash of the broker, the namespace, the region and the datacenters. For Kafka, the broker is the
cluster's id. In 0.2 it was the address as typed, and such a file does not say whose it is. So the only way to find it
is to try the ways in which these brokers can be written.
"""

import asyncio
import hashlib
import socket
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, permutations, product
from pathlib import Path

import platformdirs
import structlog

from bupu_agents.state_file import StateFile
from bupu_schemas.errors import InputError
from bupu_schemas.topics import DEFAULT_NAMESPACE
from bupu_transport import roles
from bupu_transport.cluster import Cluster
from bupu_transport.metadata import Address
from bupu_transport.mqtt.settings import MqttSettings
from bupu_transport.settings import KafkaSettings, host_and_port

_LOOPBACK = frozenset({"localhost", "127.0.0.1", "::1"})
_MOST_SPELLINGS = 20_000
_log = structlog.get_logger()


class _Cluster(Cluster):
    @property
    def brokers(self) -> Sequence[Address]:
        return self._listed


async def open_default(
    broker: KafkaSettings | MqttSettings, region: str | None, datacenters: Collection[str] | None
) -> StateFile:
    """In the user's own folder for state. Raises InputError if that cannot be used."""
    if isinstance(broker, KafkaSettings):
        cluster = _Cluster(broker, roles.AGENT)
        await cluster.patiently(cluster.refresh)
        name, typed = f"cluster {cluster.identity}", broker.bootstrap
        given, listed = broker.addresses(), cluster.brokers
    else:
        host, port = host_and_port(typed := broker.address, "--mqtt")
        name, given, listed = f"localhost:{port}" if host in _LOOPBACK else typed, [(host, port)], ()
    namespaces = [broker.namespace, *([None] if broker.namespace == DEFAULT_NAMESPACE else [])]
    chosen = sorted(set(datacenters or ())), sorted(datacenters or ())

    def older_files(own: Path) -> list[Path]:
        """The newest first."""
        others = {path.name for path in own.parent.glob("agent-*.db")} - {own.name}
        spellings = chain([typed], islice(_spellings(given, listed), _MOST_SPELLINGS)) if others else ()
        names = {_file_name(*parts) for parts in product(spellings, namespaces, [region], chosen)}
        return sorted((own.parent / found for found in names & others), key=lambda path: -path.stat().st_mtime)

    try:
        folder = platformdirs.user_state_path("bupu", ensure_exists=True)
        own = folder / _file_name(name, broker.namespace, region, chosen[0])
        older = await asyncio.to_thread(older_files, own)
        state_file = StateFile(own, region, datacenters)
    except (OSError, InputError) as error:
        raise InputError(f"cannot keep a state file ({error}); name one on a writable disk with --state") from None
    for path in older:
        try:
            if state_file.take_over(path):
                _log.info("took over an earlier state file", earlier=str(path), now=str(own))
        except InputError as error:
            _log.warning("an earlier state file is left out", cause=str(error))
    return state_file


def _file_name(*identity: object) -> str:
    return f"agent-{hashlib.sha256(repr(identity).encode()).hexdigest()[:16]}.db"


def _spellings(given: Sequence[Address], listed: Sequence[Address]) -> Iterator[str]:
    """The shortest first. A given address that the cluster does not list may be another's, so it never stands alone."""
    brokers: list[set[str]] = []
    for names in map(_names_of, dict.fromkeys([*given, *listed])):
        brokers = [*(other for other in brokers if not other & names), names.union(*filter(names.__and__, brokers))]
    all_given, any_listed = set(_written(given)), set(_written(listed))
    for count in range(1, len(brokers) + 1):
        for some in permutations(brokers, count):
            if all_given <= (covered := set[str]().union(*some)) or any_listed & covered:
                for addresses in product(*map(sorted, some)):
                    yield from {",".join(addresses), ", ".join(addresses)}


def _names_of(address: Address) -> set[str]:
    host, port = address
    hosts = {host} | _resolved(host)
    if hosts & _LOOPBACK:
        hosts |= _LOOPBACK
    if hosts & _resolved(socket.gethostname()):
        hosts.add(socket.gethostname())
    return set(_written((name, port) for name in hosts))


def _resolved(host: str) -> set[str]:
    with suppress(OSError, UnicodeError):
        return {str(found[4][0]) for found in socket.getaddrinfo(host, None)}
    return set()


def _written(addresses: Iterable[Address]) -> Iterator[str]:
    return (f"[{host}]:{port}" if ":" in host else f"{host}:{port}" for host, port in addresses)
