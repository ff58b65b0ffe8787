"""The topics' settings. They apply when a topic is created; a topic that exists is left as it is."""

from dataclasses import dataclass

from bupu_schemas import topics
from bupu_transport import embedded

_MINUTE, _MIB = 60_000, 1 << 20
_COMPACTED: dict[str, str | int] = {
    "cleanup.policy": "compact",
    # Only closed segments are compacted, so small ones are what keeps these topics bounded. Some managed
    # clusters allow no less than this.
    "segment.bytes": 50 * _MIB,
    "segment.ms": 5 * _MINUTE,
    "min.cleanable.dirty.ratio": "0.2",
    "delete.retention.ms": 10 * _MINUTE,
}
SETTINGS: dict[str, dict[str, str | int]] = {
    topics.EVENTS: {},
    topics.COMMANDS: {},
    topics.WINDOWS: {"retention.ms": 40 * 24 * 60 * _MINUTE},  # so that `bupu report` has all of last month
    topics.DEAD_LETTERS: {},
    # The lag keeps the cleaner away from records that are written while a late agent reads.
    topics.PLACEMENTS: {**_COMPACTED, "min.compaction.lag.ms": _MINUTE},
    topics.STATE: _COMPACTED,
    topics.ENDPOINTS: _COMPACTED,
}
COMPACTED = topics.PLACEMENTS, topics.STATE, topics.ENDPOINTS


@dataclass(frozen=True)
class Layout:
    events: int = 1
    """With one, a feed may use any Kafka client, whatever its partitioner."""
    outputs: int = 12
    """An open transaction holds up the readers of its partitions, so regions are best kept apart."""
    expiring: bool = False
    """For the demo's own broker: see `embedded`."""
    replicas: int | None = None
    """None leaves it to the broker's `default.replication.factor`."""

    def partitions(self, topic: str, *, on_embedded: bool) -> int:
        return 1 if on_embedded else self.events if topic == topics.EVENTS else self.outputs

    def settings(self, topic: str, *, on_embedded: bool) -> dict[str, str]:
        expiry = embedded.EXPIRING if self.expiring and topic in COMPACTED else {}
        changes = embedded.TOPIC_SETTINGS.get(topic, expiry) if on_embedded else {}
        return {name: str(value) for name, value in {**SETTINGS[topic], **changes}.items()}
