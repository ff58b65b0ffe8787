"""Take agents' events. They change the copies at once, and placements when the next window closes.

An answer counts only if it names the chain's present datacenter, and a command no older than the one that put it there.
"""

from collections import Counter, deque
from collections.abc import Sequence
from itertools import groupby, repeat
from typing import NamedTuple, cast

import numpy as np

from bupu_controller.engine.copies.table import OLD
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Ints, distinct
from bupu_controller.native.text_columns import TextColumn
from bupu_schemas.events import AgentEvent, Answer, Done, Failed, Heartbeat

_MAIN, _SOURCE = OLD, -2
"""The copy that an answer is about, beside the places of standbys. The main chain's times stand in the place `OLD`."""
_CHECK_SECONDS = 1
_UNKNOWN = -2


class Ready(NamedTuple):
    """Copies that became ready, for the metrics."""

    sent: float | None
    seqs: Ints
    services: Ints


def chain_number(answer: Answer) -> int:
    """0 for what no chain is called."""
    return int(answer.chain) if answer.chain.isdecimal() and len(answer.chain) < 19 else 0


class Answers:
    def __init__(self, state: State) -> None:
        self._state = state
        self.outcomes: Counter[str] = Counter()
        self.ready: deque[Ready] = deque(maxlen=10_000)
        self.heartbeats = 0
        """These three are for the metrics, and no part of the state."""

    def take(self, events: Sequence[AgentEvent], sent: float | None) -> int:
        """Returns how many heartbeats named an unknown datacenter."""
        misnamed = 0
        self._state.copies.make_room(len(self._state.fleet.rows))
        for kind, alike in groupby(events, type):
            if kind is Heartbeat:
                misnamed += sum(not self._hear(cast(Heartbeat, event), sent) for event in alike)
            elif kind is Done:
                self._take_done(cast(list[Done], list(alike)), sent)
            else:
                self._take_failed(cast(list[Failed], list(alike)))
        return misnamed

    def _count(self, outcome: str, times: int = 1) -> None:
        if times:
            outcomes = self._state.agents.outcomes
            outcomes[outcome] = outcomes.get(outcome, 0) + times
            self.outcomes[outcome] += times

    def _locate(self, answers: Sequence[Answer]) -> tuple[Ints, Ints]:
        """Each answer's slot, and its copy or NOWHERE."""
        state, copies, count = self._state, self._state.copies, len(answers)
        slots = state.fleet.vehicles.numbers(TextColumn.of([answer.vehicle for answer in answers])).astype(np.int64)
        hosts = np.fromiter(map(state.tree.index.get, [a.datacenter for a in answers], repeat(_UNKNOWN)), int, count)
        chains = np.array(list(map(chain_number, answers)))
        seqs = np.array([answer.seq for answer in answers])
        rows, table, places = state.fleet.rows.take(slots), copies.table.take(slots, axis=0), np.full(count, NOWHERE)
        is_main = rows["chain"] == chains
        at_source = (hosts == copies.rows["kept_on"][slots]) & (seqs >= copies.rows["kept_by"][slots])
        places[is_main & at_source] = _SOURCE
        places[is_main & (hosts == rows["host"]) & (seqs >= copies.start_seq[slots])] = _MAIN
        for place in range(OLD + 1, table.shape[1]):
            places[(table["chain"][:, place] == chains) & (table["host"][:, place] == hosts)] = place
        places[(slots == NOWHERE) | (seqs > state.seq)] = NOWHERE
        state.agents.last_read = int(seqs[places != NOWHERE].max(initial=state.agents.last_read))
        return slots, places

    def _take_done(self, answers: list[Done], sent: float | None) -> None:
        copies, (slots, places) = self._state.copies, self._locate(answers)
        stopped = distinct(slots[places == _SOURCE])
        copies.table["host"][stopped, OLD] = copies.rows["kept_on"][stopped] = NOWHERE
        width = copies.table.shape[1]
        slots, places = np.divmod(distinct((slots * width + places)[places >= 0]), width)
        awaited = (copies.table["ready_at"][slots, places] == np.inf) & ~copies.table["failed"][slots, places]
        if awaited.any():
            self._become_ready(slots[awaited], places[awaited], sent)
        self._count("stopped-early", len(stopped))
        self._count("no-effect", len(answers) - len(stopped) - int(awaited.sum()))

    def _become_ready(self, slots: Ints, places: Ints, sent: float | None) -> None:
        """The answer came between two of the feed's events. Its real time says where, until the second one comes."""
        state, agents, copies, guard = self._state, self._state.agents, self._state.copies, self._state.feed.time_guard
        time = state.clock.end if sent is None else max(state.clock.start, guard.moved_to + guard.silence(sent))
        copies.table["ready_at"][slots, places] = time = round(time, 6)
        copies.rows["counted_from"][slots] = np.minimum(copies.rows["counted_from"][slots], time)
        mains, started = slots[places == _MAIN], copies.table[slots, places]
        agents.stops_due |= bool((copies.rows["kept_on"][mains] != NOWHERE).any())
        agents.first_answered = float(
            started["seq"][~np.isnan(started["started_at"])].astype(float).min(initial=agents.first_answered)
        )
        self._count("ready", len(slots))

        seconds = np.maximum(0, min(time, state.clock.end) - started["started_at"]).round(3)
        measured, services = ~np.isnan(seconds), state.fleet.latest["service"][slots]
        self.ready.append(Ready(sent, started["seq"][measured], services[measured]))
        for service in distinct(services[measured]).tolist():
            agents.note_starts(state.region.services[service].name, seconds[measured & (services == service)].tolist())

        failures = agents.failures
        for slot in sorted(failures.chains.keys() & mains.tolist()) if failures.chains else ():
            failures.note_success(slot, agents.liveness.now)
        hosts = copies.hosts(slots, places, state.fleet.rows)
        for host in distinct(hosts).tolist() if failures.datacenters else ():
            was = failures.datacenters.pop(state.tree.names[host], None)
            agents.repair_due |= was is not None and was.avoided_until is not None and len(state.unserved) > 0

    def _take_failed(self, answers: list[Failed]) -> None:
        copies, agents, (slots, places) = self._state.copies, self._state.agents, self._locate(answers)
        for answer, slot, place in zip(answers, slots.tolist(), places.tolist(), strict=True):
            copy = copies.table[slot, max(0, place)]
            if place < 0 or copy["failed"] or (answer.restarting and copy["ready_at"] == np.inf):
                self._count("no-effect")
            elif answer.restarting:
                self._take_as_not_ready(slot, place)
                copy["seq"], copy["waiting_since"], copy["started_at"] = answer.seq, agents.liveness.now, np.nan
                self._count("restarting")
            else:
                if copy["ready_at"] == np.inf and not np.isnan(copy["started_at"]):
                    agents.first_answered = min(agents.first_answered, int(copy["seq"]))
                self._fail(slot, place, answer.cause or "its agent gave no cause")
                self._count("failed")
        copies.watched = distinct(copies.watched, slots[places >= 0])

    def _take_as_not_ready(self, slot: int, place: int) -> None:
        copies = self._state.copies
        if place == _MAIN and copies.rows[slot]["kept_on"] == NOWHERE:
            copies.table[slot, OLD]["host"] = NOWHERE
        copies.table[slot, place]["ready_at"] = np.inf

    def _fail(self, slot: int, place: int, cause: str) -> None:
        state, agents, copies = self._state, self._state.agents, self._state.copies
        row, copy = state.fleet.rows[slot], copies.table[slot, place]
        self._take_as_not_ready(slot, place)
        copy["failed"] = agents.repair_due = True
        copies.rows[slot]["counted_from"] = min(copies.rows[slot]["counted_from"], state.clock.end)
        name = state.tree.names[row["host"] if place == _MAIN else copy["host"]]
        agents.failures.note_failure(
            slot, state.fleet.vehicles[slot], name, cause, agents.liveness.now, main=place == _MAIN
        )

    def _hear(self, heartbeat: Heartbeat, sent: float | None) -> bool:
        """Returns whether the region has all its datacenters."""
        state, agents, names = self._state, self._state.agents, heartbeat.datacenters
        ours = None if names is None else tuple(sorted(filter(state.tree.index.__contains__, names)))
        if ours != ():
            self.heartbeats += 1
            agents.last_read = max(agents.last_read, heartbeat.seq * (heartbeat.seq <= state.seq))
            is_back = agents.liveness.hear(heartbeat.host, ours, sent or 0, state.region.control.agent_timeout)
            if (is_back and agents.down) or agents.liveness.now >= agents.checked_at + _CHECK_SECONDS:
                self._check()
        return len(ours or ()) == len(names or ())

    def _check(self) -> None:
        state, agents, liveness = self._state, self._state.agents, self._state.agents.liveness
        drained = {state.tree.names[number] for number in state.drained}
        down = sorted(liveness.find_down(state.region.control.agent_timeout, state.tree.index, drained))
        if down != agents.down:
            state.set_down(down)
            agents.repair_due = True
        self._time_out_starts()
        for slot in agents.failures.chains:  # a ready standby takes over with no further answer
            if state.fleet.rows[slot]["host"] != NOWHERE and state.copies.table[slot, OLD]["ready_at"] != np.inf:
                agents.failures.note_success(slot, liveness.now)
        unserved = set(state.unserved.tolist()) if agents.failures.chains or agents.failures.datacenters else set()
        agents.repair_due |= agents.failures.expire(liveness.now, unserved)
        agents.checked_at, agents.first_answered = liveness.now, np.inf

    def _time_out_starts(self) -> None:
        """A start's time does not run before agents have read its command, or while its own may be at earlier ones."""
        state, agents, liveness = self._state, self._state.agents, self._state.agents.liveness
        table, control, (slots, places) = state.copies.table, state.region.control, state.copies.in_flight()
        seqs, hosts = table["seq"][slots, places], state.copies.hosts(slots, places, state.fleet.rows)
        has_no_agent = np.zeros(len(slots), np.bool_)
        if all(agent.datacenters for agent in liveness.agents.values()):
            unknown = liveness.unknown({state.tree.names[host] for host in distinct(hosts).tolist()})
            has_no_agent = np.isin(hosts, [state.tree.index[name] for name in unknown])
        queued = (seqs > agents.last_read) | ((seqs > agents.first_answered) & ~has_no_agent) | liveness.most_silent
        table["waiting_since"][slots[queued], places[queued]] = liveness.now
        timeouts = np.where(has_no_agent, min(control.agent_timeout, control.start_timeout), control.start_timeout)
        for late in np.flatnonzero(table["waiting_since"][slots, places] <= liveness.now - timeouts).tolist():
            cause = (
                "no agent sends heartbeats for it" if has_no_agent[late] else f"no answer within {timeouts[late]:g} s"
            )
            self._fail(int(slots[late]), int(places[late]), cause)
            self._count("timed-out")
