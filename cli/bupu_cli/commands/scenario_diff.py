"""`bupu scenario diff`. It reads the region's state from Kafka, so the controller may be up or down."""

import asyncio
from argparse import Namespace

from bupu_cli.doctor.stored_state import read_settled
from bupu_cli.feed_notes import note
from bupu_cli.inputs import setup_from
from bupu_cli.long_running import configure_logging, look_at
from bupu_cli.output import print_json, printable
from bupu_cli.previews import print_preview
from bupu_controller.engine.queries.diff import diff
from bupu_controller.service.kafka import recovery
from bupu_schemas.errors import InputError
from bupu_transport import roles

_NAMES_SHOWN = 10


def run(args: Namespace) -> None:
    configure_logging("warning")
    region = setup_from(args).region
    stored = asyncio.run(_load(args, region.name)).stored
    if stored is None:
        raise InputError(f"region {region.name!r} has no usable state in Kafka; check its name with `bupu doctor`")
    policy_before, found = stored.scenario.policy, diff(stored, region)
    if policy_before != region.control.policy:
        note(
            f"the policy would change from {policy_before} to {region.control.policy}; give the controller's flags too"
        )
    elif found.changed and not any((*found.added.values(), *found.removed.values())):
        note("the names are the same, but links, capacities, prices, services, --routing or --max-augmentation differ")
    if args.json:
        print_json(found)
        return
    for what, by_part in (("added", found.added), ("removed", found.removed)):
        for part, names in by_part.items():
            more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
            if names:
                print(printable(f"{part.replace('poas', 'PoAs')} {what}: {', '.join(names[:_NAMES_SHOWN])}{more}"))
    if found.refusal:
        print(printable(f"A restart would be refused: {found.refusal}."), "\nWith that flag:")
    else:
        print("A restart would carry on." if found.changed else "Nothing differs that bears on where chains run.")
    print_preview(found.preview)


async def _load(args: Namespace, region: str) -> recovery.Loaded:
    async with look_at(args, roles.CONTROLLER) as cluster:
        return recovery.load(await read_settled(cluster, region))
