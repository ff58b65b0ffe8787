"""What a pod requests beside CPU."""

import json

import msgspec
import pytest

from bupu_agents.kubernetes.templates import Templates
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import Command
from tests.agents.handed import until
from tests.kubernetes.harness import agent_of, live, names, new_region, template


def requested(path, resources, vms=1):
    command = Command("deploy", "r", 1, 0, "1", "v", "s", "a", (1,) * vms, "arrival", resources=resources)
    pod = msgspec.to_builtins(Templates(path, "label", 100, "bupu").pod(command))
    return [container["resources"] for container in pod["spec"]["containers"]]


def test_a_pods_containers_together_request_what_the_controller_counts(tmp_path):
    path = template(tmp_path, container={"resources": {"limits": {"memory": "1Gi", "nvidia.com/gpu": "1"}}})
    first, second = requested(path, {"memory_gib": 4, "memory_mib": 512, "gpu": 2, "a.io/unused": 0}, vms=2)
    memory, gpu, cpu = {"memory": "2304Mi"}, {"nvidia.com/gpu": "2"}, {"cpu": "100m"}
    assert first == {"requests": cpu | memory | gpu, "limits": memory | gpu}
    assert second == {"requests": cpu | memory, "limits": memory}


@pytest.mark.parametrize(
    "name", ["licence", "memory", "A.io/x", "a/b/c", "kubernetes.io/x", "a.io/", "a.io/é", "a/b:Gi"]
)
def test_a_name_that_kubernetes_would_refuse_is_left_out(tmp_path, name):
    assert requested(template(tmp_path), {name: 1}) == [{"requests": {"cpu": "100m"}}]


@pytest.mark.parametrize(
    ("annotation", "cause"),
    [("gpu=x", "must be JSON such as"), ('{"a": "memory"}', "cannot request 'memory'"), ('{"a": 1}', "must be JSON")],
)
def test_a_wrong_annotation_is_refused_at_the_start(tmp_path, annotation, cause):
    with pytest.raises(InputError, match=f"pod.yaml: bupu/resources.*{cause}"):
        requested(template(tmp_path, annotations={"bupu/resources": annotation}), None)


@pytest.mark.kubernetes
async def test_the_api_server_and_the_scheduler_take_the_requests(plane, tmp_path):
    region, extended = new_region(plane), {"nvidia.com/gpu": "1", "example.com/radio": "2", "amd.com/gpu": "1"}
    stock = extended | {"ephemeral-storage": "100Gi"}
    plane.patch(f"/api/v1/nodes/{region}-0/status", {"status": {"capacity": stock, "allocatable": stock}})
    chosen = {"card": "amd.com/gpu", "disk_gb": "ephemeral-storage:G", "seat": None}
    resources = {"memory_gib": 4, "gpu": 1, "example.com/radio": 2, "card": 1, "disk_gb": 0.3, "seat": 1, "a b/c": 1}
    async with agent_of(plane, region, template(tmp_path, annotations={"bupu/resources": json.dumps(chosen)})) as agent:
        agent.command("deploy v >a", cpu=(1, 1, 1), resources=resources)
        await agent.answered("done 1 a")
        await agent.warned("pods do not request 'a b/c': say")
        (pod,) = live(plane, region)
        vms = [container["resources"] for container in pod["spec"]["containers"]]
        assert [vm.get("limits") for vm in vms] == [extended, None, None]
        assert sum(int(vm["requests"]["memory"]) for vm in vms) == 4 * 2**30
        assert [vm["requests"]["ephemeral-storage"] for vm in vms] == ["100M"] * 3

        agent.command("resize v >a", cpu=(2, 1, 1), resources=resources)
        await agent.answered("done 2 a")
        assert names(plane, region) == [pod["metadata"]["name"]]

        agent.command("deploy half >a", resources={"gpu": 0.5})
        await agent.answered("died 3 a")
        assert "only a whole number of nvidia.com/gpu, not 0.5" in agent.causes[0]

        agent.command("deploy w >a", resources={"gpu": 1})
        await until(lambda: any("Insufficient nvidia" in (one.unschedulable or "") for one in agent.agent._pods.all()))
        agent.command("release v >a")
        await agent.answered("done 4 a")
