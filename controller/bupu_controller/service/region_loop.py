"""Run one region: fence its last owner, restore its state, then read and commit until stopped or until a failure."""

import asyncio
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import structlog
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from bupu_controller.service.committer import Committer
from bupu_controller.service.endpoints.answers import VehicleAnswers
from bupu_controller.service.endpoints.keeper import Keeper
from bupu_controller.service.endpoints.publisher import Publisher
from bupu_controller.service.endpoints.withdrawal import withdraw_answers
from bupu_controller.service.kafka import recovery
from bupu_controller.service.kafka.discovery import discover, running_chains
from bupu_controller.service.kafka.transaction import Destination, Transaction
from bupu_controller.service.pipeline import Pipeline
from bupu_controller.service.status import ENDPOINTS_WITHDRAWN, RegionStatus
from bupu_controller.service.web.metrics import Metrics
from bupu_controller.service.window_timeout import WindowTimeout, sets_pace
from bupu_schemas import topics
from bupu_schemas.errors import BrokerError, InputError
from bupu_transport.cluster import Cluster
from bupu_transport.reading import Record, header, last_record, poll
from bupu_transport.roles import ENDPOINTS_SUFFIX, TRANSACTIONAL_PREFIX

_CHECKPOINT_SECONDS = 5
"""An idle region commits so often. That stores its input position, and proves that it can commit."""
_FEED_SEARCH_DEPTH = 2000
_UNIX_TIME_SECONDS = 60
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class RegionOptions:
    grace: float = 2
    start_over: bool = False
    release_stranded: bool = False
    rewrite_every: float = math.inf
    """Seconds after which the state and all placements are written anew, for a broker on which they expire."""


class RegionLoop:
    def __init__(self, cluster: Cluster, status: RegionStatus, metrics: Metrics, options: RegionOptions) -> None:
        self._cluster, self._status, self._metrics, self._options = cluster, status, metrics, options
        self._name = status.region.name
        self.transactional_id = cluster.name(TRANSACTIONAL_PREFIX) + self._name
        self._timeout = WindowTimeout(status.region.control.period, options.grace)
        self._log = structlog.get_logger().bind(region=self._name)
        self._thread = ThreadPoolExecutor(1, "region")
        self._checkpoint_due, self._rewrite_due = 0.0, time.monotonic() + options.rewrite_every
        self._feed_heard_at = time.monotonic()
        self.pipeline: Pipeline
        self.destination: Destination
        self._committer: Committer
        self._endpoints: Keeper | None = None

    def off_loop(self, work: Callable[[], _Result]) -> asyncio.Future[_Result]:
        """All that touches the engine runs here, one thing at a time. The loop stays free for heartbeats."""
        return asyncio.get_running_loop().run_in_executor(self._thread, work)

    async def run(self, stop: asyncio.Event) -> None:
        cluster = self._cluster
        try:
            await cluster.with_deadline(cluster.refresh())
            if causes := [finding.text for finding in cluster.findings() if finding.is_error]:
                raise BrokerError("; ".join(causes))
            # The producer comes first: once it has fenced the last owner, the stored state cannot change.
            async with AsyncExitStack() as stack:
                producer = await stack.enter_async_context(cluster.producer(self.transactional_id))
                consumer = await stack.enter_async_context(cluster.consumer())
                await self._restore(producer, consumer, stack)
                while not stop.is_set():
                    await self._step(consumer, stop)
                await self._committer.finish()
                if self._endpoints:
                    await self._endpoints.finish()
        finally:
            self._thread.shutdown(wait=False)

    async def _restore(self, producer: AIOKafkaProducer, consumer: AIOKafkaConsumer, stack: AsyncExitStack) -> None:
        cluster, status, began, batch_bytes = self._cluster, self._status, time.monotonic(), self._cluster.batch_bytes
        self.pipeline, opening, notes = await self._recover()
        head = self.pipeline.head
        partitions = {topic: TopicPartition(cluster.name(topic), at.partition) for topic, at in head.places.items()}
        del partitions[topics.EVENTS]
        self.destination = Destination(self._name, head.log, partitions, batch_bytes, cluster.name(topics.EVENTS))
        for note in notes:
            self._log.warning(note)
        self._committer = Committer(cluster, producer, self.destination, status, self._metrics)
        stack.push_async_callback(self._committer.close)
        await self._commit(opening)
        self._read_from_cursor(consumer)
        if status.region.control.endpoints:
            self._endpoints = await self._keep_endpoints(consumer, stack)
        elif warning := await withdraw_answers(cluster, self.transactional_id + ENDPOINTS_SUFFIX, self._name):
            status.warn(ENDPOINTS_WITHDRAWN, warning)
        status.report = await self.off_loop(self.pipeline.engine.describe)
        status.phase = "running"
        self._metrics.restored(self._name, time.monotonic() - began)
        self._log.info("running", chains=status.report.chains, seq=status.report.seq)

    async def _keep_endpoints(self, consumer: AIOKafkaConsumer, stack: AsyncExitStack) -> Keeper:
        count, linger = partial(self._metrics.published, self._name), self._status.region.control.linger_seconds
        opened = Publisher.open(self._cluster, self.transactional_id + ENDPOINTS_SUFFIX, self._name, count)
        publisher = await stack.enter_async_context(opened)
        answers = VehicleAnswers(self.pipeline.engine, await publisher.read())
        return Keeper(answers, publisher, self.off_loop, await self._end_offset(consumer), linger)

    async def _recover(self) -> recovery.Start:
        region, start_over = self._status.region, self._options.start_over
        found = await discover(self._cluster, self._name)
        loaded = await self.off_loop(partial(recovery.load, found))
        if loaded.head is not None:
            carry_on = partial(recovery.carry_on, region, found, loaded.head, loaded.stored, start_over=start_over)
            return await self.off_loop(partial(carry_on, release=self._options.release_stranded))
        running, placed = await running_chains(self._cluster, self._name)
        published = max(filter(None, (found.published, placed)), default=None)
        if (loss := recovery.describe_loss(loaded, published)) and not start_over:
            raise InputError(loss)
        return await self.off_loop(partial(recovery.begin, region, found, published, running))

    @property
    def _events(self) -> TopicPartition:
        return TopicPartition(self._cluster.name(topics.EVENTS), self.pipeline.cursor.partition)

    def _read_from_cursor(self, consumer: AIOKafkaConsumer) -> None:
        consumer.assign([self._events])
        consumer.seek(self._events, self.pipeline.cursor.offset)

    async def _step(self, consumer: AIOKafkaConsumer, stop: asyncio.Event) -> None:
        pipeline, endpoints = self.pipeline, self._endpoints
        records = await poll(self._cluster, consumer)
        if endpoints:
            endpoints.note_poll(records)
        self._check_topics()
        position = await self._cluster.with_deadline(consumer.position(self._events))
        if has_news := bool(records) or position != pipeline.cursor.offset:
            transactions = pipeline.process(records, position)
            while not stop.is_set() and (transaction := await self.off_loop(partial(next, transactions, None))):
                for due_now in endpoints.pass_on(transaction) if endpoints else [transaction]:
                    await self._committer.begin(due_now)
                self._checkpoint_due = time.monotonic() + _CHECKPOINT_SECONDS
                self._note_lag(consumer, records)
            if stop.is_set():
                return
        if endpoints:
            await endpoints.publish(has_news=has_news)
            for transaction in await endpoints.end_backlog(position):
                await self._committer.begin(transaction)
        now, engine = time.monotonic(), pipeline.engine
        if last := next((r for r in reversed(records) if self._is_from_feed(r) and sets_pace(r)), None):
            self._timeout.saw(last, now, running_late=engine.window.late > 0)
            self._feed_heard_at = now
            is_paced = header(last, topics.FEED_HEADER) == topics.PACED  # all of a replay is, except its last tick
            self._status.replay_ended = engine.state.feed.silence.of_replay and not is_paced
        self._status.note_feed(0 if engine.state.feed.silence.of_replay else now - self._feed_heard_at)
        self._note_lag(consumer, records)
        if endpoints and endpoints.has_backlog:
            return
        if now > self._rewrite_due:
            pipeline.rewrite_due, self._rewrite_due = True, now + self._options.rewrite_every
            if endpoints:
                endpoints.write_all_anew()
        self._status.scheduled = list(engine.state.feed.schedule.waiting)
        holding = bool(engine.state.feed.time_guard.held_vehicles())
        waiting, agents = engine.state.clock.start if engine.is_waiting else None, engine.state.agents
        if engine.state.region.control.acknowledgements:
            self._committer.agents.check(engine.answers.heartbeats, most_silent=agents.liveness.most_unheard)
        if self._timeout.is_over(waiting, now, holding=holding, urgent=agents.repair_due):
            await self._close_if_caught_up(consumer, position)
        elif (due := self._overdue_action()) is not None and position >= await self._end_offset(consumer):
            await self._commit(await self.off_loop(partial(pipeline.time_out, due)))
        elif now > self._checkpoint_due and (pipeline.has_unstored_changes or not self._cluster.embedded):
            await self._commit(await self.off_loop(pipeline.checkpoint))
            if not engine.is_waiting and not self._status.lag_records:
                self._status.failing_since = self._status.problem = None
                await self._follow_feed(consumer, position)
        if self._committer.is_idle() and not engine.is_waiting:
            self._status.settled_offset = pipeline.cursor.offset

    def _is_from_feed(self, record: Record) -> bool:
        return bool(record.key == self.pipeline.key and header(record, topics.FEED_HEADER) != topics.AGENT)

    def _overdue_action(self) -> float | None:
        """The time of a waiting operator's event that a quiet feed has let pass, if the feed's clock is Unix time."""
        engine = self.pipeline.engine
        guard, due = engine.state.feed.time_guard, engine.state.feed.schedule.next_time
        on_unix_time = guard.moved_at is not None and abs(guard.moved_to - guard.moved_at) < _UNIX_TIME_SECONDS
        return due if on_unix_time and not engine.is_waiting and self._timeout.has_passed(due, time.time()) else None

    def _check_topics(self) -> None:
        """The offsets that we hold mean nothing in a topic that was made anew."""
        for topic, place in self.pipeline.head.places.items():
            if (now := self._cluster.topics[topic]).partitions and now.id != place.topic_id:
                raise BrokerError(f"topic {self._cluster.name(topic)} has been deleted and made anew")

    async def _follow_feed(self, consumer: AIOKafkaConsumer, position: int) -> None:
        """When the events topic gets more partitions, feeds move to another. Follow once ours is read to its end."""
        cluster = self._cluster
        new = cluster.partition(topics.EVENTS, self._name)
        if new == self._events or self._events not in cluster.partitions(topics.EVENTS):
            return
        read = self.pipeline.head.earlier_input.get(new.partition, 0)
        record = await last_record(cluster, [new], self._is_from_feed, depth=_FEED_SEARCH_DEPTH)
        if record is None or record.offset < read:
            return
        unread = await last_record(
            cluster, [self._events], lambda r: self._is_from_feed(r) and r.offset >= position, depth=_FEED_SEARCH_DEPTH
        )
        if unread is None:
            first = (await cluster.with_deadline(consumer.beginning_offsets([new])))[new]
            await self._commit(await self.off_loop(partial(self.pipeline.move_input, new.partition, first)))
            self._read_from_cursor(consumer)
            self._log.warning("following the feed to another partition", partition=new.partition)

    async def _close_if_caught_up(self, consumer: AIOKafkaConsumer, position: int) -> None:
        # Silence proves nothing while the broker is away or unread events wait, so ask it. Ask once only: other
        # regions' records may keep the end moving.
        if (end := self._timeout.end_offset) is None:
            self._timeout.end_offset = end = await self._end_offset(consumer)
        if position >= end:
            await self._commit(await self.off_loop(self.pipeline.time_out))

    def restart_window_timeout(self) -> None:
        """The broker has been away, and the feed's producers need time to come back."""
        self._timeout.restart()
        self._feed_heard_at = time.monotonic()

    async def _end_offset(self, consumer: AIOKafkaConsumer) -> int:
        return int((await self._cluster.with_deadline(consumer.end_offsets([self._events])))[self._events])

    def _note_lag(self, consumer: AIOKafkaConsumer, records: list[Record]) -> None:
        offset = self.pipeline.cursor.offset
        self._status.lag_records = max(0, (consumer.highwater(self._events) or 0) - offset)
        if not self._status.lag_records:
            self._status.lag_seconds = 0
        elif records:
            oldest = next((record for record in records if record.offset >= offset), records[-1])
            self._status.lag_seconds = max(0, time.time() - oldest.timestamp / 1000)

    async def _commit(self, transaction: Transaction) -> None:
        await self._committer.begin(transaction)
        if self._endpoints:
            await self._endpoints.publish(has_news=bool(transaction.windows))
        await self._committer.finish()
        self._checkpoint_due = time.monotonic() + _CHECKPOINT_SECONDS
