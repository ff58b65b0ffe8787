"""Flags that mean the same in every command that has them."""

import argparse
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec

from bupu_schemas.errors import InputError

Parser = argparse.ArgumentParser
_ROOT = "the root of a topology file; a mesh becomes its tree of least delay from there"
_POLICY = (
    "bupu, bupu-plus, first-fit, cpvnf, never-migrate, always-migrate, an installed policy, module:make, or offline "
    "lbound or optimal; "
    "if none is named, bupu, or bupu-plus with --acknowledgements"
)
_PROFILE = (
    "short for bupu-plus, --routing any, --start-seconds 2, and a violation cost that follows from the scenario's "
    "prices (5000 on the presets)"
)


def _variable_of(flag: str) -> str:
    return "BUPU_" + flag.removeprefix("--").upper().replace("-", "_")


def from_environment(parser: Parser, flag: str, text: str, default: str | None = None, **options: Any) -> None:
    """A service setting: the flag, else its `BUPU_*` variable, else the default."""
    variable = _variable_of(flag)
    shown = "" if default is None else f"default {default}; "
    parser.add_argument(
        flag, default=os.environ.get(variable) or default, help=f"{text} ({shown}{variable})", **options
    )


def number(least: float, kind: Callable[[str], float] = float) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not least <= value < math.inf:
            what = "whole number" if kind is int else "number"
            raise argparse.ArgumentTypeError(f"{text!r} is not a {what} from {least:g} up")
        return value

    return convert


def several(parser: Parser, flag: str, dest: str, kind: Callable[[str], object], text: str) -> None:
    """A flag that may be repeated, and whose values may be joined by commas."""

    def convert(text: str) -> list[object]:
        return [kind(value.strip()) for value in text.split(",")]

    parser.add_argument(flag, dest=dest, type=convert, action="extend", metavar="A,B", help=text)


def _value(text: str) -> object:
    """JSON, or else the text itself. `True` and `False` are no text either."""
    try:
        return msgspec.json.decode(text.lower() if text in ("True", "False") else text)
    except msgspec.DecodeError:
        return text


def assignment(text: str) -> tuple[str, object]:
    key, sign, value = text.partition("=")
    if not (key and sign):
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    return key.strip(), _value(value.strip())


def values(text: str) -> tuple[str, list[object]]:
    return assignment(text)[0], [_value(value.strip()) for value in text.partition("=")[2].split(",")]


def _speed(text: str) -> float:
    return math.inf if text == "max" else number(1e-6)(text)


def _switch(text: str) -> bool:
    if text.lower() not in ("true", "false", "1", "0"):
        raise argparse.ArgumentTypeError(f"{text!r} is neither true nor false")
    return text.lower() in ("true", "1")


def switch(parser: Parser, flag: str, text: str, environment: bool = True) -> None:
    """A flag with no value. It is None unless it or its variable is set."""
    variable = _variable_of(flag)
    if setting := os.environ.get(variable) if environment else None:
        try:
            parser.set_defaults(**{flag.removeprefix("--").replace("-", "_"): _switch(setting)})
        except argparse.ArgumentTypeError as error:
            raise InputError(f"{variable}: {error}") from None
    parser.add_argument(flag, action="store_const", const=True, help=f"{text} ({variable})" if environment else text)


def time(text: str) -> float:
    from bupu_schemas.times import parse_time

    try:
        return parse_time(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def scenario(parser: Parser) -> None:
    what = "luxembourg, monaco, grid or a TOML file"
    parser.add_argument("scenario_argument", nargs="?", metavar="SCENARIO", help=what)
    from_environment(parser, "--scenario", "the same, as a flag", "grid")


def model(parser: Parser, *, without: tuple[str, ...] = (), environment: bool = False) -> None:
    """Overrides of the scenario's values. A service also takes them from the environment."""
    flags: list[tuple[str, str, Callable[[str], object], str]] = [
        ("--policy", "NAME", str, _POLICY),
        ("--period", "SECONDS", float, "the window length T"),
        ("--leaf-cpu", "UNITS", int, "the capacity of a leaf; level l gets l + 1 times as much"),
        ("--rt-share", "SHARE", float, "the share of vehicles that ask for the service `realtime`"),
        ("--max-augmentation", "R", float, "the most that capacity may be stretched; 1 unless it is set"),
        ("--ties", "stable|random", str, "`random` breaks ties as the paper's figures did"),
        ("--seed", "N", int, "seeds ties, synthetic traffic, surges and hashed services"),
        ("--migration-budget", "N", int, "bupu-plus: the most optional migrations a window"),
        ("--least-stay", "SECONDS", float, "bupu-plus: how long a chain stays before an optional move"),
        (
            "--default-service",
            "NAME",
            str,
            "for events that name none; an unknown vehicle's handover is then an arrival",
        ),
        ("--idle-timeout", "SECONDS", float, "release a vehicle that has been silent so long"),
        ("--load-step", "STEP", float, "round measured loads up to a multiple of this"),
        ("--load-hysteresis", "SHARE", float, "give CPU back only when the load has fallen by more than this share"),
        ("--profile", "available", str, _PROFILE),
        ("--routing", "path|any", str, "with `any`, a chain may run off its path, wherever its target is met"),
        ("--start-seconds", "SECONDS", float, "how long a deployed or migrated copy takes to be ready"),
        ("--violation-cost", "COST", float, "what a second of violation is worth; bupu-plus keeps standbys that pay"),
        ("--standby-budget", "N", int, "bupu-plus: the most standby starts a window"),
        ("--warm-start", "true|false", _switch, "whether what the policy has learnt survives a reset"),
        ("--start-timeout", "SECONDS", float, "with acknowledgements: an unacknowledged start has then failed"),
        ("--agent-timeout", "SECONDS", float, "with acknowledgements: a silent agent's datacenters are then emptied"),
        ("--linger", "SECONDS", float, "how long the copy that served last stays; 1 with --endpoints, else 0"),
        ("--starts-in-flight", "N", int, "with acknowledgements: the most unacknowledged starts of any kind"),
        ("--moves-in-flight", "N", int, "with acknowledgements: the most unacknowledged optional moves"),
        ("--moves-in-flight-per-datacenter", "N", int, "the same, for the moves into each datacenter"),
        ("--surge-rate", "RATE", float, "traffic surges and lulls a second, for each vehicle"),
        ("--vehicles", "N", int, "the number of synthetic vehicles, and with it the size of a grid city"),
        ("--region", "NAME", str, "the region's name, in place of the scenario's"),
        ("--root", "NAME", str, _ROOT),
    ]
    for flag, metavar, kind, text in flags:
        if flag in without:
            continue
        if environment:
            from_environment(parser, flag, text, metavar=metavar, type=kind)
        else:
            parser.add_argument(flag, metavar=metavar, type=kind, help=text)
    for flag, text in (
        ("--policy-option", "a keyword for the `make` of your own policy"),
        ("--set", "any key of the scenario, as in services.realtime.target_delay_ms=8"),
    ):
        parser.add_argument(flag, type=assignment, action="append", metavar="KEY=VALUE", help=f"{text}; repeatable")
    switch(
        parser, "--acknowledgements", "a copy is ready when its agent says so, and failures are repaired", environment
    )
    switch(parser, "--endpoints", "publish where each vehicle is to connect; implies --acknowledgements", environment)


def trace(parser: Parser) -> None:
    parser.add_argument(
        "--trace", type=Path, metavar="FILE", help="a file, folder or quoted pattern, in place of the scenario's"
    )
    parser.add_argument(
        "--events", type=Path, metavar="FILE", help="timed events to mix in, such as drains or forecasts"
    )
    parser.add_argument(
        "--from", dest="start", default=-math.inf, help="start at this trace time", type=time, metavar="TIME"
    )
    parser.add_argument("--until", default=math.inf, help="stop before this trace time", type=time, metavar="TIME")
    parser.add_argument("--net", type=Path, metavar="FILE", help="the SUMO network, for its projection and offset")
    positions(parser)
    parser.add_argument("--persons", action="store_true", help="give persons and riders chains too")
    parser.add_argument(
        "--step",
        type=number(1e-6),
        metavar="SECONDS",
        help="between two records of positions (default: the shortest seen)",
    )


def forecast(parser: Parser) -> None:
    parser.add_argument(
        "--forecast",
        choices=("perfect", "heading"),
        metavar="perfect|heading",
        help="forecast each vehicle's handovers, from the trace's future or from its heading and speed",
    )


def positions(parser: Parser) -> None:
    parser.add_argument(
        "--coordinates",
        choices=("metres", "degrees"),
        metavar="metres|degrees",
        help="what positions are in (default: told from the file)",
    )
    parser.add_argument(
        "--columns", metavar="ROLE=COLUMN,...", help="by name or number, as in time=t,id=track,lon=X,lat=Y; or x and y"
    )
    parser.add_argument(
        "--time-format", metavar="FORM", help="s, ms, us, ns, min, h, days, or a pattern such as '%%d/%%m/%%Y %%H:%%M'"
    )
    parser.add_argument(
        "--hold",
        type=number(1e-6),
        metavar="SECONDS",
        help="a vehicle stays where it last reported, and leaves after this silence (default: told from the file)",
    )


def root(parser: Parser) -> None:
    parser.add_argument("--root", metavar="NAME", help=_ROOT)


def area(text: str) -> tuple[float, ...]:
    edges = tuple(map(number(-1e9), text.split(",")))
    if len(edges) != 4 or edges[0] >= edges[2] or edges[1] >= edges[3]:
        raise argparse.ArgumentTypeError(f"{text!r} is not west,south,east,north")
    return edges


def pace(parser: Parser) -> None:
    from_environment(parser, "--speed", "trace seconds for each real second", "1", type=_speed, metavar="N|max")
    parser.add_argument("--loop", action="store_true", help="reset and start again at the end")


def bootstrap(parser: Parser, *, with_namespace: bool = True) -> None:
    from_environment(parser, "--bootstrap", "the Kafka brokers", "127.0.0.1:9092", metavar="HOST:PORT")
    if with_namespace:
        namespace(parser)


def namespace(parser: Parser) -> None:
    text = "begins the names of topics, groups, transactional ids and MQTT topics; `bupu` unless given"
    from_environment(parser, "--namespace", text, metavar="NAME")


def logging(parser: Parser) -> None:
    from_environment(parser, "--log-level", "debug logs each window", "info", metavar="debug|info|warning|error")
    from_environment(parser, "--log-format", "of the log on standard error", "text", metavar="text|json")


def json(parser: Parser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
