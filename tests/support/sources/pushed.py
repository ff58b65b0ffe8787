"""The sources that POST or publish. They lose some fixes, repeat some, and deliver some after a newer one."""

import asyncio
import json

import aiohttp
import aiomqtt

from tests.support.processes import free_port
from tests.support.sources import messages


class Lossy:
    """A vehicle never loses two fixes in a row."""

    _step, _before = 0, ()

    async def show(self, fixes, _):
        self._step += 1
        before = {fix.number: fix for fix in self._before}
        await asyncio.gather(*(self._report(fix, before.get(fix.number, fix)) for fix in fixes))
        self._before = fixes

    async def _report(self, fix, older):
        luck = (fix.number + self._step) % 11
        for one in {0: [], 3: [fix, fix], 5: [fix, older], 8: [fix, older]}.get(luck, [fix]):
            await self._send(one)
        if luck == 0:
            await self._send_no_place(fix)


class Posting:
    def __init__(self):
        self.address = f"127.0.0.1:{free_port()}"
        self.flags = "--listen", self.address

    async def __aenter__(self):
        self._session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=50))
        return self

    async def __aexit__(self, *_):
        await self._session.close()

    async def post(self, message):
        """The reply's status and body, or None if no gateway is there. One that is there must take it."""
        try:
            async with self._session.post(f"http://{self.address}/notify", json=message) as response:
                assert response.status in (200, 204), await response.text()
                return response.status, await response.read()
        except aiohttp.ClientConnectionError:
            return None


class Nef(Posting):
    """It reports only changes. Odd vehicles are sent as the emulator does: flat, and with no time.

    Some leave by a cancellation. A change that finds no gateway is reported again, as it is after a new subscription.
    """

    def __init__(self):
        super().__init__()
        self._told, self._time = {}, 0

    @staticmethod
    def name(number):
        return f"car{number}@fleet.example" if number % 4 else f"3361{number:07}"

    async def show(self, fixes, now):
        self._time = now
        assert await self.post({"subscription": "/subscriptions/1"}) in (None, (204, b"")), "a test notification"
        cells = dict.fromkeys(self._told) | {fix.number: fix.cell for fix in fixes}
        await asyncio.gather(*(self._notify(*one) for one in cells.items() if one[1] != self._told.get(one[0])))

    async def _notify(self, number, cell):
        is_flat, key = number % 2, "externalId" if number % 4 else "msisdn"
        text = cell and format(cell, "09X" if number % 3 else "09x")
        time = None if is_flat else self._time
        report = messages.nef_report(self.name(number), text, time, key, nested=number % 6 == 0)
        notification = messages.nef_notification(report, is_flat)
        if cell is None and not is_flat and number % 3:
            notification = messages.nef_cancellation(self.name(number), key)
        for _ in range(2 if (number + self._time) % 7 == 0 else 1):
            if (reply := await self.post(notification)) is None:
                return
            assert reply == ((200, b'{"ack":"TRUE"}') if is_flat else (204, b""))
            self._told[number] = cell


class Traccar(Lossy, Posting):
    name = staticmethod(messages.imei)

    async def _send(self, fix):
        await self.post(messages.traccar_position(fix))

    async def _send_no_place(self, fix):
        flaws = {"valid": False}, {"outdated": True}, {"accuracy": 3000.0}
        await self.post(messages.traccar_position(fix._replace(lon=fix.lon + 0.01), **flaws[fix.number % 3]))


class Publishing:
    def __init__(self, mosquitto):
        self._port, self.flags = mosquitto.port, ("--mqtt", mosquitto.address)

    async def __aenter__(self):
        self._client = await aiomqtt.Client("127.0.0.1", self._port).__aenter__()
        self._client.pending_calls_threshold = 10_000
        return self

    async def __aexit__(self, *error):
        await self._client.__aexit__(*error)

    async def _publish(self, topic, message, retain=False):
        await self._client.publish(topic, json.dumps(message), retain=retain)


class OwnTracks(Lossy, Publishing):
    """The broker retains each phone's last location, long after it has left."""

    name = staticmethod(messages.owntracks_topic)

    async def _send(self, fix):
        await self._publish(self.name(fix.number), messages.owntracks_location(fix), retain=True)

    async def _send_no_place(self, fix):
        await self._publish(self.name(fix.number), messages.owntracks_location(fix._replace(lat=fix.lat + 6)))
        await self._publish(self.name(fix.number), {"_type": "lwt", "tst": fix.time})
        await self._publish(f"{self.name(fix.number)}/waypoint", {"_type": "waypoint", "lat": 1, "lon": 1, "tst": 1})


class Hsl(Lossy, Publishing):
    name = staticmethod(messages.hsl_vehicle)

    async def _send(self, fix):
        await self._publish(messages.hsl_topic(fix.number), messages.hsl_position(fix))

    async def _send_no_place(self, fix):
        if fix.number % 2:
            await self._send(fix._replace(lon=None, lat=None))
        await self._publish(messages.hsl_topic(fix.number, event="doo"), messages.hsl_position(fix, "DOO"))
