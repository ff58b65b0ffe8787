"""`bupu demo`: the real service over the Kafka protocol, in one process beside the broker."""

import asyncio
import math
import os
import sys
import threading
import webbrowser
from argparse import Namespace
from collections.abc import Callable
from contextlib import AsyncExitStack
from typing import BinaryIO

import msgspec

from bupu_agents.lookup import server as lookup_server
from bupu_agents.lookup.lookup import Lookup
from bupu_agents.stream import CommandStream
from bupu_cli.commands.replay import send_trace, spare_a_live_feed
from bupu_cli.demo_summary import DemoSummary
from bupu_cli.embedded_broker import embedded_broker
from bupu_cli.inputs import setup_from, trace_options
from bupu_cli.live_source import LiveSource, names_a_source
from bupu_cli.long_running import configure_logging, connect, run_until_signal
from bupu_controller.service.controller import Controller
from bupu_controller.service.region_loop import RegionOptions
from bupu_controller.service.web.server import serving
from bupu_producers.scenario.load import Setup
from bupu_producers.traces.open import open_trace
from bupu_producers.traces.step import Step
from bupu_schemas.errors import InputError
from bupu_transport import embedded, layout, roles
from bupu_transport.cluster import Cluster
from bupu_transport.http_server import url_of
from bupu_transport.settings import KafkaSettings, checked_namespace, host_and_port
from bupu_transport.tasks import until_first_ends

_MOST_RECORDS_AHEAD, _MOST_COMMANDS_AHEAD = 20, 50_000
"""The replay waits for the controller and the agent, since the embedded broker keeps records only briefly."""
_LOOPBACK = "127.0.0.1"
"""The demo's lookup asks for no token, so it stays there whatever --http says."""


def run(args: Namespace) -> None:
    if args.loop and args.exit_when_done:
        raise InputError("a demo with --loop is never done, so --exit-when-done cannot go with it")
    configure_logging("warning")
    setup = setup_from(args)
    source = LiveSource(args, setup) if names_a_source(args) else None
    if source is None:
        next(open_trace(setup, trace_options(args)))  # a wrong trace is named before anything is started
    elif args.trace or args.events or args.loop or args.exit_when_done or args.forecast or args.speed != 1:
        raise InputError(
            "a live source cannot go with --trace, --events, --forecast, --speed, --loop or --exit-when-done"
        )
    run_until_signal(_demo(args, setup, source))


async def _demo(args: Namespace, setup: Setup, source: LiveSource | None) -> None:
    controller = Controller(
        [setup.region],
        RegionOptions(start_over=True, rewrite_every=math.inf if args.bootstrap else embedded.REWRITE_SECONDS),
    )
    host, port = host_and_port(args.http, "--http", least_port=0)
    role = roles.controller(endpoints=setup.scenario.control.endpoints)
    async with AsyncExitStack() as stack:
        if args.bootstrap:
            cluster = await connect(args, role)
            await spare_a_live_feed(cluster, setup, args)
        else:
            address, _ = await stack.enter_async_context(embedded_broker())
            settings = KafkaSettings(address, namespace=checked_namespace(args.namespace))
            cluster = await Cluster.connect(settings, role, layout.Layout(expiring=True))
        kafka = cluster.settings
        url = url_of(host, await stack.enter_async_context(serving(controller, host, port)))
        log = stack.enter_context(args.commands.open("wb")) if args.commands else None
        print(f"broker {kafka.bootstrap}, controller {url} (the first start compiles for a while)", file=sys.stderr)
        variables, jobs = f"BUPU_BOOTSTRAP={kafka.bootstrap} BUPU_HTTP={url}", []
        if setup.scenario.control.endpoints:
            lookup = Lookup(kafka)
            lookup_port = await stack.enter_async_context(lookup_server.serving(lookup, _LOOPBACK, 0))
            variables += f" BUPU_LOOKUP={_LOOPBACK}:{lookup_port}"
            jobs.append(lookup.run())
        print(f"to steer it: export {variables}", file=sys.stderr)
        demo = _Demo(args, setup, controller, cluster)
        await until_first_ends(controller.run(cluster, "demo"), demo.play(url, log, source), *jobs)


class _PretendingAgent(CommandStream):
    async def __aenter__(self) -> CommandStream:
        self._reports.pretending = True
        return await super().__aenter__()


class _Demo:
    def __init__(self, args: Namespace, setup: Setup, controller: Controller, cluster: Cluster) -> None:
        self._args, self._setup, self._controller, self._cluster = args, setup, controller, cluster
        self._name = setup.scenario.name
        self._status = controller.statuses[self._name]
        answers = setup.scenario.control.acknowledgements
        self._stream = _PretendingAgent(cluster.settings, region=self._name, acknowledge=answers, answer_stops=answers)
        if answers:
            self._status.pretending_expected = 1
            print(
                "the demo's agent only pretends: it runs nothing, and answers each start after its start time",
                file=sys.stderr,
            )
        if setup.scenario.control.endpoints:
            print(
                "so the lookup has no endpoints until your own agent takes its place: see docs/tutorial-serving.md",
                file=sys.stderr,
            )

    async def play(self, url: str, log: BinaryIO | None, source: LiveSource | None) -> None:
        await _until(lambda: not self._controller.not_ready())
        if self._status.phase != "running":
            raise InputError(
                f"another controller runs region {self._name!r} on this broker; choose a name with --region"
            )
        if not self._args.no_browser and _has_desktop():
            threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
        async with self._stream:
            self._joined_at = self._last_seq()
            self._summary = DemoSummary(self._status, url)
            feed = source.feed(self._cluster) if source else self._replay()
            await until_first_ends(self._act(log), feed, self._summary.show())

    async def _act(self, log: BinaryIO | None) -> None:
        """With acknowledgements, each start takes its service's start time, and a stop takes none."""
        control, loop = self._setup.scenario.control, asyncio.get_running_loop()
        starts = {service.name: service.start_seconds for service in self._setup.scenario.services}
        async for command in self._stream:
            self._summary.received += 1
            if control.acknowledgements and command.type in ("deploy", "migrate"):
                loop.call_later(starts[command.service] / self._args.speed, self._stream.done, command)
            for datacenter in self._stream.stops(command) if control.acknowledgements else ():
                self._stream.stopped(command, datacenter)
            if log:
                log.write(msgspec.json.encode(command) + b"\n")
                if command.seq >= self._last_seq():
                    log.flush()

    async def _replay(self) -> None:
        offset = await send_trace(self._cluster, self._setup, self._args, self._sent)
        await _until(lambda: self._status.settled_offset > offset and self._unread() == 0)
        self._summary.done = True
        if not self._args.exit_when_done:
            await asyncio.sleep(math.inf)

    async def _sent(self, step: Step) -> None:
        self._summary.progress = step.progress
        await _until(lambda: self._status.lag_records < _MOST_RECORDS_AHEAD and self._unread() < _MOST_COMMANDS_AHEAD)

    def _last_seq(self) -> int:
        return self._status.report.seq if self._status.report else 0

    def _unread(self) -> int:
        return self._last_seq() - max(self._joined_at, self._stream.seq.get(self._name, 0))


def _has_desktop() -> bool:
    """Without one, `webbrowser` would start a text browser over the summary."""
    return sys.platform == "darwin" or any(map(os.environ.get, ("BROWSER", "DISPLAY", "WAYLAND_DISPLAY")))


async def _until(condition: Callable[[], bool]) -> None:
    while not condition():
        await asyncio.sleep(0.01)
