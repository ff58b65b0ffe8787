"""What a plan needs to know of the chains that are to move."""

from typing import NamedTuple

import numpy as np

from bupu_controller.engine.copies.rows import MAIN, OLD, READY, STANDBY, STARTING
from bupu_controller.engine.copies.table import CopyTable
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records


class Moves(NamedTuple):
    """The present chains whose target is not their host, and the rows of their copies, or NOWHERE."""

    slots: Ints
    chains: Records
    main: Ints
    old: Ints
    ready: Ints
    """The better of those two that is ready."""
    ready_serves: Bools
    served: Bools
    """By any copy, a standby too."""
    standby: Ints
    """The one on the target, if it has not failed."""

    @classmethod
    def of(cls, copies: CopyTable, slots: Ints) -> "Moves":
        rows = copies.fleet.rows
        slots = slots[(rows["target"][slots] != rows["host"][slots]) & ~rows["gone"][slots]]
        chains, best = rows.take(slots), copies.best(slots, with_standbys=False)
        standby = copies.on(slots, chains["target"], STARTING, READY, role=STANDBY)
        own = copies.of(slots, MAIN), copies.of(slots, OLD)
        return cls(slots, chains, *own, best["row"], best["meets_target"], copies.best(slots)["meets_target"], standby)

    def own_copy_lingers(self, copies: CopyTable, since: float = -np.finfo(float).max) -> Bools:
        """Whether the main or the old one does. A takeover would stop both at once."""
        return np.asarray(copies.linger(self.main, since) | copies.linger(self.old, since))

    def may_be_taken_over(self, copies: CopyTable) -> Bools:
        """A takeover stops the main chain at once. If that serves, the standby must be ready and have the requests."""
        may = (self.standby != NOWHERE) & (self.chains["host"] != NOWHERE) & ~self.own_copy_lingers(copies, np.inf)
        return np.asarray(may & (copies.are(self.standby, READY) | ~self.ready_serves))
