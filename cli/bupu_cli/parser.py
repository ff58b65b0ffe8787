"""The command line. It imports nothing heavy, so that `--help` is quick."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from bupu_cli import flags
from bupu_cli.flags import Parser, from_environment, number
from bupu_schemas.errors import InputError


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that `--area -3.2,50,...` is no flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


class _Version(argparse.Action):
    def __call__(self, parser: Parser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print("bupu", version("bupu"))
        parser.exit()


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    return make_parser().parse_args(arguments or ["--help"])


def make_parser() -> Parser:
    parser = _Parser(
        prog="bupu", description="Place vehicles' service chains in the edge-cloud continuum.", allow_abbrev=False
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    _running(commands)
    _agents(commands)
    _operating(commands)
    _doctor(commands)
    _lab(commands)
    _inputs(commands)
    return parser


def _command(commands: Any, name: str, text: str, module: str | None = None) -> Parser:
    parser: Parser = commands.add_parser(
        name, help=text, description=f"{text[0].upper()}{text[1:]}.", allow_abbrev=False
    )
    parser.set_defaults(module=module or name, command=name)
    return parser


def _group(commands: Any, name: str, text: str) -> Any:
    return _command(commands, name, text).add_subparsers(required=True, metavar="COMMAND")


def _running(commands: Any) -> None:
    demo = _command(commands, "demo", "run a broker, the controller, a replay and an agent together")
    flags.scenario(demo)
    flags.pace(demo)
    demo.add_argument("--no-browser", action="store_true", help="do not open the live page")
    demo.add_argument("--exit-when-done", action="store_true", help="exit once the agent has read the last command")
    demo.add_argument("--commands", type=Path, metavar="FILE", help="write what the agent reads, as JSON Lines")
    demo.add_argument("--bootstrap", metavar="HOST:PORT", help="use this Kafka in place of the embedded broker")
    flags.namespace(demo)
    demo.add_argument(
        "--http", default="127.0.0.1:0", metavar="HOST:PORT", help="where to serve (default: a free port)"
    )
    flags.model(demo)
    flags.trace(demo)

    controller = _command(commands, "controller", "run the placement service")
    flags.bootstrap(controller)
    controller.add_argument(
        "--scenario", action="append", help="a region to run; repeatable (default grid; BUPU_SCENARIO, with commas)"
    )
    from_environment(controller, "--http", "where to serve", "127.0.0.1:8642", metavar="HOST:PORT")
    from_environment(
        controller, "--grace", "how long to wait past T on a quiet feed", "2", type=number(0), metavar="SECONDS"
    )
    from_environment(
        controller, "--instance", "a name that lasts through restarts; by default host and HTTP port", metavar="NAME"
    )
    for flag, default, what in (("--event-partitions", "1", "bupu.events"), ("--partitions", "12", "the other topics")):
        from_environment(controller, flag, f"for creating {what}", default, type=number(1, int), metavar="N")
    from_environment(
        controller,
        "--replication-factor",
        "for creating topics; by default the broker's",
        type=number(1, int),
        metavar="N",
    )
    controller.add_argument(
        "--start-over",
        action="store_true",
        help="where the stored state would be refused, release its chains and begin anew",
    )
    controller.add_argument(
        "--release-stranded",
        action="store_true",
        help="release the chains whose PoA or service the scenario no longer has, and keep the others",
    )
    flags.model(controller, environment=True)
    flags.logging(controller)

    replay = _command(commands, "replay", "send a trace to Kafka")
    flags.scenario(replay)
    flags.bootstrap(replay)
    flags.pace(replay)
    replay.add_argument("--no-reset", action="store_true", help="do not release the region's chains first")
    replay.add_argument("--traci", metavar="HOST:PORT", help="follow a SUMO that was started with --remote-port")
    flags.model(replay, environment=True)
    flags.trace(replay)
    flags.logging(replay)

    record = _command(commands, "record", "write a region's feed from Kafka to a file that simulate and study take")
    flags.bootstrap(record)
    from_environment(record, "--region", "whose events to write", metavar="NAME")
    record.add_argument(
        "--out",
        "-o",
        type=Path,
        metavar="FILE",
        help="JSON Lines, gzipped if it ends in .gz (default: standard output)",
    )
    for flag, side in (("--since", "from"), ("--until", "before")):
        record.add_argument(flag, type=flags.time, metavar="TIME", help=f"only what was sent {side} this real time")

    broker = _command(commands, "broker", "run the embedded Kafka-protocol broker, for trials only")
    broker.add_argument(
        "--port", type=number(0, int), default=9092, help="on 127.0.0.1 (default 9092; 0 picks a free one)"
    )
    broker.add_argument(
        "--data-dir", type=Path, metavar="DIR", help="keep the topics here (default: a temporary folder)"
    )

    compiling = _command(commands, "compile", "compile the kernels now, so that no first start has to")
    flags.several(compiling, "--policy", "policies", str, "the policies (default bupu,bupu-plus)")
    compiling.add_argument(
        "--profile", choices=["available"], metavar="available", help="also for start times, detours and standbys"
    )


def _agents(commands: Any) -> None:
    agent = _command(commands, "agent", "follow the commands for some datacenters, and print or execute them")
    flags.bootstrap(agent)
    from_environment(agent, "--region", "follow this region alone", metavar="NAME")
    agent.add_argument("--datacenter", action="append", metavar="NAME", help="repeatable (default: all)")
    agent.add_argument("--from-beginning", action="store_true", help="read every command, not the present chains first")
    agent.add_argument(
        "--commands", type=Path, metavar="FILE", help="append the commands to this file, not to standard output"
    )
    agent.add_argument(
        "--exec", dest="program", metavar="PROGRAM", help="run this for each command, with it as JSON on standard input"
    )
    agent.add_argument(
        "--retries", type=number(0, int), default=3, metavar="N", help="after a failure of the program (default 3)"
    )
    agent.add_argument(
        "--timeout", type=number(0.001), default=60, metavar="SECONDS", help="for one run of the program (default 60)"
    )
    agent.add_argument(
        "--state",
        type=Path,
        metavar="FILE",
        help="keep the chains here, so that a restart releases those that ended meanwhile",
    )
    agent.add_argument("--mqtt", metavar="HOST:PORT", help="follow the bridge on this MQTT broker, with no Kafka")
    flags.switch(agent, "--acknowledge", "send answers and heartbeats, for a controller with --acknowledgements")
    agent.add_argument(
        "--concurrency",
        type=number(1, int),
        metavar="N",
        help="work on so many chains at once, and go on when one fails (32 with --acknowledge or --kubernetes)",
    )
    from_environment(
        agent, "--overlap-timeout", "the longest that an old copy is kept", "30", type=number(0), metavar="SECONDS"
    )
    agent.add_argument("--kubernetes", action="store_true", help="run each chain as a pod")
    from_environment(
        agent, "--pod-templates", "a YAML file or a folder, with a pod for each service", type=Path, metavar="PATH"
    )
    from_environment(
        agent, "--kubeconfig", "by default KUBECONFIG, the service account or ~/.kube/config", type=Path, metavar="FILE"
    )
    from_environment(agent, "--pod-namespace", "for the pods; by default the kubeconfig's", metavar="NAME")
    from_environment(agent, "--node-label", "names each node's datacenter", "bupu/datacenter", metavar="KEY")
    from_environment(agent, "--unit-millicores", "the size of a CPU unit", "100", type=number(1, int), metavar="N")
    flags.logging(agent)

    bridge = _command(commands, "bridge", "forward the commands from Kafka to MQTT")
    flags.bootstrap(bridge)
    from_environment(bridge, "--mqtt", "the MQTT broker", "127.0.0.1:1883", metavar="HOST:PORT")
    from_environment(bridge, "--region", "forward this region alone", metavar="NAME")
    flags.logging(bridge)


def _operating(commands: Any) -> None:
    def api_command(name: str, text: str, module: str | None = None) -> Parser:
        parser = _command(commands, name, text, module)
        from_environment(parser, "--http", "the controller", "127.0.0.1:8642", metavar="HOST:PORT")
        from_environment(parser, "--region", "needed if the controller has several", metavar="NAME")
        flags.namespace(parser)
        flags.json(parser)
        return parser

    api_command("status", "show what a running controller is doing")
    api_command("explain", "say where a vehicle's chain runs, and why").add_argument(
        "vehicle", metavar="VEHICLE", help="its id"
    )
    for name, text in (
        ("drain", "empty a datacenter and keep it empty"),
        ("undrain", "let a drained datacenter take chains again"),
        ("capacity", "change a datacenter's capacity"),
        ("withdraw", "cancel the drains, undrains and capacity changes that wait for their time"),
    ):
        command = api_command(name, text, "operator_events")
        command.add_argument("datacenter", metavar="DATACENTER", help="its name")
        if name == "capacity":
            command.add_argument(
                "units", type=_units, metavar="UNITS|default", help="CPU units, or the scenario's again"
            )
        if name == "withdraw":
            command.add_argument("--at", type=flags.time, metavar="TIME", help="only those that wait for this time")
            command.set_defaults(dry_run=False)
        else:
            command.add_argument("--at", type=flags.time, metavar="TIME", help="wait for this time on the feed's clock")
            command.add_argument("--dry-run", action="store_true", help="send nothing, and show what would follow")
        command.add_argument("--scenario", help="take the region from this scenario, and need no controller")
        flags.bootstrap(command, with_namespace=False)


def _doctor(commands: Any) -> None:
    doctor = _command(commands, "doctor", "check Kafka's rights, topics and stored state, and say what to mend")
    flags.bootstrap(doctor)
    roles = "controller", "feed", "agent", "answers", "bridge", "recorder"
    doctor.add_argument(
        "--role", choices=roles, default=roles[0], metavar="|".join(roles), help="whose needs (default controller)"
    )
    from_environment(doctor, "--region", "check this region alone, and that it exists", metavar="NAME")
    doctor.add_argument("--datacenter", action="append", metavar="NAME", help="check that it exists; repeatable")
    doctor.add_argument("--scenario", help="check that the region's stored state fits this scenario")
    doctor.add_argument("--vehicles", type=int, metavar="N", help="as given to the controller, for a grid city")
    flags.root(doctor)
    flags.json(doctor)


def _units(text: str) -> float | None:
    return None if text == "default" else number(0, int)(text)


def _lab(commands: Any) -> None:
    simulate = _command(commands, "simulate", "run the controller's engine on a trace, with no broker")
    flags.scenario(simulate)
    simulate.add_argument("--commands", type=Path, metavar="FILE", help="write the commands as JSON Lines")
    simulate.add_argument("--windows", type=Path, metavar="FILE.csv", help="write a row for each window")
    simulate.add_argument(
        "--agents", type=Path, metavar="FILE", help="simulate agents that start, fail and fall silent as this TOML says"
    )
    flags.json(simulate)
    flags.model(simulate)
    flags.trace(simulate)

    studies = _group(commands, "study", "the paper's experiments, and one on availability")
    policies = "the policies (default lbound,bupu,first-fit,cpvnf)"
    capacity = _study(
        studies,
        "capacity",
        "find the least leaf CPU by policy and real-time share",
        "--policy",
        "--rt-share",
        "--leaf-cpu",
    )
    flags.several(capacity, "--policy", "policies", str, policies)
    flags.several(capacity, "--rt-share", "shares", number(0), "the real-time shares (default 0 to 1 in tenths)")
    cost = _study(studies, "cost", "compare cost against capacity, normalised to LBound", "--policy", "--leaf-cpu")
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
    varied = "--policy", "--routing", "--start-seconds", "--violation-cost", "--profile"
    availability = _study(
        studies, "availability", "compare cost and availability by start time and violation cost", *varied
    )
    flags.several(availability, "--start-seconds", "starts", number(0), "the start times (default 0.5,2,10)")
    flags.several(
        availability, "--violation-cost", "costs", number(0), "the violation costs (default 0,1000,5000,20000)"
    )


def _study(studies: Any, name: str, text: str, *varied: str) -> Parser:
    study = _command(studies, name, text, "study")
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
    return study


def _inputs(commands: Any) -> None:
    scenarios = _group(commands, "scenario", "scenario files")
    build = _command(
        scenarios, "build", "write a scenario around some antennas, or around a trace alone", "scenario_build"
    )
    build.add_argument(
        "antennas", nargs="?", type=Path, metavar="ANTENNAS", help="an OpenCellID export, .antloc, GeoJSON or a table"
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
    build.add_argument("--poas", type=number(1, int), metavar="N", help="how many to make up (default: by the area)")
    build.add_argument(
        "--layout", choices=("density", "grid"), metavar="density|grid", help="where to put them (default density)"
    )
    check = _command(scenarios, "check", "validate a scenario or a topology file, and draw its tree", "scenario_check")
    flags.scenario(check)
    check.add_argument("--out", type=Path, metavar="DIR", help="also draw the whole tree and its cells as pictures")
    flags.root(check)
    flags.json(check)

    diff = _command(
        scenarios, "diff", "say what a restart with this scenario would do to the running region", "scenario_diff"
    )
    flags.scenario(diff)
    flags.bootstrap(diff)
    flags.json(diff)
    flags.model(diff, environment=True)

    info = _command(_group(commands, "trace", "traces"), "info", "count what a trace holds, and map it", "trace_info")
    info.add_argument("file", nargs="?", metavar="FILE", help="a trace, or a scenario for its own trace")
    from_environment(info, "--scenario", "the scenario whose PoAs the trace uses")
    info.add_argument("--out", type=Path, metavar="DIR", help="draw the cells, density and departures by level")
    flags.json(info)
    flags.root(info)
    flags.trace(info)

    data = _group(commands, "data", "the paper's data files")
    fetch = _command(
        data, "fetch", "download the Luxembourg and Monaco files into BUPU_DATA or the cache", "data_fetch"
    )
    fetch.add_argument("--source", metavar="URL", help="a mirror of the paper's repository")
