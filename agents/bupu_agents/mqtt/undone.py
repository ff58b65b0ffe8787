"""Leave out of a backlog what later commands in it have undone. It knows no broker and no clock.

A command has an effect on each datacenter that it names. One that loses an effect is split into `sync` commands for the
others. These are right whatever part of the backlog an agent has had already: the last word on each datacenter always
stays, and a program accepts a deploy of what runs and a release of what does not.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import structlog

from bupu_agents.wanted import ChainName, Role, datacenters_of, only_for, roles_in
from bupu_schemas.outputs import Command


class _Effect(NamedTuple):
    position: int
    """Of its command in the backlog."""
    datacenter: str
    role: Role
    is_resize: bool

    @property
    def is_start(self) -> bool:
        return self.role is Role.MAIN and not self.is_resize


class Delivery(NamedTuple):
    position: int
    """In the backlog, of the command that this is or stands for."""
    command: Command
    datacenters: list[str]


def whole(position: int, command: Command) -> Delivery:
    return Delivery(position, command, datacenters_of(command))


def without_undone(backlog: Sequence[Command], *, keeps_old_copies: bool = True) -> list[Delivery]:
    """In the backlog's order. A chain of which nothing is undone keeps all its commands as they are."""
    chains = defaultdict[ChainName, list[_Effect]](list)
    takeovers = defaultdict[tuple[str, str], dict[str, int]](dict)
    for position, command in enumerate(backlog):
        effects = chains[ChainName.of(command)]
        for role, datacenter in roles_in(command, keeps_old_copies=keeps_old_copies):
            is_resize = command.type == "resize" and role is Role.MAIN
            effects.append(_Effect(position, datacenter, role, is_resize))
        if command.successor and command.successor_datacenter:
            takeovers[command.region, command.successor][command.successor_datacenter] = position
    split: dict[int, list[_Effect]] = {}
    for name, effects in chains.items():
        if not _only_moves_on(effects, backlog):
            split |= _split(effects, takeovers.get((name.region, name.chain), {}))
    deliveries = []
    for position, command in enumerate(backlog):
        if position in split and not command.successor:
            for _, datacenter, role, _ in split[position]:
                deliveries.append(Delivery(position, only_for(role, datacenter, command), [datacenter]))
        else:
            deliveries.append(whole(position, command))
    if undone := len(backlog) - sum(each.command is backlog[each.position] for each in deliveries):
        structlog.get_logger().warning("skipping what later commands have undone", commands=undone)
    return deliveries


def _only_moves_on(effects: list[_Effect], backlog: Sequence[Command]) -> bool:
    """The chain never returns. Such migrations stay, since each may carry its state to the next."""
    commands = (backlog[effect.position] for effect in effects)
    returns = any(effect.is_start for own in _by_datacenter(effects).values() for effect in own[1:])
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
            later = [e for e in own if e.position > undone[0].position and not e.is_resize]
            split |= {effect.position: [] for effect in (*undone, *later)}
    starts = [effect for effect in effects if effect.is_start and effect not in skipped]
    moved = []
    for effect in effects:
        if effect in skipped:
            continue
        # A keep is part of a migration. If that one's start is skipped, it goes with the start that is left.
        if effect.role is Role.OLD and all(start.position != effect.position for start in starts):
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
    starts = [index for index, effect in enumerate(effects) if effect.is_start]
    if not starts:
        return []
    needed = [effects[index] for index in starts if effects[index].position < takeover][-1:]
    if effects[-1].role is Role.STOPPING:
        undone = effects[starts[0] : -1]
    elif effects[-1].role is Role.OLD:  # only a ready copy is kept, so its agent has had the start
        undone = effects[:-1]
    else:
        undone = effects[: starts[-1]]
    return [effect for effect in undone if effect not in needed]
