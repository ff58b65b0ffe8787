"""Learn online, from the past alone, how soon vehicles leave each datacenter's subtree.

A vehicle's situation is its PoA and, hashed, the PoA before, which tells its direction. For each situation we keep
how often vehicles hand over from it, and how many departures from each subtree on its path then follow within the
horizon (by temporal differences). A shared table scales the rate by the time since the last handover: a vehicle
that has stood for long tends to stand on. Every estimate starts at the fleet's mean, and forgets slowly.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bupu_controller.native.arrays import NOWHERE, Floats, Ints, kernel, kernel_part, with_room
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.placement.model.chains import Chains
from bupu_controller.placement.model.tree import step_of
from bupu_controller.placement.plus.review import Review
from bupu_controller.placement.policy import Problem

MARGIN = 2
"""The most promising of many estimated savings are overestimates, so a move must promise this many times its cost."""
_DIRECTIONS = 4
_AGES = 20
"""Two classes for each doubling of the windows since the last handover."""
_PRIOR = 2.0
"""The fleet's mean counts as so many observations."""
_SITUATION_MEMORY, _FLEET_MEMORY = 64, 20_000
"""Observations after which older ones count half."""
_TIME, _HANDOVERS, _EXPOSURE, _PLACEMENTS, _CHAIN_SECONDS = range(5)


class _Tables(NamedTuple):
    """The policy's memory. These names and types are part of the stored state."""

    chain_id: Ints
    chain_situation: Ints
    chain_since: Floats
    handovers: Floats
    exposure: Floats
    departures: Floats
    """A row for each situation and a column for each step."""
    fleet_departures: Floats
    age_handovers: Floats
    age_expected: Floats
    totals: Floats


def _tables(problem: Problem, slots: int) -> _Tables:
    memory, (poas, steps) = problem.memory, problem.paths.shape
    situations = poas * _DIRECTIONS
    sizes = (slots, slots, slots, situations, situations, situations * steps, steps, _AGES, _AGES, 5)
    types = ("i8", "i4", "f8", "f4", "f4", "f4", "f8", "f8", "f8", "f8")
    arrays: list[NDArray[Any]] = []
    for name, size, dtype in zip(_Tables._fields, sizes, types, strict=True):
        memory[name] = with_room(memory.get(name, np.zeros(0, dtype)), size)
        arrays.append(memory[name].reshape(-1, steps) if name == "departures" else memory[name])
    return _Tables(*arrays)


def learn_mobility(problem: Problem, review: Review, chains: Chains) -> float:
    """From this window. `chains` are the pending ones and at least a sample of the others. Returns the horizon."""
    known, slots = "totals" in problem.memory, review.observed
    tables = _tables(problem, int(slots.max(initial=0)) + 1)
    totals = tables.totals
    elapsed = problem.time - totals[_TIME] if known else 0.0
    totals[_TIME] = problem.time
    if elapsed > 0:
        totals[_PLACEMENTS] += np.count_nonzero(problem.standing(chains.slots) == NOWHERE)
        totals[_CHAIN_SECONDS] += (len(chains) if review.area is None else problem.fleet_size) * elapsed
        totals[_PLACEMENTS:] /= 1 + (totals[_PLACEMENTS] > _FLEET_MEMORY)
    horizon = _horizon(
        chains,
        float(totals[_CHAIN_SECONDS] / (1 + totals[_PLACEMENTS])),
        max(s.start_seconds for s in problem.services),
    )
    # Learning goes by slot: an order that has nothing to do with place, and the one in which the tables lie in memory.
    vehicles = slots, problem.ids(slots), problem.poas(slots), review.weights
    _learn(tables, _pace(tables), *vehicles, problem.paths, max(0.0, elapsed), chains.period, horizon)
    if totals[_HANDOVERS] > _FLEET_MEMORY:
        for counts in (totals[_HANDOVERS : _EXPOSURE + 1], tables.age_handovers, tables.age_expected):
            counts /= 2
    return horizon


def expected_departures(problem: Problem, chains: Chains, horizon: float) -> Floats:
    """Within the horizon, for each chain and step."""
    tables, expected = _tables(problem, int(chains.slots.max(initial=0)) + 1), np.empty(chains.path.shape)
    situations, since = tables.chain_situation[chains.slots], tables.chain_since[chains.slots]
    _predict(expected, tables, _pace(tables), situations, since, chains.period, horizon)
    return expected


def _pace(tables: _Tables) -> Floats:
    """By age class: its rate of handovers over the situations' own."""
    return (tables.age_handovers + _PRIOR) / (tables.age_expected + _PRIOR)


def _horizon(chains: Chains, stay: float, start: float) -> float:
    """Between two times, by their geometric mean: how long a placement lasts, and how long a chain must run to cost
    what a move must save. A shorter horizon finds no move worth its cost; a longer one trusts a place to last.
    """
    running = float(chains.cost[np.arange(len(chains)), chains.reach // 2].sum())
    payback = MARGIN * (float(chains.migration.sum()) / running + start) if running else stay
    return max(chains.period + MARGIN * start, math.sqrt(stay * payback))


@kernel_part
def _age_class(seconds: float, period: float) -> int:
    return min(_AGES - 1, int(2 * math.log2(1 + max(0.0, seconds / period))))


@kernel_part
def _rate(handovers: float, exposure: float, fleet_rate: float) -> float:
    return (handovers + _PRIOR) * fleet_rate / (exposure * fleet_rate + _PRIOR)


@kernel_part
def _situation(poa: int, before: int) -> int:
    return poa * _DIRECTIONS + (before * 2654435761 >> 7) % _DIRECTIONS


@kernel_part
def _prefetch_situation(tables: _Tables, paths: Ints, situation: int) -> None:
    prefetch(tables.handovers, situation)
    prefetch(tables.exposure, situation)
    prefetch(tables.departures, situation)
    prefetch(paths, situation // _DIRECTIONS)


@kernel
def _learn(
    tables: _Tables,
    pace: Floats,
    slots: Ints,
    ids: Ints,
    poa: Ints,
    weights: Floats,
    paths: Ints,
    elapsed: float,
    period: float,
    horizon: float,
) -> None:
    handovers, exposure, departures, totals = tables.handovers, tables.exposure, tables.departures, tables.totals
    now, fleet_rate = totals[_TIME], totals[_HANDOVERS] / max(totals[_EXPOSURE], period)
    for chain, slot in enumerate(slots):
        coming = min(chain + LEAD, len(slots) - 1)
        situation = tables.chain_situation[slots[coming]]
        _prefetch_situation(tables, paths, situation)
        _prefetch_situation(tables, paths, _situation(poa[coming], situation // _DIRECTIONS))
        if tables.chain_id[slot] != ids[chain]:
            tables.chain_id[slot], tables.chain_since[slot] = ids[chain], now
            tables.chain_situation[slot] = poa[chain] * _DIRECTIONS
            continue
        before, age = tables.chain_situation[slot], _age_class(now - elapsed - tables.chain_since[slot], period)
        seconds = elapsed * weights[chain]
        tables.age_expected[age] += seconds * _rate(handovers[before], exposure[before], fleet_rate)
        exposure[before] += seconds * pace[age]
        totals[_EXPOSURE] += seconds
        left = before // _DIRECTIONS
        if left == poa[chain]:
            continue
        after = _situation(poa[chain], left)
        tables.chain_situation[slot], tables.chain_since[slot] = after, now
        handovers[before] += 1
        tables.age_handovers[age] += 1
        totals[_HANDOVERS] += 1
        soon = 1 - 1 / (1 + horizon * _rate(handovers[after], exposure[after], fleet_rate))
        trust = handovers[after] / (handovers[after] + _PRIOR)
        for step in range(paths.shape[1]):
            there = step_of(paths, poa[chain], paths[left, step])
            onward = step if there == NOWHERE else there
            seen = (there == NOWHERE) + soon * (
                trust * departures[after, onward] + (1 - trust) * tables.fleet_departures[onward]
            )
            departures[before, step] += (seen - departures[before, step]) / handovers[before]
            tables.fleet_departures[step] += (seen - tables.fleet_departures[step]) / totals[_HANDOVERS]
        if handovers[before] >= _SITUATION_MEMORY:
            handovers[before] /= 2
            exposure[before] /= 2


@kernel
def _predict(
    expected: Floats, tables: _Tables, pace: Floats, situations: Ints, since: Floats, period: float, horizon: float
) -> None:
    totals, departures, fleet_departures = tables.totals, tables.departures, tables.fleet_departures
    fleet_rate = totals[_HANDOVERS] / max(totals[_EXPOSURE], period)
    ahead = np.empty(_AGES)  # the pace over the horizon, for a vehicle of each age class
    for age in range(_AGES):
        seconds = period * (2 ** ((age + 0.5) / 2) - 1)
        ahead[age] = (
            pace[age] + pace[_age_class(seconds + horizon / 2, period)] + pace[_age_class(seconds + horizon, period)]
        ) / 3
    for chain, situation in enumerate(situations):
        coming = situations[min(chain + LEAD, len(situations) - 1)]
        prefetch(departures, coming)
        prefetch(tables.handovers, coming)
        prefetch(tables.exposure, coming)
        seen = tables.handovers[situation]
        rate = _rate(seen, tables.exposure[situation], fleet_rate)
        soon = 1 - 1 / (1 + horizon * rate * ahead[_age_class(totals[_TIME] - since[chain], period)])
        trust = seen / (seen + _PRIOR)
        for step in range(departures.shape[1]):
            expected[chain, step] = soon * (trust * departures[situation, step] + (1 - trust) * fleet_departures[step])
