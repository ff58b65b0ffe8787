"""A SUMO city in real time, sent twice: by two cores whose lists overlap, and by one feed to two regions.

The cores' gateways have no `--instance`, and the second core's list is two seconds old. The controller has an idle
timeout of which no gateway is told. Every seventh second, a poll of each source is thin.
"""

import asyncio
import json
import signal
import subprocess
import sys
import time
from contextlib import AsyncExitStack, ExitStack

from bupu_schemas import topics
from tests.support.deployment import Deployment, stop
from tests.support.processes import ROOT, end
from tests.support.sources import messages
from tests.support.sources.ledger import Ledger, column_of, sumo_city
from tests.support.sources.polled import GtfsRealtime, Open5gs
from tests.support.sources.stepped import AHEAD

HOLD, _OUTAGE, _STEP, _LAG, _DOWN = 45, 13, 5, 2, 2
"""Seconds. The outage is long enough for the controller to take the source for silent."""


class _Gateway:
    def __init__(self, name, source, form, ledgers, deployment, stack):
        self.source, self._log, self._stack = source, deployment.folder / f"{name}.log", stack
        self._process = None
        scenarios = [part for ledger in ledgers for part in ("--scenario", ledger.scenario)]
        self._flags = *scenarios, "--format", form, *source.flags, "--hold", HOLD, "--plain-ids", *deployment.flags()

    async def restart(self, ahead=0):
        command = sys.executable, "-m", "tests.support.sources.stepped", ahead, "gateway", "--http", "127.0.0.1:0"
        with self._log.open("a") as log:
            words = map(str, (*command, *self._flags))
            process = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, cwd=ROOT)
        self._stack.callback(stop, process)
        with process.stdout:
            await asyncio.to_thread(process.stdout.readline)
        if self._process:
            end(self._process)
            await asyncio.sleep(_DOWN)
        self._process = process
        process.stdin.close()
        await asyncio.wait_for(self.source.polled(), 120)

    async def step_clock(self):
        for number in (signal.SIGUSR1, signal.SIGUSR2):
            self._process.send_signal(number)
            await asyncio.sleep(_STEP)

    async def lose_source(self):
        self.source.is_down = True
        await asyncio.sleep(_OUTAGE)
        self.source.is_down = False
        await self.source.polled()


class _Run:
    def __init__(self, bootstrap, namespace, folder, seconds, stack):
        self._steps, self._all = sumo_city(folder, seconds), Deployment(bootstrap, None, folder, stack, namespace)
        self._ledgers = cores, *regions = [
            Ledger(folder, "cores", range(4), messages.supi),
            Ledger(folder, "west", range(2), messages.bus),
            Ledger(folder, "east", range(2, 4), messages.bus),
        ]
        self._gateways = self._first, self._second, self._feed = [
            _Gateway("first-core", Open5gs(0.5), "open5gs", [cores], self._all, stack),
            _Gateway("second-core", Open5gs(0.5), "open5gs", [cores], self._all, stack),
            _Gateway("feed", GtfsRealtime(0.5), "gtfs-realtime", regions, self._all, stack),
        ]
        self._start_controller()

    def _start_controller(self):
        scenarios = [part for ledger in self._ledgers for part in ("--scenario", ledger.scenario)]
        self._controller = self._all.controller(*scenarios[1:], "--partitions", 1, "--idle-timeout", 1).ready()

    async def _show(self, second):
        now, fixes, older = int(time.time()), *(self._steps[: 1 + max(0, at)][-1] for at in (second, second - _LAG))
        for ledger in self._ledgers:
            ledger.note(fixes, second, time.time())
        await self._first.source.show([fix for fix in fixes if column_of(fix) <= 2], now)
        await self._second.source.show([fix for fix in older if column_of(fix) >= 1], now)
        await self._feed.source.show([fix._replace(time=now) for fix in fixes], now)

    async def _faults(self, rounds):
        """One core is always sound. The controller is killed between rounds. The last start has a wrong clock."""

        async def befall(one, other):
            await one.lose_source()
            await one.step_clock()
            await other.restart()

        last_start = time.monotonic() + len(self._steps) - 30
        await asyncio.sleep(5)
        for number in range(rounds):
            if number:
                self._controller.kill()
                await asyncio.to_thread(self._start_controller)
                await asyncio.sleep(len(self._steps) / rounds / 3)
            cores = self._gateways[number % 2], self._gateways[1 - number % 2]
            await asyncio.gather(befall(*cores), befall(self._feed, self._feed))
        await asyncio.sleep(last_start - time.monotonic())
        await self._first.restart(AHEAD)

    async def play(self, rounds):
        """After the last step all stand still, until the faults are over and the chains are right, or for the hold."""
        async with AsyncExitStack() as stack:
            for gateway in self._gateways:
                await stack.enter_async_context(gateway.source)
            await self._show(0)
            await asyncio.gather(*(gateway.restart() for gateway in self._gateways))
            faults, began, second = asyncio.create_task(self._faults(rounds)), time.monotonic(), 0
            settling = asyncio.create_task(self._settle(faults))
            while not settling.done():
                second += 1
                await asyncio.sleep(began + second - time.monotonic())
                await self._show(second)
                for gateway in self._gateways if second % 7 == 0 else ():
                    gateway.source.answer_once(gateway.source.thin)
            return await settling

    async def _settle(self, faults):
        await asyncio.gather(faults, asyncio.sleep(len(self._steps) + _LAG))
        deadline = time.monotonic() + HOLD
        while time.monotonic() < deadline and await asyncio.to_thread(self._is_anybody_misplaced):
            await asyncio.sleep(3)
        return await asyncio.to_thread(self._results)

    def _is_anybody_misplaced(self):
        return any(one.misplaced(self._all.messages(topics.COMMANDS, region=one.region)) for one in self._ledgers)

    def _results(self):
        results = {}
        for ledger in self._ledgers:
            records = self._all.records(topics.WINDOWS, ledger.region)
            reports = [json.loads(record.value) for record in records]
            leads = (report["window"] - one.timestamp / 1000 for report, one in zip(reports, records, strict=True))
            results[ledger.region] = ledger.compare(self._all.records(topics.COMMANDS, ledger.region)) | {
                "sources": len({name for report in reports for name in report.get("sources", ())}),
                "windows_with_unknown_vehicles": sum(bool(report.get("unknown_vehicles")) for report in reports),
                "clock_most_ahead": round(max(leads), 1),
            }
        return results


def run_several_sources(bootstrap, namespace, folder, seconds, rounds):
    """By region: what its ledger shows."""
    with ExitStack() as stack:
        return asyncio.run(_Run(bootstrap, namespace, folder, seconds, stack).play(rounds))
