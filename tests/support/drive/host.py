"""One process that runs all copies of the example's service, each on its own port. Arguments: PORT LOOKUP SECONDS.

It takes one line of JSON on each connection to PORT: an agent's command, or `list`, `kill` or `lateness` as its type.
"""

import asyncio
import gc
import json
import sys
from contextlib import suppress

from tests.support.drive import lateness
from tests.support.drive.example import Copy

BROKEN = "broken"
"""A revision that does not start."""


class Host:
    def __init__(self, lookup, start_seconds):
        self._lookup, self._start_seconds = lookup, start_seconds
        self._copies, self._starts, self._stopping = {}, {}, set()
        """The first two by chain and datacenter."""
        self.delays = []

    async def connected(self, reader, writer):
        """With no last line `end`, the program fails. So it does if its copy is released while it starts."""
        with suppress(asyncio.CancelledError):
            if line := await reader.readline():
                lines = await self._carry_out(json.loads(line))
                writer.write("".join(json.dumps(line) + "\n" for line in lines).encode() + b"end\n")
        writer.close()

    async def _carry_out(self, command):
        spot = command.get("chain"), command.get("datacenter")
        match command["type"]:
            case "list":
                return [copy.about | {"endpoint": copy.endpoint} for copy in self._copies.values()]
            case "lateness":
                return [lateness.in_milliseconds(self.delays)]
            case "kill" if spot in self._copies:
                (copy := self._copies.pop(spot)).close()
                return [name for name, counter in copy.counters.items() if counter.state]
            case "release":
                self._stop(spot)
            case "resize" if spot in self._copies:
                self._copies[spot].about["cpu"] = command["cpu"]
            case "deploy" | "migrate":
                if not (copy := self._copies.get(spot)):
                    self._starts[spot] = self._starts.get(spot) or asyncio.create_task(self._start(spot, command))
                    copy = await self._starts[spot]
                copy.about["cpu"] = command["cpu"]
                if command["type"] == "migrate":
                    self._stop((command["chain"], command["source"]))
                return [{"endpoint": copy.endpoint}]
        return []

    async def _start(self, spot, command):
        await asyncio.sleep(self._start_seconds)
        if command.get("revision") == BROKEN:
            del self._starts[spot]
            raise asyncio.CancelledError
        copy = Copy(*map(command.get, ("region", "vehicle", "chain", "datacenter", "service", "seats")))
        copy.about |= {"cpu": command["cpu"], "revision": command.get("revision")}
        await asyncio.shield(copy.start(self._lookup))
        self._copies[spot] = copy
        del self._starts[spot]
        return copy

    def _stop(self, spot):
        if start := self._starts.pop(spot, None):
            start.cancel()
        if copy := self._copies.pop(spot, None):
            self._stopping.add(task := asyncio.create_task(copy.stop()))
            task.add_done_callback(self._stopping.discard)


async def main(port, lookup, start_seconds):
    host = Host(lookup, float(start_seconds))
    async with await asyncio.start_server(host.connected, "127.0.0.1", int(port), backlog=4096):
        gc.freeze()
        await lateness.probe(host.delays)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
