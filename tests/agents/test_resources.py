"""A service's resources reach the program, whichever way the agent hears of a chain."""

import json
from contextlib import asynccontextmanager, closing

import pytest

from bupu_agents.program import Program
from bupu_agents.state_file import StateFile
from bupu_agents.wanted import Scope
from bupu_agents.work.program_agent import ProgramAgent
from bupu_agents.work.site import Site
from bupu_schemas import topics
from bupu_schemas.outputs import Placement
from tests.agents.handed import Handed
from tests.agents.mqtt.test_bridge import said, start_bridge, window
from tests.service.web.test_resources import TELEOP, pilot
from tests.support.administrator import Administrator
from tests.support.deployment import stop
from tests.support.mosquitto import Mosquitto
from tests.support.processes import wait_until
from tests.support.regions import arrive


def recorder(file):
    file.touch()
    return f"sh -c 'cat >> {file}'"


def calls(file):
    return [
        (one["type"], one["reason"], one.get("resources")) for one in map(json.loads, file.read_text().splitlines())
    ]


async def test_they_are_remembered_and_other_amounts_make_a_resize(tmp_path):
    @asynccontextmanager
    async def started():
        handed, program = Handed(("a",)), Program(recorder(tmp_path / "calls"), 0, 60)
        with closing(StateFile(tmp_path / "state.db", handed.options.scope)) as state:
            async with handed.running(ProgramAgent(Site(handed.options, program, state), handed.follower)):
                yield handed

    async with started() as agent:
        agent.command("deploy v >a", "arrival", resources={"gpu": 1})
        await agent.answered("done 1 a")
        agent.catch_up(2, [Placement("r", 2, "v", "v", "s", "a", (1,), resources={"gpu": 1})])
        await agent.answered("done 2 a")
        agent.catch_up(3, [Placement("r", 3, "v", "v", "s", "a", (1,), resources={"gpu": 2})])
        await agent.answered("done 3 a")
    with closing(StateFile(tmp_path / "state.db", Scope())) as state:
        assert [(copy.placement.resources, copy.has_cpu) for copy in state.copies()] == [({"gpu": 2}, True)]
    async with started() as agent:
        agent.catch_up(4, [])
        await agent.answered("done 4 a")
    expected = [("deploy", "arrival", {"gpu": 1}), ("resize", "sync", {"gpu": 2}), ("release", "sync", {"gpu": 2})]
    assert calls(tmp_path / "calls") == expected


@pytest.mark.long
def test_from_the_controller_to_programs_over_kafka_and_mqtt(own_topics, tmp_path):
    """The first chain is in the placements, written anew, and in the retained list. The second comes as a command."""
    controller = own_topics.controller(pilot(tmp_path)).ready()
    window(own_topics, 0, arrive(0, "t", "w1", "teleop"))
    stop(controller.process)
    Administrator(own_topics).delete(topics.PLACEMENTS)
    own_topics.controller(pilot(tmp_path)).ready()
    (placement,) = wait_until(lambda: own_topics.messages(topics.PLACEMENTS), "the placements")
    assert "type" not in placement and placement["resources"] == TELEOP
    with Mosquitto(tmp_path) as mosquitto:
        start_bridge(own_topics, mosquitto.address)
        (listed,) = wait_until(lambda: mosquitto.retained("+/town/west/chains"), "the list").values()
        assert listed["chains"][0]["resources"] == TELEOP
        files = {tmp_path / "kafka.jsonl": (), tmp_path / "mqtt.jsonl": ("--mqtt", mosquitto.address)}
        for file, flags in files.items():
            said(own_topics.start("agent", "--exec", recorder(file), *flags)[1], "following")
        wait_until(lambda: all(map(calls, files)), "the first chain")
        window(own_topics, 1, arrive(1, "u", "w1", "teleop"))
        wait_until(lambda: all(len(calls(file)) == 2 for file in files), "the second chain")
        assert list(map(calls, files)) == [[("deploy", "sync", TELEOP), ("deploy", "arrival", TELEOP)]] * 2
