"""Say in a window's commands which old copies stay, and which stop."""

import numpy as np

from bupu_controller.engine import reasons
from bupu_controller.engine.commands import new_commands
from bupu_controller.engine.copies.rows import OLD, READY, STOPPING
from bupu_controller.engine.copies.table import CopyTable
from bupu_controller.engine.reasons import MIGRATE, RESIZE
from bupu_controller.native.arrays import NOWHERE, Records, is_in, joined, places_in


def name_old_copies(copies: CopyTable, planned: Records) -> Records:
    """A chain with no other command gets a resize to the CPU that it has, which is harmless to any agent."""
    stops = copies[copies.where(STOPPING, role=OLD)]
    stops = stops[(stops["kept_by"] > 0) & (stops["seq"] == 0)]
    alone = np.sort(stops["slot"][~is_in(stops["chain"], planned["id"])])
    extra, chains = new_commands(len(alone)), copies.fleet.rows.take(alone)
    extra["type"], extra["reason"], extra["slot"], extra["id"] = RESIZE, reasons.READY, alone, chains["chain"]
    extra["service"], extra["allocation"] = copies.fleet.latest["service"][alone], chains["allocation"]
    extra["source"] = extra["target"] = chains["host"]
    commands = joined([extra, planned])
    commands["stop_on"][places_in(commands["id"], stops["chain"])] = stops["host"]
    if copies.model.control.acknowledgements:
        kept = copies[copies.where(READY, role=OLD)]
        own = places_in(commands["id"], kept["chain"])
        commands["old_copy"][own[own != NOWHERE]] = kept["host"][own != NOWHERE]
        commands["keep_source"] = (commands["type"] == MIGRATE) & (commands["old_copy"] == commands["source"])
    return commands
