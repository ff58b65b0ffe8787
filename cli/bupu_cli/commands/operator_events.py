"""`bupu drain`, `undrain`, `capacity` and `withdraw`. They go through Kafka, so its access control applies to them."""

import asyncio
import re
import time
from argparse import Namespace

import msgspec

from bupu_cli.api_client import ask
from bupu_cli.feed_notes import note
from bupu_cli.long_running import configure_logging, connect
from bupu_cli.output import print_json, printable
from bupu_cli.previews import print_preview
from bupu_schemas import topics
from bupu_schemas.api import DatacenterState, Preview, Status
from bupu_schemas.errors import BrokerError, InputError
from bupu_schemas.events import Action, Withdraw
from bupu_transport import roles
from bupu_transport.event_writer import EventWriter

_POLL_SECONDS, _PATIENCE_SECONDS = 0.25, 60


def run(args: Namespace) -> None:
    fields = {"type": args.command, "datacenter": args.datacenter, "capacity": getattr(args, "units", None)}
    try:
        action: Action | Withdraw = msgspec.convert(fields | {"time": args.at, "at": args.at}, Action | Withdraw)
    except msgspec.ValidationError as error:
        raise InputError(str(error)) from None
    if args.scenario:
        _check_against_scenario(args)
    if args.dry_run:
        preview = ask(args, "preview", Preview, **fields)
        (print_json if args.json else print_preview)(preview)
        return
    waits = getattr(args, "wait", False)
    status = None if args.scenario and not waits else _check_against_controller(args)
    if waits and not status:
        raise BrokerError(f"nothing was sent: --wait needs the region's controller, and none answers at {args.http}")
    if status and isinstance(action, Withdraw):
        _check_something_waits(action, status, args.region)
    elif status and args.at is not None:
        _note_if_past(args.at, status, args.region)
    checked = bool(args.scenario or status)
    configure_logging("warning")
    offset = asyncio.run(_send(args, action, status.cluster if status else None))
    if args.json:
        print_json({"region": args.region, "event": action, "checked": checked, "offset": offset})
    else:
        caveat = "" if checked else "; no controller could check these names, so confirm with `bupu status`"
        units = f" {'default' if args.units is None else args.units}" if args.command == "capacity" else ""
        when = "" if args.at is None else f" for time {args.at:.15g}"
        sent = f"sent {args.command}{units} of {args.datacenter}{when} to region {args.region} at {args.bootstrap}"
        print(printable(sent + caveat), flush=True)
    if waits:
        _wait_until_empty(args)


def _wait_until_empty(args: Namespace) -> None:
    """Say why whenever that changes. A controller's restart or failover is waited out."""
    said, was_drained, answered_at = None, False, time.monotonic()
    while True:
        try:
            found, answered_at = ask(args, "datacenter", DatacenterState, name=args.datacenter), time.monotonic()
        except BrokerError as error:
            if time.monotonic() > answered_at + _PATIENCE_SECONDS:
                raise BrokerError(f"the drain was sent, but may not be done: {error}") from None
        else:
            if found.drained and not found.chain_count:
                break
            if was_drained and not found.drained:
                raise InputError(f"{args.datacenter} has been undrained before it was empty")
            was_drained, cause = found.drained, found.drain_waits_because or "the drain has not taken effect yet"
            if (gist := re.sub(r"\d+ s\b", "", cause)) != said:
                note(f"waiting: {cause}")
                said = gist
        time.sleep(_POLL_SECONDS)
    if found.trouble and found.trouble.startswith("down"):
        note(f"{args.datacenter} is {found.trouble}, so nobody has confirmed that its copies have stopped")
    if not args.json:
        print(printable(f"{args.datacenter} is empty"))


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


def _check_something_waits(withdraw: Withdraw, status: Status, region: str) -> None:
    waiting = [action for state in status.regions if state.name == region for action in state.scheduled]
    if not any(a.datacenter == withdraw.datacenter and withdraw.at in (None, a.time) for a in waiting):
        raise InputError(
            f"no such event waits for datacenter {withdraw.datacenter!r}; `bupu status` lists those that do"
        )


def _note_if_past(at: float, status: Status, region: str) -> None:
    for state in status.regions:
        if state.name == region and state.report and at <= state.report.window:
            note(f"the feed's clock has passed {at:.15g}, so this takes effect at once")


async def _send(args: Namespace, action: Action | Withdraw, controllers_cluster: str | None) -> int:
    cluster = await connect(args, roles.FEED)
    if controllers_cluster not in (None, cluster.identity):
        raise InputError(
            f"nothing was sent: the controller at {args.http} reads another Kafka ({controllers_cluster}) than the "
            f"one at {args.bootstrap}; name its broker with --bootstrap"
        )
    async with EventWriter(cluster, args.region, cluster.settings.deadline) as writer:
        await writer.write(msgspec.json.encode(action), topics.OPERATOR)
        return writer.offset
