"""A backlog without what it undoes leaves the agents where the whole backlog would."""

import asyncio
import json
import random
import signal
import sqlite3
import time
from contextlib import ExitStack, closing

import msgspec
import pytest
from msgspec.structs import replace

from bupu_agents.mqtt.lists import RetainedLists
from bupu_agents.mqtt.undone import whole, without_undone
from bupu_agents.wanted import Role, datacenters_of
from bupu_schemas import mqtt
from bupu_schemas.outputs import Command
from bupu_transport.mqtt.client import connect
from bupu_transport.mqtt.settings import MqttSettings
from tests.agents.mqtt.test_bridge import said, start_bridge
from tests.agents.mqtt.test_follower import follower_of
from tests.support.deployment import Deployment
from tests.support.mosquitto import Mosquitto
from tests.support.processes import end, wait_until
from tests.support.programs import AnsweringTown
from tests.support.regions import tick


def command(kind, datacenter, chain="1", reason="handover", **fields):
    return Command(kind, "r", 0, 1, chain, f"v{chain}", "s", datacenter, (1,), reason, **fields)


def left_of(*backlog):
    return [
        f"{d.position} {d.command.type} {'+'.join(d.datacenters)}" + " sync" * (d.command.reason == "sync")
        for d in without_undone(backlog)
    ]


def test_a_chain_that_comes_back_is_not_stopped():
    away, back = command("migrate", "b", reason="down", source="a"), command("migrate", "a", source="b")
    assert left_of(away, command("deploy", "a", "2"), back) == ["1 deploy a", "2 release b sync", "2 deploy a sync"]


def test_a_chain_that_only_moves_on_keeps_its_migrations():
    moves = command("migrate", "b", source="a"), command("migrate", "c", source="b"), command("resize", "c")
    assert left_of(*moves) == ["0 migrate a+b", "1 migrate b+c", "2 resize c"]


def test_a_takeover_keeps_its_successors_start():
    takeover = command("release", "a", successor="2", successor_datacenter="b")
    backlog = command("deploy", "a"), command("deploy", "b", "2"), takeover, command("release", "b", "2")
    assert left_of(*backlog) == ["1 deploy b", "2 release a+b", "3 release b"]


def history(chains, rounds):
    """Random commands with old copies, and the copies that run after each round."""
    chance, where, seq = random.Random(1), {str(name): (None, None) for name in range(chains)}, 0
    for _ in range(rounds):
        commands = []
        for name, (main, old) in where.items():
            there, luck = chance.choice([place for place in "abc" if place != main]), chance.random()
            if main is None:
                made = command("deploy", there, name, "retry")
            elif luck < 0.15:
                made = command("release", main, name, "unserved", stop_on=old)
            elif old and luck < 0.6:
                made = command("resize", main, name, "ready", stop_on=old)
            elif old or luck < 0.6:
                made = command("migrate", there, name, "down", source=main, old_copy=None if there == old else old)
            else:
                made = command("migrate", there, name, source=main, keep_source=True, old_copy=main)
            where[name] = None if made.type == "release" else made.datacenter, made.old_copy
            commands.append(replace(made, seq=(seq := seq + 1)))
        mains = {(name, main) for name, (main, _) in where.items() if main}
        yield commands, mains, {(name, old) for name, (_, old) in where.items() if old}


@pytest.mark.parametrize("answers", [False, True])
@pytest.mark.parametrize("site", ["a", "bc", "abc"])
def test_whatever_commands_are_lost_or_repeated_the_lists_put_an_agent_right(site, answers):
    chance, lists, told = random.Random(2), RetainedLists("bupu"), {}
    follower = follower_of(list(site), answers=answers)
    for commands, mains, olds in history(40, 12):
        messages = []
        for each in commands:
            lists.apply(each, 0)
            for name in filter(site.__contains__, datacenters_of(each)):
                messages += [(mqtt.commands_topic("r", name), msgspec.json.encode(each))] * chance.choice((0, 1, 1, 2))
        ours = {mqtt.occupied_topic("r"), *(mqtt.chains_topic("r", name) for name in site)}
        for message in messages + [(due.topic, due.payload) for due in lists.take_due() if due.topic in ours]:
            for change in follower.take(*message):
                told |= {(wanted.chain.chain, wanted.datacenter): wanted.role for wanted in change.copies}
        for role, copies in (Role.MAIN, mains), (Role.OLD, olds if answers else ()):
            assert {copy for copy in told if told[copy] is role} == {copy for copy in copies if copy[1] in site}


@pytest.mark.long
@pytest.mark.parametrize("answers", [False, True])
def test_agents_end_up_right_and_stop_nothing_that_is_to_run(tmp_path, answers):
    rounds, lists, sites = list(history(200, 8)), RetainedLists("bupu"), ("a", "bc", "abc")
    before = {site: set() for site in sites}

    async def forward(address, commands, deliveries):
        for each in commands:
            lists.apply(each, 0)
        messages = [
            (mqtt.commands_topic("r", name), msgspec.json.encode(delivery.command), False)
            for delivery in deliveries
            for name in delivery.datacenters
        ]
        async with connect(MqttSettings(address)) as client:
            await client.send(messages + [(due.topic, due.payload, True) for due in lists.take_due()])

    def running(site):
        with closing(sqlite3.connect(tmp_path / f"{site}.db")) as state:
            return set(state.execute("SELECT chain, datacenter FROM chains"))

    def wait_for(site, mains, olds):
        """An old copy need not stay with an agent that has both ends, or if it never started."""
        most = {copy for copy in mains | (olds if answers else set()) if copy[1] in site}
        least = most & (mains if len(site) > 1 else mains | before[site])
        wait_until(lambda: least <= running(site) <= most, f"site {site}; see {tmp_path}", 20)
        return running(site)

    with Mosquitto(tmp_path) as mosquitto, ExitStack() as stack:
        for site in sites:
            flags = [f"--datacenter={name}" for name in site] + ["--acknowledge"] * answers
            files = "--state", tmp_path / f"{site}.db", "--commands", tmp_path / site
            (folder := tmp_path / f"logs-{site}").mkdir()
            agent = Deployment(mosquitto.address, "r", folder, stack)
            said(agent.start("agent", "--mqtt", mosquitto.address, *flags, *files)[1], "following")
        for commands, *copies in rounds[:3]:
            asyncio.run(forward(mosquitto.address, commands, [whole(*each) for each in enumerate(commands)]))
            before = {site: wait_for(site, *copies) for site in sites}
        lines = {site: (tmp_path / site).read_text().count("\n") for site in sites}
        backlog = [each for commands, *_ in rounds[3:] for each in commands]
        asyncio.run(forward(mosquitto.address, backlog, without_undone(backlog)))
        for site in sites:
            stayed = before[site] & wait_for(site, *rounds[-1][1:]) & rounds[-1][1]
            done = map(json.loads, (tmp_path / site).read_text().splitlines()[lines[site] :])
            stopped = {(c["chain"], c["datacenter"] if c["type"] == "release" else c.get("source")) for c in done}
            assert stayed and not stayed & stopped


@pytest.mark.long
@pytest.mark.parametrize("outage", ["restart", "pause"])
def test_a_chain_that_is_back_before_the_bridge_is_not_restarted(deployment, outage):
    town = AnsweringTown(deployment, "--acknowledgements")
    with Mosquitto(town.folder) as mosquitto:
        bridge, log = start_bridge(deployment, mosquitto.address)
        town.agent(flags=("--acknowledge", "--mqtt", mosquitto.address))
        town.arrive("v")
        town.controller.wait_for("bupu_answers_total", 1, outcome="ready")
        end(bridge) if outage == "restart" else bridge.send_signal(signal.SIGSTOP)
        for second, change in enumerate(("drain", "undrain"), 1):
            others = [{"type": "drain", "datacenter": name} for name in ("west", "a") if change == "undrain"]
            deployment.send([{"type": change, "datacenter": "root"}, *others, tick(second + 1)])
            deployment.committed(second)
        assert [c["datacenter"] for c in deployment.messages("bupu.commands")] == ["root", "west", "root"]
        if outage == "restart":
            _, log = start_bridge(deployment, mosquitto.address)
        else:
            time.sleep(6)  # the commands grow old
            bridge.send_signal(signal.SIGCONT)
        said(log, "skipping what later commands have undone")
        town.arrive("w", 3)
        town.wait_for(root="vw")
        assert town.calls("v") == ["deploy v >root"]
