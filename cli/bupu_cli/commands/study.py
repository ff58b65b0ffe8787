"""`bupu study capacity|cost|period|availability|sweep`."""

import os
import shlex
import sys
from argparse import Namespace
from collections import deque
from pathlib import Path
from typing import Any

from bupu_cli.feed_notes import BOUNDS_ARE_FOR_PATHS, FeedNotes, note
from bupu_cli.inputs import keys_of, noted_trace, setup_from, trace_options
from bupu_cli.output import as_augmentation, as_percent, print_json, print_table, progress
from bupu_cli.overwriting import refuse_overwriting
from bupu_controller.placement.registry import LBOUND
from bupu_lab import simulation
from bupu_lab.studies import additions, availability, capacity, cost, period, sweep
from bupu_lab.studies.results import save
from bupu_lab.studies.runner import Row, Study
from bupu_lab.summary import LBOUND_IS_NO_BOUND, NOT_COMPARABLE
from bupu_producers.scenario.load import Setup
from bupu_producers.traces.formats import TraceOptions, trace_kind
from bupu_producers.traces.kinds import EVENT_KINDS
from bupu_producers.traces.open import open_trace
from bupu_schemas import InputError

_PAPER_POLICIES = ("lbound", "bupu", "first-fit", "cpvnf")


def run(args: Namespace) -> None:
    setup = setup_from(args)
    if args.max_augmentation is None and (stated := setup.scenario.control.max_augmentation) > 1:
        note(f"a study uses real capacity; for the scenario's stretch, add --max-augmentation {stated:g}")
        setup = setup.overridden(max_augmentation=1)
    is_stated = not setup.depends_on_leaf_cpu()
    if is_stated and args.command in ("cost", "period"):
        note(f"{setup.source}: every datacenter states its own capacity, so the study uses those and no leaf CPU")
    args.out = out = args.out or Path("results") / f"{args.command}-{Path(setup.source).stem}"
    refuse_overwriting(args)
    _note_feed_faults(setup, trace_options(args))
    first = setup.scenario.control.seed
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with progress(f"{args.command} study") as show:

        def report(done: int, total: int) -> None:
            show(done / total)
            if not sys.stderr.isatty():
                print(f"{done} of {total} runs done", file=sys.stderr)

        study = Study(setup, trace_options(args), out, range(first, first + args.seeds), args.jobs or cores, report)
        rows = _run(study, args)
    save(study, args.command, rows, shlex.join(["bupu", *sys.argv[1:]]))
    studies = {"availability": availability, "capacity": additions if is_stated else capacity}
    (studies | {"cost": cost, "period": period, "sweep": sweep})[args.command].plot(study, rows)
    if args.json:
        print_json(rows)
    else:
        columns = [name for name in rows[0] if not name.endswith("_ci") or name.endswith("difference_ci")]
        print_table([columns, *([_shown(name, row[name]) for name in columns] for row in rows)])
    if args.command == "capacity" and any(row.get("leaf_cpu") == 1 for row in rows):
        note("leaf CPU 1 is the least that is tried; stated capacities may serve on their own")
    if any(row.get("still_unserved") for row in rows):
        note("more room does not serve the chains in still_unserved; `bupu scenario check` names PoAs that are too far")
    if not all(row.get("cost_comparable", True) for row in rows):
        note(f"where cost_comparable is no, the {NOT_COMPARABLE}; needed_augmentation would serve them all")
    print(f"tables with intervals, plots and settings are in {out}", file=sys.stderr)


def _shown(column: str, value: Any) -> object:
    if column == "needed_augmentation":
        return as_augmentation(value)
    return as_percent(value) if column.startswith("availability") else value


def _note_feed_faults(setup: Setup, options: TraceOptions) -> None:
    """They are the same under any policy, so one run ahead of the study finds them."""
    if setup.scenario.trace is None:
        return
    kind = trace_kind(setup.path(setup.scenario.trace), setup.scenario.positions.columns)
    if kind in EVENT_KINDS:
        notes, plain = FeedNotes(), setup.overridden(policy="bupu")
        summary = simulation.run(plain.region, lambda _: open_trace(plain, options), on_refusal=notes.refused)
        notes.print(summary.repairs, summary.refused)
    elif kind != "poa":
        deque(noted_trace(setup, options), 0)


def _run(study: Study, args: Namespace) -> list[Row]:
    if args.command == "period":
        return period.run(study, list(dict.fromkeys(args.periods or range(1, 11))), args.leaf_cpu)
    if args.command == "availability":
        return availability.run(study, args.starts or (0.5, 2, 10), args.costs or (0, 1000, 5000, 20_000))
    control = study.setup.scenario.control
    if args.command == "sweep":
        return sweep.run(study, list(dict.fromkeys(args.policies or [control.policy])), keys_of(args.vary))
    if args.command == "capacity" and not study.setup.depends_on_leaf_cpu():
        if LBOUND in (args.policies or [control.policy]):
            raise InputError("every datacenter states its own capacity, and only a policy can say which needs more")
        return additions.run(study, list(dict.fromkeys(args.policies or [control.policy])), args.shares or [None])
    policies = list(dict.fromkeys(args.policies or (*_PAPER_POLICIES, control.policy)))
    if control.routing == "any":
        note(BOUNDS_ARE_FOR_PATHS)
    if control.max_augmentation > 1:
        note("lbound and the floor use real capacity, so a policy that stretches it can beat both")
    if args.command == "cost":
        note(f"{LBOUND_IS_NO_BOUND}. `normalised` divides by lbound, and `over_floor` by the floor")
        return cost.run(study, policies, args.capacities or ())
    has_realtime = any(service.name == "realtime" for service in study.setup.scenario.services)
    return capacity.run(
        study, policies, args.shares or ([tenth / 10 for tenth in range(11)] if has_realtime else [None])
    )
