"""A lookup that starts long after a region's controller has gone."""

import asyncio
import time

import pytest

from bupu_agents.lookup.lookup import Lookup
from bupu_schemas.endpoints import heartbeat_key
from tests.agents.handed import until
from tests.support.endpoint_records import answer, writer


async def test_answers_are_as_old_as_their_regions_last_record_even_with_no_heartbeat_left(own_topics):
    written = {"compacted": 3600, "dead": 3600, "dead/too": 600}
    async with writer(own_topics.kafka) as out, asyncio.TaskGroup() as tasks:
        async with out.producer.transaction():
            for region, ago in written.items():
                await out.send(answer("car", 1, region=region), timestamp_ms=round(1000 * (time.time() - ago)))
            await out.send((heartbeat_key("dead"), None), timestamp_ms=round(1000 * (time.time() - 1800)))
        task = tasks.create_task((lookup := Lookup(own_topics.kafka)).run())
        await lookup.follower.caught_up.wait()
        assert [lookup.age(region) for region in written] == pytest.approx([3600, 1800, 600], abs=100)
        assert lookup.silent_region() == "compacted"
        await out.commit((heartbeat_key("dead/too"), None))
        await until(lambda: lookup.age("dead/too") < 100)
        assert lookup.age("dead") > 1700 and lookup.follower.vehicles == 3
        task.cancel()
