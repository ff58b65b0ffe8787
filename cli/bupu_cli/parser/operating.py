"""The commands for operators."""

from typing import Any

from bupu_cli import flags
from bupu_cli.flags import Parser, from_environment, number
from bupu_cli.parser.subcommands import add_command


def add_commands(commands: Any) -> None:
    def api_command(name: str, text: str, module: str | None = None) -> Parser:
        parser = add_command(commands, name, text, module)
        where = "the controller; its secret, if it has one, comes from BUPU_HTTP_SECRET"
        from_environment(parser, "--http", where, "127.0.0.1:8642", metavar="HOST:PORT")
        from_environment(parser, "--region", "needed if the controller has several", metavar="NAME")
        flags.namespace(parser)
        flags.json(parser)
        return parser

    api_command("status", "show what a running controller is doing")
    api_command("explain", "say where a vehicle's chain runs, and why").add_argument(
        "vehicle", metavar="VEHICLE", help="its id"
    )
    for name, text in (
        ("drain", "empty a datacenter and keep it empty"),
        ("undrain", "let a drained datacenter take chains again"),
        ("capacity", "change a datacenter's capacity"),
        ("withdraw", "cancel the drains, undrains and capacity changes that wait for their time"),
    ):
        command = api_command(name, text, "operator_events")
        command.add_argument("datacenter", metavar="DATACENTER", help="its name")
        if name == "capacity":
            command.add_argument(
                "units", type=_units, metavar="UNITS|default", help="CPU units, or the scenario's again"
            )
        if name == "withdraw":
            command.add_argument("--at", type=flags.time, metavar="TIME", help="only those that wait for this time")
            command.set_defaults(dry_run=False)
        else:
            command.add_argument("--at", type=flags.time, metavar="TIME", help="wait for this time on the feed's clock")
            command.add_argument("--dry-run", action="store_true", help="send nothing, and show what would follow")
        if name == "drain":
            command.add_argument("--wait", action="store_true", help="return only when no copy is left on it")
        command.add_argument("--scenario", help="take the region from this scenario, and need no controller")
        flags.bootstrap(command, with_namespace=False)
    _doctor(commands)


def _doctor(commands: Any) -> None:
    doctor = add_command(commands, "doctor", "check Kafka's rights, topics and stored state, and say what to mend")
    flags.bootstrap(doctor)
    roles = "controller", "endpoints", "lookup", "feed", "agent", "answers", "bridge", "recorder", "reporter"
    doctor.add_argument(
        "--role", choices=roles, default=roles[0], metavar="|".join(roles), help="whose needs (default controller)"
    )
    from_environment(doctor, "--region", "check this region alone, and that it exists", metavar="NAME")
    doctor.add_argument("--datacenter", action="append", metavar="NAME", help="check that it exists; repeatable")
    doctor.add_argument("--scenario", help="check that the region's stored state fits this scenario")
    doctor.add_argument("--vehicles", type=int, metavar="N", help="as given to the controller, for a grid city")
    flags.root(doctor)
    flags.json(doctor)


def _units(text: str) -> float | None:
    return None if text == "default" else number(0, int)(text)
