"""The endpoints topic, through restarts and an administrator's changes."""

import json

import pytest

from bupu_schemas import topics
from tests.support.lookup import running_lookup
from tests.support.mosquitto import Mosquitto
from tests.support.processes import bupu, wait_until
from tests.support.regions import tick
from tests.support.town import LiveTown

pytestmark = pytest.mark.long
FLAGS = "--endpoints", "--grace", 600


def history(town, vehicle):
    records = (r for r in town.deployment.records(topics.ENDPOINTS) if r.key == f"town/{vehicle}".encode())
    return [record.value and json.loads(record.value) for record in records]


def answers(town, vehicle):
    return [one and (one["endpoint"], one["meets_target"], one["previous"]) for one in history(town, vehicle)]


def expect(town, vehicle, *last):
    wait_until(lambda: answers(town, vehicle)[-len(last) :] == list(last), f"{last}; see {town.controller.log}")


def start_is_done(town, vehicle, datacenter):
    def starts():
        commands = town.deployment.messages(topics.COMMANDS)
        return [c for c in commands if (c["vehicle"], c["datacenter"]) == (vehicle, datacenter)]

    wait_until(starts, f"a start on {datacenter}")
    names = {name: starts()[0][name] for name in ("seq", "chain", "vehicle", "datacenter")}
    town.deployment.send({"type": "done", **names, "endpoint": f"{datacenter}.test:{names['chain']}"})
    return f"{datacenter}.test:{names['chain']}"


def test_answers_do_not_wait_for_a_window_and_never_go_back(own_topics):
    town = LiveTown(own_topics)
    town.start(*FLAGS)
    town.serve("v", "w")
    west, other = start_is_done(town, "v", "west"), start_is_done(town, "w", "west")
    expect(town, "w", (other, True, None))
    for time, poa, meets_target in ((1.2, "c", False), (1.4, "a", True), (1.6, "c", False)):
        town.deployment.send({"type": "handover", "time": time, "vehicle": "v", "poa": poa})
        expect(town, "v", (west, meets_target, None))
    assert len(town.commands()) == 2, "the window is still open"

    before = history(town, "v")
    town.controller.kill()
    town.deployment.send({"type": "leave", "time": 1.8, "vehicle": "w"}, tick(2))
    town.start(*FLAGS)
    expect(town, "w", (other, True, None), None)
    assert history(town, "v") == before
    east = start_is_done(town, "v", "east")
    expect(town, "v", (west, False, None), (east, True, west))
    versions = [one["version"] for one in history(town, "v")]
    assert versions == sorted(set(versions))
    town.controller.wait_for("bupu_endpoint_updates_total", 2)
    told = bupu("explain", "v", "--http", f"127.0.0.1:{town.controller.port}").stdout
    assert f"Its requests go to {east} on east." in told and "The copy on west served before" in told

    town.admin.make_anew(topics.ENDPOINTS, partitions=3)
    expect(town, "v", (east, True, None))
    assert history(town, "v")[0]["version"] > versions[-1]


def test_answers_age_with_no_controller_and_one_without_the_flag_withdraws_them(own_topics, tmp_path):
    town = LiveTown(own_topics)
    town.start(*FLAGS)
    town.serve("v")
    west = start_is_done(town, "v", "west")
    expect(town, "v", (west, True, None))
    with running_lookup(own_topics.kafka, tmp_path) as lookup, Mosquitto(tmp_path) as mosquitto:

        def on_mqtt():
            return [answer["endpoint"] for answer in mosquitto.retained("+/+/vehicles/#").values()]

        own_topics.start("bridge", "--mqtt", mosquitto.address, "--endpoints")
        wait_until(lambda: on_mqtt() == [west], "the answer on MQTT")
        lookup.ready()
        town.stop()
        wait_until(lambda: "no controller with --endpoints runs region 'town'" in lookup.get("/readyz").body, "that")
        with running_lookup(own_topics.kafka, tmp_path) as newcomer:
            for one in (lookup, newcomer.ready()):
                reply = one.ask("v")
                assert reply.body["endpoint"] == west and int(reply.headers["Age"]) >= 5
                assert one.metric("bupu_lookup_age_seconds") >= 5

        town.start("--acknowledgements")
        assert lookup.ask("v", after=reply.body["version"]).refusal == (404, "unknown-vehicle")
        wait_until(lambda: on_mqtt() == [], "the answer to leave MQTT")
        assert town.controller.metric("bupu_warning", kind="endpoints-withdrawn") == 1
        assert "Restart this controller with --endpoints" in bupu("status", "--http", town.controller.address).stdout
        wait_until(lambda: lookup.get("/readyz").body == "ready\n", "a region with no answers to raise no alarm")

        town.stop()
        town.start(*FLAGS)
        assert lookup.ask("v", after=0).body["endpoint"] == west
        wait_until(lambda: int(lookup.ask("v").headers["Age"]) <= 1, "the heartbeats")
        wait_until(lambda: on_mqtt() == [west], "the answer to come back to MQTT")


def test_without_the_flag_there_is_no_such_topic(own_topics):
    town = LiveTown(own_topics)
    town.start("--acknowledgements")
    town.serve("v")
    start_is_done(town, "v", "west")
    town.send("w")
    wait_until(lambda: len(town.commands()) == 2, "the next window")
    assert own_topics.records(topics.ENDPOINTS) == []
    town.stop()
    town.start(*FLAGS)
    wait_until(lambda: answers(town, "v") and answers(town, "v")[-1][0], "the endpoint that was reported before")
