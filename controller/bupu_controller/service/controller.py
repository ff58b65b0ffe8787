"""A controller instance: the regions that it is set up for, and which of them it runs now."""

import asyncio
import itertools
from collections.abc import Sequence
from functools import partial

import structlog
from msgspec.structs import asdict

from bupu_controller.engine.snapshot.write import digest
from bupu_controller.placement.registry import make_policy
from bupu_controller.service.compiling import compile_kernels
from bupu_controller.service.kafka.assignment import Assignment, Offer, Owner, join_group
from bupu_controller.service.kafka.stray_events import StrayEvents
from bupu_controller.service.readiness import why_not_ready
from bupu_controller.service.region_loop import RegionOptions
from bupu_controller.service.status import SETTINGS_DIFFER, SHARED_INSTANCE_NAME, RegionStatus
from bupu_controller.service.supervisor import Supervisor
from bupu_controller.service.web.metrics import Metrics
from bupu_schemas import topics
from bupu_schemas.errors import InputError
from bupu_schemas.region import Region
from bupu_transport import roles
from bupu_transport.cluster import Cluster

_LAST_COMMIT_SECONDS = 4
_WATCH_SECONDS = 1
_DIFFERENCE_CURE = "Either may take the region over: give both the same settings, or one its own --namespace"
_SHARED_NAME = "another instance has the same --instance name; give each its own"
_log = structlog.get_logger()


class Controller:
    def __init__(self, regions: Sequence[Region], options: RegionOptions) -> None:
        self.statuses = {region.name: RegionStatus.of(region) for region in regions}
        if len(self.statuses) < len(regions):
            names = [region.name for region in regions]
            raise InputError(f"two scenarios are named {max(names, key=names.count)!r}; each region needs its own name")
        for region in regions:
            make_policy(region.control)
        self.metrics = Metrics(self.statuses, lambda: self.not_ready() is None)
        self.supervisors: dict[str, Supervisor] = {}
        self.cluster: Cluster | None = None
        self.instance: str | None = None
        self.address: str | None = None
        self._options = options
        self._assignment: Assignment | None = None
        self._group_problem: str | None = None
        self._broker_up = False

    def not_ready(self, region: str | None = None) -> str | None:
        """Why windows cannot commit, in this region or in any, or None. A spare instance is ready."""
        if self.cluster is None or self._assignment is None:
            return "starting" + (f": {self._group_problem}" if self._group_problem else "")
        if not self._broker_up:
            return "the Kafka cluster does not answer"
        for name in self._assignment.running:
            if region not in (None, name):
                continue
            if cause := why_not_ready(self.cluster, self.statuses[name], self.supervisors.get(name)):
                return cause
        return None

    def other_owner(self, region: str) -> Owner | None:
        """The instance that runs this region, if that is another."""
        if self._assignment is None or region in self._assignment.running:
            return None
        return self._assignment.owners.get(region)

    async def run(self, cluster: Cluster, instance: str, address: str | None = None) -> None:
        """Until cancelled, or until every region has been refused. Other instances reach this one at `address`."""
        self.instance, self.address = instance, address
        self.cluster, regions = cluster, [status.region for status in self.statuses.values()]
        await cluster.patiently(lambda: self._check_rights(cluster))
        services = [service for region in regions for service in region.services]
        await asyncio.to_thread(compile_kernels, [region.control for region in regions], services)
        self._warn_of_shared_partitions(cluster)
        jobs = [cluster.watch(_WATCH_SECONDS, self._set_broker_up)]
        if cluster.embedded:
            self._assign(Assignment(list(self.statuses), list(self.statuses)))
        else:
            offer = Offer(list(self.statuses), instance, {r.name: _settings(r) for r in regions}, address=address)
            strays = StrayEvents(cluster, self.statuses, self.supervisors, lambda: (self._assignment or offer).regions)
            jobs += [join_group(cluster, offer, self._assign, partial(setattr, self, "_group_problem")), strays.watch()]
        helpers = list(map(asyncio.create_task, jobs))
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

    async def _check_rights(self, cluster: Cluster) -> None:
        """Those on topics were checked on connecting. A region that alone lacks its right says so when it starts."""
        prefix = cluster.name(roles.TRANSACTIONAL_PREFIX)
        missing = await cluster.missing_rights(group=cluster.name(roles.CONTROLLER_GROUP))
        by_region = [await cluster.missing_rights(transactional_id=prefix + name) for name in self.statuses]
        if missing := missing + ([causes[0] for causes in by_region] if all(by_region) else []):
            raise cluster.unusable("; ".join(missing))

    def _assign(self, assignment: Assignment) -> None:
        if self._assignment is None or assignment.running != self._assignment.running:
            _log.info("assigned", regions=assignment.running)
        self._assignment = assignment
        for name, status in self.statuses.items():
            if status.phase == "starting" and name not in assignment.running:
                status.phase = "standby"
            difference = assignment.differences.get(name)
            status.warn(SETTINGS_DIFFER, difference and f"{difference}. {_DIFFERENCE_CURE}")
            status.warn(SHARED_INSTANCE_NAME, _SHARED_NAME if assignment.name_is_shared else None)

    async def _follow_assignment(self, cluster: Cluster) -> None:
        assigned = set(self._assignment.running if self._assignment else ())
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


def _settings(region: Region) -> dict[str, str]:
    """All that shapes a region's commands, in a form that instances can compare and show."""
    large = {"the tree": region.topology, "the services": region.services}
    settings = {name: str(value).removesuffix(".0") for name, value in asdict(region.control).items()}
    return settings | {name: f"#{digest(value)[:8]}" for name, value in large.items()}
