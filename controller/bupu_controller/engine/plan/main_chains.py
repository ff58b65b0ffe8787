"""The main chains' part of a plan: their commands, and what those do to their copies."""

from typing import NamedTuple

import numpy as np

from bupu_controller.engine.commands import new_commands
from bupu_controller.engine.copies.rows import AS_IN_THE_FLEET, MAIN, OLD, WANTED, main_copies
from bupu_controller.engine.copies.table import Changes, CopyTable
from bupu_controller.engine.model import Model
from bupu_controller.engine.plan.moves import Moves
from bupu_controller.engine.plan.waits import Waits
from bupu_controller.engine.reasons import DEPLOY, HANDOVER, MIGRATE, RELEASE, RESIZE, UNSERVED
from bupu_controller.native.arrays import NOWHERE, Floats, Ints, Records, is_in, joined, kernel, places_in
from bupu_controller.native.prefetch import LEAD, prefetch
from bupu_controller.placement.model.demands import find_minimal_cpu
from bupu_controller.placement.model.routes import Routes, is_detour, prefetch_routes, round_trip, route_price


class Times(NamedTuple):
    """Of a window's commands, on the feed's clock."""

    end: float
    now: float
    """When they are given, which for a repair on a quiet feed is later than the window's end."""
    due: Floats
    """By service: when a copy that starts now should be ready."""
    bounce_after: float
    """A return to a datacenter that was left after this time is a bounce."""
    are_answered: bool

    @classmethod
    def of(cls, model: Model, end: float, now: float) -> "Times":
        control, starts = model.control, np.array([service.start_seconds for service in model.services], float)
        bounce_after = end - (control.bounce_windows + 0.5) * control.period
        return cls(end, now, (end + starts).round(9), bounce_after, control.acknowledgements)

    @property
    def ready_at(self) -> Floats:
        return np.full(len(self.due), np.inf) if self.are_answered else self.due


class MainChains(NamedTuple):
    slots: Ints
    chains: Records
    """Their rows, as the commands leave them."""
    commands: Records
    changes: Changes = Changes()

    def rows_after(self, rows: Records, slots: Ints) -> Records:
        """Those of any vehicles. `rows` are the fleet's."""
        found, places = rows.take(slots), places_in(self.slots, slots)
        found[places != NOWHERE] = self.chains[places[places != NOWHERE]]
        return found


def go_to_targets(model: Model, slots: Ints, chains: Records, times: Times) -> MainChains:
    """The whole plan, if no copy has a row. `chains` is a copy of their rows, which it uses up."""
    commands, tables = new_commands(len(slots)), (model.routes, model.demands.table, model.demands.minimal_cpu)
    count = _make_commands(slots, chains, commands, *tables, times.end, times.bounce_after)
    return MainChains(slots, chains, commands[:count])


def plan_main_chains(copies: CopyTable, slots: Ints, moves: Moves, waits: Waits, times: Times) -> MainChains:
    chains = copies.fleet.rows.take(slots)
    held_back = slots.searchsorted(np.append(waits.held_back, waits.staying))
    chains["target"][held_back], chains["units"][held_back] = NOWHERE, 0
    chains["waits"][slots.searchsorted(np.append(waits.waiting, waits.staying))] = True

    standbys = moves.standby[moves.may_be_taken_over(copies) & ~is_in(moves.slots, waits.held_back)]
    takeovers = _switch_to(copies, standbys, slots, chains, times)
    returns = _switch_to(copies, _returned_to(copies, moves, waits), slots, chains, times)
    others = go_to_targets(copies.model, slots, chains, times).commands
    planned = MainChains(slots, chains, joined([takeovers, returns, others]))
    changes = _follow(copies, planned, moves, standbys, times)
    return planned._replace(changes=changes.and_then(Changes(stops=waits.giving_way)))


def _returned_to(copies: CopyTable, moves: Moves, waits: Waits) -> Ints:
    """The ready copies on which chains wait, where they have another place or other CPU than was last commanded."""
    places, cpu = moves.slots.searchsorted(waits.waiting), copies.model.demands.cpu
    main, ready = moves.main[places], moves.ready[places]
    ready = np.where(is_in(ready, waits.giving_way), main, ready)
    has_other_cpu = (cpu[copies.column("allocation", ready)] != cpu[moves.chains["allocation"][places]]).any(axis=1)
    return np.asarray(ready[np.where(ready == main, has_other_cpu, ~copies.linger(main))])


def _switch_to(copies: CopyTable, rows: Ints, slots: Ints, chains: Records, times: Times) -> Records:
    """Let `chains` be these copies of theirs. Returns the commands: for a standby, the release of the chain before."""
    new, commands = copies[rows], new_commands(len(rows))
    before = chains.take(places := slots.searchsorted(new["slot"]))
    is_takeover, moves = new["chain"] != before["chain"], new["role"] != MAIN
    commands["type"] = np.where(is_takeover, RELEASE, np.where(moves, MIGRATE, RESIZE))
    commands["slot"], commands["service"] = new["slot"], copies.fleet.latest["service"][new["slot"]]
    commands["id"], commands["successor"] = before["chain"], new["chain"] * is_takeover
    commands["source"], commands["freed"], commands["reason"] = before["host"], before["held"], before["cause"]
    commands["target"], commands["taken"] = new["host"], new["units"] * ~is_takeover
    commands["allocation"] = np.where(is_takeover, before["allocation"], new["allocation"])
    is_back = (new["host"] == before["previous_host"]) & (before["placed_at"] > times.bounce_after)
    commands["bounce"] = is_takeover & is_back

    for name in AS_IN_THE_FLEET:
        chains[name][places] = new[name]
    chains["held"][places], chains["cause"][places[is_takeover]] = new["units"], HANDOVER
    moved, before = places[moves], before[moves]
    chains["previous_host"][moved], chains["reason"][moved] = before["host"], before["cause"]
    chains["placed_at"][moved] = times.end
    return commands


def _follow(copies: CopyTable, planned: MainChains, moves: Moves, standbys: Ints, times: Times) -> Changes:
    """What the commands do to the copies, when these standbys take over."""
    commands, slots = planned.commands, planned.commands["slot"]
    released, migrates = slots[commands["type"] == RELEASE], np.flatnonzero(commands["type"] == MIGRATE)
    places = moves.slots.searchsorted(slots[migrates])
    main, old = moves.main[places], moves.old[places]
    returns = (old != NOWHERE) & (copies.column("host", old) == commands["target"][migrates])
    returns &= times.are_answered  # the clock knows no way back: such a start takes its time too
    stays = (moves.ready[places] == main) & ~returns
    stops = np.concatenate([copies.of(released, MAIN), copies.of(released, OLD), main[~stays], old[stays]])
    stops, new_mains, kinds = stops[stops != NOWHERE], np.append(standbys, old[returns]), commands["type"].copy()
    kinds[migrates[returns]] = RESIZE

    mains = copies.where(*WANTED, role=MAIN)
    mains = np.append(mains[~is_in(mains, stops)], new_mains)
    resizes = mains[is_in(copies.column("slot", mains), slots[kinds == RESIZE])]
    starts = commands.take(np.flatnonzero((kinds == DEPLOY) | (kinds == MIGRATE)))

    def as_commanded(slots: Ints, **fields: object) -> Records:
        return main_copies(planned.chains.take(planned.slots.searchsorted(slots)), slots, **fields)

    megabytes = copies.model.demands.state_mb[starts["service"]]
    carrying = copies.model.tree.links.carry(starts["source"], starts["target"], megabytes)[1]
    since = times.ready_at[starts["service"]] + carrying.round(9)
    started = as_commanded(starts["slot"], since=since, started_at=times.end)
    return Changes(stops, new_mains, main[stays], resizes, as_commanded(copies.column("slot", resizes)), started)


@kernel
def _make_commands(
    slots: Ints,
    chains: Records,
    commands: Records,
    routes: Routes,
    demands: Records,
    minimal_cpu: Records,
    end: float,
    bounce_after: float,
) -> int:
    """Bring `chains` to their targets, with a command for each that changes. Returns how many those are."""
    count = 0
    for turn, slot in enumerate(slots):
        row, coming = chains[turn], chains[min(turn + LEAD, len(slots) - 1)]
        prefetch_routes(routes, coming["poa"])
        prefetch(demands, coming["demand"])
        demand, source, target = demands[row["demand"]], row["host"], row["target"]
        allocation, slack, reason = NOWHERE, NOWHERE, row["cause"]
        if row["waits"]:
            row["bandwidth_cost"] = demand["traffic"] * route_price(routes, row["poa"], source)
            row["detour"], row["cause"] = is_detour(routes, row["poa"], source), 0
            row["critical"] = round_trip(routes, row["poa"], source) > row["slack"]
            continue
        if target == NOWHERE:
            kind, row["bandwidth_cost"], row["detour"] = RELEASE, 0.0, False
            if not row["gone"]:
                reason = UNSERVED
        else:
            delay, row["detour"] = round_trip(routes, row["poa"], target), is_detour(routes, row["poa"], target)
            row["bandwidth_cost"] = demand["traffic"] * route_price(routes, row["poa"], target)
            allocation = find_minimal_cpu(minimal_cpu, demand["first"], demand["end"], delay)
            slack = minimal_cpu[allocation]["slack"]
            kind = DEPLOY if source == NOWHERE else RESIZE if source == target else MIGRATE
            if kind == RESIZE and row["units"] == row["held"] and delay <= row["slack"]:
                allocation, slack = row["allocation"], row["slack"]
        row["cause"], row["critical"] = row["cause"] * row["gone"], False
        if source == target and allocation == row["allocation"]:
            continue

        command = commands[count]
        count += 1
        command["slot"], command["id"], command["service"] = slot, row["chain"], demand["service"]
        command["type"], command["reason"], command["source"], command["target"] = kind, reason, source, target
        command["freed"], command["taken"] = row["held"], row["units"]
        command["allocation"] = row["allocation"] if kind == RELEASE else allocation
        if kind == MIGRATE:
            command["bounce"] = target == row["previous_host"] and row["placed_at"] > bounce_after
        if kind != RESIZE:
            row["previous_host"], row["placed_at"], row["reason"] = source, end, reason
        row["host"], row["allocation"], row["held"], row["slack"] = target, allocation, row["units"], slack
    return count
