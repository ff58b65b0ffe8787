"""Commands that bring what runs into line with what should."""

from collections.abc import Collection, Iterable, Iterator, Mapping

from msgspec.structs import replace

from bupu_schemas.outputs import Command, CommandType, Placement

SYNC = "sync"
"""The reason of a command that an agent makes up itself. Its seq is that of the chain's last real one, its window 0."""
READY = "ready"
"""The reason of a resize that changes nothing. It is there for its `stop_on`."""
OLD_COPY = "old-copy"
"""The reason of a resize that an agent makes up for its `old_copy` or `stop_on` alone. No program gets it."""


def placement_of(command: Command) -> Placement:
    """Of the one copy, as agents store it: with no `old_copy`."""
    return Placement(
        command.region, command.seq, command.chain, command.vehicle, command.service, command.datacenter, command.cpu
    )


def placement_after(command: Command) -> Placement | None:
    if command.type == "release":
        return None
    return replace(placement_of(command), old_copy=command.old_copy) if command.old_copy else placement_of(command)


def stops_of(command: Command) -> list[str]:
    """The datacenters on which it orders the chain to stop."""
    left = command.datacenter if command.type == "release" else None if command.keep_source else command.source
    return list(filter(None, dict.fromkeys((left, command.stop_on))))


def sync_command(kind: CommandType, chain: Placement) -> Command:
    """A placement does not tell whether its old copy still serves the vehicle, so it is taken to."""
    command = Command(
        kind, chain.region, chain.seq, 0, chain.chain, chain.vehicle, chain.service, chain.datacenter, chain.cpu, SYNC
    )
    return replace(command, old_copy=chain.old_copy, can_wait=True) if chain.old_copy and kind != "release" else command


def keep_command(chain: Placement) -> Command:
    return replace(sync_command("resize", chain), reason=OLD_COPY)


def reconcile(running: Iterable[Placement], wanted: Iterable[Placement], *, unsure: bool = False) -> Iterator[Command]:
    """Releases first. If `unsure` whether the running chains were really started, all are deployed again.

    A chain may be running in two places, after a crash inside its migration. In a new log, its id may be another
    vehicle's.
    """
    have, want = _by_copy(running), _by_copy(wanted)
    yield from (sync_command("release", chain) for key, chain in have.items() if key not in want)
    for key, chain in want.items():
        if unsure or key not in have:
            yield sync_command("deploy", chain)
        elif have[key].cpu != chain.cpu:
            yield sync_command("resize", chain)


def reconcile_answering(
    running: Iterable[Placement],
    wanted: Collection[Placement],
    with_old_copies: Iterable[Placement],
    read: Mapping[str, int],
    *,
    unsure: bool = False,
) -> Iterator[Command]:
    """The same for an agent that answers. It keeps the old copies of `with_old_copies`.

    `read` is the seq at which the placements hold, by region. A release bears it, since its answer must. A chain that
    has had commands meanwhile gets a resize even to the same CPU: it may have left and come back, and need an answer.
    """
    have = _by_copy(running)
    for chain in with_old_copies:
        have.pop((chain.region, chain.chain, chain.vehicle, chain.service, chain.old_copy or ""), None)
        yield keep_command(chain)
    for command in reconcile(have.values(), wanted, unsure=unsure):
        yield replace(command, seq=read.get(command.region, 0)) if command.type == "release" else command
    for key, chain in () if unsure else _by_copy(wanted).items():
        if key in have and have[key].cpu == chain.cpu and have[key].seq != chain.seq:
            yield sync_command("resize", chain)


def _by_copy(chains: Iterable[Placement]) -> dict[tuple[str, str, str, str, str], Placement]:
    return {(c.region, c.chain, c.vehicle, c.service, c.datacenter): c for c in chains}
