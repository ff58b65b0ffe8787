"""The gateway's command, and the flags that name a live source."""

from pathlib import Path
from typing import Any

from bupu_cli import flags
from bupu_cli.flags import Parser, from_environment, number
from bupu_cli.parser.subcommands import add_command


def add_commands(commands: Any) -> None:
    gateway = add_command(commands, "gateway", "send a live source, such as a 5G core or a fleet, to Kafka")
    gateway.add_argument("scenario_argument", nargs="?", metavar="SCENARIO", help="the controller's")
    gateway.add_argument(
        "--scenario", action="append", help="the same; repeat it for several regions (BUPU_SCENARIO, with commas)"
    )
    flags.bootstrap(gateway)
    live_source(gateway)
    gateway.add_argument(
        "--hold",
        type=number(1e-6),
        metavar="SECONDS",
        help="a vehicle leaves after this silence, while others report (default: the format's)",
    )
    gateway.add_argument(
        "--dry-run", action="store_true", help="print each message's events, or why it gave none, and send nothing"
    )
    gateway.add_argument(
        "--http", metavar="HOST:PORT", help="where to serve metrics (default 127.0.0.1:8645, or else a free port)"
    )
    gateway.add_argument(
        "--instance",
        metavar="NAME",
        help="the source's name, which must last through restarts (default: from the format, address and machine)",
    )
    gateway.add_argument("--idle-timeout", type=float, metavar="SECONDS", help="has no effect on a gateway")
    from_environment(gateway, "--region", "the region's name, in place of the scenario's", metavar="NAME")
    from_environment(
        gateway, "--vehicles", "the controller's, if it sets the size of a grid city", type=int, metavar="N"
    )
    flags.root(gateway)
    flags.logging(gateway)


def polled_source(parser: Parser) -> None:
    presets = "gtfs-realtime, hsl, mec013, nef, open5gs, owntracks, traccar"
    parser.add_argument("--format", metavar="NAME|FILE", help=f"of a live source: {presets}, or a mapping file")
    parser.add_argument("--poll", metavar="URL", help="fetch its list from here, with BUPU_GATEWAY_HEADERS")


def live_source(parser: Parser) -> None:
    polled_source(parser)
    parser.add_argument(
        "--every", type=number(0.01), metavar="SECONDS", help="between polls (default 1, and 10 for gtfs-realtime)"
    )
    parser.add_argument("--mqtt", metavar="HOST:PORT", help="follow it on this MQTT broker")
    parser.add_argument("--topic", action="append", metavar="FILTER", help="repeatable (default: the format's)")
    parser.add_argument(
        "--listen", metavar="HOST:PORT", help="take its POSTs here; beyond loopback that needs BUPU_GATEWAY_SECRET"
    )
    parser.add_argument(
        "--cells", type=Path, metavar="FILE", help="a table with `cell` and `poa`, or the scenario's OpenCellID export"
    )
    parser.add_argument(
        "--services", type=Path, metavar="FILE", help="a table with `vehicle` and `services`, such as teleop;map"
    )
    flags.switch(parser, "--plain-ids", "send subscribers' ids as they are, with no BUPU_PSEUDONYM_KEY")
