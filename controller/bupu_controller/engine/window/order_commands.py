"""Order a window's commands so that room is freed before it is filled, except inside a cycle of moves."""

import numpy as np

from bupu_controller.engine.reasons import DEPLOY, MIGRATE
from bupu_controller.native.arrays import Ints, Records, kernel
from bupu_controller.placement.model.resources import add_resources, has_resources


def order_commands(commands: Records, residual: Ints, free: Ints, amounts: Ints) -> Records:
    """What only frees room, then the migrations, then what only fills it.

    `residual` and `free` are the CPU and the resources that are left after all the commands. They are used up as
    scratch space. `amounts` are by service.
    """
    migrates = commands["type"] == MIGRATE
    fills = ~migrates & (commands["taken"] > commands["freed"])
    moves = np.flatnonzero(migrates)
    if len(moves) > 1:
        np.add.at(residual, commands["target"][fills], (commands["taken"] - commands["freed"])[fills])
        deploys = commands[commands["type"] == DEPLOY] if free.size else commands[:0]
        np.add.at(free, deploys["target"], amounts[deploys["service"]])
        source, target, freed, taken = (commands[name][moves] for name in ("source", "target", "freed", "taken"))
        moves = moves[_order_moves(source, target, freed, taken, residual, amounts[commands["service"][moves]], free)]
    return commands.take(np.concatenate([np.flatnonzero(~migrates & ~fills), moves, np.flatnonzero(fills)]))


@kernel
def _order_moves(
    source: Ints, target: Ints, freed: Ints, taken: Ints, residual: Ints, amounts: Ints, free: Ints
) -> Ints:
    """Depth first: while a move's target is full, first make a move that leaves that target.

    If none is left to make, the rest that leave it are waiting for this very move, which closes a cycle.
    """
    count = len(source)
    leaving, next_leaving = np.full(len(residual), -1, np.int32), np.empty(count, np.int32)
    for move in range(count - 1, -1, -1):
        residual[source[move]] -= freed[move]
        residual[target[move]] += taken[move]
        add_resources(amounts, move, free, source[move], -1)
        add_resources(amounts, move, free, target[move], 1)
        next_leaving[move], leaving[source[move]] = leaving[source[move]], move
    order, waiting, begun = np.empty(count, np.int64), np.empty(count, np.int32), np.zeros(count, np.bool_)
    done = 0
    for first in range(count):
        if begun[first]:
            continue
        begun[first], waiting[0], depth = True, first, 1
        while depth:
            move = waiting[depth - 1]
            blocker = leaving[target[move]]
            fits = residual[target[move]] >= taken[move] and has_resources(amounts, move, free, target[move])
            if not fits and blocker != -1:
                leaving[target[move]] = next_leaving[blocker]
                if not begun[blocker]:
                    begun[blocker], waiting[depth] = True, blocker
                    depth += 1
            else:
                residual[target[move]] -= taken[move]
                residual[source[move]] += freed[move]
                add_resources(amounts, move, free, target[move], -1)
                add_resources(amounts, move, free, source[move], 1)
                order[done] = move
                done += 1
                depth -= 1
    return order
