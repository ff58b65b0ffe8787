"""A small city with detours and standbys, through crashes of the agent and of the API server."""

import random

import pytest

from bupu_producers.scenario.load import load_scenario
from bupu_schemas import topics
from tests.support.kubernetes import PODS
from tests.support.processes import end, wait_until

pytestmark = [pytest.mark.kubernetes, pytest.mark.timeout(500)]
CITY = "--vehicles", 60, "--leaf-cpu", 40, "--rt-share", 0.6, "--surge-rate", 0.01, "--profile", "available"


def test_it_ends_with_exactly_the_controllers_placement_as_pods(plane, deployment):
    tree, region = load_scenario("grid", vehicles=60, leaf_cpu=40).region.topology, deployment.region
    plane.add_nodes(region, {name: 2 * units for name, units in zip(tree.names, tree.capacity, strict=True)})
    controller = deployment.controller("grid", *CITY, "--acknowledgements")
    wait_until(controller.is_ready, "the controller to compile", 300)

    def start_agent():
        """With the Lease deleted, it need not wait for its dead predecessor."""
        plane.http.delete("/apis/coordination.k8s.io/v1/namespaces/bupu-chains/leases").raise_for_status()
        return deployment.start("agent", "--acknowledge", *plane.agent_flags(region))

    def after_windows(count):
        reached = controller.metric("bupu_event_time_seconds_total") + count
        wait_until(
            lambda: controller.metric("bupu_event_time_seconds_total") >= reached or replay.poll() == 0, "windows"
        )

    def delete_some_pods():
        for pod in random.Random(1).sample(plane.pods(region), 8):
            plane.http.delete(f"{PODS}/{pod['metadata']['name']}")

    agent, log = start_agent()
    replay, _ = deployment.start("replay", "grid", *CITY, "--speed", 3, "--until", 150)
    wait_until(lambda: controller.metric("bupu_answers_total", outcome="ready") > 60, "the first pods")
    delete_some_pods()
    for _ in range(3):
        after_windows(12)
        end(agent)
        delete_some_pods()
        agent, log = start_agent()
    after_windows(12)
    wait_until(lambda: "following" in log.read_text(), log)  # an agent that finds no API server at its start exits
    end(plane.api_server)
    after_windows(6)
    plane.start_api_server()
    assert replay.wait(120) == 0
    deployment.committed(149)
    delete_some_pods()

    def is_settled():
        assert agent.poll() is None
        in_flight = controller.metric("bupu_commands_in_flight")
        return not in_flight and plane.placements(region, tree.names) == deployment.placements()

    wait_until(is_settled, f"the pods to match; the logs are in {deployment.folder}", 150)
    commands, reports = deployment.messages(topics.COMMANDS), deployment.messages(topics.WINDOWS)
    assert len(deployment.placements()) >= 60 and any(report.get("detours") for report in reports)
    assert all(any(key in command for command in commands) for key in ("standby_for", "successor", "stop_on"))
    assert controller.metric("bupu_answers_total", outcome="restarting") > 0
