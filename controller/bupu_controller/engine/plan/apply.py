"""The one step that carries out a plan."""

import numpy as np

from bupu_controller.engine.agents.known import AgentsState
from bupu_controller.engine.copies.life_cycle import Copies
from bupu_controller.engine.copies.rows import MAIN, STANDBY
from bupu_controller.engine.copies.violations import begin_counting
from bupu_controller.engine.ledger import WAITING, Ledger
from bupu_controller.engine.plan.main_chains import Times
from bupu_controller.engine.plan.make import Plan
from bupu_controller.engine.tally import Tally
from bupu_controller.native.arrays import whole_rows


def apply_plan(plan: Plan, copies: Copies, ledger: Ledger, agents: AgentsState, tally: Tally, times: Times) -> None:
    fleet, slots, chains, starts = copies.fleet, plan.main.slots, plan.main.chains, plan.changes.starts
    rows = fleet.rows
    more_cost, more_detours = (chains[name].sum() - rows[name][slots].sum() for name in ("bandwidth_cost", "detour"))
    tally.add(plan.commands, float(more_cost), int(more_detours))
    fleet.withdraw_targets(np.append(plan.waits.held_back, plan.waits.staying), ledger)
    fleet.staying = plan.waits.staying
    whole_rows(rows)[slots] = whole_rows(chains)
    before, fleet.unplaced, agents.queued = fleet.unplaced, plan.unplaced, plan.waits.queued.tolist()
    # Those that have just found no other place may try an avoided one next.
    agents.repair_due = bool(agents.failures.avoided()) and not np.isin(fleet.unplaced, before).all()
    if copies.in_use:
        waiting = np.append(plan.waits.waiting, plan.waits.staying)
        ledger.hold(WAITING, rows["host"][waiting], rows["held"][waiting], fleet.services(waiting))
        copies.apply(plan.changes, times.now)
        copies.confirm_the_due(times.end)
        fleet.last_id += int((starts["role"] == STANDBY).sum())
        started = starts["slot"][starts["role"] == MAIN]
        begin_counting(rows, started, times.due[fleet.latest["service"][started]])
