"""Commands that bring what runs into line with what should."""

from collections.abc import Iterable, Iterator

from bupu_schemas.outputs import Command, CommandType, Placement

SYNC = "sync"
"""The reason of a command that an agent makes up itself. Its seq is that of the chain's last real one, its window 0."""
READY = "ready"
"""The reason of a resize that changes nothing. It is there for its `stop_on`."""


def placement_after(command: Command) -> Placement | None:
    if command.type == "release":
        return None
    return Placement(
        command.region, command.seq, command.chain, command.vehicle, command.service, command.datacenter, command.cpu
    )


def sync_command(kind: CommandType, chain: Placement) -> Command:
    return Command(
        kind, chain.region, chain.seq, 0, chain.chain, chain.vehicle, chain.service, chain.datacenter, chain.cpu, SYNC
    )


def reconcile(running: Iterable[Placement], wanted: Iterable[Placement], *, unsure: bool = False) -> Iterator[Command]:
    """Releases first. If `unsure` whether the running chains were really started, all are deployed again.

    A chain may be running in two places, after a crash inside its migration. In a new log, its id may be another
    vehicle's.
    """
    have, want = (
        {(c.region, c.chain, c.vehicle, c.service, c.datacenter): c for c in chains} for chains in (running, wanted)
    )
    yield from (sync_command("release", chain) for key, chain in have.items() if key not in want)
    for key, chain in want.items():
        if unsure or key not in have:
            yield sync_command("deploy", chain)
        elif have[key].cpu != chain.cpu:
            yield sync_command("resize", chain)
