"""Which command a user's program gets for a copy. It may stand for several, and names only copies that are there."""

import asyncio
from dataclasses import dataclass
from enum import Enum, auto
from math import inf

from msgspec.structs import replace

from bupu_agents.wanted import SYNC, Role, as_deploy, sync_command
from bupu_agents.work.agent import WorkOptions
from bupu_agents.work.chain import Chain, Copy
from bupu_agents.work.compare import Difference, Running, compare
from bupu_schemas.outputs import Command, Placement

REPAIRS = "failed", "down"


class State(Enum):
    ABSENT = auto()
    UNSURE = auto()
    """It may be running, but has failed or never been ready. Nothing migrates from there."""
    READY = auto()


class Loss(Enum):
    WATCHED = auto()
    UNWATCHED = auto()
    """The copy was gone when the agent began."""


@dataclass(slots=True)
class ProgramCopy(Copy):
    state: State = State.ABSENT
    cpu: tuple[int, ...] | None = None
    """What it runs with, if that is known."""
    resources: dict[str, float] | None = None
    """The same, while `cpu` is known."""
    endpoint: str | None = None
    refused_endpoint: object = None
    """The bad one that a list last showed, so that it is reported once."""
    lingers: bool = False
    """An old copy that only a release may stop, since a migration would stop it before the vehicles have left it."""
    applied: Command | None = None
    """What `command` was at the last success."""
    attempt: tuple[Command, asyncio.Event] | None = None
    """The start that the program is at, and the event that kills it."""
    migration: Command | None = None
    """To another agent's datacenter. The program gets it in place of a release, while it holds true."""
    is_in_the_way: bool = False
    """It is to stop before anything else is done."""
    awaited_until: float | None = None
    """Till when starts on its datacenter wait for its stop."""
    loss: Loss | None = None
    """It is missing from a list, and that is still to be reported."""
    started_at: float = -inf
    deaths: int = 0
    """In a row, each soon after its start."""
    is_orphan: bool = False
    """Only a list has told of it."""

    def runs_with(self, wanted: Command | Placement) -> bool:
        return self.cpu == wanted.cpu and self.resources == wanted.resources


def difference_of(chain: Chain[ProgramCopy]) -> Difference[ProgramCopy]:
    """A main copy that is in doubt counts as missing, since a program accepts a deploy of what runs."""
    running = []
    for datacenter, copy in chain.copies.items():
        is_ready = copy.is_started and copy.state is State.READY
        if is_ready or (copy.role is not Role.MAIN and copy.state is not State.ABSENT):
            running.append(Running(copy, datacenter, is_ready, has_cpu=copy.runs_with(copy.command)))
    return compare(chain.roles, running)


def start_command(
    chain: Chain[ProgramCopy], copy: ProgramCopy, difference: Difference[ProgramCopy], options: WorkOptions
) -> Command | None:
    """A deploy, a migration or a resize. None if the main copy already is as it should be."""
    start, last = copy.start, copy.command
    if copy.datacenter not in difference.start:
        return replace(as_deploy(last), type="resize") if copy.datacenter in difference.resize else None
    command = replace(start, seq=last.seq, window=last.window, cpu=last.cpu, resources=last.resources)
    if start.linger and options.is_supervised:
        return as_deploy(command)
    usable = [
        other.datacenter
        for other in chain.having(Role.OLD, Role.STOPPING)
        if other.state is State.READY and not (other.is_in_the_way or other.lingers)
    ]
    is_source_ours = options.scope.has_datacenter(start.source)
    if start.source and (start.source not in usable if is_source_ours else has_failed_source(start)):
        return replace(as_deploy(command), type="migrate", source=usable[0]) if usable else as_deploy(command)
    return command


def stop_command(copy: ProgramCopy) -> Command:
    if copy.migration and copy.state is State.READY:
        return copy.migration
    last = copy.command
    if last.type == "release" and last.datacenter == copy.datacenter and last.reason != SYNC:
        return last
    return sync_command("release", copy.placement)


def migration_away(copy: ProgramCopy) -> Command | None:
    """For a copy whose stop has just been ordered: the migration from it, if the chain still is where that led."""
    last, kept_by = copy.command, copy.kept_by
    if copy.lingers:
        return None
    if last.source == copy.datacenter:
        return None if is_way_back(copy) else last
    is_there = kept_by and last.type == "resize" and last.datacenter == kept_by.datacenter
    return kept_by if kept_by and is_there and kept_by.type == "migrate" else None


def is_way_back(copy: ProgramCopy) -> bool:
    """Whether the chain leaves this copy for the old one that it was to replace."""
    start, last = copy.start, copy.command
    old = start.source if start.keep_source else start.old_copy
    return last.type == "migrate" and not last.keep_source and last.datacenter == old


def has_failed_source(command: Command) -> bool:
    return command.reason in REPAIRS and not command.keep_source
