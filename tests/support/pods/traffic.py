"""Vehicles that drive to and fro between the two sites. Each sends requests with the example's client."""

import asyncio
import json
import time
from contextlib import asynccontextmanager

from aiokafka import AIOKafkaProducer

from bupu_schemas import topics
from tests.support.drive.example import Client
from tests.support.pods.cluster import PATIENCE
from tests.support.pods.installation import LOOKUP, REGION, SITES

_REQUEST_SECONDS = 0.1


async def until(condition, what):
    """The condition runs on a thread, so that the vehicles go on. The deadline only ends a drive that hangs."""
    deadline = time.monotonic() + PATIENCE
    while not (result := await asyncio.to_thread(condition)):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        await asyncio.sleep(0.2)
    return result


class Feed:
    def __init__(self, producer):
        self._producer, self._began = producer, time.monotonic()

    async def send(self, kind, **fields):
        event = {"type": kind, "time": round(time.monotonic() - self._began, 3), **fields}
        await self._producer.send_and_wait(topics.EVENTS, json.dumps(event).encode(), REGION.encode())

    async def tick(self):
        while True:
            await self.send("tick")
            await asyncio.sleep(0.25)


@asynccontextmanager
async def ticking_feed(bootstrap):
    async with AIOKafkaProducer(bootstrap_servers=bootstrap) as producer, asyncio.TaskGroup() as group:
        ticks = group.create_task((feed := Feed(producer)).tick())
        yield feed
        ticks.cancel()


class Vehicle:
    def __init__(self, name, service, first_site):
        self.name, self.service, self._first_site = name, service, first_site
        self.sites, self.replies, self.unanswered = [], [], 0

    async def drive(self, feed, installation, has_arrived):
        """It moves on only when a pod on its site has replied, so a slow machine changes nothing but the pace."""
        client = Client(LOOKUP, REGION, self.name, self.service)
        async with asyncio.TaskGroup() as group:
            asking = group.create_task(self._ask(client))
            await self._go(feed, "arrive")
            while not has_arrived.is_set():
                await until(lambda: self.pods(installation) <= 1, f"the old pod of {self.name} to go")
                await self._go(feed, "handover")
            asking.cancel()
        client.close()
        await feed.send("leave", vehicle=self.name)

    async def _go(self, feed, kind):
        self.sites.append(site := SITES[(self._first_site + len(self.sites)) % 2])
        await feed.send(kind, vehicle=self.name, poa=site, service=self.service)
        await until(lambda: self.replies and self.replies[-1]["datacenter"] == site, f"a reply to {self.name}")
        await asyncio.sleep(1)

    def pods(self, installation):
        return sum(pod["metadata"]["annotations"]["bupu/vehicle"] == self.name for pod in installation.chains())

    async def _ask(self, client):
        while True:
            if reply := await client.request(seconds=10):
                self.replies.append(reply | {"endpoint": client.holder, "at": time.monotonic()})
            else:
                self.unanswered += bool(self.replies)
            await asyncio.sleep(_REQUEST_SECONDS)
