"""Write to the endpoints topic as a controller does."""

import asyncio
from contextlib import asynccontextmanager

import msgspec

from bupu_schemas import topics
from bupu_schemas.endpoints import EndpointRecord, endpoint_key
from bupu_transport import roles
from bupu_transport.cluster import Cluster


def answer(vehicle, version, endpoint="192.0.2.9:7000", *, region="town", previous=None):
    datacenter, chain = ("L2-21", "18") if endpoint else (None, None)
    return EndpointRecord(region, vehicle, endpoint, datacenter, chain, endpoint is not None, previous, version)


class Writer:
    def __init__(self, cluster, producer):
        self.producer, self._topic = producer, cluster.name(topics.ENDPOINTS)

    async def send(self, item, partition=0, timestamp_ms=None):
        """A record, or a key with a raw value."""
        if isinstance(item, EndpointRecord):
            item = endpoint_key(item.region, item.vehicle), msgspec.json.encode(item)
        return await self.producer.send(self._topic, item[1], item[0], partition, timestamp_ms)

    async def commit(self, *items, partition=0):
        async with self.producer.transaction():
            for item in items:
                await self.send(item, partition)


@asynccontextmanager
async def writer(kafka, name="test"):
    """It creates the topic."""
    cluster = await Cluster.connect(kafka, roles.ENDPOINTS)
    async with cluster.producer(cluster.name(f"bupu.endpoints-{name}")) as producer:
        yield Writer(cluster, producer)


def commit(kafka, *items, partition=0):
    """One transaction, from outside an event loop."""

    async def write():
        async with writer(kafka) as out:
            await out.commit(*items, partition=partition)

    asyncio.run(write())
