"""The agent under the shipped role, against a real API server and scheduler."""

import json
import os
import subprocess
import sys

import pytest

from bupu_schemas import topics
from tests.support.kubernetes import MANIFESTS, PODS, is_ready, manifests
from tests.support.processes import ROOT, end, refusal, running, wait_until
from tests.support.regions import TOWN_LINKS, arrive, tick, town_file

pytestmark = pytest.mark.kubernetes
NAMES = list(TOWN_LINKS)


class Town:
    def __init__(self, plane, deployment, leaf_cpu, node_units, *flags):
        self.plane, self.deployment, self.region = plane, deployment, deployment.region
        plane.add_nodes(self.region, dict.fromkeys(NAMES, node_units))
        scenario = town_file(deployment.folder, leaf_cpu)
        self.controller = deployment.controller(scenario, "--acknowledgements", *flags).ready()

    def agent(self, *flags, template=None):
        templates = [self.deployment.folder / "pods.yaml"] if template else []
        if template:
            templates[0].write_text(f"{(MANIFESTS / 'pod-templates.yaml').read_text()}---\n{json.dumps(template)}")
        return self.deployment.start("agent", "--acknowledge", *self.plane.agent_flags(self.region, *templates), *flags)

    def settle(self, *events, names=NAMES):
        """Send these, close their window, and wait for the pods."""
        self.deployment.send([*events, tick(time := max(event.get("time", 0) for event in events) + 1)])
        self.deployment.committed(time - 1)

        def matches():
            return self.plane.placements(self.region, names) == self.deployment.placements()

        wait_until(lambda: matches() and not self.controller.metric("bupu_commands_in_flight"), self.deployment.folder)
        return {pod["metadata"]["annotations"]["bupu/vehicle"]: pod for pod in self.plane.pods(self.region)}


def pod_template(name, image="vm", annotations=None):
    metadata = {"name": name, "annotations": annotations or {}}
    return {"kind": "Pod", "metadata": metadata, "spec": {"containers": [{"name": "vm", "image": image}]}}


def handover(time, vehicle, poa):
    return {"type": "handover", "time": time, "vehicle": vehicle, "poa": poa}


def test_the_manifests_are_valid_and_the_roles_allow_no_more_than_is_needed(plane):
    assert plane.warnings == [None] * len(manifests())

    def allowed(account, namespace):
        review = {"spec": {"namespace": namespace}}
        login = {"Authorization": f"Bearer {plane.token_of(account)}"}
        answer = plane.http.post("/apis/authorization.k8s.io/v1/selfsubjectrulesreviews", json=review, headers=login)
        rules = answer.json()["status"]["resourceRules"]
        own = [rule for rule in rules if not any(name.startswith("selfsubject") for name in rule["resources"])]
        return {(r, v) for rule in own for r in rule["resources"] for v in rule["verbs"]} - {
            ("clustertrustbundles", verb)
            for verb in ("get", "list", "watch")  # every service account's
        }

    nodes = {("nodes", "list"), ("nodes", "watch")}
    assert allowed("bupu-agent", "bupu-chains") == nodes | {
        *(("pods", verb) for verb in ("create", "delete", "list", "watch")),
        *(("leases", verb) for verb in ("create", "get", "update")),
        ("pods/resize", "patch"),
    }
    assert allowed("bupu-agent", "bupu") == nodes
    for account in ("bupu-controller", "bupu-lookup"):
        assert not allowed(account, "bupu") | allowed(account, "bupu-chains")


def test_a_spare_agent_takes_over_and_the_chains_of_dead_nodes_run_elsewhere(plane, deployment, monkeypatch):
    town = Town(plane, deployment, 17, 40)
    plane.add_nodes(town.region, {"a": 40}, first=len(NAMES))
    holder, _ = town.agent()
    before = town.settle(arrive(0, "alone", "c", "far"), arrive(0, "paired", "a", "edge"), names=[*NAMES, "a"])
    monkeypatch.setenv("BUPU_LIVENESS_FILE", str(alive := deployment.folder / "alive"))
    _, log = town.agent()
    wait_until(lambda: "waiting as a spare" in log.read_text(), log)
    alive.unlink()
    end(holder)
    wait_until(lambda: "following" in log.read_text() and alive.exists(), log)
    assert {pod["metadata"]["uid"] for pod in before.values()} == {
        p["metadata"]["uid"] for p in plane.pods(town.region)
    }

    def moves_after_the_death_of_its_node(vehicle):
        plane.set_dead(dead := before[vehicle]["spec"]["nodeName"])

        def elsewhere():
            pods = (p for p in plane.pods(town.region) if p["metadata"]["labels"]["bupu/vehicle"] == vehicle)
            return [p["metadata"]["labels"] for p in pods if is_ready(p) and p["spec"]["nodeName"] != dead]

        (labels,) = wait_until(elsewhere, log)
        town.controller.wait_for("bupu_commands_in_flight", 0)
        assert deployment.placements()[labels["bupu/chain"]][0] == labels["bupu/datacenter"]
        commands = deployment.messages(topics.COMMANDS)
        return [(c["source"], c["reason"]) for c in commands if c["vehicle"] == vehicle and c["type"] == "migrate"]

    assert moves_after_the_death_of_its_node("alone") == [("root", "down")]
    assert moves_after_the_death_of_its_node("paired") == []


@pytest.mark.parametrize("agents", [[()], [("--datacenter", "a"), ("--datacenter", "b")]], ids=["one agent", "two"])
def test_a_swap_between_two_full_nodes_finishes(plane, deployment, agents):
    town = Town(plane, deployment, 17, 17)
    for flags in agents:
        town.agent(*flags)
    town.settle(arrive(0, "x", "a", "edge"), arrive(0, "y", "b", "edge"))
    town.settle(handover(1, "x", "b"), handover(1, "y", "a"))
    assert deployment.placements() == {"1": ("b", [3, 11, 3]), "2": ("a", [3, 11, 3])}
    assert town.controller.metric("bupu_answers_total", outcome="stopped-early") >= 1
    assert town.controller.metric("bupu_answers_total", outcome="failed") == 0


def test_the_old_pod_runs_until_another_agents_new_one_is_ready(plane, deployment):
    town, slow = Town(plane, deployment, 40, 200), pod_template("far", annotations={"test/start-seconds": "4"})
    for name in ("root", "west"):
        town.agent("--datacenter", name, template=slow)
    town.settle(arrive(0, "v", "a", "far"))
    deployment.send([{"type": "drain", "datacenter": "root"}, tick(2)])
    seen = set()

    def has_moved():
        pods = plane.pods(town.region)
        now = {
            (p["metadata"]["labels"]["bupu/datacenter"], is_ready(p) and "deletionTimestamp" not in p["metadata"])
            for p in pods
        }
        seen.add(frozenset(now))
        return now == {("west", True)}

    wait_until(has_moved, "the move")
    assert {("root", True), ("west", False)} in seen and all(any(ready for _, ready in now) for now in seen)


def test_it_resizes_in_place_where_it_can_takes_any_id_and_leaves_other_pods_alone(plane, deployment):
    town = Town(plane, deployment, 40, 35)
    labels = {"app.kubernetes.io/managed-by": "bupu-agent", "bupu/namespace": "bupu", "bupu/chain": "1"}
    metadata = {"name": "not-ours", "namespace": "bupu-chains", "labels": labels}
    plane.create(pod_template("") | {"apiVersion": "v1", "metadata": metadata})
    town.agent()
    odd = ["../Üb er/$(HOME)\n", "x" * 256, "-", "L2-21"]
    before = town.settle(*(arrive(0, name, poa, "edge") for name, poa in zip(odd, "aabc", strict=True)))
    assert sorted(before) == sorted(odd)
    after = town.settle({"type": "traffic", "time": 1, "vehicle": "-", "load": 1.1})
    assert after["-"]["metadata"]["uid"] == before["-"]["metadata"]["uid"] and after["-"]["spec"] != before["-"]["spec"]
    assert town.settle(*({"type": "leave", "time": 2, "vehicle": name} for name in odd)) == {}
    assert "deletionTimestamp" not in plane.http.get(f"{PODS}/not-ours").raise_for_status().json()["metadata"]


def test_a_chain_whose_pod_is_too_large_for_its_node_or_has_no_image_is_placed_elsewhere(plane, deployment):
    town = Town(plane, deployment, 40, 17)
    _, log = town.agent(template=pod_template("edge", image="missing"))
    town.settle(arrive(0, "v", "a", "far"))
    deployment.send([arrive(1, "w", "c", "far"), arrive(1, "no image", "b", "edge"), tick(2)])
    wait_until(
        lambda: plane.placements(town.region, NAMES) == {"1": ("root", [3, 11, 3]), "2": ("east", [3, 11, 3])}, log
    )
    assert "ErrImagePull" in log.read_text() and "Insufficient cpu" in log.read_text()
    assert {"failed", "unserved"} <= {command["reason"] for command in deployment.messages(topics.COMMANDS)}


def test_a_wrong_template_or_a_missing_right_is_named_at_the_start(plane, tmp_path):
    def refused(template, *flags):
        (tmp_path / "pod.yaml").write_text(json.dumps(template))
        return refusal(
            "agent", "--bootstrap", "127.0.0.1:1", *plane.agent_flags("place", tmp_path / "pod.yaml"), *flags
        )

    good = pod_template("default")
    assert "no field spec.containers.imgae" in refused(good | {"spec": {"containers": [{"name": "a", "imgae": "b"}]}})
    assert "image: Required value" in refused(good | {"spec": {"containers": [{"name": "a"}]}})
    assert "cannot list resource" in refused(good, "--pod-namespace", "bupu")
    assert "not found" in refused(good, "--kubeconfig", tmp_path / "none")


def test_the_slim_install_runs_the_agent(plane, deployment, tmp_path):
    """As the Dockerfile's target `agent` installs it."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "slim"], check=True)
    install = [
        sys.executable,
        "-m",
        "pip",
        "--python",
        tmp_path / "slim/bin/python",
        "install",
        "--quiet",
        "--no-compile",
    ]
    subprocess.run([*install, "-c", ROOT / "constraints.txt", "-r", ROOT / "deploy/agent-requirements.txt"], check=True)
    subprocess.run([*install, "--no-deps", ROOT], check=True)
    assert not list((tmp_path / "slim").glob("lib/*/site-packages/num*"))
    subprocess.run([tmp_path / "slim/bin/python", "-I", "-c", "import bupu_cli.commands.lookup"], check=True)
    town = Town(plane, deployment, 40, 100)
    command = [
        tmp_path / "slim/bin/bupu",
        "agent",
        "--acknowledge",
        *plane.agent_flags(town.region),
        *deployment.flags(),
    ]
    with running(command, env={key: value for key, value in os.environ.items() if key != "PYTHONPATH"}):
        assert list(town.settle(arrive(0, "v"))) == ["v"]
