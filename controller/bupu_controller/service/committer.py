"""Commit a region's transactions in order, each while the next is being worked out, and note what they held."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import structlog
from aiokafka import AIOKafkaProducer

from bupu_controller.service.agents_watch import AgentsWatch
from bupu_controller.service.kafka.transaction import Destination, TimedWindow, Transaction, commit
from bupu_controller.service.status import RegionStatus
from bupu_controller.service.web.metrics import Metrics
from bupu_transport.cluster import Cluster

_Result = TypeVar("_Result")


class Committer:
    """After a failure no later transaction is committed, since each builds on the one before."""

    def __init__(
        self, cluster: Cluster, producer: AIOKafkaProducer, to: Destination, status: RegionStatus, metrics: Metrics
    ) -> None:
        self._cluster, self._producer, self._to, self._status, self._metrics = cluster, producer, to, status, metrics
        self._log = structlog.get_logger().bind(region=to.region)
        self._thread = ThreadPoolExecutor(1, "encode")
        self._under_way: asyncio.Task[None] | None = None
        self.agents = AgentsWatch(status)

    async def begin(self, transaction: Transaction) -> None:
        """Returns once the one before has been committed."""
        await self.finish()
        self._under_way = asyncio.create_task(self._commit(transaction))

    async def finish(self) -> None:
        if self._under_way:
            await self._under_way

    def is_idle(self) -> bool:
        """Raises the last commit's error."""
        if self._under_way and self._under_way.done():
            self._under_way.result()
            self._under_way = None
        return self._under_way is None

    async def close(self) -> None:
        if self._under_way:
            self._under_way.cancel()
            await asyncio.gather(self._under_way, return_exceptions=True)
        self._thread.shutdown(wait=False)

    def _off_loop(self, work: Callable[[], _Result]) -> asyncio.Future[_Result]:
        return asyncio.get_running_loop().run_in_executor(self._thread, work)

    async def _commit(self, transaction: Transaction) -> None:
        status, began = self._status, time.monotonic()
        failed_before, status.failing_since = status.failing_since, status.failing_since or began
        await commit(self._cluster, self._producer, self._to, transaction, self._off_loop)
        seconds, now = time.monotonic() - began, time.time()
        # After a failure, a commit of the state alone does not show that a window would commit.
        if transaction.has_output or failed_before is None:
            status.failing_since = status.problem = None
        if transaction.has_output or len(transaction.state) > 1:
            status.last_commit = now
        status.drained, status.capacity_changes = transaction.operator_changes
        status.usage = transaction.usage
        if transaction.agents:
            status.note_agents(transaction.agents)
            self._metrics.answered(status.region, transaction.agents, *self.agents.start_times(transaction.ready))
        for window in transaction.windows:
            window.seconds["commit"] = seconds / len(transaction.windows)
            self._note_window(window, now)
        status.repairs.update(transaction.repairs)
        self._metrics.count_beside_windows(self._to.region, transaction.repairs, transaction.releases)
        status.note_ignored(transaction.dead_letters)
        if letters := transaction.dead_letters:
            self._metrics.refused(letters)
            status.dead_letters += len(letters)
            self._log.warning("dead letters", count=len(letters), first=letters[0].reason)

    def _note_window(self, window: TimedWindow, now: float) -> None:
        report, commands = window.closed.report, window.closed.commands
        self._status.add(window.closed)
        self._metrics.committed(report, window.seconds, now - window.due)
        if report.agents and len(commands):
            self.agents.committed(commands.first_seq, now)
        if report.policy_fault:
            self._log.error(
                "the policy's answer was replaced by BUPU's", fault=report.policy_fault, exc_info=window.closed.error
            )
        self._log.debug(
            "window",
            window=report.window,
            events=report.events,
            commands=len(commands),
            reshuffled=report.reshuffled,
            due=window.due,
            committed=now,
            **window.seconds,
        )
