"""Keep a region running while it is ours: after any failure, start a new `RegionLoop` from what Kafka holds."""

import asyncio
import time
from contextlib import suppress

import structlog
from aiokafka.errors import InvalidProducerEpoch, MessageSizeTooLargeError, ProducerFenced

from bupu_controller.service.kafka.transaction import Destination
from bupu_controller.service.region_loop import RegionLoop, RegionOptions
from bupu_controller.service.status import AGENTS_SILENT, RegionStatus
from bupu_controller.service.web.metrics import Metrics
from bupu_schemas.errors import BrokerError, InputError
from bupu_transport.backoff import Backoff
from bupu_transport.cluster import Cluster
from bupu_transport.failures import OUTAGE_ERRORS, describe, is_caused_by

_TAKEN = "another controller has taken the region"
_FENCED_PAUSE = 5
"""Time for the group to tell a fenced owner that the region has moved, before it would fence the new one."""


class Supervisor:
    def __init__(self, cluster: Cluster, status: RegionStatus, metrics: Metrics, options: RegionOptions) -> None:
        self._cluster, self._status, self._metrics, self._options = cluster, status, metrics, options
        self._log = structlog.get_logger().bind(region=status.region.name)
        self._stop = asyncio.Event()
        self.region_loop: RegionLoop | None = None
        self._last_destination: Destination | None = None
        status.phase, status.failing_since = "restoring", None
        self._task = asyncio.create_task(self._run())

    @property
    def destination(self) -> Destination | None:
        """Where the region writes, or wrote before its present failure. None until it has run."""
        if self._status.phase == "running" and self.region_loop is not None:
            return self.region_loop.destination
        return self._last_destination

    async def stop(self, seconds: float) -> None:
        """Let a commit that is under way finish. One that is cut off is aborted by the next owner."""
        self._stop.set()
        if self._status.phase == "running":
            await asyncio.wait([self._task], timeout=seconds)
        self._task.cancel()
        with suppress(asyncio.CancelledError):
            await self._task
        self._status.phase, self._status.problem, self._status.report = "standby", None, None
        self._status.agents = None
        self._status.warn(AGENTS_SILENT, None)

    async def _run(self) -> None:
        status, backoff = self._status, Backoff()
        while not self._stop.is_set():
            self.region_loop = loop = RegionLoop(self._cluster, status, self._metrics, self._options)
            committed = status.last_commit
            try:
                await loop.run(self._stop)
            except InputError as error:
                status.phase, status.problem = "refused", str(error)
                return
            except Exception as error:
                self._last_destination = self.destination
                status.phase, status.failing_since = "retrying", status.failing_since or time.monotonic()
                fenced = is_caused_by(error, ProducerFenced, InvalidProducerEpoch)
                if fenced and self._cluster.embedded:  # there is no group to settle whose it is
                    status.phase, status.problem = (
                        "refused",
                        f"{_TAKEN}, and the embedded broker allows no spare instance",
                    )
                    return
                self.region_loop, status.problem = None, _TAKEN if fenced else await self._cause_of(error, loop)
                expected = isinstance(error, (*OUTAGE_ERRORS, BrokerError))
                self._log.warning("restoring again", cause=status.problem, exc_info=not expected)
                if status.last_commit != committed:
                    backoff.reset()
                await (asyncio.sleep(_FENCED_PAUSE) if fenced else backoff.wait())

    async def _cause_of(self, error: Exception, loop: RegionLoop) -> str:
        if is_caused_by(error, MessageSizeTooLargeError):
            self._cluster.halve_batches()
            return f"a batch was over a topic's max.message.bytes; trying {self._cluster.batch_bytes} bytes"
        if isinstance(error, OUTAGE_ERRORS):
            return await self._cluster.explain(error, transactional_id=loop.transactional_id)
        return describe(error)
