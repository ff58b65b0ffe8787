"""What admission and the kubelet do to a pod."""

from contextlib import contextmanager

import pytest

from bupu_agents.kubernetes import agent as kubernetes_agent
from bupu_agents.kubernetes import pod_state
from bupu_agents.wanted import SYNC
from bupu_schemas.errors import InputError
from tests.agents.handed import until
from tests.kubernetes.harness import Proxy, agent_of, live, names, new_region, template
from tests.support.kubernetes import PODS
from tests.support.processes import wait_until

pytestmark = pytest.mark.kubernetes


def mutate(plane, region, patch):
    """Admission applies this JSONPatch, written in CEL, to each new pod of the region."""
    rule = {"apiGroups": [""], "apiVersions": ["v1"], "operations": ["CREATE"], "resources": ["pods"]}
    policy = {
        "matchConstraints": {"resourceRules": [rule], "objectSelector": {"matchLabels": {"bupu/region": region}}},
        "reinvocationPolicy": "Never",
        "mutations": [{"patchType": "JSONPatch", "jsonPatch": {"expression": f"[JSONPatch{{{patch}}}]"}}],
    }
    for kind, spec in (
        ("mutatingadmissionpolicies", policy),
        ("mutatingadmissionpolicybindings", {"policyName": region}),
    ):
        made = {"metadata": {"name": region}, "spec": spec}
        plane.http.post(f"/apis/admissionregistration.k8s.io/v1beta1/{kind}", json=made).raise_for_status()
    wait_until(lambda: cpu(plane.try_pod(region).json()) != {"vm": "100m"}, "the policy")


def cpu(pod):
    return {one["name"]: one["resources"].get("requests", {}).get("cpu") for one in pod["spec"]["containers"]}


@pytest.mark.parametrize("is_of_0_2", [False, True], ids=["new", "made by 0.2"])
async def test_an_injected_sidecar_is_left_alone_and_the_pod_is_kept(plane, is_of_0_2):
    sidecar = 'Object.spec.containers{name: "proxy", image: "proxy"}'
    mutate(plane, region := new_region(plane), f'op: "add", path: "/spec/containers/0", value: {sidecar}')
    async with agent_of(plane, region) as agent:
        agent.command("deploy v >a", cpu=(3, 11, 3))
        await agent.answered("done 1 a")
    (name,) = names(plane, region)
    if is_of_0_2:
        plane.patch(f"{PODS}/{name}", {"metadata": {"annotations": {"bupu/vms": None}}})
    async with agent_of(plane, region) as agent:
        agent.command("deploy v >a", SYNC, (3, 11, 3))
        await agent.answered("done 1 a")
        assert live(plane, region)[0]["metadata"]["generation"] == 1
        agent.command("resize v >a", cpu=(4, 12, 3))
        await agent.answered("done 2 a")
    assert names(plane, region) == [name]
    assert cpu(live(plane, region)[0]) == {"proxy": None, "vm-0": "400m", "vm-1": "1200m", "vm-2": "300m"}


async def test_a_request_that_admission_changes_is_shown_and_makes_no_more_pods_where_none_can_be_resized(plane):
    change = 'op: "replace", path: "/spec/containers/0/resources/requests/cpu", value: "250m"'
    mutate(plane, region := new_region(plane), change)
    async with Proxy().before(plane) as proxy, agent_of(plane, region, kubeconfig=proxy.kubeconfig) as agent:
        proxy.answers["PATCH resize"], trials = (404, {}), proxy.requests.count("POST pods")
        agent.command("deploy v >a", cpu=(3,))
        await agent.answered("done 1 a")
        agent.command("resize v >a", cpu=(4,))
        await agent.answered("done 2 a")
        await agent.warned("admission has changed the CPU")
        assert proxy.requests.count("POST pods") == trials + 2 and len(names(plane, region)) == 1


@pytest.mark.parametrize(
    ("deferred", "patience", "units", "is_kept"),
    [(1, 15, 40, True), (600, 0.5, 40, False), (7, 0.5, 5, True)],
    ids=["for a moment", "for good", "until its successor waits for room"],
)
async def test_a_deferred_resize_is_done_when_the_containers_have_their_cpu(
    plane, tmp_path, monkeypatch, deferred, patience, units, is_kept
):
    monkeypatch.setattr(kubernetes_agent, "_RESIZE_SECONDS", patience)
    region = new_region(plane, units=units)
    async with agent_of(plane, region, template(tmp_path, annotations={"test/defer-seconds": str(deferred)})) as agent:
        agent.command("deploy v >a", cpu=(3,))
        await agent.answered("done 1 a")
        first = names(plane, region)
        agent.command("resize v >a", cpu=(4,))
        await agent.answered("done 2 a")
        (pod,) = live(plane, region)
        assert pod["status"]["containerStatuses"][0]["resources"]["requests"]["cpu"] == "400m"
        assert (names(plane, region) == first) == is_kept and not agent.causes


@pytest.mark.parametrize(
    ("restart", "cause"), [("Always", "vm-0 keeps exiting"), ("Never", "vm-0 has exited with status 1")]
)
async def test_a_chain_that_has_crashed_is_not_done_again_until_it_lasts(plane, tmp_path, monkeypatch, restart, cause):
    monkeypatch.setattr(pod_state, "_RESTART_SECONDS", 0.5)
    region, crashing = new_region(plane, "a", "b"), template(tmp_path, "crashing", restartPolicy=restart)
    async with agent_of(plane, region, crashing, datacenters=("a", "b")) as agent:
        agent.command("deploy v >a", cpu=(1, 1))
        await agent.answered("died 1 a")
        agent.command("migrate v a>b", "failed", (1, 1))
        await agent.answered("died 2 b")
        assert agent.answers.count("done 1 a") == 1 and "done 2 b" not in agent.answers
        assert all(cause in given for given in agent.causes)


@pytest.mark.parametrize(
    ("image", "answer", "cause"),
    [
        ("unlucky", "done 1 a", ""),
        ("uncreatable", "died 1 a", "container vm: CreateContainerError: no command specified"),
    ],
)
async def test_a_container_that_cannot_start_gets_time_and_then_its_cause(
    plane, tmp_path, monkeypatch, image, answer, cause
):
    monkeypatch.setattr(pod_state, "_OTHER_SECONDS", 1 if cause else 20)
    async with agent_of(plane, new_region(plane), template(tmp_path, image)) as agent:
        agent.command("deploy v >a")
        await until(lambda: agent.answers)
        assert agent.answers == [answer] and "".join(agent.causes) == cause


@contextmanager
def limit_range(plane, limits):
    path = "/api/v1/namespaces/bupu-chains/limitranges"
    plane.http.post(path, json={"metadata": {"name": "limits"}, "spec": {"limits": limits}}).raise_for_status()
    try:
        wait_until(lambda: "limits" in plane.try_pod("any").json()["spec"]["containers"][0]["resources"], "the range")
        yield
    finally:
        plane.http.delete(f"{path}/limits")
        wait_until(lambda: "limits" not in plane.try_pod("any").json()["spec"]["containers"][0]["resources"], "its end")


async def test_the_trial_at_the_start_has_a_whole_chain(plane, tmp_path):
    async def start(**options):
        async with agent_of(plane, "trial", template(tmp_path, **options)):
            pass

    with pytest.raises(InputError, match=r"hostPort: Duplicate value.*copied for 3 VMs"):
        await start(container={"ports": [{"containerPort": 80, "hostPort": 8080}]})
    with limit_range(plane, [{"type": "Container", "default": {"cpu": "1"}}, {"type": "Pod", "max": {"cpu": "2"}}]):
        with pytest.raises(InputError, match="maximum cpu usage per Pod"):
            await start()
        await start(annotations={"bupu/trial-vms": "2"})


async def test_the_trial_has_as_many_vms_as_the_running_pods(plane, tmp_path):
    region, limits = (
        new_region(plane),
        [{"type": "Container", "default": {"cpu": "1"}}, {"type": "Pod", "max": {"cpu": "2"}}],
    )
    async with agent_of(plane, region) as agent:
        agent.command("deploy v >a", cpu=(3,))
        await agent.answered("done 1 a")
    with limit_range(plane, limits):
        async with agent_of(plane, region, template(tmp_path)) as agent:
            agent.command("deploy v >a", SYNC, (3,))
            await agent.answered("done 1 a")
