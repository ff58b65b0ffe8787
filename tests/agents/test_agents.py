"""Agents end with exactly the controller's placement."""

import asyncio
import hashlib
import json
import os
import shutil
import subprocess
import sys
from contextlib import closing

import pytest
from aiokafka import AIOKafkaProducer

from bupu_agents import CommandStream, GapError
from bupu_agents.default_state import open_default
from bupu_agents.state_file import StateFile
from bupu_agents.wanted import Scope
from bupu_schemas import topics
from bupu_transport import KafkaSettings
from tests.support import apache_kafka
from tests.support.mosquitto import Mosquitto
from tests.support.processes import ROOT, bupu, end, free_port, program, refusal, wait_until
from tests.support.programs import AnsweringTown
from tests.support.regions import arrive, tick, town_file

CITY = "grid", "--vehicles", "300"
MINE = "L2-0", "L2-1", "L3-0"


def carried_out(log, datacenters=None):
    """What would run if each logged command had been obeyed to the letter."""
    running = {}
    for command in map(json.loads, (log.read_text() if log.exists() else "").rpartition("\n")[0].splitlines()):
        running.pop((command["chain"], command.get("source") or command["datacenter"]), None)
        if command["type"] != "release" and command["datacenter"] in (datacenters or [command["datacenter"]]):
            running[command["chain"], command["datacenter"]] = command["cpu"]
    return running


def wait_until_in_line(deployment, log, datacenters=None):
    placed = deployment.placements().items()
    wanted = {(chain, name): cpu for chain, (name, cpu) in placed if name in (datacenters or [name])}
    assert wanted
    wait_until(lambda: carried_out(log, datacenters) == wanted, f"{log} to be in line")


def test_a_late_agent_and_a_restarted_one(deployment):
    controller, log = deployment.controller(*CITY).ready(), deployment.folder / "log"
    arguments = (
        "agent",
        *(f"--datacenter={name}" for name in MINE),
        "--commands",
        log,
        "--state",
        deployment.folder / "state",
    )
    deployment.start("replay", *CITY, "--until", "160", "--speed", "20")
    wait_until(lambda: controller.metric("bupu_windows_total") >= 10, "the replay")
    agent, _ = deployment.start(*arguments)
    wait_until(lambda: log.exists() and "handover" in log.read_text(), "a real command")
    agent.kill()
    deployment.start(*arguments)
    deployment.committed(159)
    wait_until_in_line(deployment, log, MINE)
    assert json.loads(log.read_text().splitlines()[0])["reason"] == "sync"


def command(seq, **fields):
    base = {"type": "deploy", "region": "r", "seq": seq, "window": 0, "chain": str(seq), "vehicle": "v", "service": "s"}
    return base | {"datacenter": "a", "cpu": [1], "reason": "arrival"} | fields


async def test_the_client_drops_repeats_yields_both_ends_and_sees_a_gap(deployment):
    moved = command(3, type="migrate", chain="1", source="a", datacenter="b", future_field=1)
    async with AIOKafkaProducer(bootstrap_servers=deployment.bootstrap) as producer:
        for message in (command(1), command(1), command(2, datacenter="c"), moved, command(5)):
            await producer.send_and_wait(
                topics.COMMANDS,
                json.dumps(message | {"region": deployment.region}).encode(),
                deployment.region.encode(),
            )
    async with CommandStream(
        deployment.kafka, region=deployment.region, datacenters=["a"], from_beginning=True
    ) as stream:
        assert (await anext(stream)).seq == 1 and len(stream.chains) == 1
        assert (await anext(stream)).seq == 3 and not stream.chains
        with pytest.raises(GapError, match="commands 4 to 4"):
            await asyncio.wait_for(anext(stream), 60)


def test_a_program_gets_each_command_with_retries_and_its_failure_stops_the_agent(deployment):
    deployment.controller(town_file(deployment.folder))
    deployment.send([arrive(0, "$(flaky)"), arrive(0, "hopeless"), arrive(0, "never tried"), tick(1)])
    deployment.committed(0)
    (script := deployment.folder / "act.py").write_text(
        "import json, sys\nvehicle = json.load(sys.stdin)['vehicle']\n"
        "print(vehicle, file=open('tries', 'a'), flush=True)\n"
        "sys.exit(7 if vehicle == 'hopeless' or len(open('tries').readlines()) < 2 else 0)\n"
    )
    flags = "--from-beginning", "--retries", "1", "--exec", f"{sys.executable} {script}"
    result = bupu("agent", *deployment.flags(), *flags, check=False, cwd=deployment.folder)
    assert (deployment.folder / "tries").read_text().split() == ["$(flaky)"] * 2 + ["hopeless"] * 2
    assert result.returncode == 2 and "failed 2 times (exit status 7) on the deploy of chain 2" in result.stderr
    assert [json.loads(line)["vehicle"] for line in result.stdout.splitlines()] == ["$(flaky)"]
    assert (
        "no exit within 0.1 s"
        in bupu(
            "agent", *deployment.flags(), "--exec", "sleep 60", "--timeout", "0.1", "--retries", "0", check=False
        ).stderr
    )


@pytest.mark.long
@pytest.mark.parametrize("way", ["kafka", "mqtt", "from the beginning"])
def test_with_no_flag_a_restarted_agent_releases_what_has_ended_meanwhile(deployment, way):
    town = AnsweringTown(deployment)
    with Mosquitto(town.folder) as mosquitto:
        if flags := ("--mqtt", mosquitto.address) if way == "mqtt" else ():
            deployment.start("bridge", *flags)
        agent = town.agent(flags=("--from-beginning",) if way == "from the beginning" else flags)
        town.arrive("vw")
        town.wait_for(root="vw")
        end(agent)
        deployment.send([{"type": "leave", "time": 1, "vehicle": vehicle} for vehicle in "vw"])
        town.arrive("xy", 1)
        deployment.committed(1)
        town.agent(flags=flags)
        town.wait_for(root="xy")


def test_an_agent_that_can_keep_no_state_file_does_not_start(tmp_path):
    (tmp_path / "file").touch()
    flags, home = ("--mqtt", f"127.0.0.1:{free_port()}", "--exec", "true"), {"XDG_STATE_HOME": str(tmp_path / "file")}
    assert "name one on a writable disk with --state" in refusal("agent", *flags, env=home)


def test_no_process_that_the_agent_starts_gets_a_secret(tmp_path):
    """They are its two programs, the watchdog, and the relay of a copy's output.

    The second program reads its command, so it still runs when the watchdog is due. One that has ended needs none.
    """
    script = f"""
import asyncio, os, pathlib
from bupu_agents.listing import Listing
from bupu_agents.output import Output
from bupu_agents.program import Program
asyncio.run(Listing("sh -c 'env > {tmp_path}/list'", 60).refresh())
asyncio.run(Program("sh -c 'read _; env > {tmp_path}/exec; sleep 20 &'", 0, 60).try_once(None, 1, None, Output()))
for child in pathlib.Path(f"/proc/self/task/{{os.getpid()}}/children").read_text().split():
    while not (variables := pathlib.Path(f"/proc/{{child}}/environ").read_bytes()):
        pass  # Linux shows none until the child's exec is complete, which is after Popen returns
    pathlib.Path("{tmp_path}", child).write_bytes(variables)
"""
    names = "LOOKUP_SECRET", "GATEWAY_HEADERS", "PSEUDONYM_KEY", "KAFKA_KEY_FILE", "MQTT_PASSWORD", "NOT_YET_INVENTED"
    variables = {f"BUPU_{name}": "horse" for name in names} | {"BUPU_LOOKUP": "here:1", "USERS_OWN": "kept"}
    subprocess.run([sys.executable, "-c", script], env=os.environ | variables, check=True, timeout=60)
    seen = [path.read_text() for path in tmp_path.iterdir()]
    assert len(seen) == 4
    assert all("horse" not in text and "BUPU_LOOKUP=here:1" in text and "USERS_OWN=kept" in text for text in seen)


def test_a_wrong_state_file(tmp_path):
    (tmp_path / "notes").write_text("my notes, which are no database")
    assert "cannot use the state file" in refusal("agent", "--state", tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "my notes, which are no database"


@pytest.mark.parametrize(
    ("version", "known"),
    [(1, (False, None, False)), (2, (True, None, False)), ("2-endpoints", (True, "192.0.2.9:7000", True))],
)
def test_an_agents_stored_state_opens_whole(tmp_path, version, known):
    state_file = StateFile(shutil.copy(ROOT / f"tests/fixtures/agent-state-v{version}.sqlite", tmp_path), Scope())
    assert [(c.region, c.chain, c.vehicle, c.datacenter, c.cpu, *rest) for c, *rest in state_file.copies()] == [
        ("town", "1", "x", "west", (4, 11, 4), True, *known)
    ]
    state_file.close()


async def test_the_default_state_file_is_found_however_the_brokers_are_written(cluster, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    (folder := tmp_path / "bupu").mkdir()
    identity = f"cluster {cluster.identity}", "bupu", "town", ["west"]
    name = f"agent-{hashlib.sha256(repr(identity).encode()).hexdigest()[:16]}.db"  # as users have stored it
    shutil.copy(ROOT / "tests/fixtures/agent-state-v2.sqlite", folder / name)

    async def remembered(bootstrap, namespace="bupu"):
        with closing(
            await open_default(KafkaSettings(bootstrap, namespace=namespace), Scope("town", ["west"]))
        ) as file:
            return [copy.placement.vehicle for copy in file.copies()]

    by_number = cluster.settings.bootstrap
    assert await remembered(by_number) == await remembered(by_number.replace("127.0.0.1", "localhost")) == ["x"]
    assert await remembered(by_number, "staging") == []


def test_a_shared_state_file_is_noticed_until_the_other_agent_ends(tmp_path):
    first, second = StateFile(tmp_path / "state", Scope()), StateFile(tmp_path / "state", Scope())
    assert second.is_shared() and not first.is_shared()
    first.close()
    assert not second.is_shared()
    second.close()


@pytest.mark.usefixtures("real_kafka")
def test_clients_that_share_no_code_with_ours(deployment):
    kcat, javac, java, _ = map(program, ("kcat", "javac", "java", "mvn"))
    deployment.controller(*CITY)
    deployment.replay(*CITY, "--until", "20")
    committed = deployment.committed(19)
    options = (
        "-C",
        "-e",
        "-q",
        "-b",
        deployment.bootstrap,
        "-t",
        topics.COMMANDS,
        "-X",
        "isolation.level=read_committed",
    )
    assert [
        line for line in subprocess.check_output([kcat, *options]).splitlines() if deployment.region.encode() in line
    ] == committed

    path = f"{apache_kafka.jars()}/*:{deployment.folder}"
    subprocess.run([javac, "-cp", path, "-d", deployment.folder, ROOT / "examples/java/Agent.java"], check=True)
    arguments = deployment.bootstrap, deployment.region, MINE[0], str(len(committed))
    printed = subprocess.run(
        [java, "-cp", path, "Agent", *arguments], check=True, capture_output=True, text=True
    ).stdout
    last = {line.split()[1]: line.split()[0] for line in printed.splitlines()}
    assert "stop" in last.values()
    assert {chain for chain in last if last[chain] == "run"} == {
        c for c, (name, _) in deployment.placements().items() if name == MINE[0]
    }
