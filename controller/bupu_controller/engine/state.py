"""Everything that the engine knows about one region, in parts. A step is given only the parts that it reads."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bupu_controller.engine.agents.known import AgentsState
from bupu_controller.engine.clock import Clock
from bupu_controller.engine.copies.life_cycle import Copies
from bupu_controller.engine.copies.meter import Meter
from bupu_controller.engine.feed.known import FeedState
from bupu_controller.engine.fleet import Fleet
from bupu_controller.engine.ledger import Ledger
from bupu_controller.engine.model import Model
from bupu_controller.engine.rollouts import Rollouts
from bupu_controller.engine.seats.seating import Seating
from bupu_controller.engine.succession import Succession
from bupu_controller.engine.tally import Tally
from bupu_controller.placement.model.tree import Tree
from bupu_schemas.region import Region

_SPARE_DEMANDS = 10_000


class State:
    def __init__(
        self,
        region: Region,
        tree: Tree | None = None,
        agents: AgentsState | None = None,
        rollouts: Rollouts | None = None,
    ) -> None:
        self.model = Model(region, tree)
        self.region, self.tree = region, self.model.tree
        self.clock = Clock(region.control.period)
        self.feed = FeedState()
        self.agents = agents or AgentsState()
        self.fleet = Fleet(region)
        self.ledger = Ledger(self.model, self.agents.liveness)
        self.copies = Copies(self.model, self.fleet, self.ledger)
        self.tally = Tally(self.tree)
        self.rollouts, self.meter = rollouts or Rollouts.of(region.services), Meter(self.copies, self.clock)
        self.seating = Seating(self.copies, self.meter, self.rollouts, self.clock)
        parts = self.copies, self.ledger, self.seating, self.rollouts, self.agents.failures, self.clock
        self.succession = Succession(*parts, self.tally)
        self.memory: dict[str, NDArray[Any]] = {}
        self.seats_memory: dict[str, NDArray[Any]] = {}
        """What the policy has learnt, and what `placement.seats` has."""

    def forget_the_unused(self) -> None:
        """Old departures, and the demands of earlier loads, would fill memory. Only call between windows."""
        fleet, demands, start = self.fleet, self.model.demands, self.clock.start
        fleet.departures.forget_before(start - self.region.control.departure_memory, start)
        if demands.count > 1.25 * len(fleet.vehicles) + _SPARE_DEMANDS:
            slots, rows = fleet.present(), fleet.rows
            held = np.concatenate([rows["allocation"][slots], self.copies.allocations()])
            rows["demand"][slots], held = demands.keep_only(rows["demand"][slots], held)
            rows["allocation"][slots] = held[: len(slots)]
            self.copies.renumber_allocations(held[len(slots) :])
