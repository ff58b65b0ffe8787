"""Compare the chains' targets with the copies that run. The rules, in order of precedence:

1. A vehicle that has gone loses all its copies.
2. A working copy gives way to the start of a vehicle that nothing serves. Otherwise it is never given up: its chain
   **waits** for a standby that is starting, for the end of a linger, for its turn to start, or for a place (`waits`).
3. A start also waits until its resources are free beside every copy (`resources`).
4. A chain whose target has its standby is taken over by that. One whose target has its old copy returns to that.
5. Any other chain starts on its target, and keeps its best ready copy as the old one (`main_chains`).
6. Standbys get the room that is left: first those that are needed, then the policy's wishes by worth (`standbys`).
7. An old copy stops once the main one is ready, unless it lingers.

Rule 2 and the return need acknowledgements: only an agent can tell that a copy still works.
"""

from typing import NamedTuple

import numpy as np

from bupu_controller.engine.agents.failures import Failures
from bupu_controller.engine.copies.rows import MAIN, OLD, READY
from bupu_controller.engine.copies.table import Changes, CopyTable
from bupu_controller.engine.ledger import Ledger
from bupu_controller.engine.plan.main_chains import MainChains, Times, go_to_targets, plan_main_chains
from bupu_controller.engine.plan.moves import Moves
from bupu_controller.engine.plan.standbys import plan_standbys
from bupu_controller.engine.plan.waits import Waits, plan_timed_waits, plan_waits
from bupu_controller.native.arrays import NOWHERE, Ints, Records, joined


class Plan(NamedTuple):
    commands: Records
    """Each start, stop, resize and takeover with its reason, in no useful order yet."""
    main: MainChains
    waits: Waits = Waits()
    changes: Changes = Changes()

    @property
    def unplaced(self) -> Ints:
        """The chains that it leaves with no target."""
        return np.asarray(self.main.slots[(self.main.chains["target"] == NOWHERE) & ~self.main.chains["gone"]])


def make_plan(
    copies: CopyTable,
    slots: Ints,
    wishes: Records,
    protected: Ints,
    ledger: Ledger,
    failures: Failures,
    times: Times,
    staying: Ints,
) -> Plan:
    """For the chains in these slots, whose targets are in the fleet's rows, and the standbys that the policy wishes.

    The policy was not offered the room of the `protected` chains. `Copies.give_rows` must have been called.
    """
    if not copies.in_use:
        main = go_to_targets(copies.model, slots, copies.fleet.rows.take(slots), times)
        return Plan(main.commands, main)
    moves = Moves.of(copies, slots)
    if times.are_answered:
        waits = plan_waits(copies, slots, moves, protected, ledger, times.now)
    else:
        waits = plan_timed_waits(copies, slots, moves, ledger, times.due <= times.end)
    waits = waits._replace(staying=staying[copies.fleet.rows["target"][staying] == copies.fleet.rows["host"][staying]])
    main = plan_main_chains(copies, slots, moves, waits, times)
    then = copies.after(main.changes)
    commands, changes = plan_standbys(copies, then, main, wishes, waits, ledger, failures, times)
    olds = then.where(READY, role=OLD)
    replaced = olds[then.are(then.of(then.column("slot", olds), MAIN), READY) & ~then.linger(olds)]
    changes = main.changes.and_then(changes, Changes(stops=replaced))
    return Plan(joined([main.commands, commands]), main, waits, changes)
