"""One vehicle's counter, as one copy knows it.

One copy holds the state at a time. A copy takes it when the lookup's answer names that copy, which it learns from a
request's headers or from the lookup itself. The answers' versions say which of two copies is the later one.

The hard cases, for copies A, B and C:

- The vehicle goes from A to B, and back to A. A has given its state away, so it fetches it again.
- It goes from A to B to C, and B gets no request. B fetches the state when the lookup names it. If it had no time to,
  it tells C which copies served before.
- B is a shared instance, which hears of a vehicle only by its requests. The vehicle names the copy that replied last,
  in `x-holder`, so C asks A too.
- A request reaches A after the switch. A passes it on to B.
- A reply is lost, and the request is sent again. It has the same `Idempotency-Key` header, and gets the same count.
- Another vehicle's copy has got A's port. It refuses a request that names a different vehicle, with status 421.
- A is told to stop. It counts nothing more, but hands its state over for another 2 s.
- A has died, or does not reply. B begins at 0, and `lost_at` in its replies is the version at which that happened.
"""

import asyncio
import sys

import web

PEER_SECONDS = 5
"""A copy that does not answer in this time is taken for dead."""
REMEMBERED_REQUESTS, REMEMBERED_PEERS = 20, 4


class Counter:
    def __init__(self, copy, vehicle):
        self.copy, self.vehicle, self.endpoint = copy, vehicle, copy.endpoint
        self.state = None
        self.version, self.serving, self.previous = 0, None, None  # the newest answer that this copy knows
        self.peers = []  # the copies that have served, the last one first
        self.holder = None  # the copy that was last seen with the state, or "none" if the vehicle has had no reply
        self.fetching = asyncio.Lock()

    async def told(self, answer):
        """So the state follows a vehicle that sends no request, too. An instance must be told to follow one."""
        self.learn(answer["version"], answer["endpoint"], answer["previous"])
        await self.fetch()
        if self.state and self.serving != self.endpoint and self.copy.is_instance:
            await web.post(self.serving, "/follow", {**self.headers(), "x-holder": self.endpoint}, PEER_SECONDS)

    def learn(self, version, serving, previous):
        if version > self.version:
            self.version, self.serving, self.previous = version, serving, previous
            known = dict.fromkeys([serving, previous, *self.peers])
            self.peers = [peer for peer in known if peer and peer != self.endpoint][:REMEMBERED_PEERS]

    def headers(self):
        return {**web.headers_for(self.vehicle, self.version, self.previous), "x-serving": self.serving}

    async def handle(self, path, headers):
        if not (version := headers.get("x-bupu-version", "0")).isdecimal():
            return 400, {"error": "x-bupu-version must be a whole number"}
        self.learn(int(version), headers.get("x-serving", self.endpoint), headers.get("x-bupu-previous") or None)
        if path == "/handover":
            return await self.hand_over(int(version))
        self.holder = headers.get("x-holder")
        await self.fetch()
        if path == "/follow":
            return 200, {}
        key = headers.get("idempotency-key")
        if self.state and not self.copy.stopping:
            return 200, self.count(key)
        if self.serving in (None, self.endpoint) or int(version) == self.version:
            return 503, {"error": "this copy does not serve; ask the lookup again"}
        # The request was on its way at the switch.
        return await web.post(self.serving, path, {**self.headers(), "idempotency-key": key}, PEER_SECONDS)

    def count(self, key):
        """A request that is sent again with its key gets the same number."""
        state, recent = self.state, self.state["recent"]
        if key not in recent:
            state["count"] += 1
            if key:
                recent[key] = state["count"]
            if len(recent) > REMEMBERED_REQUESTS:
                del recent[next(iter(recent))]
        return {
            "count": recent.get(key, state["count"]),
            "lost_at": state["lost_at"],
            **self.copy.about,
            "vehicle": self.vehicle,
        }

    async def hand_over(self, version):
        """A copy waits only for copies of older answers, so no two wait for each other."""
        if version >= self.version:
            async with self.fetching:
                if version >= self.version and self.serving != self.endpoint:
                    state, self.state = self.state, None
                    return 200, {"state": state, "peers": self.peers}
        return 409, {"version": self.version, "serving": self.serving, "previous": self.previous}

    async def fetch(self):
        """Take the state if this copy serves and lacks it."""
        while not self.state and self.serving == self.endpoint:
            async with self.fetching:
                if not self.state and self.serving == self.endpoint:
                    self.state = await self.search()

    async def search(self):
        """None if a newer answer turns up. `previous` lacks the state if it served too briefly to fetch it."""
        version, headers = self.version, self.headers()
        if self.previous is None:
            return {"count": 0, "lost_at": None, "recent": {}}
        known = dict.fromkeys([self.previous, *self.peers, self.holder])
        peers = [peer for peer in known if peer == self.previous or peer not in (None, "none", self.endpoint)]
        for peer in peers:
            status, reply = await web.post(peer, "/handover", headers, PEER_SECONDS)
            if status == 409 and reply["version"] > version:
                return self.learn(reply["version"], reply["serving"], reply["previous"])
            if status == 200 and reply["state"]:
                return reply["state"]
            if status == 200:
                peers += [other for other in reply["peers"] if other not in (*peers, self.endpoint)]
        if self.holder == "none":  # an instance that got no request knows nothing of the vehicle
            return {"count": 0, "lost_at": None, "recent": {}}
        print(f"the state of vehicle {self.vehicle} is lost: none of {peers} has it", file=sys.stderr)
        return {"count": 0, "lost_at": version, "recent": {}}
