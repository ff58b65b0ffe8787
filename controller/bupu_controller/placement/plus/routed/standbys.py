"""Plan a window's standbys. They get the room that the main chains leave, those that run first."""

import numpy as np

from bupu_controller.native.arrays import NOWHERE, Bools, Floats, Ints, Records, is_in, lean_kernel
from bupu_controller.placement.model.chains import rows_of
from bupu_controller.placement.model.tree import NS_PER_MS
from bupu_controller.placement.plus.options import standby_table
from bupu_controller.placement.plus.review import Review
from bupu_controller.placement.plus.routed.doubt import update_doubt
from bupu_controller.placement.plus.routed.draft import RoutedDraft
from bupu_controller.placement.plus.routed.handovers import fleet_shares, learn, scratch_space
from bupu_controller.placement.plus.routed.wishes import LOOK_AHEAD, WISH, Owners, Terms, wish
from bupu_controller.placement.policy import MOST_STANDBYS, NO_LIMIT, STANDBY, Decision, Problem

_WORK_A_WINDOW = 160_000
"""In a large fleet, planning ends when so many handovers have been foreseen. The other chains keep their standbys."""
_CHAINS_AT_ONCE = 25_000
_GOLDEN = 0.618


def add_standbys(problem: Problem, draft: RoutedDraft, review: Review, budget: int) -> Decision:
    """The draft's decision, with all the standbys to have. At most `budget` of them are new."""
    decision, slots, forecasts = draft.decision(), problem.present_slots(), problem.forecasts()
    hosts = problem.standing(slots)
    hosts[rows_of(slots, decision.slots)] = decision.datacenters
    takes_over = hosts[rows_of(slots, problem.standbys["slot"])] == problem.standbys["datacenter"]
    running, terms = problem.standbys[~takes_over], _terms(problem, draft, review, takes_over, forecasts)

    order = np.flatnonzero(hosts != NOWHERE)
    if review.area is not None:  # first those with news; each window begins at another place among both
        order = np.roll(order, int(len(order) * (review.turn * _GOLDEN % 1)))
        due = forecasts["slot"][forecasts["at"] <= terms.now + terms.outages.max() + terms.period]
        changed = is_in(slots[order], np.concatenate([problem.changed, decision.slots, due]))
        order = np.concatenate([order[changed], order[~changed]])
    wishes = _wishes(problem, review, terms, slots[order], hosts[order], running, forecasts)

    wishes = wishes.take(np.lexsort((wishes["slot"], -wishes["gain"], ~wishes["runs"])))
    room = terms.free + np.bincount(running["datacenter"], running["units"], len(terms.free)).astype(np.int64)
    for_new, granted = terms.free if draft.stops_take_time else room.copy(), np.zeros(len(wishes), np.bool_)
    _grant(wishes, room, for_new, budget, granted)
    standbys = np.zeros(granted.sum(), STANDBY)
    for name in STANDBY.names or ():
        standbys[name] = wishes[name][granted]
    return Decision(decision.slots, decision.datacenters, decision.reshuffled, decision.optional, standbys)


def _terms(problem: Problem, draft: RoutedDraft, review: Review, takes_over: Bools, forecasts: Records) -> Terms:
    costs, starts = np.array([(s.violation_cost, s.start_seconds) for s in problem.services], float).T.copy()
    period, standbys = draft.period, problem.standbys
    learnt = ~is_in(standbys["slot"], forecasts["slot"])
    # A chance is that of a takeover within the look-ahead, so a window earns its share of it.
    within = LOOK_AHEAD * (starts + period)[problem.sizing(standbys["slot"][learnt]).needs["service"]]
    promised = float((standbys["chance"][learnt] * period / within).sum())
    takeovers = takes_over[learnt].sum() + (~is_in(problem.taking_over(), forecasts["slot"])).sum()
    doubt = update_doubt(problem, promised, int(takeovers), period)
    room = draft.free_room(), draft.free_resources()
    prices = np.zeros(len(costs)) if review.area is None else _lowest_prices(problem)
    return Terms(float(problem.time), period, starts + period, costs, prices, doubt, *room, draft.starts)


def _lowest_prices(problem: Problem) -> Floats:
    sizing = problem.sizing(np.zeros(0, np.int64))
    in_reach = (sizing.subtrees.nearest <= service.target_delay_ms * NS_PER_MS for service in problem.services)
    return np.array([sizing.cpu_price.min(where=marks, initial=np.inf) for marks in in_reach])


def _wishes(
    problem: Problem, review: Review, terms: Terms, slots: Ints, hosts: Ints, running: Records, forecasts: Records
) -> Records:
    """For these chains in turn, as far as the work goes."""
    passages = learn(problem, review, last := int(slots.max(initial=0)))
    first_forecast = np.append(0, np.bincount(forecasts["slot"], minlength=last + 1).cumsum())
    shares, scratch = fleet_shares(passages), scratch_space()
    work, planned, parts = NO_LIMIT if review.area is None else _WORK_A_WINDOW, 0, []
    while work > 0 and len(own := slots[planned : planned + _CHAINS_AT_ONCE]):
        places = problem.poas(own), hosts[planned : planned + len(own)], standby_table(own, running)
        owners = Owners(own, *places, problem.sizing(own), problem.exclusions(own), forecasts, first_forecast)
        wishes = np.empty(len(own) * MOST_STANDBYS, WISH)
        count, chains, work = wish(owners, terms, passages, shares, work, wishes, *scratch)
        parts.append(wishes[:count])
        planned += chains
    running = running[is_in(running["slot"], slots[planned:])]
    as_they_are = np.zeros(len(running), WISH)
    for name in STANDBY.names or ():
        as_they_are[name] = running[name]
    worth = (terms.costs * terms.outages)[problem.sizing(running["slot"]).needs["service"]]
    as_they_are["gain"], as_they_are["runs"] = running["chance"] * worth, True
    return np.concatenate([*parts, as_they_are], dtype=WISH)


@lean_kernel
def _grant(wishes: Records, room: Ints, for_new: Ints, budget: int, granted: Bools) -> None:
    """In order. `room` is beside no standby. A new one must also fit in `for_new`."""
    for number, one in enumerate(wishes):
        datacenter, units, is_new = one["datacenter"], one["units"], not one["runs"]
        if units <= room[datacenter] and not (is_new and (budget <= 0 or units > for_new[datacenter])):
            room[datacenter] -= units
            for_new[datacenter] -= units * is_new
            granted[number], budget = True, budget - is_new
