"""`bupu scenario build`."""

import os
import sys
from argparse import Namespace
from pathlib import Path

from bupu_cli.output import printable, replacing
from bupu_producers.geography import read_network
from bupu_producers.scenario.antennas import Filters, read_antennas
from bupu_producers.scenario.build import as_toml, build_tree
from bupu_producers.scenario.load import Setup
from bupu_schemas.errors import InputError
from bupu_schemas.scenario import Drivers, Scenario

_HIGHEST_TREE = 16


def run(args: Namespace) -> None:
    out = args.out or Path(f"{args.name or args.antennas.name.partition('.')[0]}.toml")
    if out.exists() and not args.force:
        raise InputError(f"{out} exists, and may have been edited: name another with --out, or add --force")
    if args.height > _HIGHEST_TREE:
        raise InputError(f"--height is at most {_HIGHEST_TREE}")
    antennas = read_antennas(args.antennas, Filters(args.operators or (), args.radios or (), args.area))
    network = read_network(args.net) if args.net else None
    tree, area = build_tree(antennas, args.area, network, args.height, lambda note: print(note, file=sys.stderr))
    trace = os.path.relpath(args.trace.resolve(strict=True), out.resolve().parent) if args.trace else None
    synthetic = None if trace else Drivers(vehicles=2 * len(tree.poas))
    scenario = Scenario(version=1, name=out.stem, topology=tree, area=area, trace=trace, synthetic=synthetic)
    setup = Setup(scenario, str(out), out.parent).overridden(region=args.name or out.stem, leaf_cpu=args.leaf_cpu)
    with replacing(out) as file:
        file.write(as_toml(setup.scenario).encode())
    print(printable(f"wrote {out}: {len(tree.poas)} PoAs under {len(tree.datacenters)} datacenters"))
    if synthetic:
        print(f"without --trace it runs {synthetic.vehicles} synthetic vehicles", file=sys.stderr)
