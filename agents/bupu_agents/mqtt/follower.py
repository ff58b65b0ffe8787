"""Follow the commands over MQTT alone.

A datacenter sees only its own commands, so seq cannot show it a gap. The retained list of its chains mends any.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import AsyncExitStack, suppress
from time import monotonic

import aiomqtt
import msgspec
import structlog
from msgspec.structs import replace

from bupu_agents.hints import name_hints
from bupu_agents.mqtt.inbox import Inbox
from bupu_agents.mqtt.undone import without_undone
from bupu_agents.reconcile import (
    OLD_COPY,
    READY,
    SYNC,
    keep_command,
    placement_after,
    placement_of,
    reconcile,
    reconcile_answering,
    sync_command,
)
from bupu_schemas import mqtt
from bupu_schemas.outputs import Command, Placement
from bupu_transport.backoff import Backoff
from bupu_transport.mqtt.client import BACKLOG, Client, connect, describe_failure, is_refusal, user_of
from bupu_transport.mqtt.settings import MqttSettings
from bupu_transport.placements import ChainKey

_Place = tuple[str, str]
"""Region and datacenter."""
_DECODERS: dict[str, msgspec.json.Decoder[mqtt.MqttCommand | mqtt.DatacenterChains | mqtt.Occupied]] = {
    "commands": msgspec.json.Decoder(mqtt.MqttCommand),
    "chains": msgspec.json.Decoder(mqtt.DatacenterChains),
    "occupied": msgspec.json.Decoder(mqtt.Occupied),
}
_LULL_SECONDS = 2
_LATE_SECONDS = 1
"""An agent that has not been idle for so long has a backlog."""
_SKIPPING_SHARE = 0.1
"""Of its time, an agent spends at most so much on looking through its backlog."""
_LISTS_SECONDS = 5
"""The time that the bridge is given, after a batch of commands, to publish their lists."""
_log = structlog.get_logger()


class MqttFollower:
    def __init__(
        self,
        region: str | None,
        datacenters: Sequence[str] | None,
        remembered: Sequence[Placement],
        *,
        answers: bool = False,
        patient: bool = False,
    ) -> None:
        """If `patient`, a broker that is away at the start is waited for, and the `remembered` chains run meanwhile."""
        self._patient, self._resumes = patient, False
        self._connected_at: float | None = None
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
        self.joined_late = False
        """Commands had been given before the follower began."""
        self._retained_until = monotonic() + _LULL_SECONDS

    def knows(self, region: str, datacenter: str) -> bool:
        """Whether the agent has been told of every copy that is to run there."""
        is_empty = region in self._occupied and datacenter not in self._occupied[region][1]
        return is_empty or (region, datacenter) in self._checked_at

    @property
    def seq(self) -> dict[str, int]:
        """By region: the last command heard of."""
        last = {region: self._occupied.get(region, (0,))[0] for region in self._logs if self._region in (None, region)}
        for (region, _), seq in self._seq.items():
            last[region] = max(last.get(region, 0), seq)
        return last

    def complete_to(self, region: str) -> int:
        """The seq up to which the agent has been told of every stop.

        Just after connecting, a retained list may be older than commands that were missed, with the next on its way.
        """
        is_new = self._connected_at is not None and monotonic() < self._connected_at + _LISTS_SECONDS
        places = self._unchecked | self._in_use() if is_new else self._unchecked
        return min([self.seq.get(region, 0), *(self._checked_at.get(p, 0) for p in places if p[0] == region)])

    async def commands(self, settings: MqttSettings) -> AsyncIterator[Command]:
        """Raises BrokerError if the broker denies a subscription, or at the start refuses us or is not waited for.

        An agent that works on many chains reads a burst with no pause, and skips for itself. Those that answer all do.
        """
        inbox, due = Inbox(), deque[Command]()
        receiving = asyncio.create_task(self._receive(settings, inbox))
        receiving.add_done_callback(lambda _: inbox.wake())
        next_look, has_news = 0.0, False
        try:
            while True:
                if not due and await inbox.wait():
                    next_look = monotonic() + _LATE_SECONDS
                if receiving.done():
                    receiving.result()
                for topic, payload in inbox.take() if len(due) < BACKLOG else ():
                    due += self.take(topic, payload)
                    has_news = True
                if self._resumes:
                    due += self._resume()
                if has_news and not self._answers and (now := monotonic()) > next_look:
                    due, has_news = self._without_undone(list(due)), False
                    next_look = now + (monotonic() - now) / _SKIPPING_SHARE
                if due:
                    yield due.popleft()
        finally:
            receiving.cancel()
            await asyncio.gather(receiving, return_exceptions=True)

    def _without_undone(self, backlog: list[Command]) -> deque[Command]:
        deliveries = without_undone(backlog, keeps_old_copies=False)
        if undone := len(backlog) - sum(d.command is backlog[d.position] for d in deliveries):
            _log.warning("skipping what later commands have undone", commands=undone)
        chosen = set(self._datacenters or ())
        return deque(d.command for d in deliveries if not chosen or chosen.intersection(d.datacenters))

    def _resume(self) -> list[Command]:
        """Deploy the remembered chains of which no list has told."""
        chains = [c for p in sorted(self._unsure) for c in self._chains[p].values()]
        self._resumes, self._unsure = False, set()
        if chains:
            _log.warning("running the remembered chains until the bridge is heard from", chains=len(chains))
        return [sync_command("deploy", chain) for chain in chains]

    def _in_use(self) -> set[_Place]:
        return {place for place, chains in self._chains.items() if chains or self._old_copies.get(place)}

    async def _receive(self, settings: MqttSettings, inbox: Inbox) -> None:
        backoff = Backoff()
        while True:
            try:
                async with connect(settings) as client, AsyncExitStack() as stack:
                    self._unchecked |= self._in_use()
                    await self._subscribe(client, settings)
                    if self._connected_at is None:
                        self._retained_until = monotonic() + _LULL_SECONDS
                        stack.callback(asyncio.create_task(self._give_hints(client, settings, inbox)).cancel)
                    self._connected_at = monotonic()
                    backoff.reset()
                    _log.info("following", mqtt=settings.address)
                    async for message in client.messages:
                        inbox.put(message.topic.value, message.payload)
                        if len(inbox) >= BACKLOG:
                            _log.warning("too far behind: catching up from the retained lists")
                            inbox.take()
                            break
            except aiomqtt.MqttError as error:
                if self._connected_at is None and (is_refusal(error) or not self._patient):
                    raise settings.unusable(describe_failure(error, settings)) from None
                _log.warning("connecting to MQTT again", cause=describe_failure(error, settings))
                self._stop_waiting(inbox)
                await backoff.wait()

    def _stop_waiting(self, inbox: Inbox) -> None:
        if self._patient and self._unsure:
            self._resumes = True
            inbox.wake()

    async def _subscribe(self, client: Client, settings: MqttSettings) -> None:
        """`occupied` comes first, since it tells which of the retained lists are stale."""
        chosen: Sequence[str | None] = self._datacenters or [None]
        kinds = mqtt.commands_topic, mqtt.chains_topic
        await client.listen_to([mqtt.occupied_topic(self._region, settings.namespace)])
        await client.listen_to([topic(self._region, name, settings.namespace) for name in chosen for topic in kinds])

    async def _give_hints(self, client: Client, settings: MqttSettings, inbox: Inbox) -> None:
        await _until_retained_are_read(inbox)
        self._stop_waiting(inbox)
        if self._region is not None and self._region not in self._occupied:
            every_region = mqtt.occupied_topic(None, settings.namespace)
            with suppress(aiomqtt.MqttError):
                await client.subscribe(every_region)
                await _until_retained_are_read(inbox)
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
        # What is retained comes at once, and before any command.
        self.joined_late |= monotonic() < self._retained_until and not topic.endswith("/commands")
        self._retained_until = 0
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
                yield from self._list(place, message.seq, [], [])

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
        needed = self._still_needed(command) if command.reason == SYNC else [command]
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
            yield from needed
            return
        if self._answers and command.stop_on and command.stop_on in (self._datacenters or (command.stop_on,)):
            reason = READY if command.type == "resize" else OLD_COPY
            yield replace(command, type="resize", reason=reason, source=None, successor=None, old_copy=None)
        if not behind:
            return
        # The other end has been told of a later state already.
        half = replace(command, datacenter=behind[0], source=None, reason=SYNC, keep_source=False, stop_on=None)
        if behind[0] == command.datacenter:
            yield replace(half, type="deploy", linger=False)
        elif self._answers and command.keep_source:
            yield replace(keep_command(replace(placement_of(command), old_copy=command.source)), linger=command.linger)
        else:
            yield replace(half, type="release", linger=False)

    def _still_needed(self, sync: Command) -> list[Command]:
        """The bridge sends it for commands that it has skipped, and does not know what runs here."""
        place, key = (sync.region, sync.datacenter), (sync.region, sync.chain)
        running = self._chains.get(place, {}).get(key)
        if sync.type == "release":
            return [sync] if running or key in self._old_copies.get(place, {}) else []
        if not running or place in self._unsure or (running.vehicle, running.service) != (sync.vehicle, sync.service):
            return [sync]
        return [replace(sync, type="resize")] if self._answers or running.cpu != sync.cpu else []

    def _note_old_copies(self, command: Command, behind: list[str]) -> None:
        region, key = command.region, (command.region, command.chain)
        for name in filter(None, (command.datacenter, command.stop_on)):
            if key in (kept := self._old_copies.get((region, name), {})) and kept[key].seq < command.seq:
                del kept[key]
        if command.keep_source and command.source and command.source in behind:
            old = replace(placement_of(command), datacenter=command.source)
            self._old_copies.setdefault((region, command.source), {})[key] = old

    def _list(self, place: _Place, seq: int, chains: list[Placement], old_copies: list[Placement]) -> Iterator[Command]:
        if seq < self._known_up_to(place):
            return
        running, unsure = list(self._chains.get(place, {}).values()), place in self._unsure
        self._seq[place], self._chains[place] = seq, {(chain.region, chain.chain): chain for chain in chains}
        self._unsure.discard(place)
        if self._answers:
            known = self._old_copies.get(place, {})
            kept = {(old.region, old.chain): replace(old, datacenter=place[1]) for old in old_copies}
            self._old_copies[place] = kept
            running += [old for key, old in known.items() if key not in kept]
            news = [old for old in old_copies if (old.region, old.chain) not in known]
            yield from reconcile_answering(running, chains, news, {place[0]: seq}, unsure=unsure)
        else:
            yield from reconcile(running, chains, unsure=unsure)
        self._checked_at[place] = seq
        self._unchecked.discard(place)


async def _until_retained_are_read(inbox: Inbox) -> None:
    """MQTT does not mark the last retained message, so this waits for a lull."""
    await asyncio.sleep(_LULL_SECONDS)
    while len(inbox):
        await asyncio.sleep(_LULL_SECONDS)
