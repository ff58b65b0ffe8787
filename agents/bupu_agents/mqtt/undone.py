"""Leave out of a backlog what later commands in it have undone. It knows no broker and no clock.

A command has an effect on each datacenter that it names. One that loses an effect is split into `sync` commands for the
others. These are right whatever part of the backlog an agent has had already: the last word on each datacenter always
stays, and a program accepts a deploy of what runs and a release of what does not.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

from msgspec.structs import replace

from bupu_agents.reconcile import SYNC, placement_of, sync_command
from bupu_schemas.outputs import Command


class _Kind(Enum):
    START = auto()
    RESIZE = auto()
    KEEP = auto()
    STOP = auto()


class _Effect(NamedTuple):
    position: int
    """Of its command in the backlog."""
    datacenter: str
    kind: _Kind


class Delivery(NamedTuple):
    position: int
    """In the backlog, of the command that this is or stands for."""
    command: Command
    datacenters: list[str]


def whole(position: int, command: Command) -> Delivery:
    ends = command.source, command.datacenter, command.successor_datacenter, command.stop_on
    return Delivery(position, command, list(filter(None, dict.fromkeys(ends))))


def without_undone(backlog: Sequence[Command], *, keeps_old_copies: bool = True) -> list[Delivery]:
    """In the backlog's order. A chain of which nothing is undone keeps all its commands as they are."""
    chains = defaultdict[tuple[str, str, str, str], list[_Effect]](list)
    takeovers = defaultdict[tuple[str, str], dict[str, int]](dict)
    for position, command in enumerate(backlog):
        name = command.region, command.chain, command.vehicle, command.service
        chains[name] += _effects(position, command, keeps_old_copies)
        if command.successor and command.successor_datacenter:
            takeovers[command.region, command.successor][command.successor_datacenter] = position
    split: dict[int, list[_Effect]] = {}
    for name, effects in chains.items():
        if not _only_moves_on(effects, backlog):
            split |= _split(effects, takeovers.get(name[:2], {}))
    deliveries = []
    for position, command in enumerate(backlog):
        if position in split and not command.successor:
            deliveries += [Delivery(position, _alone(command, each), [each.datacenter]) for each in split[position]]
        else:
            deliveries.append(whole(position, command))
    return deliveries


def _effects(position: int, command: Command, keeps_old_copies: bool) -> Iterator[_Effect]:
    """A stop comes before the start, to free its room. A keep comes after, or an agent of both ends would migrate."""
    keeps = keeps_old_copies and command.keep_source
    if keeps_old_copies and command.stop_on:
        yield _Effect(position, command.stop_on, _Kind.STOP)
    if command.source and not keeps:
        yield _Effect(position, command.source, _Kind.STOP)
    kind = {"release": _Kind.STOP, "resize": _Kind.RESIZE}.get(command.type, _Kind.START)
    yield _Effect(position, command.datacenter, kind)
    if command.source and keeps:
        yield _Effect(position, command.source, _Kind.KEEP)


def _only_moves_on(effects: list[_Effect], backlog: Sequence[Command]) -> bool:
    """The chain never returns. Such migrations stay, since each may carry its state to the next."""
    commands = (backlog[effect.position] for effect in effects)
    returns = any(effect.kind is _Kind.START for own in _by_datacenter(effects).values() for effect in own[1:])
    return not returns and all(c.type in ("migrate", "resize") and c.reason not in ("down", "failed") for c in commands)


def _by_datacenter(effects: list[_Effect]) -> dict[str, list[_Effect]]:
    places = defaultdict[str, list[_Effect]](list)
    for effect in effects:
        places[effect.datacenter].append(effect)
    return places


def _split(effects: list[_Effect], takeovers: dict[str, int]) -> dict[int, list[_Effect]]:
    """By position: the effects that are left of those of a chain's commands that cannot stay whole."""
    places, skipped, split = _by_datacenter(effects), set[_Effect](), dict[int, list[_Effect]]()
    for datacenter, own in places.items():
        if undone := _undone(own, takeovers.get(datacenter, -1)):
            skipped.update(undone)
            # What follows a skipped command there cannot count on it.
            later = [e for e in own if e.position > undone[0].position and e.kind is not _Kind.RESIZE]
            split |= {effect.position: [] for effect in (*undone, *later)}
    starts = [effect for effect in effects if effect.kind is _Kind.START and effect not in skipped]
    moved = []
    for effect in effects:
        if effect in skipped:
            continue
        # A keep is part of a migration. If that one's start is skipped, it goes with the start that is left.
        if effect.kind is _Kind.KEEP and all(start.position != effect.position for start in starts):
            if effect is not places[effect.datacenter][-1]:
                continue
            if starts and starts[-1].position > effect.position:
                moved.append(effect._replace(position=starts[-1].position))
                continue
        if effect.position in split:
            split[effect.position].append(effect)
    for keep in moved:
        split.setdefault(keep.position, [e for e in effects if e.position == keep.position]).append(keep)
    return split


def _undone(effects: list[_Effect], takeover: int) -> list[_Effect]:
    """Of one chain on one datacenter. A takeover at that position in the backlog needs the start before it."""
    starts = [index for index, effect in enumerate(effects) if effect.kind is _Kind.START]
    if not starts:
        return []
    needed = [effects[index] for index in starts if effects[index].position < takeover][-1:]
    if effects[-1].kind is _Kind.STOP:
        undone = effects[starts[0] : -1]
    elif effects[-1].kind is _Kind.KEEP:  # only a ready copy is kept, so its agent has had the start
        undone = effects[:-1]
    else:
        undone = effects[: starts[-1]]
    return [effect for effect in undone if effect not in needed]


def _alone(command: Command, effect: _Effect) -> Command:
    """The command with no other effect. No command says only `keep`, so that one stays a migration."""
    if effect.kind is _Kind.STOP:
        return sync_command("release", replace(placement_of(command), datacenter=effect.datacenter))
    if effect.kind is _Kind.START:
        return replace(command, type="deploy", reason=SYNC, window=0, source=None, keep_source=False, stop_on=None)
    if effect.kind is _Kind.KEEP:
        return replace(command, type="migrate", source=effect.datacenter, keep_source=True, stop_on=None)
    return replace(command, stop_on=None)
