"""What the MQTT agent makes of its messages, and what it says when none come."""

import json
from itertools import permutations
from pathlib import Path

import msgspec
import pytest

from bupu_agents.mqtt.follower import MqttFollower
from bupu_agents.mqtt.lists import RetainedLists
from bupu_schemas import mqtt
from bupu_schemas.outputs import Command, Placement
from tests.agents.test_agents import command
from tests.support.mosquitto import Mosquitto
from tests.support.processes import free_port, refusal


def test_an_mqtt_agent_releases_a_chain_whose_end_it_never_heard_of():
    follower = MqttFollower("r", ["a"], [])

    def take(topic, message):
        return [(c.type, c.chain, c.reason) for c in follower.take(topic, json.dumps(message).encode())]

    assert take("bupu/r/a/commands", command(1)) == [("deploy", "1", "arrival")]
    assert take("bupu/r/a/commands", command(1)) == []
    assert take("bupu/r/occupied", {"region": "r", "seq": 9, "datacenters": ["b"]}) == [("release", "1", "sync")]
    assert take("bupu/r/a/chains", {"region": "r", "datacenter": "a", "seq": 1, "chains": [command(1)]}) == []


def test_names_stay_one_level_of_an_mqtt_topic():
    assert mqtt.commands_topic("$a/b", "c+#% é") == "bupu/%24a%2Fb/c%2B%23%25%20%C3%A9/commands"


def taken(follower, kind, message):
    commands = follower.take(f"bupu/r/{kind}", json.dumps({"region": "r"} | message).encode())
    return [(c.type, c.vehicle, c.datacenter) for c in commands]


def test_a_new_log_wins_in_every_order():
    messages = [
        ("a/chains", {"datacenter": "a", "seq": 9, "chains": [command(1, vehicle="old")]}),
        ("occupied", {"seq": 9, "datacenters": ["a"]}),
        ("b/chains", {"datacenter": "b", "seq": 1, "log": 7, "chains": [command(1, vehicle="new", datacenter="b")]}),
        ("occupied", {"seq": 1, "log": 7, "datacenters": ["b"]}),
    ]
    for order in permutations(messages):
        follower = MqttFollower("r", None, [])
        done = [step for message in order for step in taken(follower, *message)]
        assert done in (
            [("deploy", "new", "b")],
            [("deploy", "old", "a"), ("release", "old", "a"), ("deploy", "new", "b")],
        )


def test_a_remembered_chain_is_released_before_its_id_is_used_again():
    follower = MqttFollower("r", None, [Placement("r", 1, "1", "old", "s", "a", (1,))])
    assert taken(follower, "a/commands", command(1, log=7)) == [("release", "old", "a"), ("deploy", "v", "a")]


def test_an_unreachable_broker():
    assert "cannot use MQTT at" in refusal("agent", "--mqtt", f"127.0.0.1:{free_port()}")


def test_a_denied_subscription_is_named(tmp_path):
    """An `acl_file` grants every subscription and then withholds the messages. This plugin refuses."""
    plugins = [
        path for pattern in ("lib*/", "lib/*/") for path in Path("/usr").glob(f"{pattern}mosquitto_dynamic_security.so")
    ]
    plugin = plugins[0] if plugins else pytest.skip("needs Mosquitto's dynamic security plugin")
    (rules := tmp_path / "rules.json").write_text(json.dumps({"defaultACLAccess": {"subscribe": False}}))
    with Mosquitto(tmp_path, f"allow_anonymous true\nplugin {plugin}\nplugin_opt_config_file {rules}\n") as mosquitto:
        said = refusal("agent", "--mqtt", mosquitto.address, "--region", "r", "--namespace", "staging")
    assert "denied the subscription to staging/r/occupied (Not authorized)" in said


def test_the_bridges_lists_keep_an_old_copy_through_a_restart_and_end_it_after_a_missed_stop():
    lists, follower = (
        RetainedLists("bupu"),
        MqttFollower("r", ["a"], [Placement("r", 1, "1", "v", "s", "a", (1,))], answers=True),
    )

    def after(*commands):
        for fields in commands:
            lists.apply(msgspec.convert(command(1) | {"service": "s"} | fields, Command), 0)
        ours = [message for message in lists.take_due() if message.topic in ("bupu/r/occupied", "bupu/r/a/chains")]
        return [(c.type, c.reason, c.seq) for message in ours for c in follower.take(message.topic, message.payload)]

    move = {"seq": 2, "type": "migrate", "source": "a", "datacenter": "b", "keep_source": True, "old_copy": "a"}
    assert after({}, move) == [("resize", "old-copy", 2)] and follower.complete_to("r") == 2
    assert after({"seq": 3, "type": "resize", "datacenter": "b", "stop_on": "a"}) == [("release", "sync", 3)]


def test_a_list_of_a_bridge_that_knows_no_old_copies_ends_none():
    follower = MqttFollower("r", ["a"], [], answers=True)
    taken(follower, "a/commands", command(1))
    taken(
        follower,
        "a/commands",
        command(1) | {"seq": 2, "type": "migrate", "source": "a", "datacenter": "b", "keep_source": True},
    )
    assert follower.complete_to("r") == 0
    assert taken(follower, "a/chains", {"datacenter": "a", "seq": 2, "chains": []}) == []
    assert taken(follower, "occupied", {"seq": 5, "datacenters": ["b"]}) == [] and follower.complete_to("r") == 5
