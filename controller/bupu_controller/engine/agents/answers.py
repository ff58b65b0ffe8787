"""Take agents' events. They change the copies at once, and placements when the next window closes.

An answer counts only if it names the chain's present datacenter, and a command no older than the one that put it there.
"""

from collections import Counter, deque
from collections.abc import Sequence
from itertools import groupby, repeat
from typing import NamedTuple, cast

import numpy as np

from bupu_controller.engine.copies.life_cycle import FAILED, MAIN, OLD, READY, STANDBY, STARTING, WANTED
from bupu_controller.engine.copies.violations import begin_counting
from bupu_controller.engine.state import State
from bupu_controller.native.arrays import NOWHERE, Ints, distinct
from bupu_controller.native.text_columns import TextColumn
from bupu_schemas.events import AgentEvent, Answer, Done, Failed, Heartbeat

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
        for kind, alike in groupby(events, type):
            if kind is Heartbeat:
                misnamed += sum(not self._hear(cast(Heartbeat, event), sent) for event in alike)
            elif kind is Done:
                self._take_done(cast(list[Done], list(alike)), sent)
            else:
                self._take_failed(cast(list[Failed], list(alike)), sent)
        return misnamed

    def _count(self, outcome: str, times: int = 1) -> None:
        if times:
            outcomes = self._state.agents.outcomes
            outcomes[outcome] = outcomes.get(outcome, 0) + times
            self.outcomes[outcome] += times

    def _locate(self, answers: Sequence[Answer]) -> Ints:
        """Each answer's copy, or NOWHERE."""
        state, copies, count = self._state, self._state.copies, len(answers)
        slots = state.fleet.vehicles.numbers(TextColumn.of([answer.vehicle for answer in answers])).astype(np.int64)
        hosts = np.fromiter(map(state.tree.index.get, [a.datacenter for a in answers], repeat(_UNKNOWN)), int, count)
        chains, seqs = np.array(list(map(chain_number, answers))), np.array([answer.seq for answer in answers])
        rows, valid = state.fleet.rows.take(slots), (slots != NOWHERE) & (seqs <= state.seq)
        is_main = valid & (rows["chain"] == chains) & (rows["host"] == hosts)
        copies.mains(distinct(slots[is_main]))
        found = copies.find(copies.where(*WANTED), "chain", chains, hosts)
        found[is_main] = copies.of(slots[is_main], MAIN)
        if (valid := valid & (found != NOWHERE)).any():
            copy = copies[found]
            first = np.where(is_main, copies.start_seqs(slots), copy["kept_by"])
            valid &= (copy["slot"] == slots) & (seqs >= first) & ((copy["role"] != OLD) | (first > 0))
        state.agents.last_read = int(seqs[valid].max(initial=state.agents.last_read))
        return np.where(valid, found, NOWHERE)

    def _feed_time(self, sent: float | None) -> float:
        """An answer comes between two of the feed's events. Its real time says where, until the second one comes."""
        clock, guard = self._state.clock, self._state.feed.time_guard
        return round(clock.end if sent is None else max(clock.start, guard.moved_to + guard.silence(sent)), 6)

    def _take_done(self, answers: list[Done], sent: float | None) -> None:
        copies, rows = self._state.copies, self._locate(answers)
        rows = distinct(rows[rows != NOWHERE])
        stopped, awaited = rows[copies[rows]["role"] == OLD], rows[copies.are(rows, STARTING)]
        copies.lose(stopped, self._feed_time(sent))
        if len(awaited):
            self._become_ready(awaited, sent)
        self._count("stopped-early", len(stopped))
        self._count("no-effect", len(answers) - len(stopped) - len(awaited))

    def _become_ready(self, rows: Ints, sent: float | None) -> None:
        state, agents, copies, time = self._state, self._state.agents, self._state.copies, self._feed_time(sent)
        rows = rows[np.lexsort((copies[rows]["number"], copies[rows]["role"], copies[rows]["slot"]))]
        copies.confirm(rows, time)
        started = copies[rows]
        begin_counting(state.fleet.rows, started["slot"], time)
        mains, commanded = started["slot"][started["role"] == MAIN], started[~started["restarted"]]
        olds = copies.of(mains, OLD)
        agents.stops_due |= bool((copies[olds[olds != NOWHERE]]["kept_by"] > 0).any())
        agents.first_answered = float(commanded["seq"].astype(float).min(initial=agents.first_answered))
        self._count("ready", len(rows))

        seconds = np.maximum(0, min(time, state.clock.end) - commanded["started_at"]).round(3)
        services = state.fleet.latest["service"][commanded["slot"]]
        self.ready.append(Ready(sent, commanded["seq"], services))
        for service in distinct(services).tolist():
            agents.note_starts(state.region.services[service].name, seconds[services == service].tolist())

        failures = agents.failures
        for slot in sorted(failures.chains.keys() & mains.tolist()) if failures.chains else ():
            failures.note_success(slot, agents.liveness.now)
        for host in distinct(started["host"]).tolist() if failures.datacenters else ():
            was = failures.datacenters.pop(state.tree.names[host], None)
            agents.repair_due |= was is not None and was.avoided_until is not None and len(state.unserved) > 0

    def _take_failed(self, answers: list[Failed], sent: float | None) -> None:
        copies, agents, time = self._state.copies, self._state.agents, self._feed_time(sent)
        for answer, row in zip(answers, self._locate(answers)[:, None], strict=True):
            copy = None if row == NOWHERE else copies[row][0]
            if (
                copy is None
                or copy["role"] == OLD
                or copy["state"] not in (READY, *[STARTING] * (not answer.restarting))
            ):
                self._count("no-effect")
            elif answer.restarting:
                self._lose_namesake(row, time)
                copies.restart(row, time, np.array([answer.seq]), agents.liveness.now)
                self._count("restarting")
            else:
                if copy["state"] == STARTING and not copy["restarted"]:
                    agents.first_answered = min(agents.first_answered, int(copy["seq"]))
                self._fail(row, time, answer.cause or "its agent gave no cause")
                self._count("failed")

    def _lose_namesake(self, row: Ints, time: float) -> None:
        """An old copy on the main copy's own datacenter ends with it."""
        copies, copy = self._state.copies, self._state.copies[row]
        old = copies.find(copies.where(READY, role=OLD), "chain", copy["chain"], copy["host"])
        copies.lose(old[old != NOWHERE], time)

    def _fail(self, row: Ints, time: float, cause: str) -> None:
        state, agents, (copy,) = self._state, self._state.agents, self._state.copies[row]
        self._lose_namesake(row, time)
        state.copies.fail(row, time)
        agents.repair_due, slot, name = True, int(copy["slot"]), state.tree.names[copy["host"]]
        begin_counting(state.fleet.rows, np.array([slot]), state.clock.end)
        main = bool(copy["role"] != STANDBY)
        agents.failures.note_failure(slot, state.fleet.vehicles[slot], name, cause, agents.liveness.now, main=main)

    def _hear(self, heartbeat: Heartbeat, sent: float | None) -> bool:
        """Returns whether the region has all its datacenters."""
        state, agents, names = self._state, self._state.agents, heartbeat.datacenters
        ours = None if names is None else tuple(sorted(filter(state.tree.index.__contains__, names)))
        if ours != ():
            self.heartbeats += 1
            agents.last_read = max(agents.last_read, heartbeat.seq * (heartbeat.seq <= state.seq))
            is_back = agents.liveness.hear(heartbeat.host, ours, sent or 0, state.region.control.agent_timeout)
            if (is_back and agents.down) or agents.liveness.now >= agents.checked_at + _CHECK_SECONDS:
                self._check(sent)
        return len(ours or ()) == len(names or ())

    def _check(self, sent: float | None) -> None:
        state, agents, liveness = self._state, self._state.agents, self._state.agents.liveness
        drained = {state.tree.names[number] for number in state.drained}
        down = sorted(liveness.find_down(state.region.control.agent_timeout, state.tree.index, drained))
        if down != agents.down:
            state.set_down(down)
            agents.repair_due = True
        self._time_out_starts(sent)
        failing = np.fromiter(agents.failures.chains, int)  # a ready standby takes over with no further answer
        is_ready = ~state.copies.are(state.copies.of(failing, MAIN), STARTING, FAILED)
        for slot in failing[is_ready & (state.fleet.rows["host"][failing] != NOWHERE)].tolist():
            agents.failures.note_success(slot, liveness.now)
        unserved = set(state.unserved.tolist()) if agents.failures.chains or agents.failures.datacenters else set()
        agents.repair_due |= agents.failures.expire(liveness.now, unserved)
        agents.checked_at, agents.first_answered = liveness.now, np.inf

    def _time_out_starts(self, sent: float | None) -> None:
        """A start's time does not run before agents have read its command, or while its own may be at earlier ones."""
        state, agents, liveness = self._state, self._state.agents, self._state.agents.liveness
        copies, control, rows = state.copies, state.region.control, state.copies.where(STARTING)
        rows = rows[np.lexsort((copies[rows]["number"], copies[rows]["role"], copies[rows]["slot"]))]
        seqs, hosts = copies[rows]["seq"], copies[rows]["host"]
        has_no_agent = np.zeros(len(rows), np.bool_)
        if all(agent.datacenters for agent in liveness.agents.values()):
            unknown = liveness.unknown({state.tree.names[host] for host in distinct(hosts).tolist()})
            has_no_agent = np.isin(hosts, [state.tree.index[name] for name in unknown])
        queued = (seqs > agents.last_read) | ((seqs > agents.first_answered) & ~has_no_agent) | liveness.most_silent
        copies.wait_anew(rows[queued], liveness.now)
        timeouts = np.where(has_no_agent, min(control.agent_timeout, control.start_timeout), control.start_timeout)
        for late in np.flatnonzero(copies[rows]["waiting_since"] <= liveness.now - timeouts).tolist():
            cause = (
                "no agent sends heartbeats for it" if has_no_agent[late] else f"no answer within {timeouts[late]:g} s"
            )
            self._fail(rows[[late]], self._feed_time(sent), cause)
            self._count("timed-out")
