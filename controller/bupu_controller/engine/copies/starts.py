"""What a main chain's new place does to its copies. A move to the datacenter of a standby is that one's takeover."""

import numpy as np

from bupu_controller.engine.commands import new_commands
from bupu_controller.engine.copies.table import OLD
from bupu_controller.engine.copies.violations import meets_target
from bupu_controller.engine.reasons import HANDOVER, RELEASE
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Record, Records, kernel, kernel_part
from bupu_controller.placement.model.routes import Routes


def begin_starts(state: State, slots: Ints, ready_at: Floats) -> Records:
    """Before the other commands are made. Returns the releases of the main chains that standbys take over from."""
    commands, copies = new_commands(len(slots)), state.copies
    times = state.clock.end, state.bounce_after
    rows, services = state.fleet.rows, state.fleet.latest["service"][slots]
    return commands[
        : _begin_starts(slots, services, rows, copies.table, copies.rows, ready_at, times, state.routes, commands)
    ]


@kernel
def _begin_starts(
    slots: Ints,
    services: Ints,
    rows: Records,
    table: Records,
    copies_rows: Records,
    ready_at: Floats,
    times: tuple[float, float],
    routes: Routes,
    commands: Records,
) -> int:
    count, (end, bounce_after) = 0, times
    for number, slot in enumerate(slots):
        row, old, own, ready = rows[slot], table[slot, OLD], copies_rows[slot], ready_at[services[number]]
        if row["target"] == NOWHERE:
            old["host"], old["ready_at"], old["failed"] = NOWHERE, -np.inf, False
            own["counted_from"] = min(own["counted_from"], end)
        elif row["host"] == NOWHERE:
            old["ready_at"], own["counted_from"] = ready, min(own["counted_from"], ready)
        elif row["host"] != row["target"]:
            if old["ready_at"] <= end:  # otherwise the copy that is not ready yet is dropped
                old["host"], old["allocation"], old["units"] = row["host"], row["allocation"], row["held"]
                old["slack"] = row["slack"]
            old["ready_at"], is_served = ready, meets_target(old, row["poa"], routes)
            for standby in table[slot, OLD + 1 :]:
                # A takeover stops the old copy at once. If that still serves, the standby must be ready.
                if standby["host"] == row["target"] and (standby["ready_at"] <= end or not is_served):
                    command = commands[count]
                    command["slot"], command["service"], count = slot, services[number], count + 1
                    command["bounce"] = row["target"] == row["previous_host"] and row["placed_at"] > bounce_after
                    old["host"], old["ready_at"], old["failed"] = NOWHERE, standby["ready_at"], False
                    old["seq"], old["waiting_since"] = standby["seq"], standby["waiting_since"]
                    old["started_at"] = standby["started_at"]
                    _take_over(row, standby, end, command)
    return count


@kernel_part
def _take_over(row: Record, standby: Record, end: float, command: Record) -> None:
    command["type"], command["reason"], command["id"] = RELEASE, row["cause"], row["chain"]
    command["source"], command["freed"], command["allocation"] = row["host"], row["held"], row["allocation"]
    command["target"], command["successor"] = standby["host"], standby["chain"]
    row["previous_host"], row["placed_at"], row["reason"], row["cause"] = row["host"], end, row["cause"], HANDOVER
    row["chain"], row["host"], row["allocation"] = standby["chain"], standby["host"], standby["allocation"]
    row["held"], row["slack"] = standby["units"], standby["slack"]
    standby["host"], standby["allocation"] = NOWHERE, NOWHERE
