"""Follow the commands over MQTT alone.

A datacenter sees only its own commands, so seq cannot show it a gap. The retained list of its chains mends any.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import AsyncExitStack, suppress
from time import monotonic

import aiomqtt
import msgspec
import structlog

from bupu_agents.follower import Follower
from bupu_agents.hints import name_hints, warn
from bupu_agents.mqtt.inbox import Inbox
from bupu_agents.mqtt.undone import without_undone
from bupu_agents.wanted import Change, Place, Wanted, datacenters_of, wanted_in
from bupu_agents.wanted_copies import WantedCopies
from bupu_schemas import mqtt
from bupu_schemas.outputs import Command, Placement
from bupu_transport.backoff import Backoff
from bupu_transport.mqtt.client import BACKLOG, Client, connect, describe_failure, is_refusal, user_of
from bupu_transport.mqtt.settings import MqttSettings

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


class MqttFollower(Follower):
    def __init__(self, wanted: WantedCopies, settings: MqttSettings, *, patient: bool = False) -> None:
        """If `patient`, a broker that is away at the start is waited for, and the remembered chains run meanwhile."""
        super().__init__(wanted)
        self._settings, self._patient, self._resumes = settings, patient, False
        self._region, self._datacenters = wanted.scope
        self._inbox = Inbox()
        self._connected_at: float | None = None
        self._seq: dict[Place, int] = {}
        self._checked_at: dict[Place, int] = {}
        """The seq of each one's last list."""
        self._unchecked: set[Place] = set()
        """Those for which a list is to come, which may show that commands were missed."""
        self._occupied: dict[str, tuple[int, frozenset[str]]] = {}
        self._logs: dict[str, int] = {}
        """By region: the newest log heard of. The seqs above belong to it."""
        self._ignored_logs: set[tuple[str, int]] = set()
        self._listed: set[Place] = set()
        self._retained_until = monotonic() + _LULL_SECONDS

    def knows(self, region: str, datacenter: str) -> bool:
        is_empty = region in self._occupied and datacenter not in self._occupied[region][1]
        return is_empty or (region, datacenter) in self._checked_at

    def last_read(self) -> dict[str, int]:
        last = {region: self._occupied.get(region, (0,))[0] for region in self._logs if self._region in (None, region)}
        for (region, _), seq in self._seq.items():
            last[region] = max(last.get(region, 0), seq)
        return last

    def stopped(self, copy: Placement) -> None:
        """It stays wanted until a list ends it, or each list that still has it would be answered again."""

    def complete_to(self, region: str) -> int:
        """Just after connecting, a retained list may be older than missed commands, with the next on its way."""
        is_new = self._connected_at is None or monotonic() < self._connected_at + _LISTS_SECONDS
        places = self._unchecked | self._in_use() if is_new else self._unchecked
        return min([super().complete_to(region), *(self._checked_at.get(p, 0) for p in places if p[0] == region)])

    async def changes(self) -> AsyncIterator[Change]:
        """Raises BrokerError if the broker denies a subscription, or at the start refuses us or is not waited for.

        An agent that works on many chains reads a burst with no pause, and skips for itself. Those that answer all do.
        """
        inbox, due = self._inbox, deque[Change]()
        receiving = asyncio.create_task(self._receive())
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
                if has_news and not self.wanted.keeps_old_copies and (now := monotonic()) > next_look:
                    due, has_news = self._without_undone(due), False
                    next_look = now + (monotonic() - now) / _SKIPPING_SHARE
                if due:
                    yield due.popleft()
        finally:
            receiving.cancel()
            await asyncio.gather(receiving, return_exceptions=True)

    def _without_undone(self, backlog: deque[Change]) -> deque[Change]:
        left = without_undone([change.command for change in backlog], keeps_old_copies=False)
        ours = (each.command for each in left if any(map(self.wanted.scope.has_datacenter, each.datacenters)))
        return deque(Change(command, self.wanted.decode(command)) for command in ours)

    def _resume(self) -> list[Change]:
        self._resumes = False
        if deploys := self.wanted.resume():
            _log.warning("running the remembered chains until the bridge is heard from", chains=len(deploys))
        return deploys

    def _in_use(self) -> set[Place]:
        return {place for place, copies in self.wanted.places.items() if copies}

    async def _receive(self) -> None:
        settings, inbox, backoff = self._settings, self._inbox, Backoff()
        while True:
            try:
                async with connect(settings) as client, AsyncExitStack() as stack:
                    self._unchecked |= self._in_use()
                    await self._subscribe(client)
                    if self._connected_at is None:
                        self._retained_until = monotonic() + _LULL_SECONDS
                        stack.callback(asyncio.create_task(self._give_hints(client)).cancel)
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
                self._stop_waiting()
                await backoff.wait()

    def _stop_waiting(self) -> None:
        if self._patient:
            self._resumes = True
            self._inbox.wake()

    async def _subscribe(self, client: Client) -> None:
        """`occupied` comes first, since it tells which of the retained lists are stale."""
        chosen: Collection[str | None] = self._datacenters or [None]
        kinds, namespace = (mqtt.commands_topic, mqtt.chains_topic), self._settings.namespace
        await client.listen_to([mqtt.occupied_topic(self._region, namespace)])
        await client.listen_to([topic(self._region, name, namespace) for name in chosen for topic in kinds])

    async def _give_hints(self, client: Client) -> None:
        await _until_retained_are_read(self._inbox)
        self._stop_waiting()
        if self._region is not None and self._region not in self._occupied:
            every_region = mqtt.occupied_topic(None, self._settings.namespace)
            with suppress(aiomqtt.MqttError):
                await client.subscribe(every_region)
                await _until_retained_are_read(self._inbox)
                await client.unsubscribe(every_region)
        warn(self._hints(self._settings))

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

    def take(self, topic: str, payload: bytes) -> Iterator[Change]:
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
            self._listed.add(place := (region, message.datacenter))
            yield from self._list(place, message.seq, wanted_in(message.chains, message.old_copies))
        else:
            self._occupied[region] = message.seq, (names := frozenset(message.datacenters))
            for place in self.wanted.places_of(region):
                if place[1] not in names:
                    yield from self._list(place, message.seq, [])

    def _begin_log(self, region: str, log: int) -> list[Change]:
        _log.warning("the region has begun a new log; releasing the chains of the old one", region=region)
        self._logs[region] = log
        self._occupied.pop(region, None)
        self._seq = {place: seq for place, seq in self._seq.items() if place[0] != region}
        self._checked_at = {place: seq for place, seq in self._checked_at.items() if place[0] != region}
        self._unchecked = {place for place in self._unchecked if place[0] != region}
        return self.wanted.catch_up(self.wanted.places_of(region), [], 0)

    def _known_up_to(self, place: Place) -> int:
        seq, occupied = self._occupied.get(place[0], (0, frozenset()))
        return max(self._seq.get(place, 0), 0 if place[1] in occupied else seq)

    def _command(self, command: Command) -> list[Change]:
        """It comes on the topic of each datacenter that it names. The first copy serves for all."""
        heard_on = []
        for name in filter(self.wanted.scope.has_datacenter, datacenters_of(command)):
            if self._known_up_to(place := (command.region, name)) >= command.seq:
                heard_on.append(name)
            else:
                self._seq[place] = command.seq
                self._unchecked.add(place)
        return self.wanted.apply(command, heard_on)

    def _list(self, place: Place, seq: int, copies: list[Wanted]) -> list[Change]:
        if seq < self._known_up_to(place):
            return []
        self._seq[place] = self._checked_at[place] = seq
        self._unchecked.discard(place)
        return self.wanted.catch_up([place], copies, seq)


async def _until_retained_are_read(inbox: Inbox) -> None:
    """MQTT does not mark the last retained message, so this waits for a lull."""
    await asyncio.sleep(_LULL_SECONDS)
    while len(inbox):
        await asyncio.sleep(_LULL_SECONDS)
