"""Events with their PoAs and services looked up. It knows nothing of the fleet or the clock."""

from bisect import bisect_left

import numpy as np

from bupu_controller.engine.columns import EventColumns
from bupu_controller.engine.reasons import ARRIVAL
from bupu_controller.engine.state import State


class Batch:
    def __init__(self, state: State, columns: EventColumns) -> None:
        self.notes, self.vehicles, poas, services, self.event = columns
        arrivals = np.flatnonzero(self.notes["reason"] == ARRIVAL)
        self.notes["poa"] = state.poa_register.numbers(poas)
        self.notes["service"][arrivals] = state.service_register.numbers(services.pick(arrivals))
        self._arrivals: list[int] = arrivals.tolist()
        self._name_bytes: list[int] = [0, *np.diff(self.vehicles.spans[arrivals]).cumsum().tolist()]

    def __len__(self) -> int:
        return len(self.notes)

    def arrivals(self, first: int, stop: int) -> tuple[int, int]:
        """How many of these events are arrivals, and the size of their vehicles' lines."""
        first, stop = bisect_left(self._arrivals, first), bisect_left(self._arrivals, stop)
        return stop - first, self._name_bytes[stop] - self._name_bytes[first]
