"""Where every chain runs."""

from functools import partial

import numpy as np

from bupu_controller.engine.commands import look_up
from bupu_controller.engine.copies.rows import OLD, READY
from bupu_controller.engine.state import State
from bupu_schemas.outputs import Placement


def all_placements(state: State) -> list[Placement]:
    """What the commands so far add up to."""
    fleet, region = state.fleet, state.region
    slots = fleet.hosted()
    standbys = state.copies.standbys()
    rows = {name: np.concatenate([fleet.rows[name][slots], standbys[name]]) for name in ("chain", "host", "allocation")}
    slots, olds = np.concatenate([slots, standbys["slot"]]), state.copies[state.copies.where(READY, role=OLD)]
    olds = olds[olds["kept_by"] > 0]
    kept = dict(zip(olds["chain"].tolist(), look_up(state.tree.names, olds["host"]), strict=True))
    versions, places = state.rollouts.versions(fleet.services(slots), fleet.latest["version"][slots])
    return list(
        map(
            partial(Placement, region.name, state.tally.seq),
            map(str, rows["chain"].tolist()),
            fleet.vehicles.names(slots).values(),
            look_up(state.model.service_names, fleet.latest["service"][slots]),
            look_up(state.tree.names, rows["host"]),
            look_up(*state.model.demands.allocations(rows["allocation"])),
            map(kept.get, rows["chain"].tolist()),
            look_up([service.resources or None for service in region.services], fleet.services(slots)),
            look_up([version.seats for version in versions], places),
            look_up([version.revision for version in versions], places),
        )
    )
