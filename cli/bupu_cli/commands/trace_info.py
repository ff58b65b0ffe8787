"""`bupu trace info`."""

import sys
from argparse import Namespace

from bupu_cli.inputs import noted_trace, setup_from, trace_options
from bupu_cli.output import print_json, print_record, progress, showing
from bupu_lab.trace_info import measure_trace
from bupu_producers.scenario.load import PRESETS
from bupu_producers.traces.notes import TraceNotes
from bupu_schemas.errors import InputError


def run(args: Namespace) -> None:
    if args.file in PRESETS or (args.file or "").lower().endswith(".toml"):
        args.scenario = args.file
    elif args.file:
        args.trace = args.file
    if args.scenario is None:
        raise InputError("name the scenario whose PoAs the trace uses, with --scenario")
    setup = setup_from(args)
    topology, name = setup.region.topology, setup.scenario.name
    if args.out and not topology.poa_positions:
        raise InputError("maps need the PoAs' x and y, which this scenario does not give: leave out --out")
    with progress("reading") as show:
        steps = showing(noted_trace(setup, trace_options(args), notes := TraceNotes()), show)
        found = measure_trace(topology, (step for step in steps if not step.closing))
    found.info.hold, found.info.rows_left_out = notes.hold, dict(notes.rows_left_out)
    found.info.vehicles_left_out = notes.vehicles_left_out
    (print_json if args.json else print_record)(found.info)
    if args.out and topology.poa_positions:
        from bupu_lab.plots.maps import RegionMaps

        maps = RegionMaps(found.tree, topology.poa_positions)
        maps.cells(args.out, name)
        maps.density(args.out, name, found.vehicles)
        maps.departures(args.out, name, found.departures)
        print(f"the maps are in {args.out}", file=sys.stderr)
