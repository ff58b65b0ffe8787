"""`bupu lookup` as its clients see it."""

import hmac
import socket
from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest

from bupu_agents.lookup.tokens import Tokens, check_exposure
from bupu_schemas.errors import InputError
from tests.support.endpoint_records import answer, commit
from tests.support.lookup import running_lookup
from tests.support.processes import bupu, refusal, wait_until

SECRET, OLD_SECRET = "a secret of some length", "the secret that came before"


def test_answers_and_refusals(own_topics, tmp_path):
    with running_lookup(own_topics.kafka, tmp_path) as lookup:
        wait_until(lambda: "does not exist" in lookup.get("/readyz").body, "the cause")
        assert (lookup.get("/readyz").status, lookup.get("/healthz").status) == (503, 200)
        assert lookup.ask("a").refusal == (503, "catching-up")
        commit(
            own_topics.kafka,
            answer("a b/é+", 4712, previous="192.0.2.4:7000"),
            answer("starting", 2, None),
            msgspec.structs.replace(answer("unnamed", 3), endpoint=None),
            answer("bad", 4, "192.0.2.9:7000\r\nx: y"),
            answer("bad previous", 5, previous="nowhere"),
        )
        lookup.wait_for("bupu_lookup_vehicles", 5)
        assert lookup.ready().ask("a b/é+").body == {
            "endpoint": "192.0.2.9:7000",
            "datacenter": "L2-21",
            "chain": "18",
            "meets_target": True,
            "previous": "192.0.2.4:7000",
            "version": 4712,
        }
        assert lookup.ask("é+", region="town/a b").refusal == (404, "unknown-vehicle")
        assert lookup.ask("starting").refusal == (503, "no-ready-copy")
        assert lookup.ask("starting").body["version"] == 2
        assert lookup.ask("unnamed").refusal == (503, "no-endpoint")
        assert lookup.ask("bad").refusal == lookup.ask("bad previous").refusal == (503, "bad-endpoint")
        foreign = {"Host": "example.org", "x-bupu-region": "town", "x-bupu-vehicle": "starting"}
        for path in ("/v1/endpoint?region=town&vehicle=starting", "/v1/envoy"):
            assert lookup.get(path, foreign).refusal == (403, "foreign-host")
        causes = {
            "": "`vehicle` is missing",
            "vehicle=" + "x" * 257: "longer than 256",
            "vehicle=%ff": "UTF-8",
            "vehicle=a&vehicle=b": "twice",
            "vehicle=a&afer=1": "no parameter 'afer'",
            "vehicle=a&after=-1": "`after`",
            "vehicle=a&after=1&wait=nan": "`wait`",
        }
        for query, cause in causes.items():
            reply = lookup.get(f"/v1/endpoint?region=town&{query}")
            assert reply.status == 400 and cause in reply.body["error"]
        assert lookup.metric("bupu_lookup_queries_total", outcome="bad-request") == len(causes)


def test_long_polls_end_with_a_newer_answer_an_arrival_a_departure_or_a_stop(own_topics, tmp_path):
    kafka = own_topics.kafka
    commit(kafka, answer("moves", 1), answer("leaves", 2), answer("stays", 3))
    with running_lookup(kafka, tmp_path, "--max-waiting", 4) as lookup, ThreadPoolExecutor(4) as pool:
        assert lookup.ready().ask("stays", after=3, wait=0.01).body["version"] == 3
        with socket.create_connection(("127.0.0.1", lookup.port)) as impatient:
            impatient.sendall(b"GET /v1/endpoint?region=town&vehicle=stays&after=3 HTTP/1.1\r\nHost: localhost\r\n\r\n")
            lookup.wait_for("bupu_lookup_waiting_clients", 1)
        wait_until(lambda: not lookup.metric("bupu_lookup_waiting_clients"), "its place to be free", 15)

        versions = {"moves": 5, "leaves": 2, "arrives": 0, "stays": 3}
        polls = {vehicle: pool.submit(lookup.ask, vehicle, after=after) for vehicle, after in versions.items()}
        lookup.wait_for("bupu_lookup_waiting_clients", 4)
        assert lookup.ask("stays", after=3).refusal == (429, "too-many-waiting")
        assert lookup.ask("stays", after=2).status == 200
        assert lookup.ask("gone", after=2).status == 404
        commit(kafka, answer("moves", 5), (b"town/leaves", None), answer("arrives", 6))
        assert (polls["leaves"].result().status, polls["arrives"].result().body["version"]) == (404, 6)
        commit(kafka, answer("moves", 7))
        assert polls["moves"].result().body["version"] == 7
        assert not polls["stays"].done()
        lookup.process.terminate()
        assert polls["stays"].result().body["version"] == 3
        assert lookup.process.wait() == 0


def test_a_token_opens_only_its_own_answer(own_topics, tmp_path):
    (tmp_path / "secret").write_text(f"{SECRET}\n{OLD_SECRET}\n")
    env = {"BUPU_LOOKUP_SECRET_FILE": str(tmp_path / "secret")}
    token, other = bupu("token", "--region", "a", "b/c", "d", env=env).stdout.split()
    assert token == hmac.new(SECRET.encode(), b"1:a/b/c", "sha256").hexdigest()  # as the docs give it
    commit(own_topics.kafka, answer("b/c", 1, region="a"))
    commit(own_topics.kafka, answer("c", 2, region="a/b"), partition=1)
    with running_lookup(own_topics.kafka, tmp_path, "--log-level", "debug", env=env) as lookup:
        assert lookup.ready().ask("b/c", "a", token).body["version"] == 1
        assert lookup.ask("c", "a/b", Tokens([OLD_SECRET]).make("a/b", "c")).body["version"] == 2
        for question in (("c", "a/b", token), ("b/c", "a", other), ("unknown", "a", token), ("b/c", "a", "é")):
            assert lookup.ask(*question).refusal == (403, "wrong-token")
        assert lookup.ask("b/c", "a").refusal == (401, "no-token")
        assert lookup.ask("b/c", "a", token + "\x00").status == 400
        with ThreadPoolExecutor(32) as pool:
            for _ in range(32):
                pool.submit(lookup.ask, "d", "a", other, after=0)
            lookup.wait_for("bupu_lookup_waiting_clients", 32)
            assert lookup.ask("d", "a", other, after=0).refusal == (429, "too-many-waiting")
            assert lookup.ask("b/c", "a", token, after=1, wait=0).status == 200
            lookup.process.terminate()
    assert not any(text in lookup.log.read_text() for text in (SECRET, OLD_SECRET, token))


def test_beyond_loopback_it_needs_a_secret_that_is_not_weak(tmp_path):
    for host in ("127.0.0.1", "::1", "localhost"):
        check_exposure(host, None)
    for host in ("0.0.0.0", "::", "", "lookup.example"):
        check_exposure(host, Tokens([SECRET]))
        with pytest.raises(InputError, match="only with a secret"):
            check_exposure(host, None)
    (tmp_path / "empty").touch()
    for env in ({"BUPU_LOOKUP_SECRET": "short"}, {"BUPU_LOOKUP_SECRET_FILE": str(tmp_path / "empty")}):
        assert "at least 16 characters" in refusal("token", "--region", "a", "b", env=env)


def test_a_vehicle_with_several_services_says_which(own_topics, tmp_path):
    def both(version):
        teleop = msgspec.structs.replace(answer("v", 1, "192.0.2.1:7000"), service="teleop")
        return msgspec.structs.replace(answer("v", version), service="map", others=(teleop,))

    commit(own_topics.kafka, both(2))
    with running_lookup(own_topics.kafka, tmp_path) as lookup, ThreadPoolExecutor() as pool:
        lookup.wait_for("bupu_lookup_vehicles", 1)
        path = "/v1/endpoint?region=town&vehicle=v&service="
        assert lookup.ready().ask("v").refusal == (400, "which-service")
        assert lookup.get(f"{path}tv").refusal == (404, "unknown-service")
        assert [lookup.get(path + name).body["endpoint"] for name in ("map", "teleop")] == [
            "192.0.2.9:7000",
            "192.0.2.1:7000",
        ]
        waits = {name: pool.submit(lookup.get, f"{path}{name}&after=2&wait=20") for name in ("map", "teleop")}
        commit(own_topics.kafka, both(3))
        assert waits["map"].result().body["version"] == 3 and not waits["teleop"].done()
        commit(own_topics.kafka, msgspec.structs.replace(answer("v", 4), service="teleop"))
        assert waits["teleop"].result().body["version"] == 4
