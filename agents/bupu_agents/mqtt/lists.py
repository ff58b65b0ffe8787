"""The retained lists: what each datacenter runs, and which lists are due to be published. It knows no broker."""

from collections import defaultdict

import msgspec

from bupu_agents.mqtt.publisher import Publication
from bupu_agents.wanted import Place, Role, Scope, Wanted, datacenters_of, placement_of, wanted_by, wanted_in
from bupu_schemas import mqtt
from bupu_schemas.outputs import Command
from bupu_transport.placements import Placements

_EVERYWHERE = Scope()


class RetainedLists:
    """It remembers every datacenter that has had a list, so that a new log can empty those of the old one."""

    def __init__(self, namespace: str) -> None:
        self._namespace = namespace
        self._copies: defaultdict[str, defaultdict[str, dict[str, Wanted]]] = defaultdict(lambda: defaultdict(dict))
        """By region, datacenter and chain."""
        self._last: dict[str, tuple[int, int]] = {}
        """By region: the log and seq up to which the chains are right."""
        self._changed: set[Place] = set()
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
        for wanted in wanted_in(placements.chains.values(), placements.old_copies.values()):
            self._note(wanted)

    def apply(self, command: Command, log: int) -> None:
        region, last = command.region, self._last.get(command.region)
        if last is None or log > last[0]:
            self._empty(region)
        for name in datacenters_of(command):
            self._changed.add((region, name))
        if last is None or (log, command.seq) > last:
            self._last[region] = log, command.seq
            self._drop_unnamed_old_copy(command)
            for wanted in wanted_by(command, _EVERYWHERE, keeps_old_copies=True):
                self._note(wanted)
            if command.old_copy and command.type != "release":
                self._note(Wanted(Role.OLD, command.old_copy, placement_of(command)))

    def take_due(self) -> list[Publication]:
        """`occupied` comes first, or a restarted agent could find a stale one and release a datacenter's chains.

        The `chains` follow from small to large, so that a single refusal settles all that are too large.
        """
        changed, self._changed = self._changed, set()
        regions = self._last.keys() - self._announced.keys()
        regions |= {r for r, name in changed if self._copies[r][name] and name not in self._announced.get(r, ())}
        chains = sorted((self._chains_of(*place) for place in changed), key=lambda message: message.size)
        return [*map(self._announce, regions), *chains]

    def _note(self, wanted: Wanted) -> None:
        copies, chain = self._copies[wanted.chain.region][wanted.datacenter], wanted.chain.chain
        if chain not in copies:
            self._changed.add(wanted.place)
        copies[chain] = wanted
        if wanted.role is Role.STOPPING:
            del copies[chain]

    def _drop_unnamed_old_copy(self, command: Command) -> None:
        """No command stops one that its agent has stopped by itself. The chain's next one merely leaves it out."""
        before = self._copies[command.region][command.source or command.datacenter].get(command.chain)
        if before and (old := before.chain.old_copy) and old != command.old_copy:
            self._changed.add((command.region, old))
            self._note(Wanted(Role.STOPPING, old, before.chain))

    def _empty(self, region: str) -> None:
        for name, copies in self._copies[region].items():
            copies.clear()
            self._changed.add((region, name))
        self._announced.pop(region, None)

    def _chains_of(self, region: str, datacenter: str) -> Publication:
        (log, seq), copies = self._last[region], self._copies[region][datacenter].values()
        message = mqtt.DatacenterChains(region, datacenter, seq, [], log, [])
        for copy in copies:
            (message.chains if copy.chain.datacenter == datacenter else message.old_copies).append(copy.chain)
        topic = mqtt.chains_topic(region, datacenter, self._namespace)
        return Publication(topic, msgspec.json.encode(message), f"the chains on datacenter {datacenter!r}")

    def _announce(self, region: str) -> Publication:
        log, seq = self._last[region]
        names = self._announced[region] = {name for name, copies in self._copies[region].items() if copies}
        payload = msgspec.json.encode(mqtt.Occupied(region, seq, sorted(names), log))
        topic = mqtt.occupied_topic(region, self._namespace)
        return Publication(topic, payload, f"the occupied datacenters of region {region!r}")
