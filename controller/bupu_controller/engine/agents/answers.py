"""Take agents' events. They change the copies at once, and placements when the next window closes.

An answer counts only if it names a copy's chain and datacenter, and a command no older than the one that it awaits.
"""

from collections import Counter, deque
from collections.abc import Sequence
from itertools import groupby, repeat
from operator import attrgetter, is_not
from typing import NamedTuple, cast

import numpy as np

from bupu_controller.engine.agents.known import AgentsState
from bupu_controller.engine.agents.repair import note_failure
from bupu_controller.engine.agents.roster import in_charge
from bupu_controller.engine.agents.timeouts import look_for_silence
from bupu_controller.engine.agents.unwatched import note_unwatched_death
from bupu_controller.engine.clock import Clock
from bupu_controller.engine.copies.endpoints import Texts
from bupu_controller.engine.copies.life_cycle import Copies
from bupu_controller.engine.copies.rows import MAIN, OLD, READY, STANDBY, STARTING, STOPPING, WANTED, new_copies
from bupu_controller.engine.copies.violations import begin_counting
from bupu_controller.engine.feed.known import FeedState
from bupu_controller.engine.ledger import Ledger
from bupu_controller.engine.slots import INSTANCE, RETIRED
from bupu_controller.engine.tally import Tally
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, distinct
from bupu_controller.native.text_columns import TextColumn
from bupu_schemas.endpoints import is_endpoint
from bupu_schemas.events import AgentEvent, Answer, Done, Failed, Heartbeat

_CHECK_SECONDS = 1
_UNKNOWN = -2
_NAMES = "vehicle", "datacenter", "chain"
_MOST_DIGITS = 18


class Ready(NamedTuple):
    """Copies that became ready, for the metrics."""

    sent: float | None
    seqs: Ints
    services: Ints


def chain_number(name: str) -> int:
    """0 for what no chain is called."""
    return int(name) if name.isdecimal() and len(name) <= _MOST_DIGITS else 0


def chain_numbers(names: list[str]) -> Ints:
    are_numbers = all(map(str.isdecimal, names)) and max(map(len, names), default=0) <= _MOST_DIGITS
    return np.fromiter(map(int if are_numbers else chain_number, names), np.int64, len(names))


class AgentAnswers:
    def __init__(
        self, copies: Copies, ledger: Ledger, agents: AgentsState, clock: Clock, feed: FeedState, tally: Tally
    ) -> None:
        self._copies, self._ledger, self._agents, self._clock = copies, ledger, agents, clock
        self._model, self._fleet, self._feed, self._tally = copies.model, copies.fleet, feed, tally
        self.outcomes: Counter[str] = Counter()
        self.ready: deque[Ready] = deque(maxlen=10_000)
        self.heartbeats = 0
        """These three are for the metrics, and no part of the state."""

    def take(self, events: Sequence[AgentEvent], sent: float | None) -> int:
        """Returns how many heartbeats named an unknown datacenter."""
        misnamed, clock, guard = 0, self._clock, self._feed.time_guard
        # An answer comes between two of the feed's events. Its real time says where, until the second one comes.
        time = round(clock.end if sent is None else max(clock.start, guard.moved_to + guard.silence(sent)), 6)
        self._agents.heard_at = time if clock.running else -np.inf
        for kind, alike in groupby(events, type):
            if kind is Heartbeat:
                misnamed += sum(not self._hear(cast(Heartbeat, event), sent) for event in alike)
            elif kind is Done:
                self._take_done(cast(list[Done], list(alike)), sent)
            else:
                self._take_failed(cast(list[Failed], list(alike)))
        return misnamed

    @property
    def call_for_commands(self) -> bool:
        return self._agents.repair_due or self._agents.stops_due

    @property
    def heard_at(self) -> float:
        return self._agents.heard_at

    def came_before(self, time: float) -> None:
        """An answer is placed on the feed's clock by its real time. The feed now shows that all came before this."""
        self._copies.answered_by(time)
        self._agents.heard_at = min(time, self._agents.heard_at)

    def _count(self, outcome: str, times: int = 1) -> None:
        if times:
            outcomes = self._agents.outcomes
            outcomes[outcome] = outcomes.get(outcome, 0) + times
            self.outcomes[outcome] += times

    def _locate(self, answers: Sequence[Answer], named: Bools | None = None) -> Ints:
        """Each answer's copy, or NOWHERE. For an old copy, `done` answers the migration that has kept it.

        If they are `done`, `named` marks those that name an endpoint.
        """
        copies, agents, done = self._copies, self._agents, named is not None
        vehicles, datacenters, names = (list(map(attrgetter(field), answers)) for field in _NAMES)
        slots = self._fleet.vehicles.numbers(TextColumn.of(vehicles)).astype(np.int64)
        hosts = self._model.datacenter_index.numbers(TextColumn.of(datacenters))
        hosts[hosts == NOWHERE] = _UNKNOWN
        chains, seqs = chain_numbers(names), np.fromiter(map(attrgetter("seq"), answers), np.int64, len(answers))
        if not self._fleet.is_plain:
            slots = self._owners(answers, chains, hosts, slots)
        rows = self._fleet.rows.take(slots)
        is_main = (slots != NOWHERE) & (rows["chain"] == chains) & (rows["host"] == hosts)
        # A main copy that is simply ready has no row, and a `done` can only give it a new endpoint.
        concerns = np.ones(len(answers), np.bool_) if named is None else named
        if (is_main & concerns).any():
            copies.mains(distinct(slots[is_main & concerns]))
        found = copies.find(chains, hosts, *WANTED, STOPPING)
        known = np.flatnonzero(found != NOWHERE)
        copy = copies[found[known]]
        is_stopping = copy["state"] == STOPPING
        first = np.where(done & (copy["role"] == OLD) & ~is_stopping, copy["kept_by"], copy["seq"])
        first = np.where(is_main[known], copies.start_seqs(slots[known]), first)
        fits = np.where(is_stopping, first > 0, copy["slot"] == slots[known])
        found[known[~fits | (seqs[known] < first) | (seqs[known] > self._tally.seq)]] = NOWHERE
        agents.last_read = int(seqs[found != NOWHERE].max(initial=agents.last_read))
        return found

    def _owners(self, answers: Sequence[Answer], chains: Ints, hosts: Ints, named: Ints) -> Ints:
        """A name leads to just one of its slots, and to no instance. So go by the chain, and check the name."""
        fleet, copies, slots = self._fleet, self._copies, self._fleet.slots_of(chains)
        rows = copies.find(chains, hosts, *WANTED)
        slots[rows != NOWHERE] = copies.column("slot", rows[rows != NOWHERE])
        others = np.flatnonzero((slots != named) & (slots != NOWHERE))
        latest, names = fleet.latest.take(slots[others]), fleet.vehicles.names(slots[others]).values()
        is_named = np.array(
            [answers[other].vehicle == name for other, name in zip(others.tolist(), names, strict=True)], bool
        )
        is_there = latest["present"] | (latest["kind"] == INSTANCE) | (latest["phase"] == RETIRED)
        slots[others[~(is_named & is_there)]] = NOWHERE
        return slots

    def _take_done(self, answers: list[Done], sent: float | None) -> None:
        copies, agents = self._copies, self._agents
        if not (answers := self._without_the_overruled(answers)):
            return
        for answer in answers if agents.resizes.by_chain else ():
            if answer.chain in agents.resizes.by_chain and (late := agents.resizes.take_done(answer)):
                self._take_failed([Failed(late.seq, answer.chain, answer.vehicle, answer.datacenter, restarting=True)])
        endpoints = list(map(attrgetter("endpoint"), answers))
        named = np.frombuffer(bytes(map(is_not, endpoints, repeat(None))), np.bool_)
        rows = self._locate(answers, named)
        self._note_endpoints(rows, named, np.fromiter(endpoints, object, len(endpoints)))
        rows = distinct(rows[rows != NOWHERE])
        started, stopped = rows[copies.are(rows, STARTING)], rows[copies.are(rows, STOPPING)]
        olds = rows[copies.are(rows, READY) & (copies.column("role", rows) == OLD)]
        if len(started):
            self._become_ready(started, sent)
        early = int((~copies.are(copies.of(copies.column("slot", olds), MAIN), READY)).sum()) if len(olds) else 0
        copies.lose(olds, agents.heard_at)
        copies.confirm(stopped, agents.heard_at)
        agents.room_freed |= len(stopped) > 0 and len(self._fleet.unplaced) > 0
        self._count("stopped", len(stopped) + len(olds) - early)
        self._count("stopped-early", early)
        self._count("no-effect", len(answers) - len(started) - len(stopped) - len(olds))

    def _note_endpoints(self, rows: Ints, named: Bools, texts: Texts) -> None:
        """Of several for one copy, the last counts."""
        copies = self._copies
        runs = copies.are(rows, STARTING, READY)
        runs[runs] = copies.column("role", rows[runs]) != OLD
        if self._model.control.endpoints:
            self._count("no-endpoint", int(copies.are(rows[runs & ~named], STARTING).sum()))
        if len(given := np.flatnonzero(runs & named)[::-1]):
            valid = given[np.frombuffer(bytes(map(is_endpoint, texts[given])), np.bool_)]
            self._count("bad-endpoint", len(given) - len(valid))
            rows, last = np.unique(rows[valid], return_index=True)
            found = copies[rows]
            copies.endpoints.note(found["slot"], found["chain"], found["host"], texts[valid[last]])

    def _without_the_overruled(self, answers: list[Done]) -> list[Done]:
        """An agent that pretends cannot answer for a datacenter that a real one is in charge of."""
        if not (pretended := {answer.datacenter for answer in answers if answer.pretending}):
            return answers
        agents = in_charge(self._agents.liveness.agents.values(), pretended)
        real = {name for name, agent in agents.items() if not agent.pretending}
        kept = [answer for answer in answers if not (answer.pretending and answer.datacenter in real)]
        self._count("no-effect", len(answers) - len(kept))
        return kept

    def _become_ready(self, rows: Ints, sent: float | None) -> None:
        agents, copies, time = self._agents, self._copies, self._agents.heard_at
        copies.confirm(rows, time)
        started = copies[rows]
        begin_counting(self._fleet.rows, started["slot"], time)
        mains, commanded = started["slot"][started["role"] == MAIN], started[~started["restarted"]]
        agents.stops_due |= bool((copies.of(mains, OLD) != NOWHERE).any())
        agents.repair_due |= bool(agents.queued) or bool(self._fleet.rows["waits"][started["slot"]].any())
        agents.first_answered = float(commanded["seq"].astype(float).min(initial=agents.first_answered))
        self._count("ready", len(rows))

        seconds = np.maximum(0, min(time, self._clock.end) - commanded["started_at"]).round(3)
        services = self._fleet.latest["service"][commanded["slot"]]
        self.ready.append(Ready(sent, commanded["seq"], services))
        for service in distinct(services).tolist():
            agents.note_starts(self._model.service_names[service], seconds[services == service].tolist())

        failures = agents.failures
        failures.note_any_start()
        for slot in sorted(failures.chains.keys() & mains.tolist()) if failures.chains else ():
            failures.note_success(slot, agents.liveness.now)
        for host in distinct(started["host"]).tolist() if failures.datacenters else ():
            was = failures.datacenters.pop(self._model.tree.names[host], None)
            agents.repair_due |= was is not None and was.avoided_until is not None and len(self._fleet.unplaced) > 0

    def _take_failed(self, answers: list[Failed]) -> None:
        for answer, row in zip(answers, self._locate(answers)[:, None], strict=True):
            self._count("no-effect" if row == NOWHERE else self._take_failure(answer, row))

    def _take_failure(self, answer: Failed, row: Ints) -> str:
        """Returns the outcome."""
        copies, agents = self._copies, self._agents
        (copy,), cause = copies[row], answer.cause or "its agent gave no cause"
        if answer.unwatched:
            note_unwatched_death(copies, agents, row, self._clock.end)
        if copy["state"] == STOPPING and answer.died:
            copies.confirm(row, agents.heard_at)
            agents.room_freed |= len(self._fleet.unplaced) > 0
            return "stopped"
        if copy["state"] == STOPPING:
            copies.mark_stuck(row)
            agents.failures.note_failed_stop(answer.datacenter, cause)
            return "stop-failed"
        runs = copy["state"] == READY and not (answer.died or answer.restarting)
        if runs and (cpu := agents.resizes.take_failed(answer, agents.liveness.now)):
            return self._take_back_resize(row, cpu, cause)
        if copy["state"] != READY and (copy["state"] != STARTING or answer.restarting):
            return "no-effect"
        agents.resizes.forget(answer.chain, answer.datacenter)
        if answer.restarting and copy["role"] != OLD:
            copies.restart(row, agents.heard_at, answer.seq, agents.liveness.now)
            return "restarting"
        if copy["state"] == STARTING and not copy["restarted"]:
            agents.first_answered = min(agents.first_answered, int(copy["seq"]))
        note_failure(copies, agents, row, cause)
        return "failed"

    def _take_back_resize(self, row: Ints, cpu: tuple[int, ...], cause: str) -> str:
        copies, agents, demands, (copy,) = self._copies, self._agents, self._model.demands, self._copies[row]
        if demands.allocations(np.array([copy["allocation"]]))[0] == [cpu]:
            return "no-effect"
        allocation, slot = demands.add_allocations([cpu]), int(copy["slot"])
        slack = demands.slacks(self._fleet.rows["demand"][[slot]], allocation)
        if copy["role"] == STANDBY:
            note_failure(copies, agents, row, cause)
        else:
            copies.resize(row, new_copies(1, allocation=allocation, units=sum(cpu), slack=slack), agents.heard_at)
        if copy["role"] == MAIN:
            name, agents.repair_due = self._model.tree.names[copy["host"]], True
            agents.failures.note_failed_resize(slot, self._fleet.vehicles[slot], name, cause, agents.liveness.now)
        return "resize-failed"

    def _hear(self, heartbeat: Heartbeat, sent: float | None) -> bool:
        """Returns whether the region has all its datacenters."""
        agents, clock, names = self._agents, self._clock, heartbeat.datacenters
        ours = None if names is None else tuple(sorted(filter(self._model.tree.index.__contains__, names)))
        if ours != ():
            self.heartbeats += 1
            agents.last_read = max(agents.last_read, heartbeat.seq * (heartbeat.seq <= self._tally.seq))
            clocks = sent or 0, min(agents.heard_at, clock.end) if clock.running else np.inf
            may_change = agents.liveness.hear(heartbeat, ours, *clocks, self._model.control.agent_timeout)
            if (
                may_change and (agents.down or heartbeat.down)
            ) or agents.liveness.now >= agents.checked_at + _CHECK_SECONDS:
                for outcome, times in look_for_silence(self._copies, self._ledger, agents).items():
                    self._count(outcome, times)
        return len(ours or ()) == len(names or ())
