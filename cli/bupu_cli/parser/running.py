"""The commands that run the service and feed it."""

from pathlib import Path
from typing import Any

from bupu_cli import flags
from bupu_cli.flags import Parser, from_environment, number
from bupu_cli.parser.gateway import live_source
from bupu_cli.parser.subcommands import add_command


def add_commands(commands: Any) -> None:
    demo = add_command(commands, "demo", "run a broker, the controller, a replay and an agent together")
    flags.scenario(demo)
    flags.pace(demo)
    demo.add_argument("--no-browser", action="store_true", help="do not open the live page")
    demo.add_argument("--exit-when-done", action="store_true", help="exit once the agent has read the last command")
    demo.add_argument("--commands", type=Path, metavar="FILE", help="write what the agent reads, as JSON Lines")
    demo.add_argument("--bootstrap", metavar="HOST:PORT", help="use this Kafka in place of the embedded broker")
    _force(demo)
    flags.namespace(demo)
    demo.add_argument(
        "--http", default="127.0.0.1:0", metavar="HOST:PORT", help="where to serve (default: a free port)"
    )
    flags.model(demo)
    flags.trace(demo)
    flags.forecast(demo)
    live_source(demo)

    controller = add_command(commands, "controller", "run the placement service")
    flags.bootstrap(controller)
    controller.add_argument(
        "--scenario", action="append", help="a region to run; repeatable (default grid; BUPU_SCENARIO, with commas)"
    )
    where = "where to serve; beyond loopback, the page and the API need BUPU_HTTP_SECRET"
    from_environment(controller, "--http", where, "127.0.0.1:8642", metavar="HOST:PORT")
    from_environment(
        controller, "--grace", "how long to wait past T on a quiet feed", "2", type=number(0), metavar="SECONDS"
    )
    from_environment(
        controller, "--instance", "a name that lasts through restarts; by default host and HTTP port", metavar="NAME"
    )
    for flag, default, what in (("--event-partitions", "1", "bupu.events"), ("--partitions", "12", "the other topics")):
        from_environment(controller, flag, f"for creating {what}", default, type=number(1, int), metavar="N")
    from_environment(
        controller,
        "--replication-factor",
        "for creating topics; by default the broker's",
        type=number(1, int),
        metavar="N",
    )
    controller.add_argument(
        "--start-over",
        action="store_true",
        help="where the stored state would be refused, release its chains and begin anew",
    )
    controller.add_argument(
        "--release-stranded",
        action="store_true",
        help="release the chains whose PoA or service the scenario no longer has, and keep the others",
    )
    flags.model(controller, environment=True)
    flags.logging(controller)

    replay = add_command(commands, "replay", "send a trace to Kafka")
    flags.scenario(replay)
    flags.bootstrap(replay)
    flags.pace(replay)
    replay.add_argument("--no-reset", action="store_true", help="do not release the region's chains first")
    _force(replay)
    replay.add_argument("--traci", metavar="HOST:PORT", help="follow a SUMO that was started with --remote-port")
    flags.model(replay, environment=True)
    flags.trace(replay)
    flags.forecast(replay)
    flags.logging(replay)

    record = add_command(commands, "record", "write a region's feed from Kafka to a file that simulate and study take")
    flags.bootstrap(record)
    from_environment(record, "--region", "whose events to write", metavar="NAME")
    record.add_argument(
        "--out",
        "-o",
        type=Path,
        metavar="FILE",
        help="JSON Lines, gzipped if it ends in .gz (default: standard output)",
    )
    for flag, side in (("--since", "from"), ("--until", "before")):
        record.add_argument(flag, type=flags.time, metavar="TIME", help=f"only what was sent {side} this real time")

    report = add_command(commands, "report", "say from Kafka what a region's vehicles got, and why some were unserved")
    flags.bootstrap(report)
    from_environment(report, "--region", "whose windows to add up", metavar="NAME")
    for flag, side in (("--since", "from"), ("--until", "before")):
        report.add_argument(flag, type=flags.time, metavar="TIME", help=f"only {side} this time on the feed's clock")
    report.add_argument("--vehicle", metavar="ID", help="list only this vehicle's outages, and all of them")
    flags.json(report)

    broker = add_command(commands, "broker", "run the embedded Kafka-protocol broker, for trials only")
    broker.add_argument(
        "--port", type=number(0, int), default=9092, help="on 127.0.0.1 (default 9092; 0 picks a free one)"
    )
    broker.add_argument(
        "--data-dir", type=Path, metavar="DIR", help="keep the topics here (default: a temporary folder)"
    )

    compiling = add_command(commands, "compile", "compile the kernels now, so that no first start has to")
    flags.several(compiling, "--policy", "policies", str, "the policies (default bupu,bupu-plus)")
    compiling.add_argument(
        "--profile",
        choices=["available"],
        metavar="available",
        help="also for start times, standbys, resources and seats",
    )


def _force(parser: Parser) -> None:
    parser.add_argument("--force", action="store_true", help="go on even in a region that a live feed serves")
