"""Old and stopping pods, with commands handed to the agent and a real API server."""

import pytest

from bupu_agents.kubernetes import agent as kubernetes_agent
from bupu_agents.reconcile import reconcile_answering
from bupu_schemas.outputs import Placement
from tests.agents.handed import until
from tests.kubernetes.harness import agent_of, names, new_region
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
        agent.seq, kept = 2, Placement(region, 2, "v", "v", "s", "b", (3,), "a")
        agent.hand(*reconcile_answering(agent.agent.chains(), [], [kept], {region: 2}, unsure=True))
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
