"""What heartbeats say of agents: two for one datacenter, one that pretends, a dead site, and a reboot."""

import pytest

from bupu_schemas import Done, Failed, Heartbeat, Tick
from tests.engine.test_acknowledgements import AGENTS, Loop

OTHERS = [{"datacenters": names} for names in AGENTS[1:]]


def beat(loop, seconds, *agents, ticks=False):
    """Returns the commands, and whether two agents were ever reported."""
    lines, twice = [], False
    for _ in range(seconds // 2):
        loop.now += 2
        lines += loop.send(Tick(loop.now - 999)) if ticks else []
        for agent in agents:
            lines += loop.send(Heartbeat(seq=loop.engine.state.tally.seq, **agent))
            twice |= bool(loop.agents.served_twice)
    return lines, twice


def root(instance, host="h", **more):
    return {"datacenters": ("root",), "host": host, "instance": instance, **more}


@pytest.mark.parametrize("second", [root("2"), root("2", "other"), root(None), {"host": "h", "instance": "2"}])
def test_two_agents_for_one_datacenter_are_named_until_one_stops(second):
    loop = Loop()
    assert not beat(loop, 20, root("1"))[1]
    assert beat(loop, 10, root("1"), second)[1] and loop.agents.served_twice == ["root"]
    beat(loop, 8, second)
    assert not loop.agents.served_twice


@pytest.mark.parametrize("host", ["h", "other"])
@pytest.mark.parametrize("gap", [0, 14, 100])
def test_a_restart_or_a_failover_is_not_two_agents(host, gap):
    loop = Loop()
    beat(loop, 20, root("1"), *OTHERS)
    beat(loop, gap, *OTHERS)
    assert not beat(loop, 2, root("2", host), root("1"), *OTHERS)[1]  # one of its heartbeats comes late
    assert not beat(loop, 30, root("2", host), *OTHERS)[1]


def test_an_agent_that_pretends_neither_answers_for_a_real_one_nor_keeps_its_datacenter_alive():
    loop, pretender = Loop(), {"host": "h", "pretending": True}
    assert not beat(loop, 10, root("1"), pretender)[1] and loop.agents.pretending == 1
    loop.start("v")
    loop.answer(Done, "v", pretending=True)
    assert loop.agents.in_flight == 1
    loop.answer(Done, "v")
    assert beat(loop, 24, pretender)[0] == ["migrate v root>west 17 down"]
    loop.answer(Done, "v", pretending=True)
    assert (loop.agents.in_flight, loop.agents.down) == (0, 1)


def test_a_datacenter_is_down_at_once_if_its_agent_says_so_unless_it_says_so_of_most():
    loop = Loop()
    loop.start("v")
    loop.answer(Done, "v")
    assert loop.send(Heartbeat(down=("root", "west", "east", "a"), warning="no nodes", host="h")) == []
    assert len(loop.agents.warnings) == 2 and loop.agents.warnings[1] == "h: no nodes"
    assert loop.send(Heartbeat(down=("root", "mars"), host="h")) == ["migrate v root>west 17 down"]
    assert (loop.agents.troubled, loop.agents.warnings) == (
        {"root": "down: its agent says that nothing can run there"},
        [],
    )
    loop.send(Heartbeat(host="h"))
    assert not loop.agents.down


@pytest.mark.parametrize(("away", "violation_seconds"), [(10, 12 + 2), (30, 22 + 2)], ids=["briefly", "until down"])
def test_the_time_of_a_reboot_is_booked_as_violation_afterwards(away, violation_seconds):
    """The site is dead from its last heartbeat on, and a start takes 2 s."""
    loop = Loop()
    loop.start("v")
    loop.answer(Done, "v")
    first = loop.last["v"]
    beat(loop, 10, root("1", stopped_to=0), *OTHERS, ticks=True)
    for _ in range(away // 2):
        if loop.agents.in_flight and loop.last["v"].window < loop.now - 1001:
            loop.answer(Done, "v")
        beat(loop, 2, *OTHERS, ticks=True)
    beat(loop, 2, root("2", stopped_to=0), *OTHERS, ticks=True)
    stays = loop.last["v"] is first
    death = Failed(loop.engine.state.tally.seq, "1", "v", "root", restarting=stays, died=not stays, unwatched=True)
    loop.send(death, death)
    beat(loop, 2, root("2"), *OTHERS, ticks=True)
    loop.answer(Done, "v")
    beat(loop, 40, root("2"), *OTHERS, ticks=True)
    services = [window.report.services["far"] for window in loop.windows]
    assert sum(service.violation_seconds for service in services) == violation_seconds
    assert {service.availability for service in services} == {0, 1, None}
