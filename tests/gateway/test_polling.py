"""The poller against servers on loopback: pages, Retry-After, and answers past the limits."""

import asyncio
import gzip
import json
from contextlib import asynccontextmanager, suppress
from email.utils import formatdate

import pytest
from aiohttp import web

from bupu_cli.live_source import polled_positions
from bupu_cli.parser import parse
from bupu_producers.gateway import polling
from bupu_transport.http_server import listening
from tests.gateway.samples import EAST, WEST, buses, entities
from tests.support.sources import messages
from tests.support.sources.messages import Fix


@asynccontextmanager
async def serving(answer):
    async def handle(request):
        return reply if isinstance(reply := answer(request), web.Response) else web.Response(body=reply)

    async with listening(handle, "127.0.0.1", 0, "a source") as port:
        yield f"http://127.0.0.1:{port}"


@pytest.fixture
def poll_once(gateway, monkeypatch):
    """Gives the gateway, and how long it would wait for its next poll."""

    async def poll(form, answer, path="/ue-info"):
        one, waits = gateway(form), []

        async def written():
            monkeypatch.setattr(asyncio, "sleep", sleep)

        async def sleep(seconds):
            monkeypatch.setattr(asyncio, "sleep", real_sleep)
            waits.append(seconds)
            raise StopAsyncIteration

        real_sleep = asyncio.sleep
        async with serving(answer) as address:
            with suppress(StopAsyncIteration):
                await polling.Poller(address + path, one.intake.reader.mapping).run(one.intake, 1, written)
        return one, waits[0]

    return poll


FLEET = [Fix(number, 0, cell=40961) for number in range(750)]


def test_the_stand_in_has_the_cores_limits():
    assert messages.ue_info(FLEET, {"page": -1}, messages.amf_item) == b"{}"
    assert len(json.loads(messages.ue_info(FLEET, {"page": -1}, messages.mme_item, lte=True))["items"]) == 100


@pytest.mark.parametrize("item", [messages.amf_item, messages.mme_item])
@pytest.mark.parametrize("path", ["/ue-info", "/ue-info?page=-1", "/proxy/ue-info?key=k&page_size=70"])
async def test_every_page_is_fetched_by_our_own_address(poll_once, item, path):
    def answer(request):
        assert request.path == path.partition("?")[0] and ("key" in request.query) == ("key" in path)
        return messages.ue_info(FLEET, request.query, item, lte=item is messages.mme_item)

    one, _ = await poll_once("open5gs", answer, path)
    assert one.events() == [f"arrive {item(fix)['supi']} 40961" for fix in FLEET] and one.is_alive()


async def test_a_device_that_a_changing_list_puts_on_two_pages_is_no_fault(poll_once):
    def answer(request):
        return messages.ue_info(FLEET[5:150] if request.query["page"] == "0" else FLEET[:150], request.query, ITEM)

    one, _ = await poll_once("open5gs", answer)
    assert len(one.events()) == 145 and one.counted() == {}


ITEM = messages.mme_item


@pytest.mark.parametrize("link", [None, "/ue-info?page=1", "http://localhost:1/ue-info?page=2", "http://["])
async def test_a_list_whose_later_page_is_unusable_is_cut_off(poll_once, link):
    def answer(request):
        if request.query["page"] == "0":
            return messages.ue_info(FLEET, request.query, ITEM)
        return json.dumps({"items": [], "pager": {"next": link}} if link else {}).encode()

    one, _ = await poll_once("open5gs", answer)
    assert len(one.events()) == 100 and one.counted() == {"cut-off": 1} and not one.is_alive()


@pytest.mark.parametrize(
    ("after", "seconds"),
    [("120", 120), (formatdate(1090, usegmt=True), 90), ("999999", 3600), ("soon", 2), (formatdate(5, usegmt=True), 2)],
)
async def test_retry_after_is_obeyed_in_seconds_or_as_a_date_by_the_servers_clock(poll_once, after, seconds):
    headers = {"Retry-After": after, "Date": formatdate(1000, usegmt=True)}
    _, wait = await poll_once("open5gs", lambda _: web.Response(status=429, headers=headers))
    assert wait == seconds or 0 < wait <= seconds == 2


@pytest.mark.parametrize(
    ("form", "body"),
    [
        ("open5gs", lambda: b'{"items":[' + b"{}," * 4_000_000 + b"{}]}"),
        ("open5gs", lambda: b'{"items":[' + b"0," * 250_000 + b"0]}"),
        ("open5gs", lambda: b'{"items":[],"more":[' + b"0," * 4_000_001 + b"0]}"),
        ("gtfs-realtime", lambda: buses(0) + b"\x12\x00" * 250_001),
        ("gtfs-realtime", lambda: bytes(10_000_001)),
    ],
)
async def test_an_answer_past_a_limit_is_refused_and_counted(poll_once, form, body):
    packed = web.Response(body=gzip.compress(body(), 1), headers={"Content-Encoding": "gzip"})
    one, _ = await poll_once(form, lambda _: packed)
    assert one.counted() == {"too-large": 1}


async def test_a_scenario_is_built_around_each_vehicles_newest_fix():
    feed = entities(9, ("v", {"id": "a"}, EAST, 1), ("v", {"id": "a"}, WEST, 8), ("v", {"id": "b"}, EAST, 8))
    async with serving(lambda _: feed) as address:
        args = parse(["gateway", "--format", "gtfs-realtime", "--poll", address])
        assert await asyncio.to_thread(polled_positions, args) == [pytest.approx(WEST), pytest.approx(EAST)]
