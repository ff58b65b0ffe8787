"""What a perfect forecast and a warm start would gain: `python -m benchmarks.availability [CITY]`."""

import json
import sys
from bisect import bisect_left
from collections import defaultdict
from typing import Any
from unittest.mock import patch

import numpy as np

from bupu_controller.engine.engine import Engine
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Records
from bupu_controller.placement.model.chains import Chains
from bupu_controller.placement.plus.routed import standbys
from bupu_controller.placement.plus.routed.board import Board
from bupu_controller.placement.registry import make_policy
from bupu_lab.run_engine import closed_windows
from bupu_lab.summary import summarise
from bupu_producers.scenario.load import Setup, load_scenario
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import open_trace
from bupu_schemas.events import Handover, Leave, Reset

_HALF_TIME = 30_300


def new_engine(setup: Setup) -> Engine:
    return Engine(State(setup.region), make_policy(setup.region.control))


def figures(engine: Engine, setup: Setup, options: TraceOptions | None = None) -> dict[str, Any]:
    summary = summarise((window.report for window in closed_windows(engine, open_trace(setup, options))), 1)
    names = "mean_cost", "migrations", "violation_seconds", "standby_starts", "availability"
    return {name: getattr(summary, name) for name in names}


def with_perfect_forecast(setup: Setup) -> dict[str, Any]:
    """The same policy, told each real-time vehicle's true handovers. It starts a standby just in time."""
    engine, future = new_engine(setup), defaultdict[str, list[tuple[float, int]]](list)
    poas = {name: number for number, name in enumerate(setup.region.topology.poa_names)}
    for step in open_trace(setup):
        for event in step.events:
            if isinstance(event, Handover | Leave):
                future[event.vehicle].append((event.time, poas[event.poa] if isinstance(event, Handover) else NOWHERE))

    def wishes(problem: Any, chains: Chains, board: Board, review: Any) -> Records:
        found, tree, bound = [], engine.state.tree, np.flatnonzero(~board.chains["tolerant"])
        for chain, name in zip(
            bound.tolist(), engine.state.fleet.vehicles.names(chains.slots[bound]).values(), strict=True
        ):
            moves, running = future[name], board.standbys[chain, 0].tolist()
            hosts, top = [board.chains["host"][chain]], chains.reach[chain] - 1
            for time, poa in moves[bisect_left(moves, (problem.time,)) :]:
                if time >= problem.time + 3 or poa == NOWHERE:
                    break
                path = tree.paths[poa, : top + 1].tolist()
                if hosts[-1] not in path:
                    room = board.datacenters["room"][path] - board.datacenters["standby"][path]
                    has_room = (room >= chains.units[chain, : top + 1]) | (board.datacenters["first"][path] != NOWHERE)
                    step = max(range(top + 1), key=lambda step: (path[step] in running, has_room[step], step))
                    if path[step] not in hosts:
                        wish = path[step], poa, chains.units[chain, step], path[step] in running
                        found.append((problem.time - time, 1, chain, *wish))
                        board.datacenters["standby"][path[step]] += 0 if wish[3] else wish[2]
                    hosts.append(path[step])
        return np.array(found, standbys.WISH)

    with patch.object(standbys, "wished_standbys", wishes):
        return figures(engine, setup)


def second_half(setup: Setup, *, warm: bool) -> dict[str, Any]:
    """After the first half and a reset."""
    engine = new_engine(setup := setup.overridden(warm_start=warm))
    figures(engine, setup, TraceOptions(until=_HALF_TIME))
    list(engine.feed([Reset()]))
    return figures(engine, setup, TraceOptions(start=_HALF_TIME))


def main() -> None:
    setup = load_scenario((sys.argv[1:] or ["luxembourg"])[0], profile="available", max_augmentation=1)
    print(json.dumps({"perfect forecast": with_perfect_forecast(setup)}), flush=True)
    for warm in (False, True):
        print(json.dumps({f"second half, {'warm' if warm else 'cold'}": second_half(setup, warm=warm)}), flush=True)


if __name__ == "__main__":
    main()
