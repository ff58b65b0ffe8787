"""Plan a window's standbys. They get the room that the main chains leave, those that run first."""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records, is_in, lean_kernel
from bupu_controller.placement.model.chains import rows_of
from bupu_controller.placement.plus.options import standby_table
from bupu_controller.placement.plus.review import Review
from bupu_controller.placement.plus.routed.doubt import update_doubt
from bupu_controller.placement.plus.routed.draft import RoutedDraft
from bupu_controller.placement.plus.routed.handovers import fleet_shares, learn, scratch_space
from bupu_controller.placement.plus.routed.wishes import LOOK_AHEAD, WISH, Owners, Terms, wish
from bupu_controller.placement.policy import MOST_STANDBYS, NO_LIMIT, STANDBY, Decision, Problem

_WORK_A_WINDOW = 160_000
"""In a large fleet, planning ends when so many handovers have been foreseen. The other chains keep their standbys."""
_GOLDEN = 0.618


def add_standbys(problem: Problem, draft: RoutedDraft, review: Review, budget: int) -> Decision:
    """The draft's decision, with all the standbys to have. At most `budget` of them are new."""
    decision, slots, forecasts = draft.decision(), problem.present_slots(), problem.forecasts()
    hosts = problem.standing(slots)
    hosts[rows_of(slots, decision.slots)] = decision.datacenters
    takes_over = hosts[rows_of(slots, problem.standbys["slot"])] == problem.standbys["datacenter"]
    running, terms = problem.standbys[~takes_over], _terms(problem, draft, takes_over, forecasts)

    order = np.flatnonzero(hosts != NOWHERE)
    if review.area is not None:  # first those with news; each window begins at another place among both
        order = np.roll(order, int(len(order) * (review.turn * _GOLDEN % 1)))
        due = forecasts["slot"][forecasts["at"] <= terms.now + terms.outages.max() + terms.period]
        changed = is_in(slots[order], np.concatenate([problem.changed, decision.slots, due]))
        order = np.concatenate([order[changed], order[~changed]])
    wishes = _wishes(problem, review, terms, _owners(problem, slots[order], hosts[order], running, forecasts), running)

    wishes = wishes.take(np.lexsort((wishes["slot"], -wishes["gain"], ~wishes["runs"])))
    room = terms.free + np.bincount(running["datacenter"], running["units"], len(terms.free)).astype(np.int64)
    for_new, granted = terms.free if draft.stops_take_time else room.copy(), np.zeros(len(wishes), np.bool_)
    _grant(wishes, room, for_new, budget, granted)
    standbys = np.zeros(granted.sum(), STANDBY)
    for name in STANDBY.names or ():
        standbys[name] = wishes[name][granted]
    return Decision(decision.slots, decision.datacenters, decision.reshuffled, decision.optional, standbys)


def _terms(problem: Problem, draft: RoutedDraft, takes_over: Bools, forecasts: Records) -> Terms:
    costs, starts = np.array([(s.violation_cost, s.start_seconds) for s in problem.services], float).T.copy()
    period, standbys = draft.period, problem.standbys
    learnt = ~is_in(standbys["slot"], forecasts["slot"])
    # A chance is that of a takeover within the look-ahead, so a window earns its share of it.
    within = LOOK_AHEAD * (starts + period)[problem.sizing(standbys["slot"][learnt]).needs["service"]]
    promised = float((standbys["chance"][learnt] * period / within).sum())
    takeovers = takes_over[learnt].sum() + (~is_in(problem.taking_over(), forecasts["slot"])).sum()
    doubt = update_doubt(problem, promised, int(takeovers), period)
    room = draft.free_room(), draft.free_resources()
    return Terms(float(problem.time), period, starts + period, costs, doubt, *room, draft.starts)


def _owners(problem: Problem, slots: Ints, hosts: Ints, running: Records, forecasts: Records) -> Owners:
    bounds = np.append(0, np.bincount(forecasts["slot"], minlength=int(slots.max(initial=0)) + 1).cumsum())
    standbys, sizing, exclusions = standby_table(slots, running), problem.sizing(slots), problem.exclusions(slots)
    return Owners(slots, problem.poas(slots), hosts, standbys, sizing, exclusions, forecasts, bounds)


def _wishes(problem: Problem, review: Review, terms: Terms, owners: Owners, running: Records) -> Records:
    passages = learn(problem, review, int(owners.slots.max(initial=0)))
    wishes, work = (
        np.empty(len(owners.slots) * MOST_STANDBYS, WISH),
        NO_LIMIT if review.area is None else _WORK_A_WINDOW,
    )
    count, planned = wish(owners, terms, passages, fleet_shares(passages), work, wishes, *scratch_space())
    rows = rows_of(owners.slots, running["slot"])
    running, rows = running[rows >= planned], rows[rows >= planned]
    as_they_are = wishes[count : count + len(running)]
    for name in STANDBY.names or ():
        as_they_are[name] = running[name]
    worth = (terms.costs * terms.outages)[owners.sizing.needs["service"][rows]]
    as_they_are["gain"], as_they_are["runs"] = running["chance"] * worth, True
    return wishes[: count + len(running)]


@lean_kernel
def _grant(wishes: Records, room: Ints, for_new: Ints, budget: int, granted: Bools) -> None:
    """In order. `room` is beside no standby. A new one must also fit in `for_new`."""
    for number, one in enumerate(wishes):
        datacenter, units, is_new = one["datacenter"], one["units"], not one["runs"]
        if units <= room[datacenter] and not (is_new and (budget <= 0 or units > for_new[datacenter])):
            room[datacenter] -= units
            for_new[datacenter] -= units * is_new
            granted[number], budget = True, budget - is_new
