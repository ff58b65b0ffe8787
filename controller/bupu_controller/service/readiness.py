"""Whether a region's windows can commit."""

import time

from bupu_controller.service.status import RegionStatus
from bupu_controller.service.supervisor import Supervisor
from bupu_transport import checks
from bupu_transport.cluster import Cluster

_DEADLINES = 2
"""Kafka replaces a dead leader in about one deadline. A failure counts once it has lasted so many."""


def why_not_ready(cluster: Cluster, status: RegionStatus, supervisor: Supervisor | None) -> str | None:
    """A region that has run stays ready through a failover, but not while the cluster shows that commits must fail."""
    name, problem = status.region.name, f": {status.problem}" if status.problem else ""
    if supervisor is None or supervisor.destination is None or status.phase not in ("running", "retrying"):
        return f"region {name!r} is {status.phase}{problem}"
    causes = [finding.text for finding in cluster.findings() if finding.is_error]
    for topic, partition in supervisor.destination.partitions.items():
        state, settings = cluster.topics[topic], cluster.topic_settings.get(topic)
        if cause := checks.why_unwritable(partition.topic, partition.partition, state, settings):
            causes.append(cause)
    if causes:
        return f"region {name!r} cannot commit: {causes[0]}"
    if (
        status.failing_since
        and (seconds := time.monotonic() - status.failing_since) > _DEADLINES * cluster.settings.deadline
    ):
        return f"region {name!r} has not been able to commit for {seconds:.0f} s{problem}"
    return None
