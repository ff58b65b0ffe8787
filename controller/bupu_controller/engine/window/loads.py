"""From the loads that traffic events report to the demands that chains are given CPU for."""

import numpy as np

from bupu_controller.engine.fleet import Fleet
from bupu_controller.engine.model import Model
from bupu_controller.engine.reasons import TRAFFIC
from bupu_controller.native.arrays import NOWHERE, Records


def fill_in_demands(model: Model, fleet: Fleet, events: Records) -> None:
    """Set `demand` and `slack` in the rows of a closing window's traffic events."""
    places = np.flatnonzero(events["reason"] == TRAFFIC)
    if not len(places):
        return
    demands, rows, control = model.demands, fleet.rows, model.control
    slots, reported = events["slot"][places], events["load"][places]
    services, loads = fleet.latest["service"][slots], reported
    if control.load_step:
        loads = (np.ceil(reported / control.load_step - 1e-9) * control.load_step).round(9)
    if control.load_hysteresis:
        before = demands.table["load"][rows["demand"][slots]]
        in_band = (loads <= before) & (reported >= before * (1 - control.load_hysteresis))
        loads = np.where(in_band & (rows["host"][slots] != NOWHERE), before, loads)
    numbers = demands.add(services, loads)
    # Rounding must not take a chain past its CPU limit.
    too_much = (demands.table["first"][numbers] == demands.table["end"][numbers]) & (loads > reported)
    if too_much.any():
        numbers[too_much] = demands.add(services[too_much], reported[too_much])
    events["demand"][places], events["slack"][places] = numbers, demands.slacks(numbers, rows["allocation"][slots])
