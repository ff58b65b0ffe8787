"""Follow the commands over MQTT alone.

A datacenter sees only its own commands, so seq cannot show it a gap. The retained list of its chains mends any.
"""

import asyncio
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import AsyncExitStack, suppress

import aiomqtt
import msgspec
import structlog
from msgspec.structs import replace
from paho.mqtt.reasoncodes import ReasonCode

from bupu_agents.hints import name_hints
from bupu_agents.mqtt.client import BACKLOG, Client, connect, describe_failure, user_of
from bupu_agents.mqtt.settings import MqttSettings
from bupu_agents.reconcile import (
    OLD_COPY,
    READY,
    SYNC,
    keep_command,
    placement_after,
    placement_of,
    reconcile,
    reconcile_answering,
)
from bupu_schemas import mqtt
from bupu_schemas.outputs import Command, Placement
from bupu_transport.backoff import Backoff
from bupu_transport.placements import ChainKey

_Place = tuple[str, str]
"""Region and datacenter."""
_DECODERS: dict[str, msgspec.json.Decoder[mqtt.MqttCommand | mqtt.DatacenterChains | mqtt.Occupied]] = {
    "commands": msgspec.json.Decoder(mqtt.MqttCommand),
    "chains": msgspec.json.Decoder(mqtt.DatacenterChains),
    "occupied": msgspec.json.Decoder(mqtt.Occupied),
}
_LULL_SECONDS = 2
_log = structlog.get_logger()


class MqttFollower:
    def __init__(
        self,
        region: str | None,
        datacenters: Sequence[str] | None,
        remembered: Sequence[Placement],
        *,
        answers: bool = False,
    ) -> None:
        self._region, self._datacenters, self._answers = region, datacenters, answers
        self._chains: dict[_Place, dict[ChainKey, Placement]] = {}
        for chain in remembered:
            self._chains.setdefault((chain.region, chain.datacenter), {})[chain.region, chain.chain] = chain
        self._old_copies: dict[_Place, dict[ChainKey, Placement]] = {}
        """Each has the seq from which it is known to be kept."""
        self._unsure = set(self._chains)
        self._unchecked = set(self._chains)
        """Those for which a list is to come, which may show that commands were missed."""
        self._checked_at: dict[_Place, int] = {}
        self._seq: dict[_Place, int] = {}
        self._occupied: dict[str, tuple[int, frozenset[str]]] = {}
        self._logs: dict[str, int] = {}
        """By region: the newest log heard of. The seqs above belong to it."""
        self._ignored_logs: set[tuple[str, int]] = set()
        self._listed: set[_Place] = set()

    @property
    def seq(self) -> dict[str, int]:
        """By region: the last command heard of."""
        last = {region: self._occupied.get(region, (0,))[0] for region in self._logs if self._region in (None, region)}
        for (region, _), seq in self._seq.items():
            last[region] = max(last.get(region, 0), seq)
        return last

    def complete_to(self, region: str) -> int:
        """The seq up to which the agent has been told of every stop."""
        checked = (self._checked_at.get(place, 0) for place in self._unchecked if place[0] == region)
        return min([self.seq.get(region, 0), *checked])

    async def commands(self, settings: MqttSettings) -> AsyncIterator[Command]:
        """Only a broker that is unusable from the start, or that denies a subscription, is an error."""
        backoff, connected_once = Backoff(), False
        while True:
            try:
                async with connect(settings) as client, AsyncExitStack() as stack:
                    self._unchecked |= {p for p, chains in self._chains.items() if chains or self._old_copies.get(p)}
                    await self._subscribe(client, settings)
                    if not connected_once:
                        stack.callback(asyncio.create_task(self._give_hints(client, settings)).cancel)
                    connected_once = True
                    backoff.reset()
                    _log.info("following", mqtt=settings.address)
                    async for message in client.messages:
                        for command in self.take(message.topic.value, message.payload):
                            yield command
                        if len(client.messages) >= BACKLOG:
                            _log.warning("too far behind: catching up from the retained lists")
                            break
            except aiomqtt.MqttError as error:
                if not connected_once:
                    raise settings.unusable(describe_failure(error, settings)) from None
                _log.warning("connecting to MQTT again", cause=describe_failure(error, settings))
                await backoff.wait()

    async def _subscribe(self, client: Client, settings: MqttSettings) -> None:
        """`occupied` comes first, since it tells which of the retained lists are stale."""
        chosen: Sequence[str | None] = self._datacenters or [None]
        kinds = mqtt.commands_topic, mqtt.chains_topic
        others = [topic(self._region, name, settings.namespace) for name in chosen for topic in kinds]
        for filters in ([mqtt.occupied_topic(self._region, settings.namespace)], others):
            for topic, code in zip(filters, await client.subscribe([(topic, 1) for topic in filters]), strict=True):
                if isinstance(code, ReasonCode) and code.is_failure:
                    raise settings.unusable(
                        f"it denied the subscription to {topic} ({code}); let {user_of(settings)} read it in the ACL"
                    )

    async def _give_hints(self, client: Client, settings: MqttSettings) -> None:
        await _until_retained_are_read(client)
        if self._region is not None and self._region not in self._occupied:
            every_region = mqtt.occupied_topic(None, settings.namespace)
            with suppress(aiomqtt.MqttError):
                await client.subscribe(every_region)
                await _until_retained_are_read(client)
                await client.unsubscribe(every_region)
        for text in self._hints(settings):
            _log.warning(text)

    def _hints(self, settings: MqttSettings) -> Iterator[str]:
        if not self._occupied and not self._logs:
            yield (
                f"nothing is retained on {mqtt.occupied_topic(self._region, settings.namespace)}; if chains run, check "
                f"the region, the namespace, that a bridge runs, and that the ACL lets {user_of(settings)} read it"
            )
        elif self._region is not None:
            yield from name_hints("region", [self._region], self._logs)
        ours = {region: names for region, (_, names) in self._occupied.items() if self._region in (None, region)}
        if ours:
            yield from name_hints("datacenter", self._datacenters or (), frozenset().union(*ours.values()))
        for region, names in ours.items():
            for name in sorted(names.intersection(self._datacenters or names)):
                if (region, name) not in self._listed:
                    yield (
                        f"datacenter {name!r} has chains, but no list of them came on "
                        f"{mqtt.chains_topic(region, name, settings.namespace)}; see the bridge's log and the ACL"
                    )

    def take(self, topic: str, payload: bytes) -> Iterator[Command]:
        if not payload:
            _log.warning("the bridge has cleared a list that is too large for the broker; see its log", topic=topic)
            return
        try:
            message = _DECODERS.get(topic.rpartition("/")[2], _DECODERS["occupied"]).decode(payload)
        except (msgspec.DecodeError, UnicodeError) as error:
            _log.error("a message cannot be read", topic=topic, cause=str(error))
            return
        region, log = message.region, self._logs.setdefault(message.region, message.log)
        if message.log < log:
            if isinstance(message, Command) and (region, message.log) not in self._ignored_logs:
                self._ignored_logs.add((region, message.log))
                _log.warning("ignoring the commands of an older log", region=region, log=message.log, newest=log)
            return
        if message.log > log:
            yield from self._begin_log(region, message.log)
        if isinstance(message, Command):
            yield from self._command(msgspec.json.decode(payload, type=Command))
        elif isinstance(message, mqtt.DatacenterChains):
            self._listed.add((region, message.datacenter))
            yield from self._list((region, message.datacenter), message.seq, message.chains, message.old_copies)
        else:
            names = frozenset(message.datacenters)
            self._occupied[region] = message.seq, names
            for place in [place for place in self._chains if place[0] == region and place[1] not in names]:
                yield from self._list(place, message.seq, [], [] if message.with_old_copies else None)

    def _begin_log(self, region: str, log: int) -> Iterator[Command]:
        _log.warning("the region has begun a new log; releasing the chains of the old one", region=region)
        self._logs[region] = log
        self._occupied.pop(region, None)
        for place in [place for place in self._chains if place[0] == region]:
            self._seq.pop(place, None)
            self._unsure.discard(place)
            self._unchecked.discard(place)
            self._checked_at.pop(place, None)
            yield from self._release([*self._chains.pop(place).values(), *self._old_copies.pop(place, {}).values()])

    def _release(self, of_older_log: list[Placement]) -> Iterator[Command]:
        return reconcile_answering(of_older_log, [], [], {}) if self._answers else reconcile(of_older_log, [])

    def _known_up_to(self, place: _Place) -> int:
        seq, occupied = self._occupied.get(place[0], (0, frozenset()))
        return max(self._seq.get(place, 0), 0 if place[1] in occupied else seq)

    def _command(self, command: Command) -> Iterator[Command]:
        """A migration comes on the topics of both its ends; the first copy serves for both."""
        ends = [
            name for name in (command.source, command.datacenter) if name and name in (self._datacenters or (name,))
        ]
        other = command.successor_datacenter
        if other and not ends and self._known_up_to((command.region, other)) < command.seq:
            self._seq[command.region, other] = command.seq
            yield command  # a standby here has taken over
        behind = [name for name in ends if self._known_up_to((command.region, name)) < command.seq]
        key = command.region, command.chain
        for name in behind:
            self._seq[command.region, name] = command.seq
            self._unchecked.add((command.region, name))
            chains = self._chains.setdefault((command.region, name), {})
            if (before := chains.pop(key, None)) and (before.vehicle, before.service) != (
                command.vehicle,
                command.service,
            ):
                yield from self._release([before])  # it is remembered from an older log, which used this id too
            if name == command.datacenter and (placement := placement_after(command)):
                chains[key] = placement
        if self._answers:
            self._note_old_copies(command, behind)
        if behind == ends != []:
            yield command
            return
        if self._answers and command.stop_on and command.stop_on in (self._datacenters or (command.stop_on,)):
            reason = READY if command.type == "resize" else OLD_COPY
            yield replace(command, type="resize", reason=reason, source=None, successor=None, old_copy=None)
        if not behind:
            return
        # The other end has been told of a later state already.
        half = replace(command, datacenter=behind[0], source=None, reason=SYNC, keep_source=False, stop_on=None)
        if behind[0] == command.datacenter:
            yield replace(half, type="deploy")
        elif self._answers and command.keep_source:
            yield keep_command(replace(placement_of(command), old_copy=command.source))
        else:
            yield replace(half, type="release")

    def _note_old_copies(self, command: Command, behind: list[str]) -> None:
        region, key = command.region, (command.region, command.chain)
        for name in filter(None, (command.datacenter, command.stop_on)):
            if key in (kept := self._old_copies.get((region, name), {})) and kept[key].seq < command.seq:
                del kept[key]
        if command.keep_source and command.source and command.source in behind:
            old = replace(placement_of(command), datacenter=command.source)
            self._old_copies.setdefault((region, command.source), {})[key] = old

    def _list(
        self, place: _Place, seq: int, chains: list[Placement], old_copies: list[Placement] | None
    ) -> Iterator[Command]:
        """With `old_copies` None the bridge does not tell of them, and only commands end those that are known."""
        if seq < self._known_up_to(place):
            return
        running, unsure = list(self._chains.get(place, {}).values()), place in self._unsure
        self._seq[place], self._chains[place] = seq, {(chain.region, chain.chain): chain for chain in chains}
        self._unsure.discard(place)
        if self._answers:
            known = self._old_copies.get(place, {})
            kept = {key: old for key, old in known.items() if key not in self._chains[place]}
            if old_copies is not None:
                kept = {(old.region, old.chain): replace(old, datacenter=place[1]) for old in old_copies}
            self._old_copies[place] = kept
            running += [old for key, old in known.items() if key not in kept]
            news = [old for old in old_copies or () if (old.region, old.chain) not in known]
            yield from reconcile_answering(running, chains, news, {place[0]: seq}, unsure=unsure)
        else:
            yield from reconcile(running, chains, unsure=unsure)
        self._checked_at[place] = seq
        self._unchecked.discard(place)


async def _until_retained_are_read(client: Client) -> None:
    """MQTT does not mark the last retained message, so this waits for a lull."""
    await asyncio.sleep(_LULL_SECONDS)
    while len(client.messages):
        await asyncio.sleep(_LULL_SECONDS)
