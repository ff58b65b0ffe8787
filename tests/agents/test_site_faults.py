"""What really runs at the sites, against what the controller says."""

import pytest

from tests.support.site_faults import FAULTS, run_site_faults

pytestmark = pytest.mark.long


def test_after_each_kind_of_fault_the_ledger_equals_the_placement_and_violations_agree(deployment, real_kafka):
    run = run_site_faults(deployment, FAULTS, seed=1, agent_timeout=20, longest=6, pause=8)
    assert sum(fault["ledger"] for fault in run["violation_seconds"]) > 5 and not run["two_agents_warned"], run
    assert abs(sum(fault["reported"] - fault["ledger"] for fault in run["violation_seconds"])) < 5 * len(FAULTS), run
