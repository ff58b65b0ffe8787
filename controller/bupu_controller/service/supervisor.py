"""Keep a region running while it is ours: after any failure, start a new `RegionLoop` from what Kafka holds."""

import asyncio
from contextlib import suppress

import structlog
from aiokafka.errors import InvalidProducerEpoch, ProducerFenced

from bupu_controller.service.region_loop import RegionLoop, RegionOptions
from bupu_controller.service.status import RegionStatus
from bupu_controller.service.web.metrics import Metrics
from bupu_schemas.errors import InputError
from bupu_transport.backoff import Backoff
from bupu_transport.cluster import OUTAGE_ERRORS, Cluster, describe

_FENCED_PAUSE = 5
"""Time for the group to tell a fenced owner that the region has moved, before it would fence the new one."""


class Supervisor:
    def __init__(self, cluster: Cluster, status: RegionStatus, metrics: Metrics, options: RegionOptions) -> None:
        self._cluster, self._status, self._metrics, self._options = cluster, status, metrics, options
        self._log = structlog.get_logger().bind(region=status.region.name)
        self._stop = asyncio.Event()
        self.region_loop: RegionLoop | None = None
        status.phase = "restoring"
        self._task = asyncio.create_task(self._run())

    async def stop(self, seconds: float) -> None:
        """Let a commit that is under way finish. One that is cut off is aborted by the next owner."""
        self._stop.set()
        if self._status.phase == "running":
            await asyncio.wait([self._task], timeout=seconds)
        self._task.cancel()
        with suppress(asyncio.CancelledError):
            await self._task
        self._status.phase, self._status.problem, self._status.report = "standby", None, None

    async def _run(self) -> None:
        status, backoff = self._status, Backoff()
        while not self._stop.is_set():
            self.region_loop, committed = (
                RegionLoop(self._cluster, status, self._metrics, self._options),
                status.last_commit,
            )
            try:
                await self.region_loop.run(self._stop)
            except InputError as error:
                status.phase, status.problem = "refused", str(error)
                return
            except Exception as error:
                status.phase, status.problem, self.region_loop = "retrying", describe(error), None
                if _is_fenced(error):
                    status.problem = "another controller has taken the region"
                    if self._cluster.embedded:  # there is no group to settle whose it is
                        status.phase = "refused"
                        status.problem += ", and the embedded broker allows no spare instance"
                        return
                self._log.warning(
                    "restoring again", cause=status.problem, exc_info=not isinstance(error, OUTAGE_ERRORS)
                )
                if status.last_commit != committed:
                    backoff.reset()
                await (asyncio.sleep(_FENCED_PAUSE) if _is_fenced(error) else backoff.wait())


def _is_fenced(error: BaseException | None) -> bool:
    return error is not None and (
        isinstance(error, ProducerFenced | InvalidProducerEpoch) or _is_fenced(error.__cause__)
    )
