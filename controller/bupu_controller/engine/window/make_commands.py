"""Step 3 of closing a window: turn the chains' targets into commands, and bring rows and totals up to date."""

import numpy as np

from bupu_controller.engine.commands import COMMAND
from bupu_controller.engine.reasons import DEPLOY, MIGRATE, RELEASE, RESIZE, UNSERVED
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Records, kernel
from bupu_controller.placement.model.demands import find_minimal_cpu
from bupu_controller.placement.model.tree import step_of


def make_commands(state: State, slots: Ints, violations_begun: Ints) -> Records:
    """The commands for these chains, in no useful order yet."""
    tree, demands, control = state.tree, state.demands, state.region.control
    end = state.clock.end
    bounce_after = end - (control.bounce_windows + 0.5) * control.period
    commands = np.zeros(len(slots), COMMAND)
    rows = state.fleet.rows
    before = rows["bandwidth_cost"][slots].sum()
    count = _make_commands(
        slots,
        rows,
        commands,
        tree.paths,
        tree.delay,
        tree.bandwidth_price,
        demands.table,
        demands.minimal_cpu,
        end,
        bounce_after,
        violations_begun,
    )
    commands = commands[:count]
    state.bandwidth_cost += float(rows["bandwidth_cost"][slots].sum() - before)
    state.cpu_cost += _update_totals(commands, tree.level, tree.cpu_price, state.chains_by_level, state.used_by_level)
    if not state.chains_by_level.any():
        state.cpu_cost = state.bandwidth_cost = 0.0  # whatever rounding has left
    return commands


@kernel
def _make_commands(
    slots: Ints,
    rows: Records,
    commands: Records,
    paths: Ints,
    delay: Ints,
    bandwidth_price: Floats,
    demands: Records,
    minimal_cpu: Records,
    end: float,
    bounce_after: float,
    violations_begun: Ints,
) -> int:
    count = 0
    for slot in slots:
        row = rows[slot]
        demand, source, target = demands[row["demand"]], row["host"], row["target"]
        allocation, slack, reason = NOWHERE, NOWHERE, row["cause"]
        if target == NOWHERE:
            kind, row["bandwidth_cost"] = RELEASE, 0.0
            if not row["gone"]:
                violations_begun[demand["service"]] += np.isnan(row["violating_since"])
                row["violating_since"], reason = end, UNSERVED
        else:
            step = step_of(paths, row["poa"], target)
            round_trip = delay[row["poa"], step]
            row["violating_since"] = np.nan
            row["bandwidth_cost"] = demand["traffic"] * bandwidth_price[row["poa"], step]
            allocation = find_minimal_cpu(minimal_cpu, demand["first"], demand["end"], round_trip)
            slack = minimal_cpu[allocation]["slack"]
            kind = DEPLOY if source == NOWHERE else RESIZE if source == target else MIGRATE
            if kind == RESIZE and row["units"] == row["held"] and round_trip <= row["slack"]:
                allocation, slack = row["allocation"], row["slack"]
        row["cause"] = 0
        if source == target and allocation == row["allocation"]:
            continue

        command = commands[count]
        count += 1
        command["slot"], command["id"], command["service"] = slot, row["id"], demand["service"]
        command["type"], command["reason"], command["source"], command["target"] = kind, reason, source, target
        command["freed"], command["taken"] = row["held"], row["units"]
        command["allocation"] = row["allocation"] if kind == RELEASE else allocation
        if kind == MIGRATE:
            command["bounce"] = target == row["previous_host"] and row["placed_at"] > bounce_after
        if kind != RESIZE:
            row["previous_host"], row["placed_at"], row["reason"] = source, end, reason
        row["host"], row["allocation"], row["held"], row["slack"] = target, allocation, row["units"], slack
    return count


@kernel
def _update_totals(
    commands: Records, level: Ints, cpu_price: Floats, chains_by_level: Ints, used_by_level: Ints
) -> float:
    """Returns the change in CPU cost a second."""
    cost = 0.0
    for command in commands:
        for datacenter, units, sign in (
            (command["source"], command["freed"], -1),
            (command["target"], command["taken"], 1),
        ):
            if datacenter != NOWHERE:
                chains_by_level[level[datacenter]] += sign
                used_by_level[level[datacenter]] += sign * units
                cost += sign * units * cpu_price[datacenter]
    return cost
