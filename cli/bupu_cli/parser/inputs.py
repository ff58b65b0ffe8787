"""The commands for scenarios, traces and data."""

from pathlib import Path
from typing import Any

from bupu_cli import flags
from bupu_cli.flags import from_environment, number
from bupu_cli.parser.gateway import polled_source
from bupu_cli.parser.subcommands import add_command, add_group


def add_commands(commands: Any) -> None:
    scenarios = add_group(commands, "scenario", "scenario files")
    build = add_command(
        scenarios, "build", "write a scenario around some antennas, a trace or a live source", "scenario_build"
    )
    build.add_argument(
        "antennas",
        nargs="?",
        type=Path,
        metavar="ANTENNAS",
        help="OpenCellID, .antloc, GeoJSON or a table; or a trace in their place",
    )
    build.add_argument(
        "--antennas",
        dest="only_antennas",
        type=Path,
        metavar="FILE",
        help="antennas that would be taken for a trace",
    )
    build.add_argument("--out", "-o", type=Path, metavar="FILE", help="the scenario to write (default NAME.toml)")
    build.add_argument("--force", action="store_true", help="overwrite it")
    build.add_argument("--name", metavar="NAME", help="the region's name (default: the file's)")
    flags.several(build, "--operator", "operators", str, "keep these, each as MCC-MNC or MNC")
    flags.several(build, "--radio", "radios", str, "keep these, such as LTE,UMTS")
    build.add_argument(
        "--area", type=flags.area, metavar="W,S,E,N", help="keep this area, in the antennas' own coordinates"
    )
    build.add_argument(
        "--net", type=Path, metavar="FILE", help="take the coordinates and the area of this SUMO network"
    )
    build.add_argument("--height", type=number(2, int), default=5, metavar="N", help="the root's level (default 5)")
    build.add_argument(
        "--leaf-cpu", type=int, metavar="UNITS", help="the capacity of a leaf (default 134, or to suit a trace alone)"
    )
    build.add_argument("--trace", type=Path, metavar="FILE", help="the trace that the scenario replays")
    flags.positions(build)
    polled_source(build)
    build.add_argument("--poas", type=number(1, int), metavar="N", help="how many to make up (default: by the area)")
    build.add_argument(
        "--layout", choices=("density", "grid"), metavar="density|grid", help="where to put them (default density)"
    )
    check = add_command(
        scenarios, "check", "validate a scenario or a topology file, and draw its tree", "scenario_check"
    )
    flags.scenario(check)
    check.add_argument("--out", type=Path, metavar="DIR", help="also draw the whole tree and its cells as pictures")
    flags.json(check)
    flags.model(check)

    diff = add_command(
        scenarios, "diff", "say what a restart with this scenario would do to the running region", "scenario_diff"
    )
    flags.scenario(diff)
    flags.bootstrap(diff)
    flags.json(diff)
    flags.model(diff, environment=True)

    info = add_command(
        add_group(commands, "trace", "traces"), "info", "count what a trace holds, and map it", "trace_info"
    )
    info.add_argument("file", nargs="?", metavar="FILE", help="a trace, or a scenario for its own trace")
    from_environment(info, "--scenario", "the scenario whose PoAs the trace uses")
    info.add_argument("--out", type=Path, metavar="DIR", help="draw the cells, density and departures by level")
    flags.json(info)
    flags.root(info)
    flags.trace(info)

    data = add_group(commands, "data", "the paper's data files")
    fetch = add_command(
        data, "fetch", "download the Luxembourg and Monaco files into BUPU_DATA or the cache", "data_fetch"
    )
    fetch.add_argument("--source", metavar="URL", help="a mirror of the paper's repository")
