"""The example's counter through switches. No lookup answers here, so the copies know only what requests tell them."""

import asyncio
import itertools
import random

import pytest

from tests.support.drive.example import Copy, web
from tests.support.processes import free_port


@pytest.fixture
async def copies():
    made, lookup = [Copy("town", "taxi", "1", name) for name in "abcd"], f"127.0.0.1:{free_port()}"
    for copy in made:
        await copy.start(lookup)
    yield made
    for copy in made:
        copy.close()


async def ask(copy, version, previous=None, key=None):
    headers = web.headers_for("taxi", version, previous and previous.endpoint) | {"idempotency-key": key}
    status, reply = await web.post(copy.endpoint, "/", headers, 60)
    return (reply["count"], reply["datacenter"], reply["lost_at"]) if status == 200 else status


async def test_there_and_back_with_a_retry_and_a_request_in_flight(copies):
    a, b, *_ = copies
    assert await ask(a, 1, key="first") == (1, "a", None)
    assert await ask(b, 2, a, key="first") == (1, "b", None)
    assert await ask(a, 1) == (2, "b", None)
    assert await ask(a, 3, b) == (3, "a", None)
    assert await web.post(b.endpoint, "/", {}, 60) == (200, {"count": 4, "lost_at": None, **a.about})  # as curl does


async def test_past_a_copy_that_never_served(copies):
    a, b, c, _ = copies
    await ask(a, 1)
    await b.counters["taxi"].told({"version": 1, "endpoint": a.endpoint, "previous": None})
    assert await ask(c, 3, b) == (2, "c", None)
    assert await ask(b, 2, a) == (3, "c", None)


async def test_a_stopping_copy_hands_over_and_a_dead_one_is_named(copies):
    a, b, c, _ = copies
    await ask(a, 1)
    a.stopping = True
    assert await ask(a, 1) == 503
    assert await ask(b, 2, a) == (2, "b", None)
    b.close()
    assert await ask(c, 3, b) == (1, "c", 3)


async def test_a_port_that_another_vehicle_has_now(copies):
    a, b, *_ = copies
    await ask(a, 1)
    a.vehicle = "bus"
    assert await ask(a, 1) == 421
    assert await ask(b, 2, a) == (1, "b", 2)
    assert a.counters["taxi"].state["count"] == 1


@pytest.mark.parametrize("seed", range(10))
async def test_requests_of_many_answers_at_once(copies, seed):
    draw, serving = random.Random(seed), copies[:1]
    for copy in copies:
        await copy.counters["taxi"].told({"version": 1, "endpoint": serving[0].endpoint, "previous": None})
    for _ in range(12):
        serving.append(draw.choice([copy for copy in copies if copy is not serving[-1]]))

    async def soon(version, previous, copy):
        await asyncio.sleep(version * 0.001 + draw.random() * 0.005)
        return await ask(copy, version, previous)

    replies = await asyncio.gather(*(soon(n, *pair) for n, pair in enumerate(itertools.pairwise(serving), 2)))
    assert sorted((count, lost) for count, _, lost in replies) == [(count, None) for count in range(1, 13)]


@pytest.mark.parametrize("has_asked", [True, False])
async def test_past_an_instance_that_never_heard_of_the_vehicle(has_asked):
    a, b, c = made = [Copy("town", f"map-{name}", name, name, "map", "25") for name in "abc"]
    for copy in made:
        await copy.start(f"127.0.0.1:{free_port()}")
    assert not has_asked or await ask(a, 1) == (1, "a", None)
    headers = web.headers_for("taxi", 3, b.endpoint) | {"x-holder": a.endpoint if has_asked else "none"}
    _, reply = await web.post(c.endpoint, "/", headers, 60)
    for copy in made:
        copy.close()
    assert (reply["count"], reply["lost_at"]) == (1 + has_asked, None)
