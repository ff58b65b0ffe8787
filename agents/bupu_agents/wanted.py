"""What a command asks of each copy of its chain. It knows no broker, and not what runs.

a start ──> MAIN ── keep_source ──> OLD ── stop_on ──> STOPPING
             └─── release, or a migration without keep_source ───┘
"""

from collections.abc import Collection
from enum import Enum, auto
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from bupu_schemas.outputs import Command, CommandType, Placement

SYNC = "sync"
"""The reason of a command that stands for missed ones. It bears an earlier command's seq, and window 0."""
READY = "ready"
"""The reason of a resize that changes nothing. It is there for its `stop_on`."""
Place = tuple[str, str]
"""A region and a datacenter."""


class Scope(NamedTuple):
    """What an agent serves. None means all."""

    region: str | None = None
    datacenters: Collection[str] | None = None

    def has_region(self, name: str) -> bool:
        return self.region in (None, name)

    def has_datacenter(self, name: str | None) -> bool:
        return name is not None and (self.datacenters is None or name in self.datacenters)

    def holds(self, copy: Placement) -> bool:
        return self.has_region(copy.region) and self.has_datacenter(copy.datacenter)


class ChainName(NamedTuple):
    """In a new log, a chain's id may be another vehicle's."""

    region: str
    chain: str
    vehicle: str
    service: str

    @classmethod
    def of(cls, chain: Command | Placement) -> "ChainName":
        return tuple.__new__(cls, (chain.region, chain.chain, chain.vehicle, chain.service))  # twice as fast as cls()


class Role(Enum):
    FOUND = auto()
    """It may be running, and nothing has said yet what is to become of it."""
    MAIN = auto()
    OLD = auto()
    STOPPING = auto()


class Wanted(Struct, frozen=True):
    """The chain's copy on this datacenter is to have this role."""

    role: Role
    datacenter: str
    chain: Placement
    """Where its main copy is."""

    @property
    def place(self) -> Place:
        return self.chain.region, self.datacenter

    @property
    def copy(self) -> Placement:
        return replace(self.chain, datacenter=self.datacenter, old_copy=None)


class Change(Struct, frozen=True):
    """What a follower hands to an agent: a command, and what it newly asks of the agent's own copies."""

    command: Command
    copies: list[Wanted]


def roles_in(command: Command, *, keeps_old_copies: bool) -> list[tuple[Role, str]]:
    """Each with its datacenter. Only an agent that answers keeps old copies, since the controller says when they stop.

    A stop comes before the start, to free its room. A keep comes after, or an agent of both ends would migrate.
    """
    roles = [(Role.STOPPING, command.stop_on)] if keeps_old_copies and command.stop_on else []
    own = Role.STOPPING if command.type == "release" else Role.MAIN, command.datacenter
    if not command.source:
        return [*roles, own]
    if keeps_old_copies and command.keep_source:
        return [*roles, own, (Role.OLD, command.source)]
    return [*roles, (Role.STOPPING, command.source), own]


def wanted_by(command: Command, scope: Scope, *, keeps_old_copies: bool) -> list[Wanted]:
    chain = placement_of(command)
    return [
        Wanted(role, datacenter, replace(chain, old_copy=datacenter) if role is Role.OLD else chain)
        for role, datacenter in roles_in(command, keeps_old_copies=keeps_old_copies)
        if scope.has_datacenter(datacenter)
    ]


def wanted_in(chains: Collection[Placement], with_old_copies: Collection[Placement]) -> list[Wanted]:
    """From the placements, or from a datacenter's list."""
    old = [Wanted(Role.OLD, chain.old_copy, chain) for chain in with_old_copies if chain.old_copy]
    return old + [Wanted(Role.MAIN, chain.datacenter, chain) for chain in chains]


def datacenters_of(command: Command) -> list[str]:
    """Those whose agents are to get it."""
    ends = command.source, command.datacenter, command.successor_datacenter, command.stop_on
    return list(filter(None, dict.fromkeys(ends)))


def stops_of(command: Command) -> list[str]:
    """The datacenters on which it orders the chain to stop."""
    left = command.datacenter if command.type == "release" else None if command.keep_source else command.source
    return list(filter(None, dict.fromkeys((left, command.stop_on))))


def placement_of(command: Command) -> Placement:
    c = command
    held = c.cpu, c.old_copy, c.resources, c.seats, c.revision
    return Placement(c.region, c.seq, c.chain, c.vehicle, c.service, c.datacenter, *held)


def sync_command(kind: CommandType, chain: Placement) -> Command:
    """A placement does not tell whether its old copy still serves the vehicle, so it is taken to."""
    names = chain.chain, chain.vehicle, chain.service
    command = Command(
        kind, chain.region, chain.seq, 0, *names, chain.datacenter, chain.cpu, SYNC, resources=chain.resources
    )
    command.seats, command.revision = chain.seats, chain.revision
    return replace(command, old_copy=chain.old_copy, can_wait=True) if chain.old_copy else command


def as_deploy(command: Command) -> Command:
    return replace(command, type="deploy", source=None, keep_source=False, linger=False)


def only_for(role: Role, datacenter: str, command: Command) -> Command:
    """The command with no effect on its other copies. No command says only `keep`, so that one stays a migration."""
    if role is Role.STOPPING:
        return sync_command("release", replace(placement_of(command), datacenter=datacenter, old_copy=None))
    if role is Role.OLD:
        return replace(command, type="migrate", source=datacenter, keep_source=True, stop_on=None)
    if command.type == "resize":
        return replace(command, stop_on=None)
    return replace(as_deploy(command), reason=SYNC, window=0, stop_on=None)
