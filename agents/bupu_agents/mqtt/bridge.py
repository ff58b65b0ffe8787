"""Kafka to MQTT, at least once: an offset is committed only after the MQTT broker has acknowledged all before it."""

import asyncio
from collections.abc import Iterable
from itertools import islice

import aiomqtt
import msgspec
import structlog
from aiokafka import AIOKafkaConsumer, TopicPartition

from bupu_agents.command_reader import GapError, read_command
from bupu_agents.mqtt.settings import IN_FLIGHT, MqttSettings
from bupu_agents.reconcile import placement_after
from bupu_schemas import mqtt, topics
from bupu_schemas.outputs import Command, Placement
from bupu_transport.backoff import Backoff
from bupu_transport.cluster import Cluster
from bupu_transport.failures import OUTAGE_ERRORS, describe
from bupu_transport.placements import read_placements
from bupu_transport.reading import Record, is_behind, poll
from bupu_transport.tasks import until_first_ends

_Message = tuple[str, bytes, bool]
"""Topic, payload, and whether it is retained."""
_log = structlog.get_logger()


async def run_bridge(cluster: Cluster, settings: MqttSettings, region: str | None) -> None:
    """Until cancelled. Only a broker that is unusable from the start is an error."""
    backoff, connected_once = Backoff(), False
    while True:
        try:
            async with settings.client() as client:
                connected_once = True
                await _Connection(cluster, client, region, backoff).run()
        except aiomqtt.MqttError as error:
            if not connected_once:
                raise settings.unusable(error) from None
            _log.warning("connecting to MQTT again", cause=str(error))
        except OUTAGE_ERRORS as error:
            _log.warning("connecting to Kafka again", cause=describe(error))
        await backoff.wait()


class _Connection:
    """Each connection publishes every datacenter's chains anew, since the MQTT broker may have lost them."""

    def __init__(self, cluster: Cluster, client: aiomqtt.Client, region: str | None, backoff: Backoff) -> None:
        self._cluster, self._client, self._region, self._backoff = cluster, client, region, backoff
        self._chains: dict[tuple[str, str], dict[str, Placement]] = {}
        """By region and datacenter, then by chain."""
        self._seq: dict[str, int] = {}
        self._changed: set[tuple[str, str]] = set()

    async def run(self) -> None:
        await until_first_ends(self._forward(), self._until_disconnected())

    async def _until_disconnected(self) -> None:
        """We subscribe to nothing. Waiting for a message is how an idle client learns that the broker is gone."""
        async for _ in self._client.messages:
            pass

    async def _forward(self) -> None:
        cluster, group = self._cluster, ".".join(filter(None, (self._cluster.name("bupu.bridge"), self._region)))
        partitions = cluster.partitions(topics.COMMANDS)
        async with cluster.consumer(group_id=group, auto_offset_reset="earliest") as consumer:
            backlog = await cluster.with_deadline(consumer.end_offsets(partitions))
            found = await read_placements(cluster, self._region, None)
            placements, self._seq = found.chains, found.seq
            for placement in placements.values():
                self._chains.setdefault((placement.region, placement.datacenter), {})[placement.chain] = placement
            self._changed = set(self._chains)
            consumer.assign(partitions)
            # The backlog goes first: an agent that saw newer chains would drop these commands as repeats.
            while await is_behind(cluster, consumer, backlog):
                await self._pass_on(consumer, await poll(cluster, consumer), with_chains=False)
            await self._publish([*self._changed_chains(), *self._occupied()])
            _log.info("forwarding", chains=sum(map(len, self._chains.values())))
            self._backoff.reset()
            while True:
                await self._pass_on(consumer, await poll(cluster, consumer), with_chains=True)

    async def _pass_on(self, consumer: AIOKafkaConsumer, records: list[Record], *, with_chains: bool) -> None:
        if not records:
            return
        await self._publish(message for record in records for message in self._messages(record))
        if with_chains:
            await self._publish(self._changed_chains())
        offsets = {TopicPartition(record.topic, record.partition): record.offset + 1 for record in records}
        await self._cluster.with_deadline(consumer.commit(offsets))

    def _messages(self, record: Record) -> list[_Message]:
        try:
            command = read_command(record)
        except GapError as error:
            _log.error("not forwarded", cause=str(error))
            return []
        if self._region not in (None, command.region):
            return []
        ends = [name for name in (command.source, command.datacenter) if name is not None]
        self._changed.update((command.region, name) for name in ends)
        self._apply(command)
        return [(mqtt.commands_topic(command.region, name), record.value, False) for name in ends]

    def _apply(self, command: Command) -> None:
        if command.seq > self._seq.get(command.region, 0):
            self._seq[command.region] = command.seq
            self._chains.get((command.region, command.source or command.datacenter), {}).pop(command.chain, None)
            if placement := placement_after(command):
                self._chains.setdefault((command.region, command.datacenter), {})[command.chain] = placement

    def _changed_chains(self) -> Iterable[_Message]:
        changed, self._changed = self._changed, set()
        for region, datacenter in changed:
            chains = list(self._chains.get((region, datacenter), {}).values())
            message = mqtt.DatacenterChains(region, datacenter, self._seq.get(region, 0), chains)
            yield mqtt.chains_topic(region, datacenter), msgspec.json.encode(message), True

    def _occupied(self) -> Iterable[_Message]:
        for region, seq in self._seq.items():
            names = [datacenter for (where, datacenter), chains in self._chains.items() if where == region and chains]
            yield mqtt.occupied_topic(region), msgspec.json.encode(mqtt.Occupied(region, seq, names)), True

    async def _publish(self, messages: Iterable[_Message]) -> None:
        """Tasks start in the order in which they are made, and so the messages keep theirs."""
        waiting = iter(messages)
        while group := list(islice(waiting, IN_FLIGHT)):
            await asyncio.gather(*(self._client.publish(topic, payload, 1, retain) for topic, payload, retain in group))
