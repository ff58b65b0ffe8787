"""What follows as real time passes: silent agents, starts and stops with no answer, and the ends of backoffs."""

import numpy as np

from bupu_controller.engine.agents.known import AgentsState
from bupu_controller.engine.agents.repair import lose_the_down, note_failure
from bupu_controller.engine.agents.resizes import MOST_UNANSWERED
from bupu_controller.engine.commands import look_up
from bupu_controller.engine.copies import linger
from bupu_controller.engine.copies.life_cycle import Copies
from bupu_controller.engine.copies.rows import FAILED, MAIN, STARTING, STOPPING
from bupu_controller.engine.ledger import Ledger
from bupu_controller.native.arrays import NOWHERE, distinct


def look_for_silence(copies: Copies, ledger: Ledger, agents: AgentsState) -> dict[str, int]:
    """Returns what has come of it, by outcome."""
    liveness, control = agents.liveness, copies.model.control
    down = sorted(liveness.find_down(control.agent_timeout, copies.model.tree.index, ledger.out_of_use(), agents.down))
    if down != agents.down:
        agents.down, agents.repair_due = down, True
        ledger.set_down(down)
        lose_the_down(copies, ledger.down, agents.heard_at)
    outcomes = {"timed-out": _time_out_starts(copies, agents), **_follow_stops(copies, agents, ledger.down)}
    _end_backoffs(copies, agents)
    agents.stops_due |= control.linger_seconds > 0 and linger.is_any_over(copies, agents.heard_at)
    agents.resizes.expire(liveness.now, control.start_timeout)
    agents.checked_at, agents.first_answered = liveness.now, np.inf
    return outcomes


def _time_out_starts(copies: Copies, agents: AgentsState) -> int:
    """A start's time does not run before agents have read its command, or while its own may be at earlier ones."""
    liveness, control, tree = agents.liveness, copies.model.control, copies.model.tree
    starts = copies[rows := copies.where(STARTING)]
    unknown = liveness.unknown(look_up(tree.names, distinct(starts["host"])))
    has_no_agent = np.isin(starts["host"], [tree.index[name] for name in unknown])
    behind_others = (starts["seq"] > agents.first_answered) & ~has_no_agent
    queued = (starts["seq"] > agents.last_read) | behind_others | liveness.most_silent
    copies.wait_anew(rows[queued], liveness.now)
    timeouts = np.where(has_no_agent, min(control.agent_timeout, control.start_timeout), control.start_timeout)
    late = np.flatnonzero(~queued & (starts["waiting_since"] <= liveness.now - timeouts))
    for one in late.tolist():
        cause = "no agent sends heartbeats for it" if has_no_agent[one] else f"no answer within {timeouts[one]:g} s"
        note_failure(copies, agents, rows[[one]], cause)
    return len(late)


def _follow_stops(copies: Copies, agents: AgentsState, down: set[int]) -> dict[str, int]:
    """A heartbeat stands in for lost answers. A removed datacenter whose agent is gone will never answer."""
    liveness, timeout, tree = agents.liveness, copies.model.control.start_timeout, copies.model.tree
    stops = copies[rows := copies.where(STOPPING)]
    done_to = liveness.stopped_to(stops["host"], tree.names)
    is_down = np.isin(stops["host"], list(down))
    unread = is_down | (stops["seq"] > agents.last_read) | (stops["seq"] == 0) | liveness.most_silent
    copies.wait_anew(rows[unread], liveness.now)
    late = ~unread & ~stops["stuck"] & (stops["waiting_since"] <= liveness.now - timeout)
    done = (stops["seq"] > 0) & (stops["seq"] <= done_to)
    is_removed = np.isin(stops["host"], [tree.index[name] for name in copies.model.region.removed])
    given_up = (late & (done_to == NOWHERE)) | (is_down & is_removed & (stops["seq"] > 0))
    unanswered = np.flatnonzero((done_to == NOWHERE) & ~stops["stuck"] & ~unread)
    given_up[unanswered[np.argsort(stops["seq"][unanswered], kind="stable")][:-MOST_UNANSWERED]] = True
    copies.confirm(rows[done | given_up], agents.heard_at)
    agents.repair_due |= (agents.room_freed or bool(done.any())) and len(copies.fleet.unplaced) > 0
    late &= ~done & ~given_up
    copies.mark_stuck(rows[late])
    for host in distinct(stops["host"][late]).tolist():
        agents.failures.note_failed_stop(tree.names[host], f"no answer within {timeout:g} s")
    return {"stopped": int(done.sum()), "stop-failed": int(late.sum())}


def _end_backoffs(copies: Copies, agents: AgentsState) -> None:
    now = agents.liveness.now
    failing = np.fromiter(agents.failures.chains, int)  # a ready standby or old copy takes over with no further answer
    is_ready = ~copies.are(copies.of(failing, MAIN), STARTING, FAILED)
    for slot in failing[is_ready & (copies.fleet.rows["target"][failing] != NOWHERE)].tolist():
        agents.failures.note_success(slot, now)
    unplaced = set(copies.fleet.unplaced.tolist()) if agents.failures.chains or agents.failures.datacenters else set()
    agents.repair_due |= agents.failures.expire(now, unplaced)
