"""The retained lists: what each datacenter runs, and which lists are due to be published. It knows no broker."""

import msgspec
from msgspec.structs import replace

from bupu_agents.mqtt.publisher import Publication
from bupu_agents.reconcile import placement_after
from bupu_schemas import mqtt
from bupu_schemas.outputs import Command, Placement
from bupu_transport.placements import Placements


class RetainedLists:
    """It remembers every datacenter that has had a list, so that a new log can empty those of the old one."""

    def __init__(self, namespace: str) -> None:
        self._namespace = namespace
        self._chains: dict[str, dict[str, dict[str, Placement]]] = {}
        """By region, datacenter and chain."""
        self._old_copies: dict[str, dict[str, dict[str, Placement]]] = {}
        """The same, by the datacenter of the chain's old copy."""
        self._last: dict[str, tuple[int, int]] = {}
        """By region: the log and seq up to which the chains are right."""
        self._changed: set[tuple[str, str]] = set()
        self._announced: dict[str, set[str]] = {}
        """By region: the datacenters in its last `occupied`."""

    def start_from(self, placements: Placements) -> None:
        """All lists become due, since the MQTT broker may have lost them.

        New topics say nothing of a region until its controller is back. Its lists stay as they are until then.
        """
        self._last, self._changed = {}, set()
        for region, seq in placements.seq.items():
            self._empty(region)
            self._last[region] = placements.log[region], seq
        for chain in placements.chains.values():
            self._chains[chain.region].setdefault(chain.datacenter, {})[chain.chain] = chain
            self._changed.add((chain.region, chain.datacenter))
        for chain in placements.old_copies.values():
            self._keep(chain)

    def apply(self, command: Command, log: int) -> None:
        region, last = command.region, self._last.get(command.region)
        if last is None or log > last[0]:
            self._empty(region)
        datacenters = self._chains[region]
        for name in filter(None, (command.source, command.datacenter, command.successor_datacenter, command.stop_on)):
            datacenters.setdefault(name, {})
            self._changed.add((region, name))
        if last is None or (log, command.seq) > last:
            self._last[region] = log, command.seq
            datacenters[command.source or command.datacenter].pop(command.chain, None)
            for name in filter(None, (command.datacenter, command.stop_on)):
                self._old_copies[region].get(name, {}).pop(command.chain, None)
            if placement := placement_after(command):
                datacenters[command.datacenter][command.chain] = placement
                self._keep(replace(placement, old_copy=command.source) if command.keep_source else placement)

    def take_due(self) -> list[Publication]:
        """`occupied` comes first, or a restarted agent could find a stale one and release a datacenter's chains.

        The `chains` follow from small to large, so that a single refusal settles all that are too large.
        """
        changed, self._changed = self._changed, set()
        regions = self._last.keys() - self._announced.keys()
        regions |= {r for r, name in changed if self._is_occupied(r, name) and name not in self._announced.get(r, ())}
        chains = sorted((self._chains_of(*place) for place in changed), key=lambda message: message.size)
        return [*map(self._announce, regions), *chains]

    def _keep(self, chain: Placement) -> None:
        if name := chain.old_copy:
            self._chains[chain.region].setdefault(name, {})
            if chain.chain not in (kept := self._old_copies[chain.region].setdefault(name, {})):
                self._changed.add((chain.region, name))
            kept[chain.chain] = chain

    def _is_occupied(self, region: str, datacenter: str) -> bool:
        return bool(self._chains[region][datacenter] or self._old_copies[region].get(datacenter))

    def _empty(self, region: str) -> None:
        self._old_copies[region] = {}
        self._chains[region] = {name: {} for name in self._chains.get(region, ())}
        self._changed.update((region, name) for name in self._chains[region])
        self._announced.pop(region, None)

    def _chains_of(self, region: str, datacenter: str) -> Publication:
        log, seq = self._last[region]
        chains, old = self._chains[region][datacenter], self._old_copies[region].get(datacenter, {})
        message = mqtt.DatacenterChains(region, datacenter, seq, list(chains.values()), log, list(old.values()))
        topic = mqtt.chains_topic(region, datacenter, self._namespace)
        return Publication(topic, msgspec.json.encode(message), f"the chains on datacenter {datacenter!r}")

    def _announce(self, region: str) -> Publication:
        log, seq = self._last[region]
        names = self._announced[region] = {name for name in self._chains[region] if self._is_occupied(region, name)}
        payload = msgspec.json.encode(mqtt.Occupied(region, seq, sorted(names), log))
        topic = mqtt.occupied_topic(region, self._namespace)
        return Publication(topic, payload, f"the occupied datacenters of region {region!r}")
