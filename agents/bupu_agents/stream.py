"""The client: commands for chosen datacenters, each once and in order."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, suppress
from dataclasses import replace

from bupu_agents.answers import Answers, to_kafka
from bupu_agents.command_reader import WATCH_SECONDS, CommandReader, GapError, read_command, whole_placements
from bupu_agents.hints import name_hints, warn
from bupu_agents.reports import Reports
from bupu_agents.wanted import Scope, placement_of, stops_of
from bupu_schemas import topics
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import Command, Placement
from bupu_transport import roles
from bupu_transport.cluster import Cluster
from bupu_transport.failures import OUTAGE_ERRORS
from bupu_transport.placements import ChainKey, read_placements
from bupu_transport.reading import Record, log_of
from bupu_transport.settings import KafkaSettings

_LAST_ANSWERS_SECONDS = 3


class CommandStream(AsyncIterator[Command]):
    """Use as `async with CommandStream(...) as stream: async for command in stream`.

    A migration is yielded if either of its ends is among `datacenters`; None means all, as it does for `region`.
    The stream joins late: on entry `chains` holds what runs there now, and the commands go on from exactly that
    state. With `from_beginning` it starts empty, at seq 1, which Kafka must still have. It rides out a broker
    outage, and raises GapError rather than skip a command or mistake a new log for the old one.
    `namespace` takes the place of the one in `kafka`.

    With `acknowledge` it sends heartbeats while it is open, and you answer each command with `done` or `failed`.
    It then also yields the commands whose `stop_on` is among `datacenters`.

    With `answer_stops` as well, you answer each of a command's `stops` with `stopped` or `stop_failed`, and the
    controller counts a copy's CPU as taken until then. Before you read the first command, stop whatever you run that is
    in neither `chains` nor `old_copies`.
    """

    _yields_stop_on = False

    def __init__(
        self,
        kafka: KafkaSettings | None = None,
        *,
        region: str | None = None,
        datacenters: Iterable[str] | None = None,
        from_beginning: bool = False,
        namespace: str | None = None,
        acknowledge: bool = False,
        answer_stops: bool = False,
    ) -> None:
        if answer_stops and not acknowledge:
            raise InputError("answer_stops=True needs acknowledge=True")
        kafka = kafka or KafkaSettings.from_environment()
        self._kafka = kafka if namespace is None else replace(kafka, namespace=namespace)
        self.from_beginning = from_beginning
        chosen = [datacenters] if isinstance(datacenters, str) else datacenters
        self._scope = Scope(region, None if chosen is None else frozenset(chosen))
        self.chains: dict[ChainKey, Placement] = {}
        """By region and chain id: the chains on the chosen datacenters, after the last command yielded."""
        self.old_copies: dict[ChainKey, Placement] = {}
        """On entry: the chains whose `old_copy` is to keep running on the chosen datacenters."""
        self.seq: dict[str, int] = {}
        """By region: the last command read, whether or not it was for these datacenters."""
        self._log: dict[str, int] = {}
        self._unbroken: set[str] = set()
        self._records: deque[Record] = deque()
        self._stack = AsyncExitStack()
        self._answers_stops, self._is_reading = answer_stops, False
        self._stops: set[tuple[str, int, str]] = set()
        """The region, seq and datacenter of those that have not been carried out."""
        stopped_to = self._stopped_to if answer_stops else None
        self._reports = Reports()
        self._answers = Answers(self._reports, self._scope, lambda: self.seq, stopped_to) if acknowledge else None
        self._answering: asyncio.Task[None] | None = None
        self._yields_stop_on |= acknowledge

    async def __aenter__(self) -> "CommandStream":
        self._cluster = cluster = await Cluster.connect(self._kafka, roles.AGENT)
        warn(cluster.warnings)
        await cluster.patiently(self._join)
        async with self._stack as stack:
            if self._answers:
                send = await stack.enter_async_context(to_kafka(self._kafka))
                self._answering = asyncio.create_task(self._answers.run(send))
                stack.push_async_callback(self._stop_answering, self._answers, self._answering)
            self._stack = stack.pop_all()
        return self

    def done(self, command: Command | Placement, *, endpoint: str | None = None) -> None:
        """The command has been carried out: its copy is ready. It does nothing at a migration's source.

        `endpoint` is where the copy takes requests, as `host:port`. If that changes, call this again with the chain's
        entry in `chains`. A bad one is left out, with a warning.
        """
        reports = self._answered_reports()
        if self._scope.has_datacenter(command.datacenter):
            reports.done(command, command.datacenter, reports.checked_endpoint(endpoint, command, "done()"))
            self._stops.discard((command.region, command.seq, command.datacenter))  # if it is a release

    def failed(self, command: Command | Placement, cause: str = "", *, died: bool = False) -> None:
        """The command could not be carried out, or the copy that it started has died.

        After a failed resize the copy counts as running as it was, unless you say that it `died`.
        """
        reports = self._answered_reports()
        if self._scope.has_datacenter(command.datacenter):
            is_start = isinstance(command, Placement) or command.type in ("deploy", "migrate")
            reports.failed(command, command.datacenter, cause, died=died or is_start)

    def stops(self, command: Command) -> list[str]:
        """Those of the chosen datacenters on which the command orders its chain to stop."""
        return [datacenter for datacenter in stops_of(command) if self._scope.has_datacenter(datacenter)]

    def stopped(self, command: Command, datacenter: str) -> None:
        """The copy on this one of the command's `stops` has stopped, or none ran there."""
        self._reports_of_stop(command, datacenter).done(command, datacenter)
        self._stops.discard((command.region, command.seq, datacenter))

    def stop_failed(self, command: Command, datacenter: str, cause: str = "") -> None:
        """That copy could not be stopped. Keep trying, and call `stopped` in the end."""
        self._reports_of_stop(command, datacenter).failed(command, datacenter, cause)

    def stopped_early(self, command: Command | Placement) -> None:
        """The old copy of this migration, or of this one of `old_copies`, has stopped before any `stop_on`."""
        source = command.source if isinstance(command, Command) else command.old_copy
        reports = self._answered_reports()
        if source:
            reports.done(command, source)

    def _reports_of_stop(self, command: Command, datacenter: str) -> Reports:
        if datacenter not in self.stops(command):
            raise InputError(f"command {command.seq} orders no stop on {datacenter!r}; see stream.stops(command)")
        return self._answered_reports()

    def _stopped_to(self, region: str) -> int:
        pending = (seq - 1 for name, seq, _ in self._stops if name == region)
        return min(pending, default=self.seq.get(region, 0)) if self._is_reading else 0

    def _answered_reports(self) -> Reports:
        if self._answers is None:
            raise InputError("to answer commands, open the stream with acknowledge=True")
        return self._reports

    async def _stop_answering(self, answers: Answers, answering: asyncio.Task[None]) -> None:
        answers.close()
        with suppress(TimeoutError):
            await asyncio.wait_for(answering, _LAST_ANSWERS_SECONDS)

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def __anext__(self) -> Command:
        self._is_reading = True
        try:
            while True:
                while self._records:
                    command = read_command(self._records[0])
                    is_next = await self._is_next(command, log_of(self._records[0]))
                    self._records.popleft()
                    if is_next and self._apply(command):
                        return command
                if self._answering and self._answering.done():
                    self._answering.result()
                self._records.extend(await self._reader.read())
        except OUTAGE_ERRORS as error:
            raise self._cluster.unusable(await self._cluster.explain(error)) from None

    async def _join(self) -> None:
        cluster, partitions = self._cluster, self._cluster.partitions(topics.COMMANDS)
        region, datacenters = self._scope
        async with AsyncExitStack() as stack:
            consumer = await stack.enter_async_context(cluster.consumer())
            # Note the place in the commands first. The placements, read after, then include all before it.
            ask = consumer.beginning_offsets if self.from_beginning else consumer.end_offsets
            offsets = await cluster.with_deadline(ask(partitions))
            if not self.from_beginning:
                found = await whole_placements(cluster, self._scope, offsets)
                self.chains, self.old_copies, self.seq, self._log = found.chains, found.old_copies, found.seq, found.log
                if region is not None and (found.seen_regions or not cluster.embedded):
                    warn(name_hints("region", [region], found.seen_regions))
                if found.seq:
                    warn(name_hints("datacenter", datacenters or (), found.seen_datacenters))
            self._reader = CommandReader(cluster, consumer, region, offsets)
            stack.callback(asyncio.create_task(cluster.watch(WATCH_SECONDS)).cancel)
            self._stack = stack.pop_all()

    async def _is_next(self, command: Command, log: int) -> bool:
        region, last = command.region, self.seq.get(command.region, 0)
        if log > self._log.setdefault(region, log):
            raise GapError(f"region {region!r} has begun a new log")
        if log < self._log[region] or command.seq <= last:
            return False
        if command.seq != last + 1 and not await self._only_releases_are_missing(command):
            raise GapError(f"commands {last + 1} to {command.seq - 1} of region {region!r} are missing")
        self.seq[region] = command.seq
        self._unbroken.add(region)
        return True

    async def _only_releases_are_missing(self, command: Command) -> bool:
        """Compaction may have dropped the last releases from the placements that we joined with. That is no gap."""
        if self.from_beginning or command.region in self._unbroken:
            return False
        now = await read_placements(self._cluster, command.region, self._scope.datacenters)
        known = command.type == "deploy" or command.region in self.seq
        return known and all(key in self.chains for key, chain in now.chains.items() if chain.seq < command.seq)

    def _apply(self, command: Command) -> bool:
        """Whether the command concerns the chosen datacenters."""
        key, here = (command.region, command.chain), self._scope.has_datacenter(command.datacenter)
        if here and command.type != "release":
            self.chains[key] = placement_of(command)
        else:
            self.chains.pop(key, None)
        if self._answers_stops:
            self._stops.update((command.region, command.seq, datacenter) for datacenter in self.stops(command))
        others = command.source, command.successor_datacenter, command.stop_on if self._yields_stop_on else None
        return here or any(map(self._scope.has_datacenter, others))


class AgentsStream(CommandStream):
    """For an agent that may keep old copies. It sends its answers by other means, since it outlives its streams."""

    _yields_stop_on = True
