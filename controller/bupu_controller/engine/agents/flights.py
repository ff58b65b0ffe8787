"""A start is in flight from its command until its answer. Note the window's, and limit how many there are."""

from itertools import repeat

import numpy as np

from bupu_controller.engine import reasons
from bupu_controller.engine.agents.known import AgentsState
from bupu_controller.engine.agents.repair import exclusions
from bupu_controller.engine.agents.resizes import MOST_UNANSWERED, Resize
from bupu_controller.engine.clock import Clock
from bupu_controller.engine.commands import look_up
from bupu_controller.engine.copies.life_cycle import Copies
from bupu_controller.engine.copies.rows import FAILED, MAIN, STARTING, STOPPING
from bupu_controller.engine.copies.table import CopyTable
from bupu_controller.engine.reasons import OPTIMISE, RELEASE
from bupu_controller.engine.slots import OWN
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records, is_in, places_in
from bupu_controller.placement.exclusions import Exclusions
from bupu_controller.placement.policy import NO_LIMIT, MoveLimits


def note_flights(
    copies: Copies, agents: AgentsState, commands: Records, ran: Records, first_seq: int, now: float
) -> Ints:
    """The window's commands, in their final order, and the copies that ran before them. Returns the places of the
    starts: a return to an old copy is none.
    """
    liveness, names = agents.liveness, copies.model.tree.names
    copies.note_seqs(commands, first_seq, liveness.now)
    stops = copies.where(STOPPING)
    stops = stops[copies.column("seq", stops) >= first_seq]
    own, hosts = commands.take(copies.column("seq", stops) - first_seq), copies.column("host", stops)
    is_release = (own["type"] == RELEASE) & (own["source"] == hosts)
    copies.confirm(stops[~is_release & (liveness.stopped_to(hosts, names) == NOWHERE)], now)  # no answer can come

    others = np.flatnonzero(commands["type"] != RELEASE)
    ran = ran.take(np.flatnonzero(is_in(ran["chain"], commands["id"])))
    places = np.append(others, NOWHERE)[places_in(commands["id"][others], ran["chain"])]
    stays = np.flatnonzero(np.append(commands["target"], NOWHERE)[places] == ran["host"])
    starts = others[(commands["source"][others] != commands["target"][others]) & ~is_in(others, places[stays])]
    anew = starts if agents.resizes.by_chain else starts[:0]
    for chain, host in zip(map(str, commands["id"][anew].tolist()), commands["target"][anew].tolist(), strict=True):
        if chain in agents.resizes.by_chain:
            agents.resizes.forget(chain, names[host])
    # Agents that answer stops neither carry out nor answer a resize that only stops a copy.
    awaited = stays[(commands["reason"][places[stays]] != reasons.READY) | (not liveness.all_answer_stops())]
    listed, cpus = copies.model.demands.allocations(ran["allocation"][awaited])
    where = (first_seq + places[awaited]).tolist(), look_up(names, ran["host"][awaited])
    resizes = map(Resize, *where, look_up(listed, cpus), repeat(liveness.now), ran["kept_by"][awaited].tolist())
    for chain, resize in zip(ran["chain"][awaited].tolist(), resizes, strict=True):
        agents.resizes.note(str(chain), resize)
    if not liveness.all_answer_stops():
        agents.resizes.keep_the_last(MOST_UNANSWERED)
    return np.asarray(starts)


def optional_in_flight(copies: CopyTable) -> Ints:
    """The datacenters that these moves go to."""
    rows = copies.where(STARTING, role=MAIN)
    starts = copies[rows[copies.fleet.rows["reason"][copies.column("slot", rows)] == OPTIMISE]]
    return np.asarray(starts["host"][~starts["restarted"]])


class Limits:
    """What failures and the operator's limits on flights forbid a policy. Without acknowledgements, nothing."""

    def __init__(self, copies: CopyTable, agents: AgentsState, clock: Clock) -> None:
        self._copies, self._agents, self._clock, self._control = copies, agents, clock, copies.model.control

    def exclusions(self, slots: Ints) -> Exclusions:
        failures, fleet = self._agents.failures, self._copies.fleet
        if not failures.exclude_any:
            return Exclusions()
        return exclusions(
            failures, self._copies.model.tree, slots, fleet.rows.take(slots), is_in(slots, fleet.unplaced)
        )

    def pinned(self, overfilled: Ints) -> Ints:
        """The chains that stay if they can, whatever a policy might wish.

        With a limit on starts, those in flight: one might else forever make room for a chain that must queue. And those
        on a datacenter that failing stops have overfilled, so that none takes their place.
        """
        targets, slots = self._copies.fleet.rows["target"], np.zeros(0, np.int64)
        if self._control.starts_in_flight is not None:
            slots = self._copies.slots_where(STARTING, role=MAIN)
        if len(overfilled):
            slots = np.append(slots, np.flatnonzero(np.isin(targets, overfilled)))
        return np.asarray(slots[targets[slots] != NOWHERE])

    def is_unsettled(self, slots: Ints) -> Bools:
        """Whether each chain is in flight or has lately failed, so that it gets no optional move."""
        if not self._control.acknowledgements:
            return np.zeros(len(slots), np.bool_)
        marks = np.zeros(len(self._copies.fleet.rows), np.bool_)
        marks[self._copies.slots_where(STARTING, FAILED, role=MAIN)] = marks[list(self._agents.failures.chains)] = True
        return marks[slots]

    def may_stay(self, slots: Ints) -> Bools:
        """Whether each has a copy of its own that runs, or is starting."""
        copies, fleet = self._copies, self._copies.fleet
        is_own = (fleet.rows["host"][slots] != NOWHERE) & (fleet.latest["kind"][slots] == OWN)
        return np.asarray(is_own & ~copies.are(copies.of(slots, MAIN), FAILED))

    def on_moves(self) -> MoveLimits:
        """There is no optional move in a repair between two windows, while starts queue, or while they fail."""
        control, agents, size = self._control, self._agents, len(self._copies.model.tree.names)
        if not control.acknowledgements:
            return MoveLimits(NO_LIMIT, np.full(size, NO_LIMIT, np.int32))
        limits = control.moves_in_flight, control.moves_in_flight_per_datacenter
        in_all, each = (NO_LIMIT if limit is None else limit for limit in limits)
        left = np.full(size, each, np.int32)
        np.subtract.at(left, into := optional_in_flight(self._copies), np.int32(1))
        none = not self._clock.seconds or agents.queued or agents.liveness.now < agents.failures.no_optional_until
        return MoveLimits(0 if none else max(0, min(in_all - len(into), self._copies.starts_left())), left)

    def are_over(self, slots: Ints, datacenters: Ints) -> Bools:
        """Of these optional moves, those that must wait."""
        limits, waits = self.on_moves(), self.is_unsettled(slots)
        for move in np.flatnonzero(~waits).tolist() if self._control.moves_in_flight_per_datacenter is not None else ():
            limits.into[datacenters[move]] -= 1
            waits[move] = limits.into[datacenters[move]] < 0
        return np.asarray(waits | ((~waits).cumsum() > limits.in_all))
