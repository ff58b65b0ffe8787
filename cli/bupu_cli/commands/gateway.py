"""`bupu gateway`."""

import gc
import os
from argparse import Namespace
from contextlib import AsyncExitStack

import structlog
import uvloop

from bupu_cli.inputs import setup_from
from bupu_cli.live_source import LiveSource
from bupu_cli.long_running import configure_logging, connect, run_until_signal
from bupu_producers.gateway.metrics import Metrics
from bupu_producers.scenario.load import Setup
from bupu_schemas.errors import InputError
from bupu_transport import roles
from bupu_transport.http_server import listening, url_of
from bupu_transport.settings import host_and_port

_USUAL_HOST, _USUAL_PORT = "127.0.0.1", 8645


def run(args: Namespace) -> None:
    configure_logging(args.log_level, args.log_format)
    source = LiveSource(args, *_setups(args), dry_run=args.dry_run)
    gc.freeze()
    gc.set_threshold(500_000)  # a large poll is so many objects, none of them in a cycle
    run_until_signal(source.print_events() if args.dry_run else _feed(args, source), uvloop.new_event_loop)


def _setups(args: Namespace) -> list[Setup]:
    given = [args.scenario_argument, *(args.scenario or ())]
    if not (sources := [*filter(None, given)] or [*filter(None, os.environ.get("BUPU_SCENARIO", "").split(","))]):
        raise InputError("name the controller's scenario with --scenario")
    if args.region and len(sources) > 1:
        raise InputError("--region goes with one scenario; give each of several its own `name`")
    setups = [setup_from(args, source) for source in sources]
    if len({setup.region.name for setup in setups}) < len(setups):
        raise InputError("two scenarios have the same name; give each its own `name`")
    return setups


async def _feed(args: Namespace, source: LiveSource) -> None:
    host, port = host_and_port(args.http, "--http", least_port=0) if args.http else (_USUAL_HOST, _USUAL_PORT)
    handle = Metrics(source.intake).handle
    async with AsyncExitStack() as stack:
        try:
            port = await stack.enter_async_context(listening(handle, host, port, "the metrics"))
        except InputError:  # another gateway has the usual port
            if args.http:
                raise
            port = await stack.enter_async_context(listening(handle, host, 0, "the metrics"))
        structlog.get_logger().info("serving", metrics=f"{url_of(host, port)}metrics")
        await source.feed(await connect(args, roles.FEED))
