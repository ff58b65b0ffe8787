"""What the MQTT agent makes of its messages, and what it says when none come."""

import asyncio
import json
import ssl
import subprocess
from contextlib import aclosing
from itertools import permutations

import msgspec
import pytest

from bupu_agents.mqtt.follower import MqttFollower
from bupu_agents.mqtt.lists import RetainedLists
from bupu_agents.wanted import Scope
from bupu_agents.wanted_copies import WantedCopies
from bupu_schemas import mqtt
from bupu_schemas.errors import BrokerError
from bupu_schemas.outputs import Command, Placement
from bupu_transport.mqtt.client import connect
from bupu_transport.mqtt.settings import MqttSettings
from tests.agents.test_agents import command
from tests.support.mosquitto import Mosquitto, denying_subscriptions
from tests.support.processes import free_port, program, refusal


def follower_of(datacenters, remembered=(), settings=None, *, answers=False, patient=False):
    wanted = WantedCopies(Scope("r", datacenters), keeps_old_copies=answers)
    wanted.remember(remembered)
    return MqttFollower(wanted, settings or MqttSettings("127.0.0.1:1883"), patient=patient)


def commands_of(changes):
    return [change.command for change in changes]


def test_an_mqtt_agent_releases_a_chain_whose_end_it_never_heard_of():
    follower = follower_of(["a"], [])

    def take(topic, message):
        return [(c.type, c.chain, c.reason) for c in commands_of(follower.take(topic, json.dumps(message).encode()))]

    assert take("bupu/r/a/commands", command(1)) == [("deploy", "1", "arrival")]
    assert take("bupu/r/a/commands", command(1)) == []
    assert take("bupu/r/occupied", {"region": "r", "seq": 9, "datacenters": ["b"]}) == [("release", "1", "sync")]
    assert take("bupu/r/a/chains", {"region": "r", "datacenter": "a", "seq": 1, "chains": [command(1)]}) == []


def test_names_stay_one_level_of_an_mqtt_topic():
    assert mqtt.commands_topic("$a/b", "c+#% é") == "bupu/%24a%2Fb/c%2B%23%25%20%C3%A9/commands"


def taken(follower, kind, message):
    commands = follower.take(f"bupu/r/{kind}", json.dumps({"region": "r"} | message).encode())
    return [(c.type, c.vehicle, c.datacenter) for c in commands_of(commands)]


def test_a_new_log_wins_in_every_order():
    messages = [
        ("a/chains", {"datacenter": "a", "seq": 9, "chains": [command(1, vehicle="old")]}),
        ("occupied", {"seq": 9, "datacenters": ["a"]}),
        ("b/chains", {"datacenter": "b", "seq": 1, "log": 7, "chains": [command(1, vehicle="new", datacenter="b")]}),
        ("occupied", {"seq": 1, "log": 7, "datacenters": ["b"]}),
    ]
    for order in permutations(messages):
        follower = follower_of(None, [])
        done = [step for message in order for step in taken(follower, *message)]
        assert done in (
            [("deploy", "new", "b")],
            [("deploy", "old", "a"), ("release", "old", "a"), ("deploy", "new", "b")],
        )


def test_a_remembered_chain_is_released_before_its_id_is_used_again():
    follower = follower_of(None, [Placement("r", 1, "1", "old", "s", "a", (1,))])
    assert taken(follower, "a/commands", command(1, log=7)) == [("release", "old", "a"), ("deploy", "v", "a")]


def test_an_unreachable_broker():
    assert "cannot use MQTT at" in refusal("agent", "--mqtt", f"127.0.0.1:{free_port()}")


def test_a_denied_subscription_is_named(tmp_path):
    with Mosquitto(tmp_path, denying_subscriptions(tmp_path)) as mosquitto:
        said = refusal("agent", "--mqtt", mosquitto.address, "--region", "r", "--namespace", "staging")
    assert "denied the subscription to staging/r/occupied (Not authorized)" in said


def test_the_bridges_lists_keep_an_old_copy_through_a_restart_and_end_it_after_a_missed_stop():
    lists, follower = (
        RetainedLists("bupu"),
        follower_of(["a"], [Placement("r", 1, "1", "v", "s", "a", (1,))], answers=True),
    )

    def after(*commands):
        for fields in commands:
            lists.apply(msgspec.convert(command(1) | {"service": "s"} | fields, Command), 0)
        ours = [message for message in lists.take_due() if message.topic in ("bupu/r/occupied", "bupu/r/a/chains")]
        return [
            (c.type, c.reason, c.seq)
            for message in ours
            for c in commands_of(follower.take(message.topic, message.payload))
        ]

    move = {"seq": 2, "type": "migrate", "source": "a", "datacenter": "b", "keep_source": True, "old_copy": "a"}
    assert after({}, move) == [("resize", "sync", 2)] and follower.complete_to("r") == 2
    assert after({"seq": 3, "type": "resize", "datacenter": "b", "stop_on": "a"}) == [("release", "sync", 3)]


@pytest.mark.parametrize(
    ("then", "occupied"),
    [
        ({"type": "release"}, set()),
        ({"type": "resize"}, {"b"}),
        ({"type": "resize", "old_copy": "a"}, {"a", "b"}),
        ({"type": "migrate", "source": "b", "datacenter": "a"}, {"a"}),
        ({"type": "migrate", "source": "b", "datacenter": "c", "keep_source": True, "old_copy": "b"}, {"b", "c"}),
    ],
)
def test_an_old_copy_that_no_command_stops_leaves_the_lists_once_none_names_it(then, occupied):
    move = {"seq": 2, "type": "migrate", "source": "a", "datacenter": "b", "keep_source": True, "old_copy": "a"}
    lists, retained = RetainedLists("bupu"), {}
    for fields in {}, move, {"seq": 3, "datacenter": "b"} | then:
        lists.apply(msgspec.convert(command(1) | fields, Command), 0)
        retained |= {due.topic: json.loads(due.payload) for due in lists.take_due() if due.topic.endswith("/chains")}
    assert {one["datacenter"] for one in retained.values() if one["chains"] or one.get("old_copies")} == occupied


REMEMBERED = [Placement("r", 1, "1", "v", "s", "a", (1,))]


async def publish(settings, *messages):
    """Each is the end of a topic and a payload. Lists are retained."""
    async with connect(settings) as client:
        await client.send([(f"bupu/r/{end}", json.dumps(m).encode(), "commands" not in end) for end, m in messages])


def chains(seq, *running):
    return "a/chains", {"region": "r", "datacenter": "a", "seq": seq, "chains": running}


async def step(commands):
    taken = (await asyncio.wait_for(anext(commands), 30)).command
    return taken.type, taken.chain, taken.reason


@pytest.mark.parametrize("broker_is_up", [False, True])
async def test_a_patient_agent_runs_what_it_remembers_until_it_hears_from_the_bridge(tmp_path, broker_is_up):
    settings = MqttSettings((mosquitto := Mosquitto(tmp_path)).address)
    follower = follower_of(["a"], REMEMBERED, settings, answers=True, patient=True)
    async with aclosing(follower.changes()) as commands:
        assert broker_is_up or await step(commands) == ("deploy", "1", "sync")
        with mosquitto:
            assert not broker_is_up or await step(commands) == ("deploy", "1", "sync")
            assert follower.complete_to("r") == 0
            await publish(settings, chains(2))
            assert await step(commands) == ("release", "1", "sync")


@pytest.mark.parametrize("cause", ["refused the password", "CERTIFICATE_VERIFY_FAILED", "refused our certificate"])
async def test_a_patient_agent_does_not_wait_for_a_broker_that_refuses_it(tmp_path, cause):
    key, certificate = tmp_path / "key.pem", tmp_path / "cert.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [program("openssl"), *request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True
    )
    lines = f"certfile {certificate}\nkeyfile {key}\ncafile {certificate}\n"
    tls = ssl.create_default_context(cafile=None if "VERIFY" in cause else certificate)
    with Mosquitto(tmp_path, lines + ("require_certificate true\n" if "our" in cause else "")) as mosquitto:
        follower = follower_of(["a"], REMEMBERED, MqttSettings(mosquitto.address, tls, "ops", "wrong"), patient=True)
        with pytest.raises(BrokerError, match=cause):
            await step(follower.changes())


async def test_a_busy_agent_skips_what_its_own_queue_undoes(tmp_path):
    with Mosquitto(tmp_path) as mosquitto:
        await publish(settings := MqttSettings(mosquitto.address), chains(1, command(1)))
        async with aclosing(follower_of(["a"], [], settings).changes()) as commands:
            await step(commands)
            away, back = command(2, chain="1", type="release", reason="unserved"), command(4, chain="1", reason="retry")
            await publish(settings, *(("a/commands", each) for each in (away, command(3), back)))
            await asyncio.sleep(1.5)  # its program is at work
            assert [await step(commands), await step(commands)] == [("deploy", "3", "arrival"), ("deploy", "1", "sync")]


async def test_an_agent_that_connects_before_a_batchs_lists_claims_none_of_its_stops(tmp_path):
    with Mosquitto(tmp_path) as mosquitto:
        occupied = "occupied", {"region": "r", "seq": 5, "datacenters": ["a", "b"]}
        await publish(settings := MqttSettings(mosquitto.address), chains(1, command(1)), occupied)
        follower = follower_of(["a"], [], settings, answers=True)
        async with aclosing(follower.changes()) as commands:
            await step(commands)
            waiting = asyncio.create_task(step(commands))
            await asyncio.sleep(0.1)
            assert follower.last_read() == {"r": 5} and follower.complete_to("r") == 1
            await publish(settings, chains(5))
            assert await waiting == ("release", "1", "sync")
