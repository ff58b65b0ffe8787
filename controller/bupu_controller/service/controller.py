"""A controller instance: the regions that it is set up for, and which of them it runs now."""

import asyncio
import itertools
from collections.abc import Sequence

import structlog

from bupu_controller.placement.registry import make_policy
from bupu_controller.service.compiling import compile_kernels
from bupu_controller.service.kafka.assignment import join_group
from bupu_controller.service.region_loop import RegionOptions
from bupu_controller.service.status import RegionStatus
from bupu_controller.service.supervisor import Supervisor
from bupu_controller.service.web.metrics import Metrics
from bupu_schemas import topics
from bupu_schemas.errors import InputError
from bupu_schemas.region import Region
from bupu_transport.cluster import OUTAGE_ERRORS, Cluster

_LAST_COMMIT_SECONDS = 4
_PROBE_SECONDS = 3
_log = structlog.get_logger()


class Controller:
    def __init__(self, regions: Sequence[Region], options: RegionOptions) -> None:
        self.statuses = {region.name: RegionStatus(region) for region in regions}
        if len(self.statuses) < len(regions):
            names = [region.name for region in regions]
            raise InputError(f"two scenarios are named {max(names, key=names.count)!r}; each region needs its own name")
        for region in regions:
            make_policy(region.control)
        self.metrics = Metrics(self.statuses)
        self.supervisors: dict[str, Supervisor] = {}
        self.cluster_identity: str | None = None
        self._options = options
        self._assigned: set[str] | None = None
        self._broker_up = False

    def not_ready(self) -> str | None:
        """Why not, or None. A spare instance is ready."""
        if self._assigned is None:
            return "starting"
        if not self._broker_up:
            return "the Kafka cluster does not answer"
        for name in sorted(self._assigned):
            if (status := self.statuses[name]).phase != "running":
                return f"region {name!r} is {status.phase}" + (f": {status.problem}" if status.problem else "")
        return None

    async def run(self, cluster: Cluster, instance: str) -> None:
        """Until cancelled, or until every region has been refused."""
        self.cluster_identity = cluster.identity
        await asyncio.to_thread(compile_kernels, [status.region.control for status in self.statuses.values()])
        self._warn_of_shared_partitions(cluster)
        helpers = [asyncio.create_task(self._watch_broker(cluster))]
        if cluster.embedded:
            self._assign(set(self.statuses))
        else:
            helpers.append(asyncio.create_task(join_group(cluster, instance, list(self.statuses), self._assign)))
        try:
            refused: set[str] = set()
            while True:
                await self._follow_assignment(cluster)
                refused = self._report_refusals(refused)
                for ended in (await asyncio.wait(helpers, timeout=0.05))[0]:
                    ended.result()
        finally:
            await asyncio.gather(*(supervisor.stop(_LAST_COMMIT_SECONDS) for supervisor in self.supervisors.values()))
            for helper in helpers:
                helper.cancel()
            await asyncio.gather(*helpers, return_exceptions=True)

    def _assign(self, regions: set[str]) -> None:
        if regions != self._assigned:
            _log.info("assigned", regions=sorted(regions))
        self._assigned = regions
        for name, status in self.statuses.items():
            if status.phase == "starting" and name not in regions:
                status.phase = "standby"

    async def _follow_assignment(self, cluster: Cluster) -> None:
        assigned = self._assigned or set()
        for name in assigned - set(self.supervisors):
            self.supervisors[name] = Supervisor(cluster, self.statuses[name], self.metrics, self._options)
        for name in set(self.supervisors) - assigned:
            await self.supervisors[name].stop(_LAST_COMMIT_SECONDS)
            del self.supervisors[name]

    def _report_refusals(self, known: set[str]) -> set[str]:
        refused = {name: status.problem for name, status in self.statuses.items() if status.phase == "refused"}
        if len(refused) == len(self.statuses):
            raise InputError("; ".join(f"region {name!r}: {problem}" for name, problem in refused.items()))
        for name in set(refused) - known:
            _log.error("refused", region=name, cause=refused[name])
        return set(refused)

    async def _watch_broker(self, cluster: Cluster) -> None:
        while True:
            try:
                async with cluster.admin() as admin:
                    while True:
                        await asyncio.wait_for(admin.describe_cluster(), _PROBE_SECONDS)
                        self._set_broker_up(True)
                        await asyncio.sleep(1)
            except OUTAGE_ERRORS:
                self._set_broker_up(False)
                await asyncio.sleep(0.5)

    def _set_broker_up(self, up: bool) -> None:
        if self._broker_up and not up:
            _log.warning("the Kafka cluster does not answer")
        if not (up and self._broker_up):
            for supervisor in self.supervisors.values():
                if supervisor.region_loop is not None:
                    supervisor.region_loop.restart_window_timeout()
        self._broker_up = up
        self.metrics.broker_up.set(up)

    def _warn_of_shared_partitions(self, cluster: Cluster) -> None:
        for pair in itertools.combinations(() if cluster.embedded else self.statuses, 2):
            if len({cluster.partition(topics.COMMANDS, name) for name in pair}) == 1:
                _log.info("these regions share a partition: a crash in one can delay the other's readers", regions=pair)
