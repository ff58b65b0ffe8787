"""A service with state: it counts each vehicle's requests.

Usage: counter.py REGION VEHICLE CHAIN DATACENTER [SERVICE [SEATS]]

With SEATS it is an instance of a shared service, which serves whichever vehicles the lookup sends to it.
"""

import asyncio
import json
import os
import signal
import sys
from urllib.parse import quote, unquote

import web
from state import Counter

GRACE_SECONDS = 2
"""For so long, a copy that is told to stop still hands over its state."""
MEMORY_SECONDS = 10
"""An instance forgets a vehicle that has been elsewhere for so long."""


class Copy:
    def __init__(self, region, vehicle, chain, datacenter, service=None, seats=None):
        self.region, self.vehicle, self.service, self.is_instance = region, vehicle, service, bool(seats)
        self.about = {"vehicle": vehicle, "chain": chain, "datacenter": datacenter}
        self.counters, self.stopping, self.connections, self.tasks = {}, False, set(), set()

    async def start(self, lookup, host="127.0.0.1", port=0):
        self.server = await asyncio.start_server(self.connected, host, port)
        self.lookup, self.endpoint = lookup, f"{host}:{self.server.sockets[0].getsockname()[1]}"
        if not self.is_instance:
            self.counter_of(self.vehicle)

    async def stop(self):
        self.stopping = True
        await asyncio.sleep(GRACE_SECONDS)
        self.close()

    def close(self):
        self.server.close()
        for task in self.tasks:
            task.cancel()
        for writer in self.connections:
            writer.close()

    async def connected(self, reader, writer):
        self.connections.add(writer)
        await web.serve(self.handle, reader, writer)
        self.connections.remove(writer)

    async def handle(self, path, headers):
        named = headers.get("x-bupu-vehicle")
        if self.is_instance and not named:
            return 400, {"error": "say in x-bupu-vehicle who asks"}
        if not self.is_instance and named not in (None, self.vehicle, quote(self.vehicle)):
            return 421, {"error": "this port now belongs to another vehicle"}
        return await self.counter_of(unquote(named) if self.is_instance else self.vehicle).handle(path, headers)

    def counter_of(self, vehicle):
        if vehicle not in self.counters:
            self.counters[vehicle] = Counter(self, vehicle)
            self.tasks.add(task := asyncio.create_task(self.follow(self.counters[vehicle])))
            task.add_done_callback(self.tasks.discard)
        return self.counters[vehicle]

    async def follow(self, counter):
        """An instance stops once the vehicle has left, or has long been elsewhere."""
        question = self.lookup, self.region, counter.vehicle, counter.told, self.service
        if not self.is_instance:
            return await web.follow(*question)
        left = asyncio.Event()
        async with asyncio.TaskGroup() as group:
            following, version = group.create_task(web.follow(*question, left.set)), None
            while not left.is_set() and (counter.state or counter.fetching.locked() or counter.version != version):
                version = counter.version
                await asyncio.wait([waiting := group.create_task(left.wait())], timeout=MEMORY_SECONDS)
                waiting.cancel()
            del self.counters[counter.vehicle]
            following.cancel()
        return None


async def main():
    """In a pod it has no arguments, and listens where $HOST and $PORT say."""
    fields = "REGION", "VEHICLE", "CHAIN", "DATACENTER", "SERVICE", "SEATS"
    copy, terminated = Copy(*sys.argv[1:] or (os.environ.get(f"BUPU_{field}") for field in fields)), asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, terminated.set)
    await copy.start(web.LOOKUP, *([] if sys.argv[1:] else [os.environ["HOST"], int(os.environ["PORT"])]))
    print(json.dumps({"endpoint": copy.endpoint}), flush=True)
    await terminated.wait()
    await copy.stop()


if __name__ == "__main__":
    asyncio.run(main())
