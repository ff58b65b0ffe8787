"""Run one region: fence its last owner, restore its state, then read and commit until stopped or until a failure."""

import asyncio
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import structlog
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

from bupu_controller.service.kafka.recovery import Input, recover
from bupu_controller.service.kafka.state_log import StateLog
from bupu_controller.service.kafka.transaction import Transaction, commit
from bupu_controller.service.pipeline import Pipeline
from bupu_controller.service.status import RegionStatus
from bupu_controller.service.web.metrics import Metrics
from bupu_controller.service.window_timeout import WindowTimeout
from bupu_schemas import topics
from bupu_transport.cluster import Cluster
from bupu_transport.reading import Record, poll, read_whole

_CHECKPOINT_SECONDS = 5
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class RegionOptions:
    grace: float = 2
    start_over: bool = False
    rewrite_every: float = math.inf
    """Seconds after which the state and all placements are written anew, for a broker on which they expire."""


class RegionLoop:
    def __init__(self, cluster: Cluster, status: RegionStatus, metrics: Metrics, options: RegionOptions) -> None:
        self._cluster, self._status, self._metrics, self._options = cluster, status, metrics, options
        self._name = status.region.name
        self._events = cluster.partition(topics.EVENTS, self._name)
        self._timeout = WindowTimeout(status.region.control.period, options.grace)
        self._log = structlog.get_logger().bind(region=self._name)
        self._thread = ThreadPoolExecutor(1, "region")
        self._checkpoint_due, self._rewrite_due = 0.0, time.monotonic() + options.rewrite_every
        self.pipeline: Pipeline

    def off_loop(self, work: Callable[[], _Result]) -> asyncio.Future[_Result]:
        """All that touches the engine runs here, one thing at a time. The loop stays free for heartbeats."""
        return asyncio.get_running_loop().run_in_executor(self._thread, work)

    async def run(self, stop: asyncio.Event) -> None:
        try:
            # The producer comes first: once it has fenced the last owner, the stored state cannot change.
            async with self._cluster.producer(f"bupu.{self._name}") as producer, self._cluster.consumer() as consumer:
                await self._restore(producer, consumer)
                while not stop.is_set():
                    await self._step(producer, consumer, stop)
        finally:
            self._thread.shutdown(wait=False)

    async def _restore(self, producer: AIOKafkaProducer, consumer: AIOKafkaConsumer) -> None:
        cluster, status, began = self._cluster, self._status, time.monotonic()
        state_log = StateLog(self._name)
        async for records in read_whole(cluster, [cluster.partition(topics.STATE, self._name)]):
            for record in records:
                state_log.read(record.key, record.value)
        first = (await cluster.with_deadline(consumer.beginning_offsets([self._events])))[self._events]
        source = Input(self._events.partition, first, await self._end_offset(consumer))
        self.pipeline, opening = await self.off_loop(
            partial(recover, status.region, state_log, source, start_over=self._options.start_over)
        )
        if opening is not None:
            self._log.warning("starting over: the stored chains are released")
            await self._commit(producer, opening)
        consumer.assign([self._events])
        consumer.seek(self._events, self.pipeline.cursor.offset)
        status.report = await self.off_loop(self.pipeline.engine.describe)
        status.drained, status.capacity_changes = self.pipeline.engine.state.operator_changes()
        status.phase, status.problem = "running", None
        self._metrics.restored(self._name, time.monotonic() - began)
        self._log.info("running", chains=status.report.chains, seq=status.report.seq)

    async def _step(self, producer: AIOKafkaProducer, consumer: AIOKafkaConsumer, stop: asyncio.Event) -> None:
        pipeline = self.pipeline
        records = await poll(self._cluster, consumer)
        position = await self._cluster.with_deadline(consumer.position(self._events))
        if records or position != pipeline.cursor.offset:
            transactions = pipeline.process(records, position)
            while not stop.is_set() and (transaction := await self.off_loop(partial(next, transactions, None))):
                await self._commit(producer, transaction)
                self._note_lag(consumer, records)
            if stop.is_set():
                return
        now, engine = time.monotonic(), pipeline.engine
        for record in records:
            if record.key == pipeline.key:
                self._timeout.saw(record, now, running_late=engine.window.late > 0)
        self._note_lag(consumer, records)
        if now > self._rewrite_due:
            pipeline.rewrite_due, self._rewrite_due = True, now + self._options.rewrite_every
        if self._timeout.is_over(None if engine.window.empty else engine.state.clock.start, now):
            await self._close_if_caught_up(producer, consumer, position)
        elif engine.window.empty and pipeline.has_unstored_changes and now > self._checkpoint_due:
            await self._commit(producer, await self.off_loop(pipeline.checkpoint))
        if engine.window.empty:
            self._status.settled_offset = pipeline.cursor.offset

    async def _close_if_caught_up(self, producer: AIOKafkaProducer, consumer: AIOKafkaConsumer, position: int) -> None:
        # Silence proves nothing while the broker is away or unread events wait, so ask it. Ask once only: other
        # regions' records may keep the end moving.
        if (end := self._timeout.end_offset) is None:
            self._timeout.end_offset = end = await self._end_offset(consumer)
        if position >= end:
            await self._commit(producer, await self.off_loop(self.pipeline.close_window))

    def restart_window_timeout(self) -> None:
        """The broker has been away, and the feed's producers need time to come back."""
        self._timeout.restart()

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

    async def _commit(self, producer: AIOKafkaProducer, transaction: Transaction) -> None:
        began = time.perf_counter()
        await commit(self._cluster, producer, self._name, transaction, self.off_loop)
        seconds, now = time.perf_counter() - began, time.time()
        self._checkpoint_due, self._status.last_commit = time.monotonic() + _CHECKPOINT_SECONDS, now
        self._status.drained, self._status.capacity_changes = self.pipeline.engine.state.operator_changes()
        for window in transaction.windows:
            report = window.closed.report
            window.seconds["commit"] = seconds / len(transaction.windows)
            self._status.add(window.closed)
            self._metrics.committed(report, window.seconds, now - window.due)
            if report.policy_fault:
                self._log.error("the policy's answer was replaced by BUPU's", fault=report.policy_fault)
            self._log.debug(
                "window",
                window=report.window,
                events=report.events,
                commands=len(window.closed.commands),
                due=window.due,
                committed=now,
                **window.seconds,
            )
        if letters := transaction.dead_letters:
            self._metrics.refused(letters)
            self._status.dead_letters += len(letters)
            self._log.warning("dead letters", count=len(letters), first=letters[0].reason)
