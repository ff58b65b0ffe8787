"""Wrap an agent's reports: send them to the controller as answers, with heartbeats."""

import asyncio
import secrets
import socket
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from math import inf
from time import monotonic

from bupu_agents.reports import Reports
from bupu_agents.wanted import Scope
from bupu_schemas import topics
from bupu_schemas.events import HEARTBEAT_SECONDS, AgentEvent, Heartbeat
from bupu_transport import roles
from bupu_transport.cluster import Cluster
from bupu_transport.event_writer import EventWriter, pack
from bupu_transport.settings import KafkaSettings

Send = Callable[[str, list[AgentEvent]], Awaitable[None]]
"""Delivers a region's events at least once, however long that takes."""
_GATHER_SECONDS = 0.02


class Answers:
    def __init__(
        self,
        reports: Reports,
        scope: Scope,
        read: Callable[[], Mapping[str, int]],
        stopped_to: Callable[[str], int] | None = None,
    ) -> None:
        """`read` gives the last command that the agent has read, for each region that it knows of.

        Only an agent that answers stops has `stopped_to`, which gives a region's value for the heartbeats.
        """
        self._reports, self._scope, self._read, self._stopped_to = reports, scope, read, stopped_to
        reports.on_outcome, reports.on_down = self._add, self._send_heartbeat_now
        self._waiting: defaultdict[str, list[AgentEvent]] = defaultdict(list)
        self._news = asyncio.Event()
        self._greeted: set[str] = set()
        self._is_closed = False
        self._instance, self._next_heartbeat = secrets.token_hex(4), 0.0

    async def run(self, send: Send) -> None:
        """Until cancelled, or closed with nothing left to send."""
        while self._waiting or not self._is_closed:
            if monotonic() >= self._next_heartbeat:
                self._next_heartbeat = monotonic() + HEARTBEAT_SECONDS
                regions = [self._scope.region] if self._scope.region else self._read()
                for region in regions if self._reports.can_work else ():
                    if region in self._greeted or region not in self._waiting:
                        self._waiting[region].append(self._heartbeat(region))
            self._news.clear()
            for region in list(self._waiting):
                if region not in self._greeted:  # or the controller would not notice that we are gone
                    self._waiting[region].insert(0, self._heartbeat(region, before_answers=True))
                await send(region, self._waiting.pop(region))
            with suppress(TimeoutError):
                async with asyncio.timeout(self._next_heartbeat - monotonic()):
                    await (asyncio.sleep(0) if self._is_closed else self._news.wait())
                    await asyncio.sleep(_GATHER_SECONDS)

    def close(self) -> None:
        self._is_closed = True
        self._news.set()

    def _heartbeat(self, region: str, *, before_answers: bool = False) -> Heartbeat:
        """One that goes before earlier answers confirms no stop, since they may say that the copy had died."""
        self._greeted.add(region)
        stopped_to, datacenters = self._stopped_to(region) if self._stopped_to else None, self._scope.datacenters
        return Heartbeat(
            None if datacenters is None else tuple(sorted(datacenters)),
            self._read().get(region, 0),
            socket.gethostname() or None,
            0 if stopped_to and before_answers else stopped_to,
            self._instance,
            self._reports.pretending,
            self._reports.down,
            self._reports.warning(),
        )

    def _add(self, region: str, event: AgentEvent) -> None:
        self._waiting[region].append(event)
        self._news.set()

    def _send_heartbeat_now(self) -> None:
        self._next_heartbeat = 0.0
        self._news.set()


@asynccontextmanager
async def to_kafka(kafka: KafkaSettings) -> AsyncIterator[Send]:
    """Raises BrokerError if the right to write events is missing."""
    cluster, writers = await Cluster.connect(kafka, roles.ANSWERS), dict[str, EventWriter]()
    async with AsyncExitStack() as stack:

        async def send(region: str, events: list[AgentEvent]) -> None:
            if region not in writers:
                writers[region] = await stack.enter_async_context(EventWriter(cluster, region, inf))
            for record in pack(events):
                await writers[region].write(record, topics.AGENT)

        yield send
