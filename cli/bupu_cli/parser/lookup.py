"""The commands that tell vehicles where to connect."""

from typing import Any

from bupu_cli import flags
from bupu_cli.flags import from_environment, number
from bupu_cli.parser.subcommands import add_command


def add_commands(commands: Any) -> None:
    lookup = add_command(commands, "lookup", "tell each vehicle over HTTP where its service runs")
    flags.bootstrap(lookup)
    lookup.add_argument(  # not from BUPU_HTTP, which is the controller's address
        "--http",
        default="127.0.0.1:8643",
        metavar="HOST:PORT",
        help="where to listen; beyond loopback it needs BUPU_LOOKUP_SECRET (default 127.0.0.1:8643)",
    )
    from_environment(
        lookup,
        "--max-waiting",
        "the most clients in a long poll; 2,000 more may connect",
        "10000",
        type=number(0, int),
        metavar="N",
    )
    flags.logging(lookup)

    token = add_command(commands, "token", "print vehicles' tokens for the lookup, made from BUPU_LOOKUP_SECRET")
    token.add_argument("vehicles", nargs="+", metavar="VEHICLE", help="its id; each gets one line")
    from_environment(token, "--region", "the vehicles' region", metavar="NAME")
