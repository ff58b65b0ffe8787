"""How much of the placement a follower has learnt. An agent must not take a copy for an orphan any sooner."""

from collections.abc import Mapping
from typing import Protocol


class Knowledge(Protocol):
    joined_late: bool
    """Commands had been given before the follower began."""

    @property
    def seq(self) -> Mapping[str, int]:
        """By region: the last command read."""

    def knows(self, region: str, datacenter: str) -> bool:
        """Whether the agent has been told of every copy that is to run there, old ones included."""
