"""What the commands so far ask of one chain: a record for each copy on an agent's own datacenters.

    a start ──> MAIN ── keep_source ──> OLD ── stop_on, or early ──> STOPPING ── has stopped ──> no record
                 └───── release, or a migration without keep_source ────┘

A start makes a copy MAIN whatever it was. One from before the agent's restart is FOUND until a command names it.
This module does not know what really runs.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from math import inf
from typing import Generic, NamedTuple, TypeVar

from msgspec.structs import replace

from bupu_agents.reconcile import OLD_COPY, READY, SYNC, placement_of
from bupu_schemas.delays import doubling_delay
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


class Role(Enum):
    FOUND = auto()
    MAIN = auto()
    OLD = auto()
    STOPPING = auto()


@dataclass(slots=True)
class Stop:
    """One that is still to be answered `done`."""

    seq: int
    """Of the answer."""
    stopped_to: int | None
    """The most that heartbeats may say meanwhile. None if the agent stops an old copy of its own accord."""
    failure: str | None = None
    """The cause, once the retries are used up."""
    is_answered: bool = False
    """The controller knows that the copy has died, or knows nothing of it."""


@dataclass(slots=True)
class Copy:
    placement: Placement
    command: Command
    """The last one that said what is to become of it."""
    start: Command
    """The one that put it here."""
    role: Role = Role.FOUND
    is_started: bool = False
    """That start has been carried out, or needs nothing since the old copy was still here."""
    kept_by: Command | None = None
    """The migration that made it an old copy."""
    kept_until: float = inf
    """Monotonic time, like `retry_at`."""
    stop: Stop | None = None
    is_busy: bool = False
    """A program or a request is at work on it, so what runs is not known."""
    failures: int = 0
    retry_at: float = 0

    @property
    def datacenter(self) -> str:
        return self.placement.datacenter

    def want(self, command: Command) -> None:
        if command.type != "resize" or self.role is not Role.MAIN:
            self.is_started = self.role is Role.OLD
            self.start = replace(command, type="deploy") if command.type == "resize" else command
        if self.stop:  # or its answer would pass for that of the start
            self.stop.seq, self.stop.failure = max(0, min(self.stop.seq, command.seq - 1)), None
        self.placement = placement_of(command)
        self._become(Role.MAIN, command)

    def keep(self, command: Command, until: float) -> None:
        self.kept_by, self.kept_until = command, until
        self._become(Role.OLD, command)

    def order_stop(self, command: Command) -> None:
        """A `sync` release stands for a command that was missed, which may be any after the copy's placement."""
        stopped_to = max(0, (min(command.seq, self.placement.seq) if command.reason == SYNC else command.seq) - 1)
        if self.stop and self.stop.stopped_to is not None:
            stopped_to = min(stopped_to, self.stop.stopped_to)
        self.stop = Stop(command.seq, stopped_to)
        self._become(Role.STOPPING, command)

    def stop_early(self) -> None:
        """No command has ordered it, so the answer names the migration that kept the copy."""
        if self.kept_by and not self.stop:
            self.stop = Stop(self.kept_by.seq, None)
        if self.role is Role.OLD:
            self._become(Role.STOPPING, self.command)

    def _become(self, role: Role, command: Command) -> None:
        self.role, self.command, self.failures, self.retry_at = role, command, 0, 0


AnyCopy = TypeVar("AnyCopy", bound=Copy)


@dataclass(slots=True)
class Chain(Generic[AnyCopy]):
    name: ChainName
    kind: type[AnyCopy]
    copies: dict[str, AnyCopy] = field(default_factory=dict)
    """By datacenter."""

    def having(self, *roles: Role) -> list[AnyCopy]:
        return [copy for copy in self.copies.values() if copy.role in roles]

    def copy_on(self, datacenter: str, command: Command) -> AnyCopy:
        if datacenter not in self.copies:
            self.copies[datacenter] = self.kind(replace(placement_of(command), datacenter=datacenter), command, command)
        return self.copies[datacenter]

    def note(self, command: Command, is_ours: Callable[[str], bool], keep_until: float | None) -> None:
        """With `keep_until` None, no old copy is kept."""

        def ours(datacenter: str | None) -> list[AnyCopy]:
            return [self.copy_on(datacenter, command)] if datacenter and is_ours(datacenter) else []

        for copy in ours(command.stop_on if keep_until else None):
            if copy.role is Role.FOUND or copy.command.seq < command.seq:  # MQTT may repeat an earlier command
                copy.order_stop(command)
        if command.reason == READY:
            return
        for copy in ours(command.old_copy if command.reason == OLD_COPY else command.source):
            if not (keep_until and (command.keep_source or command.reason == OLD_COPY)):
                copy.order_stop(command)
            elif copy.role in (Role.MAIN, Role.FOUND):
                copy.keep(command, keep_until)
        if command.reason == OLD_COPY:
            return
        for copy in ours(command.datacenter):
            (copy.order_stop if command.type == "release" else copy.want)(command)
        if command.type == "release" and command.reason != SYNC:
            for copy in self.having(Role.OLD):
                if copy.datacenter != command.old_copy:
                    copy.order_stop(command)


def retry_seconds(failures: int) -> float:
    return doubling_delay(failures, _FIRST_RETRY, _LONGEST_RETRY)
