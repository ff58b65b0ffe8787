"""The sources that are polled. Each of their `faults` gives the answer to one poll."""

import asyncio
import json

from aiohttp import web

from tests.support.processes import free_port
from tests.support.sources import messages


class Polled:
    path = "/"

    def __init__(self, every):
        self._port, self._history, self._answer, self._polled = free_port(), [[]], self._well, asyncio.Event()
        self._times, self.is_down = [0], False
        self.flags = "--poll", f"http://127.0.0.1:{self._port}{self.path}", "--every", every
        self.faults = [self.unavailable, self.thin, self.empty, self.no_bytes, self.web_page, self.broken_off]

    async def __aenter__(self):
        application = web.Application()
        application.router.add_get(self.path, self._handle)
        self._runner = web.AppRunner(application, access_log=None)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self._port).start()
        return self

    async def __aexit__(self, *_):
        await self._runner.cleanup()

    async def show(self, fixes, now):
        self._history.append(fixes)
        self._times.append(now)

    async def polled(self):
        self._polled.clear()
        await self._polled.wait()

    def answer_once(self, fault):
        self._answer = fault

    async def fail(self, fault):
        """Returns once a poll has met it."""
        self.answer_once(fault)
        await self.polled()

    async def _handle(self, request):
        if self.is_down:
            return await self.unavailable(request)
        if int(request.query.get("page", 0)) > 0:
            return await self._well(request)
        answer, self._answer = self._answer, self._well
        self._polled.set()
        return await answer(request)

    async def _well(self, request):
        return web.Response(body=self._body(self._history[-1], request))

    async def unavailable(self, _):
        return web.Response(status=503)

    async def thin(self, request):
        return web.Response(body=self._body(self._history[-1][::4], request))

    async def empty(self, request):
        return web.Response(body=self._body([], request))

    async def no_bytes(self, _):
        return web.Response()

    async def web_page(self, _):
        return web.Response(text="<html>Down for maintenance</html>", content_type="text/html")

    async def broken_off(self, request):
        whole = self._body(self._history[-1], request)
        return _hang_up(request, b"Content-Length: %d" % len(whole), self._first_half(request))

    def _first_half(self, request):
        body = self._body(self._history[-1], request)
        return body[: len(body) // 2]


def _hang_up(request, header, body):
    request.transport.write(b"HTTP/1.1 200 OK\r\n%s\r\n\r\n%s" % (header, body))
    request.transport.close()
    return web.Response()


class Open5gs(Polled):
    """An AMF, or with `lte` an MME. Every other device that has left is still listed, as deregistered.

    An AMF always has a device that is registering. Now and then an MME's device is idle, and has no cell.
    """

    path = "/ue-info"

    def __init__(self, every, lte=False):
        super().__init__(every)
        self.faults += [self.out_of_buffer, self.truncated]
        self._seen, self._lte, self.name = {}, lte, messages.imsi if lte else messages.supi

    async def show(self, fixes, now):
        await super().show(fixes, now)
        self._seen |= {fix.number: fix for fix in fixes}

    def _item(self, fix, state):
        if fix is None:
            return messages.registering_item()
        is_idle = (fix.number + len(self._history)) % 13 == 0
        return messages.mme_item(fix, state, is_idle) if self._lte else messages.amf_item(fix, state)

    def _body(self, fixes, request, **pager):
        present = {fix.number for fix in self._history[-1]}
        gone = [fix for number, fix in self._seen.items() if fixes and number not in present and number % 2]
        devices = [(fix, "deregistered") for fix in gone] + [(fix, "registered") for fix in fixes]
        devices += [] if self._lte else [(None, None)]
        return messages.ue_info(devices, request.query, lambda one: self._item(*one), self._lte, **pager)

    async def out_of_buffer(self, _):
        return web.json_response({})

    async def truncated(self, request):
        return web.Response(body=self._body(self._history[-1][:20], request, truncated=True))


class Mec013(Polled):
    path, name = "/location/v2/queries/users", staticmethod(messages.mec_address)

    def _body(self, fixes, _):
        return json.dumps(messages.mec_users(fixes)).encode()


class GtfsRealtime(Polled):
    """One snapshot has fixes of different ages, and some with no position."""

    name = staticmethod(messages.bus)

    def __init__(self, every):
        super().__init__(every)
        self.faults += [self.cut_unseen, self.from_a_cache]

    async def show(self, fixes, now):
        step, before = len(self._history), {fix.number: fix for fix in self._history[-1]}

        def reported(fix):
            if fix.number % 10 == 1 and step % 5:
                return before.get(fix.number, fix)
            return fix._replace(lon=None, lat=None) if fix.number % 10 == 2 and step % 4 == 0 else fix

        await super().show(list(map(reported, fixes)), now)

    def _body(self, fixes, _):
        return messages.gtfs_feed(fixes, self._times[-1])

    def _first_half(self, _):
        """It ends between two entities, so it is a valid feed."""
        fixes = self._history[-1]
        return messages.gtfs_feed(fixes[: len(fixes) // 2], self._times[-1])

    async def cut_unseen(self, request):
        return _hang_up(request, b"Connection: close", self._first_half(request))

    async def from_a_cache(self, _):
        then = len(self._history) // 2
        return web.Response(body=messages.gtfs_feed(self._history[then], self._times[then]))
