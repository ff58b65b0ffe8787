"""An agent's record of one chain: for each copy on its datacenters, what is wanted, and how far that has got.

A start makes a copy MAIN whatever it was. An OLD one may also be stopped early. A record ends once its copy has
stopped. This module does not know what really runs.
"""

from dataclasses import dataclass, field
from math import inf
from time import monotonic
from typing import Generic, TypeVar

from msgspec.structs import replace

from bupu_agents.wanted import READY, SYNC, ChainName, Change, Role, Wanted
from bupu_schemas.delays import doubling_delay
from bupu_schemas.outputs import Command, Placement

RETRY_SECONDS, _LONGEST_RETRY = 5, 300
_FIRST_QUICK_RETRY, _LONGEST_QUICK_RETRY = 0.1, 3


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
    """The migration that made it an old copy, or the `sync` resize that stands for it."""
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

    def want(self, command: Command, placement: Placement) -> None:
        if command.type != "resize" or self.role is not Role.MAIN:
            self.is_started = self.role is Role.OLD
            self.start = replace(command, type="deploy") if command.type == "resize" else command
        if self.stop:  # or its answer would pass for that of the start
            self.stop.seq, self.stop.failure = max(0, min(self.stop.seq, command.seq - 1)), None
        self.placement = placement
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

    def put_off(self, quick_retries: int = 0) -> bool:
        """After a failure. Returns whether those retries are used up: their pauses are short, and later ones long."""
        self.failures += 1
        beyond = self.failures - quick_retries
        short = doubling_delay(self.failures, _FIRST_QUICK_RETRY, _LONGEST_QUICK_RETRY)
        self.retry_at = monotonic() + (doubling_delay(beyond, RETRY_SECONDS, _LONGEST_RETRY) if beyond > 0 else short)
        return beyond > 0

    def _become(self, role: Role, command: Command) -> None:
        self.role, self.command, self.failures, self.retry_at = role, command, 0, 0


AnyCopy = TypeVar("AnyCopy", bound=Copy)


@dataclass(slots=True)
class Chain(Generic[AnyCopy]):
    name: ChainName
    kind: type[AnyCopy]
    copies: dict[str, AnyCopy] = field(default_factory=dict)
    """By datacenter."""

    @property
    def roles(self) -> dict[str, Role]:
        return {datacenter: copy.role for datacenter, copy in self.copies.items()}

    def having(self, *roles: Role) -> list[AnyCopy]:
        return [copy for copy in self.copies.values() if copy.role in roles]

    def copy_for(self, wanted: Wanted, command: Command) -> AnyCopy:
        if wanted.datacenter not in self.copies:
            self.copies[wanted.datacenter] = self.kind(wanted.copy, command, command)
        return self.copies[wanted.datacenter]

    def take(self, change: Change, keep_until: float) -> None:
        command = change.command
        for wanted in change.copies:
            if wanted.role is Role.STOPPING:
                self.copy_for(wanted, command).order_stop(command)
            elif wanted.role is Role.MAIN and command.reason != READY:
                self.copy_for(wanted, command).want(command, wanted.copy)
            elif wanted.role is Role.OLD and (copy := self.copy_for(wanted, command)).role in (Role.MAIN, Role.FOUND):
                copy.keep(command, keep_until)
        if command.type == "release" and command.reason != SYNC:
            for copy in self.having(Role.OLD):
                if copy.datacenter != command.old_copy:
                    copy.order_stop(command)
