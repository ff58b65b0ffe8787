"""`bupu scenario check`."""

import sys
from argparse import Namespace

from bupu_cli.inputs import setup_from
from bupu_cli.output import print_json, print_table, printable
from bupu_controller.placement.model.tree import Tree
from bupu_lab.plots import tree as tree_drawing
from bupu_lab.scenario_check import Checked, check
from bupu_schemas.errors import InputError
from bupu_schemas.numbers import plain

_POAS_SHOWN = 10


def run(args: Namespace) -> None:
    setup = setup_from(args)
    topology = setup.region.topology
    try:
        found = check(setup.region)
    except InputError as error:
        raise InputError(f"{setup.source}: {error}") from None
    for path in setup.files():
        path.stat()
    if setup.scenario.synthetic and not (setup.scenario.trace or topology.poa_positions):
        print("note: [synthetic] traffic needs PoAs with x and y, so a run needs --trace", file=sys.stderr)
    if args.json:
        print_json(found)
    else:
        print(*map(printable, tree_drawing.as_text(topology, setup.operator_keys())), "", sep="\n")
        _print_services(found)
        print(f"\n--profile available would value a second of violation at {plain(found.profile_violation_cost)}")
        counts = ", ".join(map(str, found.datacenters_by_level))
        print(f"\n{printable(found.name)} is valid: {found.poas} PoAs, and {counts} datacenters from level 0 up")
    if args.out:
        tree_drawing.draw(topology, args.out / "tree", f"The datacenter tree: {found.name}")
        if topology.poa_positions:
            from bupu_lab.plots.maps import RegionMaps

            RegionMaps(Tree(topology), topology.poa_positions).cells(args.out, found.name)
        print(f"the drawings are in {args.out}", file=sys.stderr)


def _print_services(found: Checked) -> None:
    rows: list[tuple[object, ...]] = [
        ("service", "least units", "highest level", "PoAs served", "migration cost", "priority", "resources")
    ]
    for fit in found.services:
        resources = ", ".join(f"{plain(amount, 13)} {name}" for name, amount in fit.resources.items())
        served, migration = f"{fit.poas_served} of {found.poas}", plain(fit.migration_cost)
        rows.append((fit.name, fit.least_units, fit.highest_level, served, migration, fit.priority, resources or None))
    has_more = any(fit.priority or fit.resources for fit in found.services)
    print_table([row if has_more else row[:-2] for row in rows], text_columns=(0, 6))
    if any(fit.unserved for fit in found.services):
        print()
    for fit in found.services:
        for group in fit.unserved:
            poas = ", ".join(group.poas[:_POAS_SHOWN])
            if len(group.poas) > _POAS_SHOWN:
                poas += f" and {len(group.poas) - _POAS_SHOWN:,} more PoAs (--json has all)"
            print(printable(f"{fit.name} cannot be served from {poas}: {group.reason}"))
