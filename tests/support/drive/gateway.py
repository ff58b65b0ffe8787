"""The drive with `bupu gateway` as its feed. A core's NEF POSTs each change, and its cells are the PoAs' names."""

import asyncio
import math
import time

from msgspec.structs import replace

from bupu_producers.scenario.build import as_toml
from bupu_schemas import Arrive, Leave, Traffic
from bupu_schemas.service_mix import ServiceMix
from tests.support.drive.run import Drive
from tests.support.processes import wait_until
from tests.support.sources import messages
from tests.support.sources.pushed import Posting


class GatewayDrive(Drive):
    def __init__(self, deployment, stack, scenario, seconds, **settings):
        super().__init__(deployment, stack, scenario, seconds, **settings)
        self._nef, self._scenario = Posting(), scenario
        if self._setup.scenario.topology.__struct_config__.tag == "grid":  # its PoAs depend on the number of vehicles
            self._scenario = deployment.folder / "grid.toml"
            self._scenario.write_text(as_toml(self._setup.scenario))

    def _timed_events(self, setup):
        """A core knows no loads and no services, so the controller chooses a service by the vehicle's id."""
        self._setup, service = setup, ServiceMix(setup.region.services, setup.region.control.seed)
        events = (event for event in super()._timed_events(setup) if not isinstance(event, Traffic))
        return [replace(one, service=service(one.vehicle)) if isinstance(one, Arrive) else one for one in events]

    def _begin(self):
        """The gateway's events bear Unix time, so the drive begins when such a window does."""
        flags = self._scenario, "--format", "nef", "--plain-ids", "--http", "127.0.0.1:0", *self._nef.flags
        gateway, log = self._deployment.start("gateway", *flags)
        wait_until(lambda: "running" in log.read_text() or gateway.poll(), f"the gateway; see {log}")
        assert gateway.poll() is None, log.read_text()
        period = self._setup.region.control.period
        self._first_window = math.ceil((time.time() + 2) / period) * period
        return self._first_window - time.time() + time.monotonic()

    async def _feed(self):
        delays = []
        async with self._nef, asyncio.TaskGroup() as posts:
            for event in self._events:
                await asyncio.sleep(self._began + event.time - time.monotonic())
                delays.append(time.monotonic() - self._began - event.time)
                posts.create_task(self._notify(event))
        return delays

    async def _notify(self, event):
        cell = None if isinstance(event, Leave) else event.poa
        report = messages.nef_report(event.vehicle, cell, self._first_window + event.time)
        assert await self._nef.post(messages.nef_notification(report)), "the gateway has gone"
