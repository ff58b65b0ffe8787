"""`bupu replay`."""

from argparse import Namespace
from collections.abc import Awaitable, Callable

import structlog

from bupu_cli.inputs import noted_trace, setup_from, trace_options
from bupu_cli.long_running import configure_logging, connect, run_until_signal
from bupu_cli.output import progress
from bupu_producers.live_feed import refuse_if_live
from bupu_producers.replay import replay
from bupu_producers.scenario.load import Setup
from bupu_producers.traces.open import open_trace
from bupu_producers.traces.step import Step
from bupu_schemas.errors import InputError
from bupu_transport import roles
from bupu_transport.cluster import Cluster
from bupu_transport.event_writer import EventWriter
from bupu_transport.settings import host_and_port

_OUTAGE_SECONDS = 600


def run(args: Namespace) -> None:
    configure_logging(args.log_level, args.log_format)
    run_until_signal(_replay(args, setup_from(args)))


async def _replay(args: Namespace, setup: Setup) -> None:
    cluster = await connect(args, roles.FEED)
    await spare_a_live_feed(cluster, setup, args)
    log, events = structlog.get_logger().bind(region=setup.scenario.name, broker=args.bootstrap), 0
    log.info("replaying")
    with progress(f"replaying {setup.scenario.name}") as show:

        async def sent(step: Step) -> None:
            nonlocal events
            events += len(step.events)
            show(step.progress)

        await send_trace(cluster, setup, args, sent, reset=not args.no_reset)
    log.info("replayed", events=events)


async def spare_a_live_feed(cluster: Cluster, setup: Setup, args: Namespace) -> None:
    if not args.force:
        await cluster.patiently(lambda: refuse_if_live(cluster, setup.scenario.name))


async def send_trace(
    cluster: Cluster, setup: Setup, args: Namespace, sent: Callable[[Step], Awaitable[None]], *, reset: bool = True
) -> int:
    """Returns the offset of the last record."""
    sumo = host_and_port(args.traci, "--traci") if getattr(args, "traci", None) else None
    if sumo and (args.loop or args.trace):
        raise InputError("--traci follows one run of SUMO, so it cannot go with --loop or --trace")
    async with EventWriter(cluster, setup.scenario.name, _OUTAGE_SECONDS) as writer:
        await replay(writer, noted_trace(setup, trace_options(args, sumo)), args.speed, sent, reset=reset)
        while args.loop:
            await spare_a_live_feed(cluster, setup, args)  # one may have begun meanwhile
            await replay(writer, open_trace(setup, trace_options(args)), args.speed, sent, reset=True)
        return writer.offset
