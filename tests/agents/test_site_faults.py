"""What really runs at the sites, against what the controller says."""

import pytest
from msgspec.structs import replace

from bupu_lab.agent_script import AgentScript, Outage
from bupu_schemas import Arrive, Failed, Handover
from bupu_schemas.events import Heartbeat
from tests.support.regions import TOWN_SERVICES, town
from tests.support.simulated_time import SimulatedRun
from tests.support.site_faults import FAULTS, run_site_faults


def reported_violation(*, events=(), away=(), dies_at=None, noticed_at=None):
    """Two vehicles are served in the west, and a start takes a second. `away` is a site and its agent's absence."""
    services = tuple(replace(service, start_seconds=1) for service in TOWN_SERVICES)
    outages = [Outage(datacenters=away[:1], since=away[1], until=away[2])] if away else []
    run = SimulatedRun(
        town(100, services, acknowledgements=True, agent_timeout=20),
        [Arrive(0, "v", "a", "near"), Arrive(0, "w", "b", "near"), *events],
        AgentScript(version=1, outages=tuple(outages)),
    )
    for quarter in range(4 * 40):
        run.run_to(now := quarter / 4)
        if now == dies_at:
            dead = [run.agents.copies.pop(place).start for place in list(run.agents.copies)]
        if now == noticed_at:
            run.send([Heartbeat(("west",), instance="after the reboot")] if away else [], now)
            run.send([Failed(c.seq, c.chain, c.vehicle, "west", died=True, unwatched=bool(away)) for c in dead], now)
    assert len(run.agents.copies) == 2
    return sum(report.violation_seconds for report in run.reports)


def test_copies_that_die_count_from_when_their_agent_notices_until_others_are_ready():
    assert reported_violation(dies_at=10.25, noticed_at=10.5) == pytest.approx(2 * (11.5 - 10.5))


def test_copies_that_die_in_a_reboot_count_from_the_last_heartbeat_before_it():
    reported = reported_violation(away=("west", 10.25, 16.25), dies_at=10.25, noticed_at=16.5)
    assert reported == pytest.approx(2 * (17.5 - 10))


def test_an_agent_that_is_killed_or_cut_off_costs_only_the_starts_that_wait_for_it():
    assert reported_violation(away=("west", 10.25, 16.25)) == 0
    reported = reported_violation(away=("east", 10.25, 16.25), events=[Handover(12.5, "v", "c")])
    assert reported == pytest.approx(17.25 - 12.5)


@pytest.mark.long
def test_after_each_kind_of_fault_the_ledger_equals_the_placement_and_no_violation_is_left_out(deployment, real_kafka):
    run = run_site_faults(deployment, FAULTS, seed=1, agent_timeout=20, longest=6, pause=8)
    ledger, known, reported = (
        sum(fault[view] for fault in run["violation_seconds"]) for view in ("ledger", "known", "reported")
    )
    assert not run["two_agents_warned"], run
    # On a busy machine answers are late, and the report is rightly higher. The tests above hold it to the second.
    assert 0 < 0.9 * known <= reported < ledger + 5 * len(FAULTS), run
