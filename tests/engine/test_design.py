"""What the engine's design promises, in runs with failing agents: the ledger is right, and a plan changes nothing."""

from collections import Counter

import numpy as np
import pytest

from bupu_controller.engine import engine as engine_module
from bupu_controller.engine import ledger
from bupu_controller.engine.copies.rows import ROLES, STATES
from tests.engine.test_acknowledgement_properties import Refereed, troubled_run

ACCOUNT_OF = {"old": ledger.OLD_COPIES, "standby": ledger.STANDBYS}


def summed_anew(state):
    accounts = np.zeros_like(state.ledger.accounts)
    for row in state.fleet.rows[state.fleet.present()]:
        if row["waits"]:
            accounts[ledger.WAITING, row["host"]] += row["held"]
        elif row["host"] >= 0:
            accounts[ledger.TARGETS, row["host"]] += row["held"]
    for copy in state.copies.all():
        if STATES[copy["state"]] == "stopping":
            accounts[ledger.STUCK_STOPS if copy["stuck"] else ledger.STOPS, copy["host"]] += copy["units"]
        elif STATES[copy["state"]] != "gone" and ROLES[copy["role"]] != "main":
            accounts[ACCOUNT_OF[ROLES[copy["role"]]], copy["host"]] += copy["units"]
    return accounts


@pytest.mark.long
def test_the_ledger_equals_a_new_sum_and_making_a_plan_changes_nothing(monkeypatch):
    make_plan, seen = engine_module.make_plan, Counter()

    def watched(copies, slots, wishes, protected, book, *more):
        def contents():
            return [part.tobytes() for part in (copies.all(), copies.fleet.rows, book.accounts, wishes)]

        before, plan = contents(), make_plan(copies, slots, wishes, protected, book, *more)
        assert contents() == before
        return plan

    class Audited(Refereed):
        def feed(self, events, **options):
            windows = super().feed(events, **options)
            assert np.array_equal(self.state.ledger.accounts, summed_anew(self.state))
            seen.update(np.flatnonzero(self.state.ledger.accounts.any(axis=1)).tolist())
            return windows

    monkeypatch.setattr(engine_module, "make_plan", watched)
    for seed in range(4):
        troubled_run(seed, "bupu-plus", "any", 60, Audited, endpoints=seed % 2 == 0)
    assert sorted(seen) == list(ledger.ACCOUNTS)[:-1]  # no chain is retired here
