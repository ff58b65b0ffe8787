"""An API server that is silent, busy or hard to log in to, and replicas that share a Lease."""

import asyncio
import sys
from contextlib import AsyncExitStack

import pytest
from structlog.testing import capture_logs

from bupu_agents.kubernetes import agent as kubernetes_agent
from bupu_agents.kubernetes import lease, view
from bupu_agents.wanted import SYNC
from bupu_schemas.errors import BupuError
from tests.agents.handed import until
from tests.kubernetes.harness import Proxy, agent_of, names, new_region
from tests.support.kubernetes import MANIFESTS, manifests
from tests.support.processes import free_port, wait_until

pytestmark = pytest.mark.kubernetes


async def test_nothing_is_concluded_from_a_silent_watch(plane, monkeypatch):
    """All that the agent last heard is that the pod cannot be scheduled."""
    monkeypatch.setattr(view, "_WATCH_SECONDS", 1)
    monkeypatch.setattr(view, "_SILENT_SECONDS", 4)
    monkeypatch.setattr(kubernetes_agent, "_UNSCHEDULABLE_SECONDS", 2)
    region = new_region(plane, "b")
    async with Proxy().before(plane) as proxy, agent_of(plane, region, kubeconfig=proxy.kubeconfig) as agent:
        agent.command("deploy v >a")
        await until(lambda: any(pod.unschedulable for pod in agent.agent._pods.all()))
        proxy.silent |= {"watch pods"}
        proxy.answers["GET pods"] = 503, {}
        plane.add_nodes(region, [("a", 4)], first=1)
        await until(lambda: not agent.options.reports.can_work)
        del proxy.answers["GET pods"]
        await until(lambda: agent.answers)
        assert agent.answers == ["done 1 a"]
        await agent.warned("it is silent")


async def test_it_says_why_the_server_will_not_serve_it_and_waits(plane):
    region, hooks = new_region(plane), "/apis/admissionregistration.k8s.io/v1/validatingwebhookconfigurations"
    dead = {
        "name": "dead.test.example",
        "clientConfig": {"url": f"https://127.0.0.1:{free_port()}/"},
        "rules": [{"apiGroups": [""], "apiVersions": ["v1"], "operations": ["CREATE"], "resources": ["pods"]}],
        "objectSelector": {"matchLabels": {"bupu/region": region}},
        "admissionReviewVersions": ["v1"],
        "sideEffects": "None",
    }
    plane.http.post(hooks, json={"metadata": {"name": region}, "webhooks": [dead]}).raise_for_status()
    wait_until(lambda: plane.try_pod(region).status_code == 500, "the webhook")
    async with Proxy().before(plane) as proxy, agent_of(plane, region, kubeconfig=proxy.kubeconfig) as agent:
        proxy.requests.clear()
        with capture_logs() as log:
            agent.command("deploy v >a")
            await agent.warned("failed calling webhook")
            proxy.answers["POST pods"] = 429, {"Retry-After": "5"}
            plane.http.delete(f"{hooks}/{region}").raise_for_status()
            await until(lambda: any("429" in line.get("cause", "") and line["seconds"] >= 5 for line in log))
        sent = proxy.requests.count("POST pods")
        await agent.warned("answers 429")
        assert proxy.requests.count("POST pods") == sent and "GET pods" not in proxy.requests
        proxy.answers.clear()
        await until(lambda: agent.answers)
        assert agent.answers == ["done 1 a"]


async def test_it_lists_at_a_slow_pace_if_it_may_not_watch(plane):
    async with Proxy().before(plane) as proxy:
        proxy.answers["watch pods"] = 403, {}
        async with agent_of(plane, new_region(plane), kubeconfig=proxy.kubeconfig) as agent:
            agent.command("deploy v >a")
            await agent.warned("may not watch pods")
            await agent.answered("done 1 a")
        assert proxy.requests.count("GET pods") <= 5


@pytest.mark.parametrize(
    ("verb", "kind"), [("list", "nodes"), *((verb, "leases") for verb in ("get", "create", "update"))]
)
async def test_a_missing_right_is_named_at_the_start(plane, verb, kind):
    account = f"no-{verb}-{kind}"
    for document in manifests(MANIFESTS / "agent.yaml")[:5]:  # the account, and its roles with their bindings
        for named in (document["metadata"], document.get("roleRef", {}), *document.get("subjects", ())):
            named.update({"name": account} if named else {})
        for rule in document.get("rules", ()):
            rule["verbs"] = [one for one in rule["verbs"] if (one, *rule["resources"]) != (verb, kind)]
        plane.create(document)
    with pytest.raises(BupuError, match=f'cannot {verb} resource "{kind}".*agent.yaml grants that'):
        async with agent_of(plane, new_region(plane), kubeconfig=plane.kubeconfig(account, plane.token_of(account))):
            pass


async def test_an_exec_plugin_logs_in_with_a_token_or_gets_the_way_out(plane):
    def kubeconfig(status):
        program = f"import json, os; os.environ['KUBERNETES_EXEC_INFO']; print(json.dumps({{'status': {status}}}))"
        plugin = {"command": sys.executable, "args": ["-c", program]}
        return plane.kubeconfig("plugin", {"exec": plugin | {"apiVersion": "client.authentication.k8s.io/v1"}})

    async with agent_of(plane, new_region(plane), kubeconfig=kubeconfig({"token": plane.token_of("bupu-agent")})) as a:
        a.command("deploy v >a")
        await a.answered("done 1 a")
    with pytest.raises(BupuError, match=r"returns a certificate.*client-certificate and a client-key"):
        async with agent_of(plane, "any", kubeconfig=kubeconfig({"clientCertificateData": "c", "clientKeyData": "k"})):
            pass
    with pytest.raises(BupuError, match="prints more than 1,000,000 bytes"):
        async with agent_of(plane, "any", kubeconfig=kubeconfig("'x' * 2_000_000")):
            pass


async def test_a_holder_that_cannot_renew_stops_before_the_spare_takes_over(plane, monkeypatch):
    monkeypatch.setattr(lease, "_HOLD_SECONDS", 2)
    monkeypatch.setattr(lease, "_LEASE_SECONDS", 3)
    region = new_region(plane)
    async with Proxy().before(plane) as proxy, AsyncExitStack() as first, AsyncExitStack() as second:
        holder = await first.enter_async_context(agent_of(plane, region, kubeconfig=proxy.kubeconfig))
        taking_over = asyncio.create_task(second.enter_async_context(agent_of(plane, region)))
        holder.command("deploy v >a")
        await holder.answered("done 1 a")
        await until(lambda: proxy.requests.count("PUT leases") > 4)
        assert not taking_over.done()
        pods = names(plane, region)
        proxy.answers["GET leases"] = 503, {}
        spare = await taking_over
        assert not holder.options.reports.can_work
        holder.command("release v >a")
        spare.command("deploy v >a", SYNC)
        await spare.answered("done 1 a")
        proxy.answers.clear()
        await until(holder.has_ended)
        with pytest.raises(lease.LeaseLostError):
            await first.aclose()
        assert names(plane, region) == pods and "DELETE pods" not in proxy.requests


def test_only_agents_of_the_same_chains_share_a_lease():
    def name(*served):
        return lease.Lease(type("Api", (), {"namespace": "pods"}), *served).name

    others = [("n", "r", ["a"]), ("m", "r", ["a"]), ("n", "s", ["a"]), ("n", None, ["a"]), ("n", "r", None)]
    assert len({name(*served) for served in others}) == len(others)
    assert name("n", "r", ["a", "b"]) == name("n", "r", ["b", "a"]) != name("n", "r", ["a,b"])
