"""The commands for research, which need no broker."""

from pathlib import Path
from typing import Any

from bupu_cli import flags
from bupu_cli.flags import Parser, number
from bupu_cli.parser.subcommands import add_command, add_group


def add_commands(commands: Any) -> None:
    simulate = add_command(commands, "simulate", "run the controller's engine on a trace, with no broker")
    flags.scenario(simulate)
    simulate.add_argument("--commands", type=Path, metavar="FILE", help="write the commands as JSON Lines")
    simulate.add_argument("--windows", type=Path, metavar="FILE.csv", help="write a row for each window")
    simulate.add_argument(
        "--intervals", type=Path, metavar="FILE", help="write what each vehicle got, as CSV or as FILE.parquet"
    )
    simulate.add_argument("--plot", type=Path, metavar="FILE.png", help="draw the distribution of delays, also as SVG")
    simulate.add_argument(
        "--agents", type=Path, metavar="FILE", help="simulate agents that start, fail and fall silent as this TOML says"
    )
    flags.json(simulate)
    flags.model(simulate)
    flags.trace(simulate)
    flags.forecast(simulate)

    studies = add_group(commands, "study", "the paper's experiments, one on availability, and any sweep")
    policies = "the policies (default lbound,bupu,first-fit,cpvnf and the scenario's)"
    capacity = _study(
        studies,
        "capacity",
        "find the least leaf CPU, or what each site lacks if all state their capacity",
        "--policy",
        "--rt-share",
        "--leaf-cpu",
    )
    flags.several(capacity, "--policy", "policies", str, policies)
    flags.several(capacity, "--rt-share", "shares", number(0), "the real-time shares (default 0 to 1 in tenths)")
    cost = _study(
        studies, "cost", "compare cost against capacity, beside LBound and the floor", "--policy", "--leaf-cpu"
    )
    flags.several(cost, "--policy", "policies", str, policies)
    flags.several(
        cost, "--leaf-cpu", "capacities", number(1, int), "the capacities (default 1 to 2.5 x LBound's least)"
    )
    period = _study(
        studies,
        "period",
        "compare migration cost and violations against T; by default at 1.1 x BUPU's least leaf CPU",
        "--period",
    )
    flags.several(period, "--period", "periods", number(0), "the values of T (default 1 to 10)")
    varied = "--routing", "--start-seconds", "--violation-cost", "--profile"
    availability = _study(
        studies, "availability", "compare cost and availability by start time and violation cost", *varied
    )
    flags.several(availability, "--start-seconds", "starts", number(0), "the start times (default 0.5,2,10)")
    flags.several(
        availability, "--violation-cost", "costs", number(0), "the violation costs (default 0,1000,5000,20000)"
    )
    sweep = _study(studies, "sweep", "compare any policies while any keys of the scenario vary", "--policy")
    flags.several(sweep, "--policy", "policies", str, "the first is the control (default: the scenario's)")
    sweep.add_argument(
        "--vary", type=flags.values, action="append", metavar="KEY=A,B", help="a key as for --set, or a flag's name"
    )


def _study(studies: Any, name: str, text: str, *varied: str) -> Parser:
    study = add_command(studies, name, text, "study")
    flags.scenario(study)
    study.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="for the results; a study resumes from what is there (default results/STUDY-SCENARIO)",
    )
    study.add_argument(
        "--seeds", type=number(1, int), default=5, metavar="N", help="how many, from --seed up (default 5)"
    )
    study.add_argument("--jobs", type=number(1, int), metavar="N", help="processes (default: one for each core)")
    flags.json(study)
    flags.model(study, without=varied)
    flags.trace(study)
    flags.forecast(study)
    return study
