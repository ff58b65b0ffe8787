"""How much of the placement a follower has learnt. An agent must not take a copy for an orphan any sooner."""

from collections.abc import Iterator, Mapping
from time import monotonic
from typing import Any, Protocol

from bupu_agents.mqtt.follower import MqttFollower
from bupu_schemas.outputs import Command

_RETAINED_SECONDS = 2


class Knowledge(Protocol):
    joined_late: bool
    """Commands had been given before the follower began."""

    @property
    def seq(self) -> Mapping[str, int]:
        """By region: the last command read."""

    def knows(self, region: str, datacenter: str) -> bool:
        """Whether the agent has been told of every copy that is to run there, old ones included."""


class KnowingMqttFollower(MqttFollower):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.joined_late = False
        self._retained_until = monotonic() + _RETAINED_SECONDS

    def knows(self, region: str, datacenter: str) -> bool:
        is_empty = region in self._occupied and datacenter not in self._occupied[region][1]
        return is_empty or (region, datacenter) in self._checked_at

    def take(self, topic: str, payload: bytes) -> Iterator[Command]:
        """What is retained comes at once, and before any command."""
        self.joined_late |= monotonic() < self._retained_until and not topic.endswith("/commands")
        self._retained_until = 0
        return super().take(topic, payload)
