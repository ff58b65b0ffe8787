"""A replay begins with a reset, so it keeps away from a region that a live feed serves."""

import asyncio
import json

import pytest

from bupu_producers.live_feed import refuse_if_live
from bupu_schemas import topics
from bupu_schemas.errors import InputError
from bupu_transport import roles
from bupu_transport.cluster import Cluster
from bupu_transport.event_writer import EventWriter
from tests.support.processes import bupu
from tests.support.regions import arrive, tick

OWN, GATEWAY = None, b"gateway/core/0"
REPLAY = [(topics.PACED, [{"type": "reset"}]), (topics.PACED, [arrive(0, "v")]), (None, [tick(1)])]
NO_FEED = [(topics.AGENT, [{"type": "heartbeat"}]), (topics.OPERATOR, {"type": "drain", "datacenter": "a"})]
LIVE = OWN, arrive(5, "w")
HISTORIES = {
    "nothing": (False, []),
    "agents and operators": (False, NO_FEED),
    "two replays": (False, [*REPLAY, *REPLAY[:2], *NO_FEED, REPLAY[2], *NO_FEED]),
    "a replay that ended inside a window": (False, [*REPLAY[:2], (None, [tick(1) | {"run_ended": 0.5}])]),
    "a replay that was stopped": (False, REPLAY[:2]),
    "a replay with no reset after another": (False, [*REPLAY, *REPLAY[1:]]),
    "a recording's replay": (False, [*REPLAY[:2], (None, [])]),
    "a forced replay after a feed has ended": (False, [LIVE, *REPLAY]),
    "a producer of the user's own": (True, [LIVE, *NO_FEED * 150]),
    "a gateway": (True, [(GATEWAY, [arrive(5, "w")])]),
    "ticks alone, after a replay": (True, [*REPLAY, (OWN, [tick(2)])]),
    "a feed that went on through a forced replay": (True, [REPLAY[0], LIVE, *REPLAY[1:]]),
}


def test_what_counts_as_a_live_feed(own_topics):
    async def is_live(cluster, region, history):
        async with EventWriter(cluster, region, 60) as writer:
            for sender, events in history:
                await writer.write(json.dumps(events, separators=(",", ":")).encode(), sender)
        try:
            await refuse_if_live(cluster, region)
        except InputError:
            return True
        return False

    async def check():
        cluster = await Cluster.connect(own_topics.kafka, roles.FEED)
        for name, (expected, history) in reversed(HISTORIES.items()):  # all in one partition
            assert await is_live(cluster, name, history) == expected, name

    asyncio.run(check())


@pytest.mark.long
def test_replay_and_demo_send_nothing_unless_they_are_forced(own_topics):
    city = "grid", "--vehicles", 5, "--until", 3, "--period", 2, "--speed", "max", *own_topics.flags()
    bupu("replay", *city)
    own_topics.send(arrive(5, "w", "0", "standard"))
    before = len(own_topics.records(topics.EVENTS))
    for command in (["replay"], ["replay", "--no-reset"], ["demo", "--no-browser", "--exit-when-done"]):
        refused = bupu(*command, *city, check=False)
        assert refused.returncode == 2 and "a live feed serves region 'town'" in refused.stderr, refused.stderr
        assert "--force" in refused.stderr and len(own_topics.records(topics.EVENTS)) == before
    bupu("replay", *city, "--force")
    bupu("replay", *city)
    assert [record.value for record in own_topics.records(topics.EVENTS)].count(b'[{"type":"reset"}]') == 3
