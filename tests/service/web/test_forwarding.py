"""A spare passes questions on to the instance that runs the region."""

import json
import os
import signal
import time
from contextlib import closing
from http.client import HTTPConnection

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer, make_mocked_request
from yarl import URL

from bupu_controller.service.kafka.assignment import Owner
from bupu_controller.service.web.access import FORWARDED_TO, Access
from bupu_controller.service.web.forwarding import forward
from bupu_schemas.errors import BrokerError
from bupu_transport.http_server import own_address
from tests.support.lookup import exchange
from tests.support.processes import bupu, wait_until
from tests.support.regions import arrive, tick, town_file

SECRET = "a secret: of some length"
BEARER, WITH_SECRET = {"Authorization": f"Bearer {SECRET}"}, {"BUPU_HTTP_SECRET": SECRET}


def get(controller, path, headers=BEARER):
    with closing(HTTPConnection(controller.address, timeout=60)) as connection:
        return exchange(connection, path, headers)


@pytest.mark.long
def test_a_spare_gives_the_owners_replies_or_names_it(own_topics):
    scenario = town_file(own_topics.folder)

    def start(name, secret=SECRET):
        env = os.environ | {"BUPU_HTTP_SECRET": secret}
        return own_topics.controller(scenario, "--instance", name, env=env).ready()

    def at_spare(*arguments):
        return bupu(*arguments, "--http", spare.address, "--namespace", own_topics.namespace, env=WITH_SECRET).stdout

    def is_explained():
        return get(spare, "/api/vehicle?id=%C3%BC+7%2F%26").status == 200

    owner = start("first")
    own_topics.send([arrive(0, "ü 7/&"), tick(3)])
    owner.wait_for("bupu_windows_total", 3)
    spare = start("spare")
    wait_until(is_explained, "the spare to know the owner")
    for question in ("topology", "vehicle?id=%C3%BC+7%2F%26", "vehicle?id=no", "datacenter?name=a", "find?text=wes"):
        here, there = (get(one, f"/api/{question}") for one in (spare, owner))
        assert (here.status, here.body) == (there.status, there.body)
    assert get(spare, "/api/live").body["load"] == get(owner, "/api/live").body["load"] is not None
    (region,) = json.loads(at_spare("status", "--json"))["regions"]
    assert (region["phase"], region["instance"], region["report"]["chains"]) == ("running", "first", 1)
    assert "runs on west" in at_spare("explain", "ü 7/&")
    assert json.loads(at_spare("drain", "west", "--dry-run", "--json"))["commands"][0]["source"] == "west"
    assert [get(one, "/activez").status for one in (owner, spare)] == [200, 503]
    assert get(spare, "/api/live", {}).status == 401
    assert get(owner, "/api/live", BEARER | {FORWARDED_TO: spare.address}).status == 421
    assert get(spare, "/api/find?text=a", BEARER | {FORWARDED_TO: spare.address}).status == 503

    stranger, its_own = start("stranger", SECRET * 2), {"Authorization": f"Bearer {SECRET * 2}"}
    cause = get(stranger, "/api/vehicle?id=7", its_own).body["error"]
    assert "runs on instance 'first'" in cause and f"{owner.address} replies with status 401" in cause
    assert get(stranger, "/api/live", its_own).body["region"]["problem"] == cause
    assert get(stranger, "/api/status", its_own).body["regions"][0]["problem"] == cause


@pytest.mark.long
def test_a_spare_finds_an_owner_that_has_come_back_at_another_address(own_topics):
    scenario = town_file(own_topics.folder)
    owner = own_topics.controller(scenario, "--instance", "first").ready()
    spare = own_topics.controller(scenario, "--instance", "spare").ready()
    again = own_topics.controller(scenario, "--instance", "first")
    wait_until(lambda: "serving" in again.log.read_text(), "its start")
    owner.process.send_signal(signal.SIGKILL)
    again.ready()
    for one in (spare, again):
        wait_until(lambda one=one: get(one, "/api/datacenter?name=a").status == 200, f"a reply; see {one.log}")


async def test_the_secret_is_not_passed_on_and_no_redirect_is_followed(monkeypatch):
    monkeypatch.setenv("BUPU_HTTP_SECRET", SECRET)
    requests = []

    async def redirect(request):
        requests.append(request.headers)
        return web.Response(status=302, headers={"Location": "/elsewhere"})

    async with RawTestServer(redirect) as server:
        owner = Owner("other", f"127.0.0.1:{server.port}")
        with pytest.raises(BrokerError, match=r"runs on instance 'other'.*status 302"):
            await forward(Access("0.0.0.0"), "town", owner, URL("/api/live"), is_quick=False)
    (headers,) = requests
    assert "Authorization" not in headers and SECRET not in str(headers)


def test_a_signature_opens_one_question_at_one_instance_for_a_minute(monkeypatch):
    monkeypatch.setenv("BUPU_HTTP_SECRET", SECRET)
    access, question = Access("0.0.0.0"), "/api/vehicle?id=7"

    def opens(signature, path=question, address="a:1"):
        return access.refuse(make_mocked_request("GET", path, signature | {FORWARDED_TO: address})) is None

    assert opens(signed := access.signed("a:1", question))
    assert not opens(signed, "/api/vehicle?id=8") and not opens(signed, address="b:1")
    assert not opens(access.signed("a:1", question, int(time.time()) - 62))
    assert not any(opens(dict.fromkeys(signed, text)) for text in ("", "é", "9" * 400, str(int(time.time()))))


def test_a_server_on_every_address_names_the_one_that_reaches_kafka():
    assert own_address("0.0.0.0", 8642, "127.0.0.1:9092,127.0.0.1:9093") == "127.0.0.1:8642"
    assert own_address("::1", 8642, "127.0.0.1:9092") == "[::1]:8642"
