"""Replace one chain by another without a gap: when a vehicle changes its service, or a service its revision.

    on trial ─ ready ─> current ─ dropped by its vehicle ─> replaced
                           └─ its trial is ready ─> retired <─ the new services are ready ─┘

A replaced chain goes on serving. A retired one has no target and gets no event. It holds its room until it is empty, if
it is an instance, and has lingered. Neither it nor one on trial counts as a vehicle.
"""

import numpy as np

from bupu_controller.engine import reasons
from bupu_controller.engine.agents.failures import Failures
from bupu_controller.engine.clock import Clock
from bupu_controller.engine.copies.table import CopyTable
from bupu_controller.engine.ledger import RETIRED_CHAINS, Ledger
from bupu_controller.engine.rollouts import Rollout, Rollouts
from bupu_controller.engine.seats.seating import Seating
from bupu_controller.engine.slots import CURRENT, INSTANCE, OWN, REPLACED, RETIRED, RIDER, TRIAL, rings_of
from bupu_controller.engine.tally import Tally
from bupu_controller.engine.window.open import OpenWindow
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, distinct, is_in

_NONE: Ints = np.zeros(0, np.int64)


class Succession:
    def __init__(
        self,
        copies: CopyTable,
        ledger: Ledger,
        seating: Seating,
        rollouts: Rollouts,
        failures: Failures,
        clock: Clock,
        tally: Tally,
    ) -> None:
        self._tally = tally
        self._copies, self._fleet, self._model, self._ledger = copies, copies.fleet, copies.model, ledger
        self._seating, self._rollouts, self._failures, self._clock = seating, rollouts, failures, clock
        self.changing: Ints = _NONE
        """The slots that were not current at the last close."""
        self._booked: Ints = _NONE
        self._swapped: Ints = _NONE
        """The chains that have just become current or retired. This window counts as their last phase has it."""
        self.twins: list[tuple[Rollout, Ints]] = []
        """The instances that are to get a trial in this window."""

    def advance(self, window: OpenWindow, *, reset: bool) -> None:
        """At a close, before the events are applied. In a reset, all chains have been released already."""
        fleet, self.twins = self._fleet, []
        self._book(_NONE)
        if reset:
            return
        for service, rollout in enumerate(self._rollouts.by_service.values()):
            if rollout.outdated is not None:
                self._judge_trials(rollout, window)
                self._roll_on(service, rollout, window)
        if not fleet.is_plain:
            self._retire_the_replaced(window)
            self._release_the_retired(window)

    def uncounted(self) -> Ints:
        if self._fleet.is_plain:
            return _NONE
        latest = self._fleet.latest
        is_aside = latest["phase"] >= TRIAL
        is_aside[self._swapped] ^= True
        return np.flatnonzero(is_aside | (latest["kind"] == INSTANCE))

    def set_aside(self, touched: Ints) -> Ints:
        """Once the events are applied: retire the ready instances that cannot stay, and take the retired chains off
        their targets. Returns the other touched chains.
        """
        fleet, rows, latest, self._swapped = self._fleet, self._fleet.rows, self._fleet.latest, _NONE
        if fleet.is_plain:
            return touched
        evicted = fleet.without_target(touched[latest["kind"][touched] == INSTANCE])
        evicted = evicted[self._seating.are_running(evicted)]
        latest["phase"][evicted], rows["reason"][evicted] = RETIRED, rows["cause"][evicted]
        retired = np.flatnonzero((latest["phase"] == RETIRED) & ~rows["gone"])
        fleet.withdraw_targets(retired[rows["target"][retired] != NOWHERE], self._ledger)
        self._book(retired)
        return np.asarray(touched[~is_in(touched, retired)])

    def note_close(self) -> Ints:
        """Returns the slots whose phases may have changed since the last call."""
        before = self.changing
        self.changing = _NONE if self._fleet.is_plain else np.flatnonzero(self._fleet.latest["phase"] != CURRENT)
        return distinct(before, self.changing)

    def _book(self, retired: Ints) -> None:
        rows, services = self._fleet.rows, self._fleet.services
        before, self._booked = self._booked, retired[rows["host"][retired] != NOWHERE]
        if len(retired):  # they carry no more traffic
            self._tally.bandwidth_cost -= float(rows["bandwidth_cost"][retired].sum())
            self._tally.detours -= int(rows["detour"][retired].sum())
            rows["bandwidth_cost"][retired], rows["detour"][retired] = 0, False
        for verb, slots in ((self._ledger.free, before), (self._ledger.hold, self._booked)):
            if len(slots):
                verb(RETIRED_CHAINS, rows["host"][slots], rows["held"][slots], services(slots))

    def _retire(self, slots: Ints, reason: int, window: OpenWindow) -> None:
        """What has no copy to linger on is released at once."""
        fleet, kinds = self._fleet, self._fleet.latest["kind"][slots]
        lingers = (fleet.rows["host"][slots] != NOWHERE) & (kinds != RIDER)
        window.release(slots[~lingers], reasons.DEPARTURE, self._clock.end, reason)
        self._swapped = np.append(self._swapped, slots[lingers & (kinds == OWN)])
        fleet.detach(slots := slots[lingers])
        fleet.latest["phase"][slots], fleet.rows["reason"][slots] = RETIRED, reason

    def _are_ready(self, slots: Ints) -> Bools:
        rows = self._fleet.rows
        slots, places = np.unique(slots, return_inverse=True)
        return np.asarray(((rows["id"][slots] > 0) & (self._copies.best(slots)["row"] != NOWHERE))[places])

    def _retire_the_replaced(self, window: OpenWindow) -> None:
        """Once each current service of their vehicles is ready, or has found no room beside them."""
        fleet, latest = self._fleet, self._fleet.latest
        replaced = np.flatnonzero((latest["phase"] == REPLACED) & latest["present"])
        if len(replaced):
            places, others = rings_of(latest, replaced)
            is_hopeless = is_in(others, np.append(fleet.unplaced, self._seating.unserved))
            awaited = places[(latest["phase"][others] == CURRENT) & ~self._are_ready(others) & ~is_hopeless]
            is_over = ~is_in(np.arange(len(replaced)), awaited) | (fleet.rows["host"][replaced] == NOWHERE)
            self._retire(replaced[is_over], reasons.DEPARTURE, window)

    def _release_the_retired(self, window: OpenWindow) -> None:
        fleet, leaving = self._fleet, self._rollouts.leaving
        retired = np.flatnonzero(fleet.latest["phase"] == RETIRED)
        linger, stays = self._model.control.linger_seconds, self._seating.must_stay(retired)
        for slot in retired[~stays].tolist():
            leaving[slot] = leaving[slot] - self._clock.seconds if slot in leaving else linger
        due = np.array(sorted(slot for slot, seconds in leaving.items() if seconds <= 1e-9), np.int64)
        self._rollouts.leaving = {slot: seconds for slot, seconds in leaving.items() if seconds > 1e-9}
        window.release(due, reasons.DEPARTURE, self._clock.end, fleet.rows["reason"][due])

    def _judge_trials(self, rollout: Rollout, window: OpenWindow) -> None:
        fleet, rows, latest = self._fleet, self._fleet.rows, self._fleet.latest
        trials = np.array([(new, *old) for new, old in rollout.trials.items()], np.int64).reshape(-1, 3)
        is_instance = latest["kind"][trials[:, 0]] == INSTANCE
        new, old, ids = trials[
            (latest["phase"][trials[:, 0]] == TRIAL) & (latest["present"][trials[:, 0]] | is_instance)
        ].T
        has_old = (rows["id"][old] == ids) & (latest["phase"][old] == CURRENT)
        is_wanted = (latest["version"][new] == rollout.wanted) & has_old
        failed = np.isin(new, list(self._failures.chains))
        unplaced = is_in(new, fleet.unplaced) & ~failed
        is_ready = self._are_ready(new) & is_wanted & ~failed & ~unplaced
        if is_ready.any():
            rollout.note_success()
            latest["phase"][new[is_ready]], rows["was_served"][new[is_ready]] = CURRENT, True
            rows["counted_to"][new[is_ready]] = self._clock.end
            self._swapped = np.append(self._swapped, new[is_ready])
            self._retire(old[is_ready], reasons.REVISION, window)
        for slot in new[failed & is_wanted].tolist():
            rollout.note_failure(self._failures.excuse(slot))
        if unplaced.any() and not is_ready.any():
            rollout.note_no_room()
        ended = failed | unplaced | ~is_wanted
        window.release(new[ended], reasons.DEPARTURE, self._clock.end, reasons.REVISION)
        rollout.trials = {slot: rollout.trials[slot] for slot in new[~ended & ~is_ready].tolist()}

    def _roll_on(self, service: int, rollout: Rollout, window: OpenWindow) -> None:
        fleet, latest = self._fleet, self._fleet.latest
        slots = np.flatnonzero((latest["service"] == service) & (latest["present"] | (latest["kind"] == INSTANCE)))
        slots, is_shared = slots[latest["phase"][slots] == CURRENT], bool(rollout.versions[rollout.wanted].seats)
        kinds = latest["kind"][slots]
        self._change_kind(slots[kinds == (OWN if is_shared else RIDER)], rollout, window)
        if not is_shared:
            self._retire(slots[kinds == INSTANCE], reasons.REVISION, window)
        chains = slots[kinds == (INSTANCE if is_shared else OWN)]
        outdated = chains[latest["version"][chains] != rollout.wanted]
        rollout.outdated, rollout.pause = len(outdated), max(0, rollout.pause - self._clock.seconds)
        if not len(outdated) and not rollout.trials and rollout.failures == 0:
            rollout.for_new, rollout.outdated, rollout.halted = rollout.wanted, None, None
            return
        if not len(outdated) and not rollout.pause:  # none is left to try it beside
            rollout.failures = 0
        outdated = outdated[~is_in(outdated, np.array([old for old, _ in rollout.trials.values()], np.int64))]
        outdated = outdated[fleet.rows["host"][outdated] != NOWHERE]
        outdated = np.roll(outdated, -rollout.tried)[: max(0, rollout.at_once(len(chains)) - len(rollout.trials))]
        rollout.tried += len(outdated)
        if is_shared:
            self.twins.append((rollout, outdated))
        elif len(outdated):
            self.note_trials(rollout, new := fleet.add_beside(outdated), outdated)
            window.begin(new, reasons.REVISION)

    def note_trials(self, rollout: Rollout, new: Ints, old: Ints) -> None:
        latest, ids = self._fleet.latest, self._fleet.rows["id"][old]
        latest["phase"][new], latest["version"][new] = TRIAL, rollout.wanted
        rollout.trials = rollout.trials | dict(
            zip(new.tolist(), zip(old.tolist(), ids.tolist(), strict=True), strict=True)
        )

    def _change_kind(self, slots: Ints, rollout: Rollout, window: OpenWindow) -> None:
        """The service has become shared, or is no longer. For its vehicles that is as a change of service."""
        if len(slots):
            new, latest = self._fleet.add_beside(slots), self._fleet.latest
            latest["kind"][new] = RIDER if rollout.versions[rollout.wanted].seats else OWN
            latest["version"][new], latest["phase"][slots] = rollout.wanted, REPLACED
            window.begin(new, reasons.REVISION)

    def restore(self) -> None:
        self.note_close()
        self._book(self.changing[self._fleet.latest["phase"][self.changing] == RETIRED])
