"""Run the checks that concern one role."""

from collections.abc import Iterator, Sequence

from bupu_cli.doctor import regions
from bupu_cli.doctor.endpoints import check_endpoints
from bupu_cli.doctor.regions import Asked
from bupu_cli.doctor.report import Report
from bupu_schemas.errors import BrokerError
from bupu_transport import checks, roles
from bupu_transport.checks import Finding
from bupu_transport.cluster import Cluster
from bupu_transport.failures import OUTAGE_ERRORS

_CREATE = (
    "Check --namespace, or create it as docs/reference/kafka.md shows; "
    "a client with the right Create does so at its start"
)


async def examine(cluster: Cluster, asked: Asked) -> Report:
    report = Report(cluster.role.name, cluster.settings.namespace)
    try:
        await cluster.patiently(cluster.refresh)
        report.add("connection", [], f"Kafka at {cluster.settings.bootstrap} answers (cluster {cluster.identity})")
        await _examine_connected(cluster, asked, report)
    except BrokerError as error:
        report.add("connection", [Finding(True, str(error))])
    except OUTAGE_ERRORS as error:
        report.add("connection", [Finding(True, f"the checks broke off: {await cluster.explain(error)}")])
    return report


async def _examine_connected(cluster: Cluster, asked: Asked, report: Report) -> None:
    role, readable = cluster.role, _can_read_regions(cluster)
    known = await regions.find(cluster) if readable and role is roles.CONTROLLER else set()
    names = [asked.region] if asked.region else sorted(known)

    of_topics, missing = list(cluster.findings()), await _missing_rights(cluster, names)
    rights = [finding for finding in of_topics if checks.is_about_a_right(finding)] + missing
    report.add(
        "rights", [_with_grant(cluster, finding) for finding in rights], f"the role {role.name} has all that it needs"
    )
    others = [finding for finding in of_topics if not checks.is_about_a_right(finding)]
    others = [Finding(True, f"{f.text}. {_CREATE}") if f.text.endswith("does not exist") else f for f in others]
    seen = ", ".join(cluster.name(topic) for topic, state in cluster.topics.items() if state.partitions)
    report.add("topics", others, seen and f"no fault found in {seen}")
    report.add(
        "replication", check_partitions(cluster), seen and "each partition has a leader, and all replicas in sync"
    )

    if role in (roles.FEED, roles.ANSWERS, roles.RECORDER, roles.REPORTER):
        if asked.region or asked.datacenters:
            report.add(
                "regions", [Finding(False, f"a {role.name} cannot see which names exist; use --role controller")]
            )
    elif not readable:
        report.add(
            "regions", [Finding(False, "not checked, since a topic cannot be read; mend that and run this again")]
        )
    elif role is roles.CONTROLLER:
        from bupu_cli.doctor import stored_state

        await stored_state.check_regions(cluster, asked, known, report)
    elif role in (roles.ENDPOINTS, roles.LOOKUP):
        await check_endpoints(cluster, asked, report)
    else:
        await regions.check_placements(cluster, asked, report)


def _can_read_regions(cluster: Cluster) -> bool:
    return all(
        state.partitions
        and all(partition.has_leader for partition in state.partitions.values())
        and (cluster.may_read(topic) or roles.READ not in cluster.role.topics[topic])
        for topic, state in cluster.topics.items()
    )


async def _missing_rights(cluster: Cluster, region_names: Sequence[str]) -> list[Finding]:
    """Those on the group and the transactional ids. With no region known, the right on the ids' prefix is tried."""
    role, missing = cluster.role, []
    if role.group:
        own = region_names if role is roles.BRIDGE else ()
        missing += await cluster.missing_rights(group=".".join([cluster.name(role.group), *own]))
    ids = list(region_names or [""]) if role.transactional else []
    if role is roles.ENDPOINTS:  # the controller's right on the prefix covers these
        ids += [name + roles.ENDPOINTS_SUFFIX for name in region_names]
    for name in ids:
        missing += await cluster.missing_rights(transactional_id=cluster.name(roles.TRANSACTIONAL_PREFIX) + name)
    return [Finding(True, text) for text in missing]


def _with_grant(cluster: Cluster, finding: Finding) -> Finding:
    for acl in roles.acls(cluster.role):
        name = cluster.name(acl.name)
        if f" {acl.operation} on {acl.resource.replace('-', ' ')} {name}" in finding.text:
            user = cluster.settings.username or "NAME"
            command = checks.grant_command(cluster.settings.bootstrap, user, acl, [name])
            return finding._replace(text=f"{finding.text}. Grant it with: {command}")
    return finding


def check_partitions(cluster: Cluster) -> Iterator[Finding]:
    for topic, state in cluster.topics.items():
        name, settings = cluster.name(topic), cluster.topic_settings.get(topic)
        causes = [cause for n in sorted(state.partitions) if (cause := checks.why_unwritable(name, n, state, settings))]
        behind = sum(partition.in_sync < partition.replicas for partition in state.partitions.values())
        cure = "Bring back the brokers that are down or behind"
        if causes:
            leaderless = not all(partition.has_leader for partition in state.partitions.values())
            more = f" ({len(causes)} of its partitions take no writes)" if len(causes) > 1 else ""
            yield Finding(leaderless or roles.WRITE in cluster.role.topics[topic], f"{causes[0]}{more}. {cure}")
        elif behind:
            yield Finding(False, f"topic {name} has replicas out of sync in {behind} of its partitions. {cure}")
