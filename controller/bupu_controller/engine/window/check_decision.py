"""Check a policy's answer against the engine's own tables, and accept all of it or none."""

from contextlib import suppress
from functools import partial

import numpy as np

from bupu_controller.engine.agents.flights import Limits
from bupu_controller.engine.fleet import Fleet, look_ahead
from bupu_controller.engine.ledger import TARGETS, Ledger
from bupu_controller.engine.model import Model
from bupu_controller.engine.reasons import MAKE_ROOM, OPTIMISE, RESHUFFLE
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records, distinct, is_in, kernel, without
from bupu_controller.placement.model.demands import find_minimal_cpu
from bupu_controller.placement.model.resources import PARTS
from bupu_controller.placement.model.routes import Routes, round_trip
from bupu_controller.placement.policy import STANDBY, Decision


class InvalidDecisionError(Exception):
    """The policy's fault, not the user's input's."""


def accept_decision(
    decision: Decision, model: Model, fleet: Fleet, ledger: Ledger, limits: Limits, pending: Ints
) -> Ints:
    """Set the chains' targets and return the slots whose target changed. Raises before it changes anything.

    The chains that were `pending` in this window keep the reason for that.
    """
    slots, datacenters = _well_formed(decision, len(model.tree.names))
    staying = _staying(decision, fleet, limits, pending, slots[datacenters != NOWHERE])
    _check_standbys(decision.standbys, model, fleet)
    rows, accept = fleet.rows, partial(_accept, model, fleet, ledger, pending, staying)
    changes = _changes(slots, datacenters, rows)
    slots, datacenters = slots[changes], datacenters[changes]
    if not fleet.is_plain and len(fleet.movable(slots[datacenters != NOWHERE])) < (datacenters != NOWHERE).sum():
        raise InvalidDecisionError("the answer moves a chain that was not among the problem's")
    why = np.full(len(slots), RESHUFFLE if decision.reshuffled else MAKE_ROOM, np.int8)
    if decision.optional is not None:
        why[np.asarray(decision.optional, np.bool_)[changes]] = OPTIMISE
    if not model.control.acknowledgements:
        return accept(slots, datacenters, why)

    if (excluded := limits.exclusions(slots).cover(datacenters[:, None])).any():
        raise InvalidDecisionError(
            f"{model.tree.names[datacenters[excluded.argmax()]]} is to be avoided after failures"
        )
    optional, waits = (why == OPTIMISE) & (rows["target"][slots] != NOWHERE), np.zeros(len(slots), np.bool_)
    waits[optional] = limits.are_over(slots[optional], datacenters[optional])
    for left_out in (waits, optional) if waits.any() else ():
        with suppress(InvalidDecisionError):
            return accept(slots[~left_out], datacenters[~left_out], why[~left_out])
    why[waits] = MAKE_ROOM  # a pending chain needs their room
    return accept(slots, datacenters, why)


def _accept(
    model: Model, fleet: Fleet, ledger: Ledger, pending: Ints, staying: Ints, slots: Ints, datacenters: Ints, why: Ints
) -> Ints:
    rows, tree, demands = fleet.rows, model.tree, model.demands
    used = ledger.used.copy()
    units = _move(slots, datacenters, rows, model.routes, demands.table, demands.minimal_cpu, used)
    if (units < 0).any():
        first = int(units.argmin())
        vehicle, datacenter = fleet.vehicles[slots[first]], tree.names[datacenters[first]]
        raise InvalidDecisionError(f"{datacenter} is off the path of vehicle {vehicle!r}, or too far for its target")
    np.add.at(used, rows["host"][staying], rows["held"][staying].astype(np.int64))
    filled = np.append(datacenters[datacenters != NOWHERE], rows["host"][staying])
    over = used[filled] > ledger.limit(model.control.max_augmentation)[filled]
    if over.any():
        full = filled[over.argmax()]
        raise InvalidDecisionError(f"{tree.names[full]} would hold {used[full]} units of {ledger.capacity[full]}")

    resources = model.resources
    held = ledger.resources[TARGETS] - fleet.load(slots, "target", resources)
    held += resources.load(filled, fleet.services(np.append(slots[datacenters != NOWHERE], staying)))
    if len(over := np.argwhere((held > ledger.resource_limit()) & (held > ledger.resources[TARGETS]))):
        (full, resource), has = over[0], resources.stock[tuple(over[0])] / PARTS
        what = f"{held[full, resource] / PARTS:g} {resources.names[resource]} of {has:g}"
        raise InvalidDecisionError(f"{tree.names[full]} would hold {what}")

    could_stay = (rows["target"][slots] != NOWHERE) & ~is_in(slots, pending)
    rows["cause"][slots[could_stay]] = why[could_stay]
    rows["target"][slots], rows["units"][slots] = datacenters, units
    rows["target"][staying], rows["units"][staying] = rows["host"][staying], rows["held"][staying]
    ledger.used[:], ledger.resources[TARGETS] = used, held
    return np.asarray(slots)


def _staying(decision: Decision, fleet: Fleet, limits: Limits, pending: Ints, placed: Ints) -> Ints:
    """Until the plan is applied, they have their hosts for targets, so that nobody else gets their room."""
    if decision.staying is None or not len(slots := np.asarray(decision.staying)):
        return pending[:0]
    if slots.ndim != 1 or slots.dtype.kind not in "iu" or not np.isin(slots, without(pending, placed)).all():
        raise InvalidDecisionError("`staying` must name pending chains that the answer gives no place")
    if not limits.may_stay(slots := distinct(slots)).all():
        raise InvalidDecisionError("`staying` names a chain that has no copy to stay on")
    return slots


def _check_standbys(standbys: Records | None, model: Model, fleet: Fleet) -> None:
    if standbys is None:
        return
    if not isinstance(standbys, np.ndarray) or standbys.dtype != STANDBY or standbys.ndim != 1:
        raise InvalidDecisionError("`standbys` must come from `standbys_on`, or from `problem.standbys`")
    sizes = {"slot": len(fleet.rows), "datacenter": len(model.tree.names), "poa": len(model.tree.poa_names)}
    for name, size in sizes.items():
        if ((standbys[name] < -(name == "poa")) | (standbys[name] >= size)).any():
            raise InvalidDecisionError(f"a standby names a {name} that does not exist")
    slots = standbys["slot"]
    if not ((fleet.rows["id"][slots] > 0) & ~fleet.rows["gone"][slots]).all():
        raise InvalidDecisionError("a standby names a chain that does not exist")
    if len(distinct(slots * sizes["datacenter"] + standbys["datacenter"])) < len(slots):
        raise InvalidDecisionError("the answer names a standby twice")


def _well_formed(decision: Decision, size: int) -> tuple[Ints, Ints]:
    if not isinstance(decision, Decision):
        raise InvalidDecisionError(f"the answer is a {type(decision).__name__}, not a Decision")
    slots, datacenters = np.asarray(decision.slots), np.asarray(decision.datacenters)
    whole = slots.size == 0 or (slots.dtype.kind in "iu" and datacenters.dtype.kind in "iu")
    if slots.ndim != 1 or slots.shape != datacenters.shape or not whole:
        raise InvalidDecisionError("slots and datacenters must be integer arrays of one length")
    slots, datacenters = slots.astype(np.int64), datacenters.astype(np.int64)
    if ((datacenters < NOWHERE) | (datacenters >= size)).any():
        raise InvalidDecisionError("the answer names a datacenter that does not exist")
    return slots, datacenters


@kernel
def _changes(slots: Ints, datacenters: Ints, rows: Records) -> Bools:
    changes, named = np.empty(len(slots), np.bool_), np.zeros(len(rows), np.bool_)
    for turn, slot in enumerate(slots):
        if not 0 <= slot < len(rows) or rows[slot]["id"] == 0 or rows[slot]["gone"]:
            raise InvalidDecisionError("the answer names a chain that does not exist")
        if named[slot]:
            raise InvalidDecisionError("the answer names a chain twice")
        changes[turn], named[slot] = rows[slot]["target"] != datacenters[turn], True
    return changes


@kernel
def _move(
    slots: Ints,
    datacenters: Ints,
    rows: Records,
    routes: Routes,
    demands: Records,
    minimal_cpu: Records,
    used: Ints,
) -> Ints:
    """Apply the moves in `used`. Returns each chain's units, or -1 where it would miss its target."""
    units = np.zeros(len(slots), np.int32)
    for move in range(len(slots)):
        look_ahead(rows, slots, move, routes, demands)
        row, datacenter = rows[slots[move]], datacenters[move]
        if row["target"] != NOWHERE:
            used[row["target"]] -= row["units"]
        if datacenter != NOWHERE:
            demand, delay = demands[row["demand"]], round_trip(routes, row["poa"], datacenter)
            minimal = find_minimal_cpu(minimal_cpu, demand["first"], demand["end"], delay)
            units[move] = -1 if minimal == NOWHERE else minimal_cpu[minimal]["units"]
            used[datacenter] += units[move]
    return units
