"""Follow the commands over MQTT alone.

A datacenter sees only its own commands, so seq cannot show it a gap. The retained list of its chains mends any.
"""

from collections.abc import AsyncIterator, Iterator, Sequence

import aiomqtt
import msgspec
import structlog

from bupu_agents.mqtt.settings import BACKLOG, MqttSettings
from bupu_agents.reconcile import SYNC, placement_after, reconcile
from bupu_schemas import mqtt
from bupu_schemas.outputs import Command, Placement
from bupu_transport.backoff import Backoff
from bupu_transport.placements import ChainKey

_Place = tuple[str, str]
"""Region and datacenter."""
_log = structlog.get_logger()


class MqttFollower:
    def __init__(self, region: str | None, datacenters: Sequence[str] | None, remembered: Sequence[Placement]) -> None:
        self._region, self._datacenters = region, datacenters
        self._chains: dict[_Place, dict[ChainKey, Placement]] = {}
        for chain in remembered:
            self._chains.setdefault((chain.region, chain.datacenter), {})[chain.region, chain.chain] = chain
        self._unsure = set(self._chains)
        self._seq: dict[_Place, int] = {}
        self._occupied: dict[str, tuple[int, frozenset[str]]] = {}

    async def commands(self, settings: MqttSettings) -> AsyncIterator[Command]:
        backoff, connected_once = Backoff(), False
        chosen: Sequence[str | None] = self._datacenters or [None]
        filters = [topic(self._region, name) for name in chosen for topic in (mqtt.commands_topic, mqtt.chains_topic)]
        while True:
            try:
                async with settings.client() as client:
                    await client.subscribe([(topic, 1) for topic in (mqtt.occupied_topic(self._region), *filters)])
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
                    raise settings.unusable(error) from None
                _log.warning("connecting to MQTT again", cause=str(error))
                await backoff.wait()

    def take(self, topic: str, payload: bytes) -> Iterator[Command]:
        try:
            if topic.endswith("/commands"):
                yield from self._command(msgspec.json.decode(payload, type=Command))
            elif topic.endswith("/chains"):
                listed = msgspec.json.decode(payload, type=mqtt.DatacenterChains)
                yield from self._list((listed.region, listed.datacenter), listed.seq, listed.chains)
            else:
                occupied = msgspec.json.decode(payload, type=mqtt.Occupied)
                names = frozenset(occupied.datacenters)
                self._occupied[occupied.region] = occupied.seq, names
                for place in [place for place in self._chains if place[0] == occupied.region and place[1] not in names]:
                    yield from self._list(place, occupied.seq, [])
        except (msgspec.DecodeError, UnicodeError) as error:
            _log.error("a message cannot be read", topic=topic, cause=str(error))

    def _known_up_to(self, place: _Place) -> int:
        seq, occupied = self._occupied.get(place[0], (0, frozenset()))
        return max(self._seq.get(place, 0), 0 if place[1] in occupied else seq)

    def _command(self, command: Command) -> Iterator[Command]:
        """A migration comes on the topics of both its ends; the first copy serves for both."""
        ends = [
            name for name in (command.source, command.datacenter) if name and name in (self._datacenters or (name,))
        ]
        behind = [name for name in ends if self._known_up_to((command.region, name)) < command.seq]
        key = command.region, command.chain
        for name in behind:
            self._seq[command.region, name] = command.seq
            chains = self._chains.setdefault((command.region, name), {})
            chains.pop(key, None)
            if name == command.datacenter and (placement := placement_after(command)):
                chains[key] = placement
        if behind == ends != []:
            yield command
        elif behind:  # the other end has been told of a later state already
            half = msgspec.structs.replace(command, datacenter=behind[0], source=None, reason=SYNC)
            yield msgspec.structs.replace(half, type="deploy" if behind[0] == command.datacenter else "release")

    def _list(self, place: _Place, seq: int, chains: list[Placement]) -> Iterator[Command]:
        if seq >= self._known_up_to(place):
            before, unsure = self._chains.get(place, {}), place in self._unsure
            self._seq[place], self._chains[place] = seq, {(chain.region, chain.chain): chain for chain in chains}
            self._unsure.discard(place)
            yield from reconcile(before.values(), chains, unsure=unsure)
