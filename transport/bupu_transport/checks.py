"""What is wrong with our topics and rights, and how to mend it. It only looks at what a broker has said."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from bupu_transport.layout import COMPACTED
from bupu_transport.metadata import TopicState
from bupu_transport.roles import READ, Acl, Role

LEAST_MESSAGE_BYTES = 16_384
Settings = Mapping[str, str]


class Finding(NamedTuple):
    is_error: bool
    """Else it is a warning."""
    text: str


def alter_command(bootstrap: str, name: str, setting: str) -> str:
    return (
        f"kafka-configs.sh --bootstrap-server {bootstrap} --alter --entity-type topics --entity-name {name} "
        f"--add-config {setting}"
    )


def grant_command(bootstrap: str, user: str, acl: Acl, names: Iterable[str]) -> str:
    """For the operation and kind of resource of `acl`, on these real names."""
    resources = " ".join(f"--{acl.resource} {name}" for name in names)
    return (
        f"kafka-acls.sh --bootstrap-server {bootstrap} --add --allow-principal User:{user} "
        f"--operation {acl.operation} {resources}{' --resource-pattern-type prefixed' if acl.prefixed else ''}"
    )


def is_about_a_right(finding: Finding) -> bool:
    return finding.text.startswith("the right ")


def missing_right(operation: str, resource: str, name: str) -> str:
    return f"the right {operation} on {resource} {name} is missing"


def check_rights(role: Role, topic: str, name: str, state: TopicState) -> Iterator[Finding]:
    """`topic` is the name in the default namespace, and `name` the real one."""
    lacking = [right for right in role.topics[topic] if state.rights is not None and right not in state.rights]
    yield from (Finding(True, missing_right(right, "topic", name)) for right in lacking)
    if not lacking and not state.partitions:
        yield Finding(True, f"topic {name} does not exist")
    elif not lacking and topic in role.checks_by_reading and state.rights is not None and READ not in state.rights:
        yield Finding(False, f"{missing_right(READ, 'topic', name)}, so we cannot check that nothing is repeated there")


def check_settings(topic: str, name: str, settings: Settings | None, bootstrap: str) -> Iterator[Finding]:
    wanted = "compact" if topic in COMPACTED else "delete"
    if settings is None:
        cause = missing_right("DescribeConfigs", "topic", name)
        yield Finding(False, f"{cause}, so we cannot check that it has cleanup.policy={wanted}")
        return
    policy = settings.get("cleanup.policy", wanted)
    if {part.strip() for part in policy.split(",")} != {wanted}:
        expires = "delete" in policy and {settings.get("retention.ms"), settings.get("retention.bytes")} != {"-1"}
        if wanted == "delete":
            loses, harm = "compact" in policy, "keeps only each region's last record"
        else:
            loses, harm = expires, "lets the records of running chains expire"
        cure = alter_command(bootstrap, name, f"cleanup.policy={wanted}")
        if loses or "compact" not in policy:
            effect = harm if loses else "lets it grow for ever"
            yield Finding(loses, f"topic {name} has cleanup.policy={policy}, which {effect}. Mend it with: {cure}")
    if (limit := int(settings.get("max.message.bytes", LEAST_MESSAGE_BYTES))) < LEAST_MESSAGE_BYTES:
        cure = alter_command(bootstrap, name, "max.message.bytes=1048588")
        text = f"topic {name} has max.message.bytes={limit}, and needs {LEAST_MESSAGE_BYTES}. Mend it with: {cure}"
        yield Finding(True, text)


def check_replication(name: str, state: TopicState, brokers: int) -> Iterator[Finding]:
    if brokers > 1 and any(partition.replicas == 1 for partition in state.partitions.values()):
        yield Finding(
            False,
            f"topic {name} has one replica on a cluster of {brokers} brokers, so one broker's failure stops or loses "
            "it. Add replicas with kafka-reassign-partitions.sh",
        )


def why_unwritable(name: str, number: int, state: TopicState, settings: Settings | None) -> str | None:
    """Why a write to this partition would fail now."""
    partition, least = state.partitions.get(number), int((settings or {}).get("min.insync.replicas", 1))
    if partition is None or not partition.has_leader:
        return f"partition {number} of {name} has no leader"
    if partition.in_sync < min(least, partition.replicas):
        return f"partition {number} of {name} has {partition.in_sync} replicas in sync, and min.insync.replicas={least}"
    return None
