"""Write one region's changes to Kafka as they come. While the source is alive, add ticks and repeat the arrivals."""

import asyncio
import math
from contextlib import suppress
from time import monotonic

import structlog

from bupu_producers.gateway import recovery
from bupu_producers.gateway.clock import Clock
from bupu_producers.gateway.intake import Intake
from bupu_producers.gateway.presence import Change
from bupu_schemas import topics
from bupu_schemas.events import Arrive, Event, Forecast, Handover, Leave, Tick
from bupu_schemas.region import Region
from bupu_transport.cluster import Cluster
from bupu_transport.event_writer import EventWriter, pack

_LEAST_REPEAT_SECONDS, _REPEATS_A_SECOND = 2, 2000
_LONGEST_LEASE = 1e9
MOST_WAITING = 100_000
"""Events beyond one for each vehicle. More are merged, so that memory is bounded while Kafka is away."""


class Sender:
    def __init__(self, intake: Intake, clock: Clock, region: Region, format_name: str) -> None:
        self._intake, self._presence, self._clock, self._format_name = intake, intake.presence, clock, format_name
        self._region, self._name, self._changes = region, intake.presence.source, intake.presence.changes[region.name]
        self._poas, self._told = region.topology.poa_digest(), set[str]()
        """The vehicles that the controller has been told of."""
        self._wake, self._since, self._repeated_at = asyncio.Event(), 0, -math.inf
        self._writing: asyncio.Future[None] | None = None
        self._next = asyncio.get_running_loop().create_future()
        self.started = asyncio.Event()
        """Set once it knows who was present. No message may be taken before."""

    async def written(self) -> None:
        """Returns once all changes so far are in Kafka."""
        if awaited := self._next if self._changes else self._writing:
            await asyncio.shield(awaited)

    async def run(self, cluster: Cluster) -> None:
        """Until cancelled. It waits out any outage."""
        since = await self._recover(cluster)
        async with EventWriter(cluster, self._region.name, math.inf, self._clock) as writer:
            await writer.write(b"[]")  # for its offset
            self._since = writer.offset if since is None else since
            self.started.set()
            period, ticked = self._region.control.period, 0
            step = period / math.ceil(period)  # so that a tick follows each window's end
            while True:
                with suppress(TimeoutError):
                    async with asyncio.timeout(step - self._clock() % step):
                        await self._wake.wait()
                self._wake.clear()
                events = self._take_changes()
                self._writing, self._next = self._next, asyncio.get_running_loop().create_future()
                is_alive = self._intake.liveness.is_alive(monotonic())
                # The lease shrinks with the fleet, so the pause must too.
                repeats, before = is_alive and monotonic() >= self._repeated_at + self._repeat_seconds(), writer.offset
                if repeats:
                    events += self._presence.arrivals(self._region.name)
                    self._repeated_at = monotonic()
                if is_alive and (now := self._clock()) // step != ticked:
                    events.append(Tick(now, self._name, self._lease(), self._poas))
                    ticked = int(now // step)
                for record in pack(events) if events else ():
                    await writer.write(record, recovery.mark(self._name, self._since))
                self._since = max(0, before) if repeats else self._since
                self._intake.counts.events.update(str(event.__struct_config__.tag) for event in events)
                self._writing.set_result(None)

    def _take_changes(self) -> list[Event]:
        changes, self._changes[:] = self._changes.copy(), []
        for change in changes:
            (self._told.discard if isinstance(change, Leave) else self._told.add)(change.vehicle)
        return [*changes]

    async def _recover(self, cluster: Cluster) -> int | None:
        log = structlog.get_logger().bind(region=self._region.name, source=self._name)
        if not cluster.may_read(topics.EVENTS):
            log.warning("it may not read the events, so a restart is slow to release those who have left")
            return None
        names = self._region.name, self._name, self._format_name
        earlier = await cluster.patiently(lambda: recovery.find_earlier_run(cluster, *names))
        if earlier is None:
            log.info(f"no earlier run is among the last {recovery.SEARCH_DEPTH:,} records")
            return None
        self._clock.go_on_from(earlier.last_time)
        self._told = {arrival.vehicle for arrival in earlier.arrivals}
        for arrival in earlier.arrivals:
            self._presence.adopt(self._region.name, arrival, self._intake.identities.name_of_earlier(arrival.vehicle))
        log.info("going on from an earlier run", vehicles=len(earlier.arrivals))
        return earlier.since

    def _repeat_seconds(self) -> float:
        return max(_LEAST_REPEAT_SECONDS, self._presence.vehicles[self._region.name] / _REPEATS_A_SECOND)

    def _lease(self) -> float | None:
        """It lasts through a restart at which the gateway could not learn who was present."""
        seconds = self._intake.roll_call_seconds + 2 * self._repeat_seconds()
        return math.ceil(seconds) if seconds < _LONGEST_LEASE else None

    def note_changes(self) -> None:
        """To be called whenever there may be new ones."""
        changes = self._changes
        if len(changes) > MOST_WAITING + self._presence.vehicles[self._region.name] + len(self._told):
            count, changes[:] = len(changes), merged(changes, self._told)
            self._intake.counts.events["merged"] += count - len(changes)
            structlog.get_logger().warning("Kafka is behind: only each vehicle's newest event waits")
        if changes:
            self._wake.set()


def merged(changes: list[Change], told: set[str]) -> list[Change]:
    """Each vehicle's last but for forecasts. A handover becomes an arrival, since the real one may be left out."""
    last = {change.vehicle: change for change in changes if not isinstance(change, Forecast)}
    return [
        Arrive(change.time, change.vehicle, change.poa, change.service, change.source, change.services)
        if isinstance(change, Handover)
        else change
        for change in sorted(last.values(), key=lambda change: change.time)
        if not isinstance(change, Leave) or change.vehicle in told
    ]
