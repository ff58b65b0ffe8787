"""`bupu controller`."""

import asyncio
import gc
import os
import socket
import sys
from argparse import Namespace

import structlog

from bupu_cli.inputs import setup_from
from bupu_cli.long_running import configure_logging, connect, run_until_signal
from bupu_controller.service.controller import Controller
from bupu_controller.service.region_loop import RegionOptions
from bupu_controller.service.web.server import serving
from bupu_transport import layout, roles
from bupu_transport.http_server import own_address, url_of
from bupu_transport.settings import host_and_port


def run(args: Namespace) -> None:
    configure_logging(args.log_level, args.log_format)
    run_until_signal(_serve(args))


async def _serve(args: Namespace) -> None:
    host, port = host_and_port(args.http, "--http", least_port=0)
    topic_layout = layout.Layout(args.event_partitions, args.partitions, replicas=args.replication_factor)
    sources = args.scenario or (os.environ.get("BUPU_SCENARIO") or "grid").split(",")
    gc.disable()  # a large tree is a million objects, none of them garbage
    controller = Controller(
        [setup_from(args, source).region for source in sources],
        RegionOptions(args.grace, args.start_over, args.release_stranded),
    )
    gc.freeze()
    gc.enable()
    sys.setswitchinterval(0.001)  # the loop sends one batch while a thread encodes the next
    endpoints = any(status.region.control.endpoints for status in controller.statuses.values())
    cluster = await connect(args, roles.controller(endpoints=endpoints), topic_layout)
    async with serving(controller, host, port) as port:
        structlog.get_logger().info("serving", url=url_of(host, port))
        address = await asyncio.to_thread(own_address, host, port, cluster.settings.bootstrap)
        await controller.run(cluster, args.instance or f"{socket.gethostname()}:{host}:{port}", address)
