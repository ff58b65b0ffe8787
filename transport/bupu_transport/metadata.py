"""What a broker says of its cluster and of our topics."""

from typing import NamedTuple

Address = tuple[str, int]


class PartitionState(NamedTuple):
    has_leader: bool
    replicas: int
    in_sync: int


class TopicState(NamedTuple):
    partitions: dict[int, PartitionState]
    """Empty if the topic does not exist, or if we may not see it."""
    id: str | None
    """Differs after the topic is deleted and made anew. None before Kafka 2.8."""
    rights: frozenset[str] | None
    """The operations that we may carry out, as Kafka's ACLs name them. None if the broker does not tell."""


class ClusterState(NamedTuple):
    id: str
    brokers: list[Address]
    topics: dict[str, TopicState]
