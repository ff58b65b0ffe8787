"""`bupu drain`, `undrain` and `capacity`. They go through Kafka, so its access control applies to them."""

import asyncio
from argparse import Namespace

import msgspec

from bupu_cli.api_client import ask
from bupu_cli.long_running import configure_logging, connect
from bupu_cli.output import print_json, print_table, printable
from bupu_schemas import topics
from bupu_schemas.api import DatacenterState, Preview, Status
from bupu_schemas.errors import BrokerError, InputError
from bupu_schemas.events import Action
from bupu_transport import roles
from bupu_transport.event_writer import EventWriter

_COMMANDS_SHOWN = 20


def run(args: Namespace) -> None:
    fields = {"type": args.command, "datacenter": args.datacenter, "capacity": getattr(args, "units", None)}
    try:
        action: Action = msgspec.convert(fields, Action)
    except msgspec.ValidationError as error:
        raise InputError(str(error)) from None
    if args.scenario:
        _check_against_scenario(args)
    if args.dry_run:
        preview = ask(args, "preview", Preview, **fields)
        (print_json if args.json else _print_preview)(preview)
        return
    status = None if args.scenario else _check_against_controller(args)
    checked = bool(args.scenario or status)
    configure_logging("warning")
    offset = asyncio.run(_send(args, action, status.cluster if status else None))
    if args.json:
        print_json({"region": args.region, "event": action, "checked": checked, "offset": offset})
    else:
        caveat = "" if checked else "; no controller could check these names, so confirm with `bupu status`"
        units = f" {'default' if args.units is None else args.units}" if args.command == "capacity" else ""
        sent = f"sent {args.command}{units} of {args.datacenter} to region {args.region} at {args.bootstrap}"
        print(printable(sent + caveat))


def _check_against_scenario(args: Namespace) -> None:
    from bupu_producers.scenario.load import load_scenario

    region = load_scenario(args.scenario, region=args.region).region
    if args.datacenter not in region.topology.names:
        raise InputError(f"region {region.name!r} has no datacenter {args.datacenter!r}")
    args.region = region.name


def _check_against_controller(args: Namespace) -> Status | None:
    """An operator must be able to drain while the controller is down, as long as the region is named."""
    try:
        status = ask(args, "status", Status)
        ask(args, "datacenter", DatacenterState, name=args.datacenter)
    except BrokerError as error:
        if args.region is None:
            raise BrokerError(f"{error}, or name the region with --region or --scenario") from None
        return None
    args.region, args.namespace = args.region or status.regions[0].name, args.namespace or status.namespace
    return status


async def _send(args: Namespace, action: Action, controllers_cluster: str | None) -> int:
    cluster = await connect(args, roles.FEED)
    if controllers_cluster not in (None, cluster.identity):
        raise InputError(
            f"nothing was sent: the controller at {args.http} reads another Kafka ({controllers_cluster}) than the "
            f"one at {args.bootstrap}; name its broker with --bootstrap"
        )
    async with EventWriter(cluster, args.region, cluster.settings.deadline) as writer:
        await writer.write(msgspec.json.encode(action), topics.OPERATOR)
        return writer.offset


def _print_preview(preview: Preview) -> None:
    print("Nothing was sent. If no other event came first, the next window would bring:\n")
    print_table(
        [
            ("", "now", "then"),
            ("migrations", None, preview.migrations),
            ("migration cost", None, preview.migration_cost),
            ("running cost a second", preview.cost_per_second_before, preview.cost_per_second_after),
            ("unserved chains", preview.unserved_before, preview.unserved),
            ("augmentation", None, preview.augmentation),
        ]
    )
    if shown := preview.commands[:_COMMANDS_SHOWN]:
        print(f"\nThe first {len(shown)} of {preview.command_count} commands (--json has more):\n")
        rows = [(c.type, c.vehicle, c.source, c.datacenter, c.reason) for c in shown]
        print_table([("command", "vehicle", "from", "datacenter", "reason"), *rows], text_columns=range(5))
    if preview.unserved:
        print("\nUnserved:", printable(", ".join(preview.unserved_vehicles[:_COMMANDS_SHOWN])))
