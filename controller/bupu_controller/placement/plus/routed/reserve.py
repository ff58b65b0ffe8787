"""What each datacenter has lately been asked for by bound chains and standbys, and for how long it has had room."""

import numpy as np

from bupu_controller.placement.model.chains import Chains
from bupu_controller.placement.plus.routed.board import Board
from bupu_controller.placement.policy import NEVER_FITS, Problem

_RESERVE_HORIZONS, _RESERVE_DEVIATIONS = 2, 0.5
"""The reserve is the need and so many of its standard deviations. A peak fades over so many horizons."""


def recall_reserve(problem: Problem, board: Board) -> None:
    if "reserve" in problem.memory:
        board.datacenters["reserve"] = problem.memory["reserve"]


def update_reserve(problem: Problem, board: Board, chains: Chains) -> None:
    datacenters, memory = board.datacenters, problem.memory
    need = (datacenters["bound"] + datacenters["standby"]).astype(np.float32)
    units = np.float32(_typical_units(chains))
    need += np.float32(_RESERVE_DEVIATIONS) * np.sqrt(need * units)
    fading = np.float32(np.exp(-chains.period / (_RESERVE_HORIZONS * board.horizon)))
    memory["reserve"] = need + np.floor(8 * fading * np.maximum(memory.get("reserve", need) - need, 0)) / 8
    datacenters["reserve"] = memory["reserve"]


def note_idle_room(problem: Problem, board: Board, chains: Chains) -> None:
    datacenters = board.datacenters
    spare = problem.capacity(1) - datacenters["bound"] - datacenters["standby"]
    since = problem.memory.get("idle_since", np.full(len(spare), np.inf))
    problem.memory["idle_since"] = np.where(spare >= _typical_units(chains), np.minimum(since, problem.time), np.inf)
    datacenters["idle"] = np.maximum(0, problem.time - problem.memory["idle_since"])


def _typical_units(chains: Chains) -> float:
    units = chains.units[:, 0][chains.units[:, 0] < NEVER_FITS]
    return float(np.median(units)) if len(units) else 0
