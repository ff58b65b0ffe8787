"""The command itself, with real Kafka, Mosquitto and HTTP."""

import asyncio
import base64
import hmac
import json
import os
import re
import signal
import subprocess
import threading
import urllib.request
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.error import HTTPError

import pytest

from bupu_producers.scenario.load import load_scenario
from bupu_schemas import topics
from bupu_transport import roles
from bupu_transport.cluster import Cluster
from bupu_transport.event_writer import EventWriter
from tests.gateway.samples import EAST, WEST, buses, devices, fix, notification
from tests.support.apache_kafka import ApacheKafka
from tests.support.deployment import Deployment
from tests.support.mosquitto import Mosquitto
from tests.support.processes import BUPU, bupu, end, free_port, http_get, program, refusal, running, wait_until

SECRET = "a-secret-of-some-length"
NEF = "--format", "nef", "--plain-ids", "--listen"


@contextmanager
def server(answer):
    """`answer` gets each request, and gives a status, headers and a body."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, headers, body = answer(self)
            self.send_response(status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{httpd.server_port}"
        finally:
            httpd.shutdown()


def post(port, body, path="/", **headers):
    data = body if isinstance(body, bytes) else json.dumps(body).encode()
    try:
        with urllib.request.urlopen(urllib.request.Request(f"http://127.0.0.1:{port}{path}", data, headers)) as reply:
            return reply.status, json.loads(reply.read() or "null")
    except HTTPError as error:
        with error:
            return error.code, json.load(error)


def start(deployment, city, *flags, **environment):
    process, log = deployment.start("gateway", "--scenario", city, *flags, env=os.environ | environment)
    wait_until(lambda: "running" in log.read_text() or process.poll(), f"the gateway; see {log}")
    return process, log


def sent(deployment, kind):
    events = (event for record in deployment.messages(topics.EVENTS) for event in record)
    return [(event.get("vehicle"), event.get("poa")) for event in events if event["type"] == kind]


def test_posts_need_the_secret_and_a_restart_goes_on_with_those_who_are_present(deployment, city):
    port, metrics = free_port(), free_port()
    flags = *NEF, f"127.0.0.1:{port}", "--http", f"127.0.0.1:{metrics}"
    process, log = start(deployment, city, *flags, BUPU_GATEWAY_SECRET=SECRET)
    bearer, basic = {"Authorization": f"Bearer {SECRET}"}, base64.b64encode(f"me:{SECRET}".encode()).decode()
    lost = {"monitoringType": "LOSS_OF_CONNECTIVITY", "externalId": "gone"}
    assert post(port, notification("west"), "/?secret=wrong")[0] == 401
    assert post(port, notification("west"), f"/any?secret={SECRET}") == (200, {"ack": "TRUE"})
    assert ("car", "west") in sent(deployment, "arrive")
    assert post(port, notification("east") | {"externalId": "gone"}, Authorization=f"Basic {basic}")[0] == 200
    refused = [post(port, body, **bearer)[0] for body in (b"{", b"[" * 50 + b"]" * 50, b" " * 1_000_001)]
    assert refused == [400, 413, 413] and post(port, [lost, notification("FF")], **bearer)[0] == 200
    assert post(port, {"subscription": "/1"}, **bearer) == (204, None) and not http_get(f"http://127.0.0.1:{port}/")
    text = http_get(f"http://127.0.0.1:{metrics}/metrics")
    subprocess.run([program("promtool"), "check", "metrics"], input=text, text=True, check=True)
    assert re.search(r'reports_total\{outcome="unknown-cell",.*\} 1.0', text) and "0xff" in log.read_text()
    assert re.search(r'messages_total\{outcome="not-post",.*\} 1.0', text) and "forward.type=json" in log.read_text()
    assert SECRET not in log.read_text()

    end(process)
    start(deployment, city, *flags)
    before = len(sent(deployment, "arrive"))
    assert post(port, notification("west"), Origin="http://127.0.0.1:1")[0] == 401
    post(port, notification("north") | {"externalId": "new"})
    assert set(sent(deployment, "arrive")[before:]) == {("new", "north"), ("car", "west")}
    assert sent(deployment, "leave") == [("gone", None)] and sent(deployment, "tick")


@pytest.mark.long
def test_after_a_key_is_added_the_plain_ids_leave_and_parked_vehicles_keep_their_place(deployment, city):
    address = f"127.0.0.1:{(port := free_port())}"
    process, _ = start(deployment, city, *NEF, address)
    post(port, notification("west"))
    end(process)
    start(deployment, city, "--format", "nef", "--listen", address, BUPU_PSEUDONYM_KEY=SECRET)
    assert wait_until(lambda: sent(deployment, "leave"), "the leave") == [("car", None)]
    assert sent(deployment, "arrive")[-1] == (hmac.digest(SECRET.encode(), b"car", "sha256").hex()[:24], "west")


@pytest.mark.long
def test_only_the_first_gateway_of_a_format_takes_over_vehicles_whose_events_name_no_source(deployment, city):
    async def write_as_stored():
        async with EventWriter(await Cluster.connect(deployment.kafka, roles.FEED), deployment.region, 60) as writer:
            await writer.write(b'[{"type":"arrive","time":1,"vehicle":"old","poa":"west"}]', b"gateway/nef/0")

    asyncio.run(write_as_stored())
    for vehicle in ("first", "second"):
        process, _ = start(deployment, city, *NEF, f"127.0.0.1:{(port := free_port())}")
        post(port, notification("east") | {"externalId": vehicle})
        end(process)
    events, listed = [event for record in deployment.messages(topics.EVENTS) for event in record], defaultdict(set)
    for event in events:
        listed[event.get("source")].add(event.get("vehicle", "a tick"))
    assert list(listed.values()) == [{"old"}, {"old", "first", "a tick"}, {"second", "a tick"}]
    digest = load_scenario(city).region.topology.poa_digest()
    assert {(tick["hold"], tick["poas"]) for tick in events if tick["type"] == "tick"} == {(86_404, digest)}


def test_posts_that_arrive_together_get_each_its_own_answer(deployment, city):
    process, _ = start(deployment, city, *NEF, f"127.0.0.1:{(port := free_port())}")
    bodies = [json.dumps(notification("west") | {"externalId": str(n)}) if n % 3 else "{" for n in range(12)]
    with ExitStack() as stack:
        connections = [stack.enter_context(closing(HTTPConnection("127.0.0.1", port))) for _ in bodies]
        process.send_signal(signal.SIGSTOP)
        for connection, body in zip(connections, bodies, strict=True):
            connection.request("POST", "/", body)
        process.send_signal(signal.SIGCONT)
        assert [connection.getresponse().status for connection in connections] == [400, 200, 200] * 4
    assert set(sent(deployment, "arrive")) == {(str(n), "west") for n in range(12) if n % 3}


def test_polls_bring_their_key_to_their_own_server_alone_and_back_off(city, tmp_path):
    seen, answers = [], [devices(a="west"), 503, 503, devices(a="east")]

    def own(request):
        seen.append((request.path, request.headers["X-Api-Key"]))
        return 302, {"Location": elsewhere}, b""

    def other(request):
        seen.append(request.headers["X-Api-Key"])
        answer = answers.pop(0) if answers[1:] else answers[0]
        return (answer, {}, b"") if answer == 503 else (200, {}, json.dumps(answer).encode())

    with server(other) as elsewhere, server(own) as address, (output := tmp_path / "output").open("w") as file:
        flags = "--format", "open5gs", "--poll", f"{address}/ue-info?key={SECRET}", "--every", "0.05", "--dry-run"
        environment = os.environ | {"BUPU_GATEWAY_HEADERS": f"X-Api-Key: {SECRET}"}
        with running([*BUPU, "gateway", city, *flags], env=environment, stdout=file, stderr=file):
            wait_until(lambda: "changes a vehicle's PoA" in output.read_text(), output)
    events = [json.loads(line) for line in output.read_text().splitlines() if line.startswith("{")]
    assert [(event["type"], event["poa"]) for event in events] == [("arrive", "west"), ("handover", "east")]
    assert set(seen) == {(f"/ue-info?key={SECRET}&page=0", SECRET), None}
    assert output.read_text().count("status 503") == 2 and SECRET not in output.read_text()


def test_mistakes_are_named(city):
    def cause(*flags, scenario=city):
        return refusal("gateway", "--scenario", scenario, "--dry-run", "--log-level", "error", *flags)

    assert "only with a secret" in cause("--format", "nef", "--listen", "0.0.0.0:0")
    assert "one of --poll, --mqtt and --listen" in cause("--format", "nef")
    assert "where on Earth" in cause("--format", "traccar", "--listen", "127.0.0.1:0", scenario="grid")
    assert "cannot use MQTT" in cause("--format", "hsl", "--mqtt", f"127.0.0.1:{free_port()}")
    assert "the same name" in cause("--scenario", city, "--format", "nef", "--listen", "127.0.0.1:0")
    for command in ("gateway", "demo"):
        assert "BUPU_PSEUDONYM_KEY" in refusal(command, city, "--format", "nef", "--listen", "127.0.0.1:0")
    with server(lambda _: (403, {}, b"")) as address:
        assert "BUPU_GATEWAY_HEADERS" in cause("--format", "gtfs-realtime", "--poll", address)


@pytest.mark.long
def test_it_outlasts_the_mqtt_broker(deployment, city, tmp_path):
    with Mosquitto(tmp_path) as broker:
        _, log = start(deployment, city, "--format", "owntracks", "--mqtt", broker.address, "--hold", "1")

        def publish(point):
            command = "-L", f"mqtt://{broker.address}/owntracks/me/phone", "-m", json.dumps(fix("p", point))
            subprocess.run([program("mosquitto_pub"), *command], check=True)

        publish(WEST)
        wait_until(lambda: sent(deployment, "tick"), "a tick")
        broker.kill()
        wait_until(lambda: "message: failed" in log.read_text(), log)
        broker.start()
        wait_until(lambda: log.read_text().count("running") == 2, log)
        publish(EAST)
        assert wait_until(lambda: sent(deployment, "handover"), log) == [("owntracks/me/phone", "east")]
    assert sent(deployment, "leave") == []


@pytest.mark.cluster
def test_while_kafka_is_away_posts_wait_or_are_refused_and_none_that_was_answered_is_lost(city, tmp_path):
    program("mvn")
    with ApacheKafka(tmp_path / "kafka") as kafka, ExitStack() as stack, ThreadPoolExecutor(220) as pool:
        deployment, port = Deployment(kafka.bootstrap, "city", tmp_path, stack), free_port()
        start(deployment, city, *NEF, f"127.0.0.1:{port}")
        kafka.freeze()
        replies = [pool.submit(post, port, notification("west") | {"externalId": str(n)}) for n in range(220)]
        wait_until(lambda: sum(reply.done() for reply in replies) >= 20, "the refusals")
        assert {reply.result()[0] for reply in replies if reply.done()} == {503}
        kafka.thaw()
        answered = {str(n) for n, reply in enumerate(replies) if reply.result()[0] == 200}
        assert answered and answered <= {vehicle for vehicle, _ in sent(deployment, "arrive")}


@pytest.mark.long
def test_the_tutorial_leads_from_an_address_to_buses_on_the_live_page(tmp_path):
    polls = iter(range(10**6))

    def answer(_):
        second = next(polls)
        return 200, {}, buses(second, **{f"bus{n}": (6.1 + n / 500, 49.6 + second / 2000) for n in range(30)})

    with server(answer) as address, (log := tmp_path / "log").open("w") as file:
        source = "--format", "gtfs-realtime", "--poll", address
        assert "to watch it: bupu demo city.toml" in bupu("scenario", "build", *source, cwd=tmp_path).stdout
        with ExitStack() as stack:
            command = [*BUPU, "demo", "city.toml", *source, "--every", "0.5", "--no-browser"]
            demo = subprocess.Popen(command, cwd=tmp_path, stdout=file, stderr=file)
            stack.callback(demo.wait)
            stack.callback(demo.terminate)
            url = wait_until(lambda: re.search(r"BUPU_HTTP=(\S+)", log.read_text()), log)[1]

            def chains():
                return sum(map(float, re.findall(r"(?m)^bupu_chains\{.*\} (.*)", http_get(f"{url}metrics") or "")))

            wait_until(lambda: chains() == 30, log, 240)
