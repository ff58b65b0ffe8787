"""From parsed flags to a scenario and its trace."""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from bupu_cli.feed_notes import note
from bupu_producers.scenario.load import OVERRIDES, Setup, load_scenario
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.notes import TraceNotes
from bupu_producers.traces.open import open_trace
from bupu_producers.traces.step import Step
from bupu_schemas.errors import InputError


def setup_from(args: Namespace, source: str | None = None) -> Setup:
    overrides = {name: getattr(args, name, None) for name in OVERRIDES}
    overrides |= {f"control.policy_options.{key}": value for key, value in getattr(args, "policy_option", None) or ()}
    overrides |= keys_of(getattr(args, "set", None))
    setup = load_scenario(source or getattr(args, "scenario_argument", None) or args.scenario, **overrides)
    say = _log if "log_format" in args else note
    for text in setup.notes:
        say(text)
    if overrides["leaf_cpu"] is not None and not setup.depends_on_leaf_cpu():
        say("--leaf-cpu changes nothing, since every datacenter states its own capacity")
    return setup


def keys_of(pairs: Iterable[tuple[str, Any]] | None) -> dict[str, Any]:
    """A key with no table stands for the flag of that name."""
    keys = {key if "." in key else key.replace("-", "_"): value for key, value in pairs or ()}
    for key in (key for key in keys if "." not in key and key not in OVERRIDES):
        raise InputError(f"there is no flag --{key}; give a scenario's key with its table, as in control.period")
    return keys


def _log(text: str) -> None:
    """A service's standard error is its log, which may have to be JSON throughout."""
    import structlog

    structlog.get_logger().info(text)


def trace_options(args: Namespace, sumo: tuple[str, int] | None = None) -> TraceOptions:
    given = args.start, args.until, args.events, args.net, args.coordinates, args.persons, args.step
    return TraceOptions(*given, sumo, getattr(args, "forecast", None))


def noted_trace(setup: Setup, options: TraceOptions, notes: TraceNotes | None = None) -> Iterator[Step]:
    """Say what was chosen as soon as it is known, and what was left out at the end."""
    notes, said = notes or TraceNotes(), 0
    with suppress(GeneratorExit):  # a replay is stopped
        for step in open_trace(setup, options, notes):
            while said < len(notes.choices):
                note(notes.choices[said])
                said += 1
            yield step
    for line in notes.left_out():
        note(line)
