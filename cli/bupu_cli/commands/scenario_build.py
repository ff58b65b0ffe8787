"""`bupu scenario build`."""

import os
import shlex
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from bupu_cli.feed_notes import note
from bupu_cli.inputs import noted_trace
from bupu_cli.output import printable, progress, showing
from bupu_cli.overwriting import refuse_overwriting
from bupu_producers.files.collection import files_on_disk
from bupu_producers.files.replacing import replacing
from bupu_producers.files.toml import check_size
from bupu_producers.geography import inside, read_network
from bupu_producers.scenario.antennas import Filters, read_antennas
from bupu_producers.scenario.build import as_toml, build_tree
from bupu_producers.scenario.from_trace import antennas_around, antennas_for
from bupu_producers.scenario.load import Setup
from bupu_producers.scenario.place import describe_area
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.gps.detection import is_trace
from bupu_producers.traces.step import Step
from bupu_schemas.errors import InputError
from bupu_schemas.events import Arrive, BadEvent, Event
from bupu_schemas.limits import MAX_TIME
from bupu_schemas.scenario import Drivers, Levels, Positions, Scenario

_HIGHEST_TREE = 16
_DEMO_SECONDS = 600
_LIVE_MARGIN = 3000


def run(args: Namespace) -> None:
    if args.only_antennas:
        if args.antennas:
            raise InputError(f"with --antennas, name a trace as --trace {args.antennas}")
        args.antennas = args.only_antennas
    elif args.antennas and not args.trace:
        if moves := bool(args.columns) or is_trace(args.antennas):
            note(
                f"{args.antennas} is a trace, so the PoAs are made up to suit it; if it lists antennas, use --antennas"
            )
            args.antennas, args.trace = None, args.antennas
        elif moves is None:
            note(f"{args.antennas} has times, but is taken for antennas; if it is a log, put --trace before it")
    is_live = bool(args.poll or args.format)
    if is_live == bool(args.antennas or args.trace):
        raise InputError(
            "name a file of antennas, a trace of positions, or else a live source with --format and --poll"
        )
    if args.antennas and (args.poas or args.layout):
        raise InputError("--poas and --layout make up PoAs, so they cannot go with a file of antennas")
    out = args.out or Path(f"{args.name or ('city' if is_live else _name_of(args.antennas or args.trace))}.toml")
    args.out = out
    refuse_overwriting(args)
    if out.exists() and not args.force:
        raise InputError(f"{out} exists, and may have been edited: name another with --out, or add --force")
    if args.height > _HIGHEST_TREE:
        raise InputError(f"--height is at most {_HIGHEST_TREE}")
    setup = _build_live(args, out) if is_live else _build(args, out)
    note(describe_area(setup.scenario.area))
    times: list[float] = []
    if not (args.antennas or is_live):
        from bupu_lab.sizing import suitable_leaf_cpu

        # A long break changes no size. The commands that have --from and --until deal with it.
        control = replace(setup.scenario.control, max_time_jump=2 * MAX_TIME)
        # Nor does the new scenario have the services that a log names yet.
        columns = ",".join(filter(None, [setup.scenario.positions.columns, "service=none"]))
        positions = replace(setup.scenario.positions, columns=columns)
        unbroken = Setup(replace(setup.scenario, control=control, positions=positions), str(out), out.parent)
        with progress("reading") as show:
            steps = showing(noted_trace(unbroken, TraceOptions(coordinates=args.coordinates)), show)
            leaf_cpu = suitable_leaf_cpu(setup.region, _noting_span(steps, times))
        setup = Setup(replace(setup.scenario, levels=Levels(leaf_cpu=args.leaf_cpu or leaf_cpu)), str(out), out.parent)
    try:
        check_size(text := as_toml(setup.scenario))
    except ValueError as error:
        cure = "keep fewer antennas, with --area, --operator or --radio"
        raise InputError(f"the scenario would be too large to read, since {error}: {cure}") from None
    with replacing(out) as file:
        file.write(text.encode())
    tree, leaf_cpu = setup.region.topology, setup.scenario.levels.leaf_cpu
    print(
        printable(f"wrote {out}: {len(tree.poa_names)} PoAs under {len(tree.names)} datacenters, leaf CPU {leaf_cpu}")
    )
    if is_live:  # its address may hold a key
        print(
            printable(f"to watch it: bupu demo {shlex.quote(str(out))} --format {shlex.quote(args.format)} --poll URL")
        )
    elif synthetic := setup.scenario.synthetic:
        note(f"without --trace it runs {synthetic.vehicles} synthetic vehicles")
    elif times:
        speed = max(1, min(100, round((times[1] - times[0]) / _DEMO_SECONDS)))
        flags = f" --coordinates {args.coordinates}" * bool(args.coordinates) + f" --speed {speed}" * (speed > 1)
        print(printable(f"to watch it: bupu demo {shlex.quote(str(out))}{flags}"))


def _build(args: Namespace, out: Path) -> Setup:
    area, trace = args.area, None
    if args.trace:
        files_on_disk(args.trace)[0].stat()
        trace = os.path.relpath(args.trace.resolve(), out.resolve().parent)
    if args.antennas:
        filters = Filters(args.operators or (), args.radios or (), area)
        antennas = read_antennas(args.antennas, filters, metres=args.coordinates == "metres")
    else:
        positions, grid = Positions(columns=args.columns, time_format=args.time_format), args.layout == "grid"
        antennas, area = antennas_for(args.trace, positions, area, args.poas, grid=grid, coordinates=args.coordinates)
    for text in antennas.notes:
        note(text)
    tree, place = build_tree(antennas, area, read_network(args.net) if args.net else None, args.height, note)
    synthetic = None if trace else Drivers(vehicles=2 * len(tree.poas))
    scenario = Scenario(version=1, name=out.stem, topology=tree, area=place, trace=trace, synthetic=synthetic)
    flags = {name: getattr(args, name) for name in ("leaf_cpu", "columns", "time_format", "hold")}
    return Setup(scenario, str(out), out.parent).overridden(region=args.name or out.stem, **flags)


def _build_live(args: Namespace, out: Path) -> Setup:
    """One poll shows only where the vehicles are now, so the PoAs lie on a grid, and the area and the CPU are ample."""
    from bupu_cli.live_source import polled_positions
    from bupu_lab.sizing import suitable_leaf_cpu
    from bupu_producers.gateway.positions import Areas

    points = np.array(polled_positions(args))
    if not len(points := points[inside(points, args.area or (-180, -90, 180, 90))]):
        raise InputError(
            "the poll has no position " + ("within --area" if args.area else "in degrees; is a `scale` missing?")
        )
    grid = args.layout != "density"
    antennas, area = antennas_around(points, args.area, args.poas, grid=grid, degrees=True, margin=_LIVE_MARGIN)
    tree, place = build_tree(antennas, area, None, args.height, note)
    scenario = Scenario(version=1, name=out.stem, topology=tree, area=place, synthetic=Drivers(vehicles=len(points)))
    setup = Setup(scenario, str(out), out.parent).overridden(region=args.name or out.stem)
    (places, _), mix = Areas([setup], degrees=True).nearest(points.tolist()), setup.service_mix()
    arrivals: list[Event | BadEvent] = [Arrive(0, str(n), at.poa, mix(str(n))) for n, at in enumerate(places) if at]
    note(
        f"the poll has {len(places):,} vehicles, {len(arrivals):,} of them in the area; "
        "the PoAs are made up to suit them"
    )
    return setup.overridden(leaf_cpu=args.leaf_cpu or 2 * suitable_leaf_cpu(setup.region, [Step(0, arrivals, 1)]))


def _name_of(path: Path) -> str:
    """For a pattern, its folder's."""
    names = (part.partition(".")[0] for part in reversed(path.resolve().parts))
    return next((name for name in names if name and not set(name) & set("*?[/")), "city")


def _noting_span(steps: Iterable[Step], times: list[float]) -> Iterator[Step]:
    for step in steps:
        times[:] = times[0] if times else step.time, step.time
        yield step
