"""What the commands so far ask of one chain, on an agent's own datacenters."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from bupu_agents.reconcile import READY, SYNC
from bupu_schemas.outputs import Command, Placement

_FIRST_RETRY, _LONGEST_RETRY = 5, 300


class ChainName(NamedTuple):
    """In a new log, a chain's id may be another vehicle's."""

    region: str
    chain: str
    vehicle: str
    service: str

    @classmethod
    def of(cls, chain: Command | Placement) -> "ChainName":
        return cls(chain.region, chain.chain, chain.vehicle, chain.service)


class OldCopy(NamedTuple):
    replaced_by: Command
    until: float
    """Monotonic time."""


@dataclass(slots=True)
class Chain:
    name: ChainName
    wanted: Command | None = None
    """The last command, if it leaves the chain on one of our datacenters."""
    start: Command | None = None
    """The command that put it there."""
    kept: dict[str, OldCopy] = field(default_factory=dict)
    """By datacenter."""
    failures: int = 0
    retry_at: float = 0

    def note(self, command: Command, is_ours: Callable[[str | None], bool], keep_until: float | None) -> None:
        """With `keep_until` None, no old copy is kept."""
        if (old := self.kept.get(command.stop_on or "")) and old.replaced_by.seq < command.seq:
            del self.kept[command.stop_on or ""]
        if command.reason == READY:
            return
        self.kept.pop(command.datacenter, None)
        if command.type != "release" and is_ours(command.datacenter):
            stays = command.type == "resize" and self.wanted and self.wanted.datacenter == command.datacenter
            self.wanted, self.start = command, self.start if stays else command
        elif self.wanted and self.wanted.datacenter == (command.source or command.datacenter):
            self.wanted = self.start = None
        if command.type == "release" and command.reason != SYNC:
            self.kept.clear()
        if keep_until and command.keep_source and command.source and is_ours(command.source):
            self.kept[command.source] = OldCopy(command, keep_until)
        self.failures = self.retry_at = 0


def retry_seconds(failures: int) -> float:
    return min(_LONGEST_RETRY, _FIRST_RETRY * 2.0 ** min(failures - 1, 10))
