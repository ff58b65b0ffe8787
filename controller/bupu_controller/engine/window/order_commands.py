"""Order a window's commands so that room is freed before it is filled, except inside a cycle of moves."""

import numpy as np

from bupu_controller.engine.reasons import MIGRATE
from bupu_controller.native.arrays import Ints, Records, kernel


def order_commands(commands: Records, residual: Ints) -> Records:
    """What only frees room, then the migrations, then what only fills it.

    `residual` is the room that is left after all the commands. It is used up as scratch space.
    """
    migrates = commands["type"] == MIGRATE
    fills = ~migrates & (commands["taken"] > commands["freed"])
    moves = np.flatnonzero(migrates)
    if len(moves) > 1:
        np.add.at(residual, commands["target"][fills], (commands["taken"] - commands["freed"])[fills])
        source, target, freed, taken = (commands[name][moves] for name in ("source", "target", "freed", "taken"))
        moves = moves[_order_moves(source, target, freed, taken, residual)]
    return commands.take(np.concatenate([np.flatnonzero(~migrates & ~fills), moves, np.flatnonzero(fills)]))


@kernel
def _order_moves(source: Ints, target: Ints, freed: Ints, taken: Ints, residual: Ints) -> Ints:
    """Depth first: while a move's target is full, first make a move that leaves that target.

    If none is left to make, the rest that leave it are waiting for this very move, which closes a cycle.
    """
    count = len(source)
    leaving, next_leaving = np.full(len(residual), -1, np.int32), np.empty(count, np.int32)
    for move in range(count - 1, -1, -1):
        residual[source[move]] -= freed[move]
        residual[target[move]] += taken[move]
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
            if residual[target[move]] < taken[move] and blocker != -1:
                leaving[target[move]] = next_leaving[blocker]
                if not begun[blocker]:
                    begun[blocker], waiting[depth] = True, blocker
                    depth += 1
            else:
                residual[target[move]] -= taken[move]
                residual[source[move]] += freed[move]
                order[done] = move
                done += 1
                depth -= 1
    return order
