"""From the flags that name a live source to a gateway, for `gateway` and `demo`, and to one poll, for a scenario."""

import asyncio
from argparse import Namespace
from collections.abc import Awaitable, Callable
from pathlib import Path

import structlog

from bupu_cli.feed_notes import note
from bupu_producers.gateway.cells import Cells
from bupu_producers.gateway.clock import Clock
from bupu_producers.gateway.counts import Counts
from bupu_producers.gateway.decoding import Message, UnusableError
from bupu_producers.gateway.dry_run import PrintedCounts
from bupu_producers.gateway.duplicates import by_vehicle, newest
from bupu_producers.gateway.formats import PRESETS, load_mapping
from bupu_producers.gateway.hints import hint_for
from bupu_producers.gateway.identities import Identities
from bupu_producers.gateway.intake import Intake
from bupu_producers.gateway.listening import Listener
from bupu_producers.gateway.liveness import Liveness
from bupu_producers.gateway.naming import source_name
from bupu_producers.gateway.polling import Poller
from bupu_producers.gateway.positions import Areas, Point
from bupu_producers.gateway.presence import Presence
from bupu_producers.gateway.reader import Reader, Reading
from bupu_producers.gateway.sender import Sender
from bupu_producers.gateway.service_table import read_service_table
from bupu_producers.gateway.subscribing import Subscriber
from bupu_producers.scenario.load import Setup
from bupu_schemas.errors import InputError
from bupu_schemas.mapping import DEFAULT_HOLD, Mapping
from bupu_transport.cluster import Cluster
from bupu_transport.environment import secret
from bupu_transport.mqtt.settings import MqttSettings
from bupu_transport.tasks import until_first_ends

_PSEUDONYM_KEY, _LEAST_KEY = "BUPU_PSEUDONYM_KEY", 16
_EVERY_SECONDS = {"json": 1, "gtfs-realtime": 10}
"""A public feed has limits on requests, and changes no oftener."""


def names_a_source(args: Namespace) -> bool:
    return any(getattr(args, flag, None) for flag in ("format", "poll", "mqtt", "listen", "topic", "cells", "every"))


class LiveSource:
    """Making one finds every mistake that needs no connection."""

    def __init__(self, args: Namespace, *setups: Setup, dry_run: bool = False) -> None:
        mapping, self._regions = _mapping(args), [setup.region for setup in setups]
        self._way, self._format_name = _way_in(args, mapping), Path(args.format).stem
        self._every = args.every or _EVERY_SECONDS[mapping.encoding]
        self._clock, hold, counts = Clock(), args.hold or mapping.hold, PrintedCounts() if dry_run else Counts()
        cells = Cells([*setups], args.cells, mapping.cell_base, note) if mapping.cell or args.cells else None
        areas = Areas([*setups], degrees=not mapping.x) if mapping.longitude or mapping.x else None
        name = source_name(getattr(args, "instance", None), self._format_name, self._way.identity)
        presence = Presence(name, self._regions, cells, areas, hold, self._clock, counts)
        liveness = Liveness(self._every if args.poll else 0, min(hold, DEFAULT_HOLD) / 4)
        identities = Identities(_pseudonym_key(needed=mapping.subscriber_ids and not (dry_run or args.plain_ids)))
        known = dict.fromkeys(service.name for setup in setups for service in setup.scenario.services)
        table = read_service_table(path, known) if (path := getattr(args, "services", None)) else None
        self.intake = Intake(Reader(mapping, table), identities, presence, liveness, self._clock, counts)
        if isinstance(counts, PrintedCounts):
            self.intake.taken = lambda: counts.print_message(presence)
            self.intake.one_by_one = True

    async def feed(self, cluster: Cluster) -> None:
        """Until cancelled."""
        senders = [Sender(self.intake, self._clock, region, self._format_name) for region in self._regions]

        def note_changes() -> None:
            for sender in senders:
                sender.note_changes()

        async def written() -> None:
            for sender in senders:
                await sender.written()

        async def take() -> None:
            for sender in senders:
                await sender.started.wait()
            await self._take(written)

        self.intake.taken = note_changes
        await until_first_ends(*(sender.run(cluster) for sender in senders), take())

    async def print_events(self) -> None:
        await self._take(lambda: asyncio.sleep(0))

    async def _take(self, written: Callable[[], Awaitable[None]]) -> None:
        if isinstance(self._way, Poller):
            structlog.get_logger().info("running", polling=self._way.origin, every=self._every)
            await self._way.run(self.intake, self._every, written)
        elif isinstance(self._way, Listener):
            await until_first_ends(self._way.run(self.intake, written), self._watch_silence())
        else:
            await until_first_ends(self._way.run(self.intake), self._watch_silence())

    async def _watch_silence(self) -> None:
        while True:
            await asyncio.sleep(1)
            self.intake.release_if_deserted()


def polled_positions(args: Namespace) -> list[Point]:
    """In degrees: where the vehicles of one poll are."""
    mapping = _mapping(args)
    if not (args.poll and mapping.longitude):
        raise InputError("a scenario is built around a live source with --poll, and a format that has degrees")
    poller, reader, pages = Poller(args.poll, mapping), Reader(mapping), list[Message]()

    def read(body: bytes) -> Reading:
        pages[:] = [Message(body)]
        return reader.read(pages[0])

    async def poll() -> Reading:
        async with poller.session() as session:
            return await poller.poll(session, read)

    try:
        reading = asyncio.run(poll())
        vehicles = by_vehicle(Identities().name(reading.reports, is_list=True))
        if points := [point for reports in vehicles.values() if (point := newest(reports).point)]:
            return points
        if not (reading.reports or reading.skipped):
            raise UnusableError("empty", "it lists no vehicle")
        raise UnusableError("unreadable", "no vehicle has a position" if vehicles else max(reading.skipped)[1])
    except UnusableError as error:
        hint = f"; {hint_for(pages[0], mapping).text}" if pages and error.outcome == "unreadable" else ""
        raise InputError(f"cannot use the poll: {error}{hint}") from None


def _mapping(args: Namespace) -> Mapping:
    if not args.format:
        raise InputError(f"a live source needs --format: a mapping file, or one of {', '.join(PRESETS)}")
    return load_mapping(args.format)


def _way_in(args: Namespace, mapping: Mapping) -> Poller | Subscriber | Listener:
    if sum(map(bool, (args.poll, args.mqtt, args.listen))) != 1:
        raise InputError("give one of --poll, --mqtt and --listen")
    if (args.topic and not args.mqtt) or (args.every and not args.poll):
        raise InputError("--topic goes with --mqtt, and --every with --poll")
    if args.mqtt:
        topics = args.topic or ([mapping.topic] if mapping.topic else [])
        return Subscriber(MqttSettings.from_environment(args.mqtt), topics)
    return Poller(args.poll, mapping) if args.poll else Listener(args.listen)


def _pseudonym_key(*, needed: bool) -> bytes | None:
    if (key := secret(_PSEUDONYM_KEY)) is None and needed:
        raise InputError(
            f"this source's ids are subscribers', and would go to Kafka and the log: set {_PSEUDONYM_KEY} to a secret "
            "that you keep, such as the output of `openssl rand -hex 32`, or give --plain-ids"
        )
    if key is not None and len(key) < _LEAST_KEY:
        raise InputError(f"{_PSEUDONYM_KEY} needs at least {_LEAST_KEY} characters, or ids could be guessed")
    return key.encode(errors="surrogateescape") if key else None
