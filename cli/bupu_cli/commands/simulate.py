"""`bupu simulate`."""

from argparse import Namespace
from collections.abc import Iterator

from bupu_cli.feed_notes import BOUNDS_ARE_FOR_PATHS, FeedNotes, note
from bupu_cli.inputs import noted_trace, setup_from, trace_options
from bupu_cli.output import as_augmentation, print_json, print_record, progress, showing
from bupu_lab import simulation
from bupu_lab.agent_script import read_agent_script
from bupu_lab.interface import refuse_unused_options
from bupu_lab.outputs import Outputs
from bupu_lab.recorded_answers import TO_OTHER_COMMANDS
from bupu_lab.summary import LBOUND_IS_NO_BOUND, NOT_COMPARABLE
from bupu_producers.traces.notes import TraceNotes
from bupu_producers.traces.open import open_trace
from bupu_producers.traces.step import Step


def run(args: Namespace) -> None:
    args.acknowledgements = args.acknowledgements or (True if args.agents else None)
    setup = setup_from(args)
    script = read_agent_script(args.agents, setup.region) if args.agents else None
    notes, options = FeedNotes(), trace_options(args)
    if (setup.scenario.control.policy, setup.scenario.control.routing) == ("lbound", "any"):
        note(BOUNDS_ARE_FOR_PATHS)
    refuse_unused_options(setup)
    with Outputs(setup.region) as outputs, progress(f"simulating {setup.scenario.name}") as show:
        outputs.to_files(args.commands, args.windows, args.intervals)

        def trace(read: TraceNotes | None) -> Iterator[Step]:
            return showing(open_trace(setup, options) if read is None else noted_trace(setup, options, read), show)

        summary = simulation.run(setup.region, trace, outputs, notes.refused, script, plot=args.plot)
    (print_json if args.json else print_record)(summary)
    notes.print(summary.repairs, summary.refused)
    if foreign := summary.answers.get(TO_OTHER_COMMANDS):
        note(
            f"{foreign:,} of the recording's answers fit no command of this run. If the controller had other settings, "
            "these figures are wrong: simulate the agents with --agents FILE (an empty file will do)"
        )
    if summary.floor is not None:
        note(LBOUND_IS_NO_BOUND)
    if summary.max_augmentation > 1 and args.max_augmentation is None:
        note(
            f"capacity was stretched {as_augmentation(summary.max_augmentation)} times. "
            f"For real capacity, remove control.max_augmentation from {setup.source}"
        )
    if summary.unserved:
        note(f"the {NOT_COMPARABLE}; `unserved` counts each once in every window")
        note(_what_would_serve_all(summary.needed_augmentation))


def _what_would_serve_all(needed: float | None) -> str:
    if needed is None:
        return (
            "no stretch of capacity would serve all: some chain needs more than its service's cpu_limit, "
            "or has no datacenter in use that is close enough"
        )
    return f"R = {as_augmentation(needed)} would serve all: each datacenter would need that many times its capacity"
