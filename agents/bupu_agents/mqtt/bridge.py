"""Kafka to MQTT, at least once: an offset is committed only after the MQTT broker has accepted all before it.

Of a backlog, what is `undone` is left out. Agents' answers go the other way, through `answers`.
"""

import asyncio
import time
from itertools import groupby

import aiomqtt
import msgspec
import structlog

from bupu_agents.command_reader import WATCH_SECONDS, CommandReader, GapError, read_command, whole_placements
from bupu_agents.hints import name_hints, warn
from bupu_agents.mqtt.answers import pass_answers_on
from bupu_agents.mqtt.lists import RetainedLists
from bupu_agents.mqtt.offsets import GroupOffsets
from bupu_agents.mqtt.publisher import Losses, Publication, Publisher
from bupu_agents.mqtt.undone import whole, without_undone
from bupu_agents.wanted import Scope
from bupu_schemas import mqtt, topics
from bupu_schemas.outputs import Command
from bupu_transport import roles
from bupu_transport.backoff import Backoff
from bupu_transport.cluster import Cluster
from bupu_transport.failures import OUTAGE_ERRORS
from bupu_transport.mqtt.client import BACKLOG, connect, describe_failure
from bupu_transport.mqtt.settings import MqttSettings
from bupu_transport.reading import Record, log_of
from bupu_transport.tasks import until_first_ends

_LATE_SECONDS = 5
"""A command of this age is part of a backlog, though no connection was seen to break."""
_log = structlog.get_logger()


class Bridge:
    def __init__(self, cluster: Cluster, settings: MqttSettings, region: str | None) -> None:
        self._cluster, self._settings, self._region = cluster, settings, region
        self._group = ".".join(filter(None, (cluster.name(roles.BRIDGE_GROUP), region)))
        self._lists, self._backoff = RetainedLists(settings.namespace), Backoff()
        self._losses: Losses = {}

    async def run(self) -> None:
        """Until cancelled. Raises BrokerError for a broker that is unusable at the start, or denies a message."""
        cluster, settings, connected_once = self._cluster, self._settings, False
        if missing := await cluster.patiently(lambda: cluster.missing_rights(self._group)):
            raise cluster.unusable("; ".join(missing))
        while True:
            try:
                async with connect(settings) as client:
                    connected_once = True
                    if not client.has_reason_codes:
                        _log.warning("the broker has no MQTT 5, so it may drop a denied or large message unnoticed")
                    publisher = Publisher(client, settings, self._losses)
                    answers = pass_answers_on(client, settings, cluster.settings, self._region)
                    await until_first_ends(self._join(publisher), answers)
            except aiomqtt.MqttError as error:
                if not connected_once:
                    raise settings.unusable(describe_failure(error, settings)) from None
                _log.warning("connecting to MQTT again", cause=describe_failure(error, settings))
            except GapError as gap:
                _log.error("catching up from the placements", cause=str(gap))
            except OUTAGE_ERRORS as error:
                _log.warning("connecting to Kafka again", cause=await cluster.explain(error, self._group))
            await self._backoff.wait()

    async def _join(self, publisher: Publisher) -> None:
        cluster = self._cluster
        await self._until_topics_exist()
        async with cluster.consumer(group_id=self._group) as consumer:
            # Note the place in the commands first. The placements, read after, then include all before it.
            offsets = GroupOffsets(cluster, consumer, self._group)
            starts = await offsets.starts()
            reader = CommandReader(cluster, consumer, self._region, starts)
            await offsets.commit(starts)
            found = await whole_placements(cluster, Scope(self._region), starts)
            warn(name_hints("region", filter(None, [self._region]), found.seen_regions))
            self._lists.start_from(found)

            async def forward() -> None:
                # The backlog goes first: an agent that saw newer lists would drop these commands as repeats.
                await self._catch_up(publisher, reader, offsets, [])
                await publisher.publish(self._lists.take_due())
                _log.info("forwarding", chains=len(found.chains))
                self._backoff.reset()
                while True:
                    if _are_late(records := await self._read(reader)):
                        await self._catch_up(publisher, reader, offsets, records)
                    else:
                        await publisher.publish(self._publications(records, is_backlog=False))
                    await publisher.publish(self._lists.take_due())
                    await offsets.commit_positions()

            await until_first_ends(forward(), cluster.watch(WATCH_SECONDS))

    async def _until_topics_exist(self) -> None:
        """Whoever deleted them may be about to make them anew, with settings of their own."""
        cluster, named = self._cluster, False
        while True:
            await cluster.refresh()
            if all(state.partitions for state in cluster.topics.values()):
                return
            if not named:
                causes = [finding.text for finding in cluster.findings() if finding.is_error]
                names = " and ".join(map(cluster.name, (topics.COMMANDS, topics.PLACEMENTS)))
                _log.warning(f"waiting for the topics {names}", cause="; ".join(causes) or "deleted")
                named = True
            await asyncio.sleep(WATCH_SECONDS)

    async def _catch_up(
        self, publisher: Publisher, reader: CommandReader, offsets: GroupOffsets, records: list[Record]
    ) -> None:
        """Forward these records and all that Kafka holds after them. Only so many at a time are held in memory."""
        ends = await reader.ends()
        while records or await reader.is_behind(ends):
            while len(records) < BACKLOG and await reader.is_behind(ends):
                records += await self._read(reader)
            await publisher.publish(self._publications(records, is_backlog=True))
            await offsets.commit_positions()
            records = []

    async def _read(self, reader: CommandReader) -> list[Record]:
        if not self._cluster.topics[topics.COMMANDS].partitions:
            raise GapError(f"topic {self._cluster.name(topics.COMMANDS)} is gone")
        return await reader.read()

    def _publications(self, records: list[Record], *, is_backlog: bool) -> list[Publication]:
        by_region: dict[str, list[tuple[int, Command, bytes]]] = {}
        for record in records:
            try:
                command, log = read_command(record), log_of(record)
            except GapError as error:
                _log.error("not forwarded", cause=str(error))
                continue
            self._lists.apply(command, log)
            by_region.setdefault(command.region, []).append((log, command, record.value))
        messages = []
        for region, entries in by_region.items():
            for log, of_log in groupby(entries, key=lambda entry: entry[0]):
                _, commands, texts = zip(*of_log, strict=True)
                deliveries = without_undone(commands) if is_backlog else [whole(*each) for each in enumerate(commands)]
                for position, command, datacenters in deliveries:
                    # The text itself, so that fields of a newer controller pass through.
                    text = texts[position] if command is commands[position] else msgspec.json.encode(command)
                    payload = b'%s,"log":%d}' % (text.rstrip()[:-1], log) if log else text
                    for name in datacenters:
                        topic = mqtt.commands_topic(region, name, self._settings.namespace)
                        messages.append(Publication(topic, payload))
        return messages


def _are_late(records: list[Record]) -> bool:
    """The last one's time tells so too, in case our clock is behind the controller's."""
    times = [record.timestamp / 1000 for record in records]
    return bool(times) and max(time.time(), *times) - min(times) > _LATE_SECONDS
