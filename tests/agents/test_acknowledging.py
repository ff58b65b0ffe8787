"""Agents that answer, with the real controller between them."""

import asyncio
import json
import os
import subprocess
from contextlib import ExitStack

import pytest

from bupu_agents import CommandStream
from bupu_agents.answers import Answers
from bupu_agents.reports import Reports
from bupu_agents.wanted import Scope
from bupu_schemas import Done, Heartbeat, Placement, topics
from tests.support import apache_kafka
from tests.support.faults import fail_and_kill
from tests.support.mosquitto import Mosquitto
from tests.support.processes import ROOT, bupu, end, program, running, wait_until
from tests.support.programs import AnsweringTown
from tests.support.regions import arrive, tick

pytestmark = pytest.mark.long
DRAIN_ROOT = {"type": "drain", "datacenter": "root"}


@pytest.fixture
def town(deployment):
    return AnsweringTown(deployment, "--acknowledgements", "--agent-timeout", 6)


@pytest.fixture(params=["kafka", "mqtt"])
def flags(request, deployment):
    with ExitStack() as stack:
        if request.param == "kafka":
            yield ("--acknowledge",)
        else:
            address = stack.enter_context(Mosquitto(deployment.folder)).address
            deployment.start("bridge", "--mqtt", address)
            yield "--acknowledge", "--mqtt", address


def test_a_start_that_hangs_is_killed_and_holds_up_no_other_datacenter(deployment):
    town = AnsweringTown(deployment, "--acknowledgements", "--start-timeout", 4)
    (town.folder / "hold-root").touch()
    town.agent(flags=("--acknowledge", "--concurrency", 4, "--timeout", 600))
    town.arrive("wxyz")
    town.wait_for(west="wxyz")
    assert town.controller.metric("bupu_answers_total", outcome="timed-out") == 4


def test_chains_whose_program_fails_go_elsewhere_and_operators_see_why(town):
    (town.folder / "unreachable-root").touch()
    agent = town.agent()
    town.arrive("wxyz")
    town.wait_for(west="wxyz")
    town.controller.wait_for("bupu_command_to_ready_seconds_count", 4)
    assert agent.poll() is None and town.controller.metric("bupu_answers_total", outcome="failed") == 4
    assert {report["window"] for report in town.deployment.messages(topics.WINDOWS) if report["seconds"]} == {0}
    assert (
        "failed on root. The last cause: exit status 1"
        in bupu("explain", "w", "--http", town.controller.address).stdout
    )
    assert "answers, failed" in bupu("status", "--http", town.controller.address).stdout


def test_a_killed_agents_chains_move_and_it_stops_them_when_it_returns(town, flags):
    root, west = town.agent("root", flags=flags), town.agent("west", flags=flags)
    town.arrive("wxyz")
    town.wait_for(root="wxyz")
    town.controller.wait_for("bupu_agents", 2, state="alive")
    end(root)
    town.wait_for(root="wxyz", west="wxyz")
    assert "root is down: its agent is silent" in bupu("status", "--http", town.controller.address).stdout
    root = town.agent("root", flags=flags)
    town.wait_for(west="wxyz")
    town.controller.wait_for("bupu_down_datacenters", 0)
    town.arrive("n", 1)
    town.wait_for(root="n", west="wxyz")
    end(root)
    end(west)
    town.controller.wait_for("bupu_warning", 1, kind="agents-silent")
    assert town.controller.metric("bupu_down_datacenters") == 0


def test_a_list_mends_a_death_a_reboot_and_a_lost_state_file(town, flags):
    state = town.folder / "state.db"
    (town.folder / "every-line").write_text(json.dumps({"region": town.deployment.region}))
    flags = *flags, *town.listing, "--state", state
    agent = town.agent(flags=flags)
    town.arrive("vw")
    town.controller.wait_for("bupu_answers_total", 2, outcome="ready")
    (town.folder / "on/root/v").unlink()
    town.controller.wait_for("bupu_answers_total", 3, outcome="ready")
    end(agent)
    (town.folder / "on/root/w").unlink()
    agent = town.agent(flags=flags)
    town.controller.wait_for("bupu_answers_total", 4, outcome="ready")
    end(agent)
    state.unlink()
    (town.folder / "on/root/o").write_text("99")
    town.agent(flags=flags)
    town.wait_for(root="vw")
    assert town.controller.metric("bupu_answers_total", outcome="restarting") == 2
    assert town.calls("o") == ["release o >root"]
    assert sum("the state file is new" in log.read_text() for log in town.folder.glob("*-agent.log")) == 1


def test_the_old_copy_runs_until_another_agents_new_one_is_ready(town, flags):
    for name in ("root", "west"):
        town.agent(name, flags=flags)
    town.arrive("v")
    town.controller.wait_for("bupu_answers_total", 1, outcome="ready")
    (town.folder / "hold-west").touch()
    town.deployment.send([DRAIN_ROOT, tick(2)])
    wait_until(lambda: len(town.calls("v")) == 2, "the start")
    assert "in flight" in bupu("explain", "v", "--http", town.controller.address).stdout
    assert town.running() == {"root": "v"} and len(town.calls("v")) == 2
    (town.folder / "hold-west").unlink()
    town.wait_for(west="v")
    assert town.calls("v") == ["deploy v >root", "migrate v root>west", "migrate v root>west"]


def test_an_old_copy_stops_at_the_overlap_timeout_and_that_is_reported(town):
    town.agent("root", flags=("--acknowledge", "--overlap-timeout", 1))
    town.arrive("v")
    town.controller.wait_for("bupu_answers_total", 1, outcome="ready")
    town.deployment.send([DRAIN_ROOT, tick(2)])
    town.wait_for()
    town.controller.wait_for("bupu_answers_total", 1, outcome="stopped-early")


def test_an_old_copy_outlasts_its_agents_restart(town, flags):
    root, _ = town.agent("root", flags=flags), town.agent("west", flags=flags)
    town.arrive("v")
    town.controller.wait_for("bupu_answers_total", 1, outcome="ready")
    (town.folder / "hold-west").touch()
    town.deployment.send([DRAIN_ROOT, tick(2)])
    wait_until(lambda: len(town.calls("v")) == 2, "the start")
    end(root)
    town.agent("root", flags=flags)
    town.deployment.send([{"type": "undrain", "datacenter": "root"}, arrive(2, "w", "a", "far"), tick(3)])
    town.wait_for(root="vw")
    (town.folder / "hold-west").unlink()
    town.wait_for(root="w", west="v")


@pytest.mark.parametrize("when_full", ["full", "wait-for-room"])
@pytest.mark.parametrize("agents", [[()], [("a",), ("b",)]], ids=["one agent", "two"])
def test_a_swap_between_two_full_datacenters_finishes(deployment, agents, when_full):
    town = AnsweringTown(deployment, "--acknowledgements", leaf_cpu=17)
    (town.folder / when_full).touch()
    for names in agents:
        town.agent(*names, flags=("--acknowledge", "--timeout", 600))
    deployment.send([arrive(0, "x", "a", "edge"), arrive(0, "y", "b", "edge"), tick(1)])
    town.controller.wait_for("bupu_answers_total", 2, outcome="ready")
    deployment.send([*({"type": "handover", "time": 1, "vehicle": v, "poa": p} for v, p in ("xb", "ya")), tick(2)])
    town.wait_for(a="y", b="x")
    assert "failed" not in {command["reason"] for command in deployment.messages(topics.COMMANDS)}


def test_with_no_controller_to_ask_it_skips_what_is_pointless_and_goes_on_past_a_failure(deployment):
    town = AnsweringTown(deployment)
    for name in ("hold-x", "fail-f"):
        (town.folder / name).touch()
    agent = town.agent(flags=("--concurrency", 4, "--retries", 0))
    town.arrive("xf", service="edge")
    wait_until(lambda: town.calls("x"), "the first start")
    for time, poa in ((1, "b"), (2, "c")):
        deployment.send([{"type": "handover", "time": time, "vehicle": "x", "poa": poa}, tick(time + 1)])
    town.arrive("y", 3)
    town.wait_for(root="y")
    for name in ("hold-x", "fail-f"):
        (town.folder / name).unlink()
    town.wait_for(root="y", c="x", a="f")
    assert town.calls("x") == ["deploy x >a", "migrate x a>c"] and agent.poll() is None


def test_answers_outlast_a_bridge_and_a_broker_that_are_away(town):
    with Mosquitto(town.folder) as mosquitto:
        bridge, _ = town.deployment.start("bridge", "--mqtt", mosquitto.address)
        town.agent(flags=("--acknowledge", "--mqtt", mosquitto.address))
        (town.folder / "hold-v").touch()
        town.arrive("v")
        wait_until(lambda: town.calls("v"), "the start")
        end(bridge)
        (town.folder / "hold-v").unlink()
        town.wait_for(root="v")
        mosquitto.kill()
        mosquitto.start()
        smuggled = json.dumps({"region": town.deployment.region, "id": "1", "events": [DRAIN_ROOT]})
        _, log = town.deployment.start("bridge", "--mqtt", mosquitto.address)
        town.controller.wait_for("bupu_answers_total", 1, outcome="ready")
        topic = f"bupu/{town.deployment.region}/root/answers"
        subprocess.run(
            [program("mosquitto_pub"), "-p", str(mosquitto.port), "-h", "127.0.0.1", "-t", topic, "-m", smuggled],
            check=True,
        )
        wait_until(lambda: "is not passed on" in log.read_text(), log)


def test_the_python_client_and_the_java_example_answer(town):
    deployment, path = town.deployment, f"{apache_kafka.jars()}/*:{town.folder}"
    subprocess.run([program("javac"), "-cp", path, "-d", town.folder, ROOT / "examples/java/Agent.java"], check=True)
    java = [program("java"), "-cp", path, "Agent", deployment.bootstrap, deployment.region, "west"]

    async def fail_one():
        async with CommandStream(deployment.kafka, region=deployment.region, datacenters="root", acknowledge=True) as s:
            await asyncio.to_thread(town.arrive, "v")
            s.failed(await anext(s), "no disk")

    with running(java, env=os.environ | {"BUPU_ACKNOWLEDGE": "true"}, stderr=subprocess.DEVNULL):
        asyncio.run(fail_one())
        town.controller.wait_for("bupu_answers_total", 1, outcome="ready")
        town.controller.wait_for("bupu_agents", 2)
    assert deployment.placements() == {"1": ("west", [3, 11, 3])}


def test_the_demo_answers_too():
    flags = "--vehicles", 100, "--until", 8, "--speed", 4, "--no-browser", "--exit-when-done", "--acknowledgements"
    result = bupu("demo", *flags, "--commands", "/dev/stdout")
    commands = result.stdout
    assert result.stderr.count("runs nothing") == 1 and "error" not in result.stderr, result.stderr
    assert '"keep_source":true' in commands and '"reason":"ready"' in commands


def test_a_recording_with_failures_gives_the_same_commands_through_kills_of_the_controller(deployment, real_kafka):
    run = fail_and_kill(deployment, "grid", ("--vehicles", 200, "--profile", "available"), kills=6)
    commands = list(map(json.loads, run["live"]))
    assert run["live"] == run["simulated"] and [c["seq"] for c in commands] == list(range(1, len(commands) + 1))
    assert {"failed", "down", "ready"} <= {command["reason"] for command in commands}
    assert len(set(run["last_window_at_each_kill"])) > 3
    assert "to-other-commands" not in run["answers"], run["answers"]


async def test_an_agent_that_knows_no_region_sends_a_heartbeat_before_its_first_answer():
    answers, sent = Answers(reports := Reports(), Scope(None, ["root"]), dict), []

    async def send(region, events):
        sent.extend((region, type(event)) for event in events)

    reports.done(Placement("town", 1, "1", "v", "far", "root", (1,)), "root")
    answers.close()
    await answers.run(send)
    assert sent == [("town", Heartbeat), ("town", Done)]


def test_a_drain_can_be_waited_for_through_a_failing_start_and_a_failing_stop(town):
    for name in ("root", "west"):
        town.agent(name, flags=("--acknowledge", "--retries", 0))
    town.deployment.send([{"type": "drain", "datacenter": "a"}])
    town.arrive("v")
    town.wait_for(root="v")
    (town.folder / "fail-west").touch()
    drain, log = town.deployment.start("drain", "root", "--wait", "--http", town.controller.address)
    wait_until(lambda: "it has failed on west (exit status 1)" in log.read_text(), log)
    (town.folder / "stuck-root").touch()
    (town.folder / "fail-west").unlink()
    town.controller.wait_for("bupu_warning", 1, kind="stops-failing")
    assert drain.poll() is None and town.running() == {"root": "v", "west": "v"}
    (town.folder / "stuck-root").unlink()
    assert drain.wait(60) == 0 and town.running() == {"west": "v"} and "copies do not stop there" in log.read_text()
    town.controller.wait_for("bupu_warning", 0, kind="stops-failing")


def test_a_second_agent_and_one_that_pretends_are_named_and_a_restart_is_not(town):
    end(town.agent("root"))
    town.agent("root")
    town.deployment.start("agent", "--acknowledge")
    town.arrive("v")
    town.controller.wait_for("bupu_warning", 1, kind="pretending-agent")
    town.wait_for(root="v")
    assert "two agents" not in town.controller.log.read_text()
    second = town.agent("root")
    town.controller.wait_for("bupu_warning", 1, kind="two-agents")
    assert "two agents serve root" in bupu("status", "--http", town.controller.address).stdout
    end(second)
    town.controller.wait_for("bupu_warning", 0, kind="two-agents")


def test_an_mqtt_agent_that_starts_while_its_broker_is_away_runs_what_it_last_ran(town):
    with Mosquitto(town.folder) as mosquitto:
        town.deployment.start("bridge", "--mqtt", mosquitto.address)
        agent = town.agent(flags=("--acknowledge", "--mqtt", mosquitto.address))
        town.arrive("v")
        town.wait_for(root="v")
        end(agent)
        mosquitto.kill()
        (town.folder / "on/root/v").unlink()
        town.deployment.send([arrive(1, "w", "a", "far"), tick(2)])
        agent = town.agent(flags=("--acknowledge", "--mqtt", mosquitto.address), until="running the remembered chains")
        town.wait_for(root="v")
        mosquitto.start()
        town.wait_for(root="vw")
