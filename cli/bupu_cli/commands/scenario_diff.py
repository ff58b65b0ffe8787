"""`bupu scenario diff`. It reads the region's state from Kafka, so the controller may be up or down."""

import asyncio
from argparse import Namespace
from collections import defaultdict

import msgspec

from bupu_cli.doctor.stored_state import read_settled
from bupu_cli.feed_notes import note
from bupu_cli.inputs import setup_from
from bupu_cli.long_running import configure_logging, look_at
from bupu_cli.output import print_json, printable
from bupu_cli.previews import print_preview
from bupu_controller.engine.queries.diff import diff
from bupu_controller.service.kafka import recovery
from bupu_schemas.api import Difference
from bupu_schemas.errors import InputError
from bupu_schemas.numbers import plain
from bupu_schemas.settings import as_stated
from bupu_transport import roles

_NAMES_SHOWN = 10
_PARTS = {"datacenters": "datacenter", "poas": "PoA", "services": "service", "control": "control"}


def run(args: Namespace) -> None:
    configure_logging("warning")
    setup = setup_from(args)
    region = setup.region
    stored = asyncio.run(_load(args, region.name)).stored
    if stored is None:
        raise InputError(f"region {region.name!r} has no usable state in Kafka; check its name with `bupu doctor`")
    policy_before, found = stored.scenario.policy, diff(stored, region)
    if policy_before != region.control.policy:
        note(
            f"the policy would change from {policy_before} to {region.control.policy}; give the controller's flags too"
        )
    if found.differences:
        keys = setup.operator_keys()
        found.differences = [as_stated(difference, keys) for difference in found.differences]
    if args.json:
        print_json(found)
        return
    for what, by_part in (("added", found.added), ("removed", found.removed)):
        for part, names in by_part.items():
            more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
            if names:
                print(printable(f"{part.replace('poas', 'PoAs')} {what}: {', '.join(names[:_NAMES_SHOWN])}{more}"))
    if found.differences is not None:
        _print_differences(found.differences)
    elif found.changed:
        print(
            "Links, PoAs' datacenters, capacities, prices, services or settings may differ too: "
            "the running release does not store their values. The commands below take them into account."
        )
    if found.refusal:
        print(printable(f"A restart would be refused: {found.refusal}."), "\nWith that flag:")
    else:
        print("A restart would carry on." if found.changed else "Nothing differs that bears on where chains run.")
    print_preview(found.preview)


def _print_differences(differences: list[Difference]) -> None:
    """One key, such as the leaf CPU, can change every datacenter. So only the first few of each key are shown."""
    by_key = defaultdict[tuple[str, str], list[Difference]](list)
    for difference in differences:
        by_key[difference.part, difference.key].append(difference)
    for (part, key), alike in by_key.items():
        for one in alike[:_NAMES_SHOWN]:
            whose = " ".join(filter(None, (_PARTS[part], one.name)))
            digits = 6 if _shown(one.before, 6) != _shown(one.after, 6) else 17
            before, after = _shown(one.before, digits), _shown(one.after, digits)
            print(printable(f"{whose}: {key} changes from {before} to {after}"))
        if len(alike) > _NAMES_SHOWN:
            print(printable(f"{key} changes for {len(alike) - _NAMES_SHOWN:,} more {_PARTS[part]}s (--json has all)"))


def _shown(value: object, digits: int) -> str:
    if isinstance(value, float):
        return plain(value, digits)
    return value if isinstance(value, str) else "none" if value is None else msgspec.json.encode(value).decode()


async def _load(args: Namespace, region: str) -> recovery.Loaded:
    async with look_at(args, roles.CONTROLLER) as cluster:
        return recovery.load(await read_settled(cluster, region))
