"""A vehicle: it long-polls the lookup, and sends requests to the copy named there.

Usage: client.py REGION VEHICLE [SERVICE]
"""

import asyncio
import sys
import uuid
from contextlib import suppress

import web


class Client:
    def __init__(self, lookup, region, vehicle, service=None):
        self.vehicle, self.answer, self.connection = vehicle, None, web.Connection()
        self.name, self.answered, self.holder = uuid.uuid4().hex, 0, "none"
        self.following = asyncio.create_task(web.follow(lookup, region, vehicle, self.told, service))

    async def told(self, answer):
        self.answer = answer

    async def request(self, seconds=1):
        """The copy's reply, or None. A request with no reply may have been counted, so the next one repeats its key."""
        if not (answer := self.answer):
            return None
        headers = web.headers_for(self.vehicle, answer["version"], answer["previous"])
        headers |= {"idempotency-key": f"{self.name}-{self.answered}", "x-holder": self.holder}
        try:
            status, reply = await self.connection.call(answer["endpoint"], "POST", "/", headers, seconds)
        except web.FAILURES:
            return None
        if status != 200:
            return None
        self.answered, self.holder = self.answered + 1, answer["endpoint"]
        return reply

    def close(self):
        self.following.cancel()
        self.connection.close()


async def main():
    client = Client(web.LOOKUP, *sys.argv[1:])
    while True:
        await asyncio.sleep(0.5)
        print(await client.request() or f"no reply; the last answer of {web.LOOKUP} is {client.answer}", flush=True)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        asyncio.run(main())
