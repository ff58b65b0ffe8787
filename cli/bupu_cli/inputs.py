"""From parsed flags to a scenario and its trace."""

from argparse import Namespace

from bupu_producers.scenario.load import OVERRIDES, Setup, load_scenario
from bupu_producers.traces.formats import TraceOptions


def setup_from(args: Namespace, source: str | None = None) -> Setup:
    overrides = {name: getattr(args, name, None) for name in OVERRIDES}
    return load_scenario(source or getattr(args, "scenario_argument", None) or args.scenario, **overrides)


def trace_options(args: Namespace, sumo: tuple[str, int] | None = None) -> TraceOptions:
    return TraceOptions(args.start, args.until, args.events, args.net, args.coordinates, args.persons, args.step, sumo)
