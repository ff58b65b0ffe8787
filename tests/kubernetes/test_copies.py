"""Old and stopping pods, with commands handed to the agent and a real API server."""

import pytest

from bupu_agents.kubernetes import agent as kubernetes_agent
from bupu_schemas.outputs import Placement
from tests.agents.handed import until
from tests.kubernetes.harness import agent_of, names, new_region, template
from tests.support.kubernetes import PODS

pytestmark = pytest.mark.kubernetes


async def test_a_stop_is_done_only_when_the_pod_is_gone(plane, monkeypatch):
    monkeypatch.setattr(kubernetes_agent, "_OVERDUE_SECONDS", 1)

    def set_finalizers(finalizers):
        plane.patch(f"{PODS}/{name}", {"metadata": {"finalizers": finalizers}})

    async with agent_of(plane, region := new_region(plane, units=4)) as agent:
        agent.command("deploy v >a")
        await agent.answered("done 1 a")
        (name,) = names(plane, region)
        set_finalizers(["test.example/hold"])
        agent.command("release v >a")
        await agent.answered("failed 2 a")
        agent.command("deploy w >a", crowded=True)
        await agent.answered("died 3 a")
        assert agent.stopped_to == 1 and "done 2 a" not in agent.answers and not names(plane, region)
        set_finalizers(None)
        await agent.answered("done 2 a")
        assert agent.stopped_to == 3


async def test_one_pod_outlasts_a_restart_a_start_that_can_wait_the_way_back_and_a_failed_resize(plane, monkeypatch):
    monkeypatch.setattr(kubernetes_agent, "_UNSCHEDULABLE_SECONDS", 1)
    async with agent_of(plane, region := new_region(plane, units=4)) as agent:
        agent.command("deploy v >a", cpu=(3,))
        await agent.answered("done 1 a")
    (name,) = names(plane, region)
    async with agent_of(plane, region) as agent:
        kept = Placement(region, 2, "v", "v", "s", "b", (3,), "a")
        agent.catch_up(2, [], [kept])
        agent.command("deploy w >a", cpu=(3,), crowded=True, can_wait=True)
        await agent.answered("died 3 a")
        agent.command("release w >a")
        agent.command("migrate v b>a", "failed", (3,))
        await agent.answered("done 4 a", "done 5 a")
        agent.command("resize v >a", cpu=(2, 2))
        await agent.answered("failed 6 a")
        agent.command("migrate v a>b", "failed", (2, 2), keep_source=True)
        await until(lambda: names(plane, region) == [name])
        plane.http.delete(f"{PODS}/{name}").raise_for_status()
        await agent.answered("done 7 a")


@pytest.mark.parametrize(("network", "host"), [("192.0.2.", "{}"), ("2001:db8::", "[{}]")])
async def test_each_pod_is_answered_with_its_endpoint_and_an_old_one_lingers(plane, tmp_path, network, host):
    ports = {"ports": [{"containerPort": 7000}, {"containerPort": 9090}]}
    templates = template(tmp_path, annotations={"test/network": network}, container=ports)
    region, seen = new_region(plane, "a", "b"), []

    async def answered_for_a_new_pod(answer):
        def new():
            return {pod["status"].get("podIP") for pod in plane.pods(region)} - {None, *seen}

        await until(new)
        seen.extend(new())
        await agent.answered(f"{answer} {host.format(seen[-1])}:7000")

    async with agent_of(plane, region, templates, datacenters=("a", "b")) as agent:
        agent.command("deploy v >a")
        await answered_for_a_new_pod("done 1 a")
        plane.http.delete(f"{PODS}/{names(plane, region)[0]}").raise_for_status()
        await answered_for_a_new_pod("done 1 a")
        agent.command("migrate v a>b", keep_source=True, linger=True)
        await answered_for_a_new_pod("done 2 b")
    async with agent_of(plane, region, templates, datacenters=("a", "b")) as agent:
        moved = [Placement(region, 2, "v", "v", "s", "b", (1,), "a")]
        agent.catch_up(2, moved, moved)
        await agent.answered(f"done 2 b {host.format(seen[-1])}:7000")
        assert len(names(plane, region)) == 2
        agent.command("resize v >b", "ready", stop_on="a")
        await agent.answered("done 3 a")
        assert len(names(plane, region)) == 1
