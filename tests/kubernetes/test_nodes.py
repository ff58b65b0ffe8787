"""Nodes that die, come back or are cordoned."""

import pytest

from bupu_agents.kubernetes import agent as kubernetes_agent
from tests.agents.handed import until
from tests.kubernetes.harness import agent_of, live, names, new_region
from tests.support.kubernetes import NODES

pytestmark = pytest.mark.kubernetes


async def test_a_datacenter_with_no_ready_node_is_down_until_one_is_back(plane, monkeypatch):
    monkeypatch.setattr(kubernetes_agent, "_OVERDUE_SECONDS", 0)
    monkeypatch.setattr(kubernetes_agent, "_DOWN_SECONDS", 1)
    region = new_region(plane, "Süd", "b", "another's")
    async with agent_of(plane, region, datacenters=("Süd", "b", "never")) as agent:
        agent.command("deploy v >Süd")
        await agent.answered("done 1 Süd")
        plane.set_dead(f"{region}-2")
        plane.set_dead(f"{region}-0")
        await until(lambda: agent.heartbeat.down == ("Süd",))
        agent.command("deploy w >Süd")
        await agent.answered("failed 1 Süd", "died 2 Süd")
        assert len(plane.pods(region)) == 1 and set(agent.causes) == {"the datacenter has no ready node"}
        agent.command("release w >Süd")
        agent.command("migrate v Süd>b", "down")
        await agent.answered("done 4 b", "failed 4 Süd")
        assert "done 4 Süd" not in agent.answers and f"node {region}-0 is not ready" in agent.causes[-1]
        plane.set_dead(f"{region}-0", False)
        await agent.answered("done 4 Süd")
        plane.http.delete(f"{NODES}/{region}-1").raise_for_status()
        await until(lambda: agent.heartbeat.down == ("b",))


async def test_a_pod_on_a_dead_node_is_replaced_on_another_though_it_cannot_be_stopped(plane):
    async with agent_of(plane, region := new_region(plane, "a", "a")) as agent:
        agent.command("deploy v >a")
        await agent.answered("done 1 a")
        plane.set_dead(dead := live(plane, region)[0]["spec"]["nodeName"])
        await until(lambda: agent.answers == ["done 1 a", "failed 1 a", "done 1 a"])
        assert len(plane.pods(region)) == 2 and live(plane, region)[0]["spec"]["nodeName"] != dead
        await agent.warned(f"{dead} cannot be confirmed stopped")
        agent.command("release v >a")
        await agent.answered("done 2 a")
        assert not agent.heartbeat.down


async def test_a_cordoned_datacenter_keeps_its_pods_and_names_the_way_to_empty_it(plane):
    async with agent_of(plane, region := new_region(plane)) as agent:
        agent.command("deploy v >a")
        await agent.answered("done 1 a")
        plane.patch(f"{NODES}/{region}-0", {"spec": {"unschedulable": True}})
        await agent.warned("all nodes of a are cordoned: run `bupu drain`")
        assert agent.answers == ["done 1 a"] and names(plane, region) and not agent.heartbeat.down
