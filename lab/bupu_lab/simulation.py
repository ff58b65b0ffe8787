"""One run of one policy, or of the bounds."""

from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

from bupu_controller.engine.copies.violations import ALL_SPANS, NO_SPANS
from bupu_controller.engine.engine import Engine
from bupu_controller.engine.state import State
from bupu_controller.placement.policy import Policy
from bupu_controller.placement.registry import LBOUND, OPTIMAL, make_policy
from bupu_lab.agent_script import AgentScript
from bupu_lab.outputs import Outputs
from bupu_lab.recorded_answers import TO_OTHER_COMMANDS, RecordedAnswers
from bupu_lab.run_engine import OnRefusal, closed_windows
from bupu_lab.summary import RunTotals, Summary, summarise
from bupu_producers.traces.notes import TraceNotes
from bupu_producers.traces.step import Step
from bupu_schemas.errors import InputError
from bupu_schemas.events import BadEvent
from bupu_schemas.region import Region


def run(
    region: Region,
    trace: Callable[[TraceNotes | None], Iterable[Step]],
    outputs: Outputs | None = None,
    on_refusal: OnRefusal | None = None,
    script: AgentScript | None = None,
    policy: Policy | None = None,
    plot: Path | None = None,
) -> Summary:
    """`trace` is given the notes to fill in. For lbound and optimal it is called a second time, with None."""
    outputs, totals = outputs or Outputs(region), RunTotals(region.control.period)
    refused, notes = Counter[str](), TraceNotes()

    def refuse(event: BadEvent) -> None:
        refused[event.code] += 1
        if on_refusal:
            on_refusal(event)

    if region.control.policy == LBOUND:
        summary = _run_bounds(region, lambda again: trace(None if again else notes), outputs, refuse, totals)
    else:
        if region.control.policy == OPTIMAL:
            from bupu_lab.optimal import solve  # HiGHS takes long to import

            policy = solve(region, trace(None))
        engine = Engine(State(region), policy or make_policy(region.control))
        summary = _run_policy(engine, trace(notes), outputs, refuse, script, totals)
    summary.refused, summary.hold, summary.rows_left_out = dict(refused), notes.hold, dict(notes.rows_left_out)
    summary.vehicles_left_out = notes.vehicles_left_out or None
    if plot:
        from bupu_lab.plots.delays import draw_delays  # and so does Matplotlib

        draw_delays(plot, region, totals.delays())
    return summary


def _run_policy(
    engine: Engine,
    steps: Iterable[Step],
    outputs: Outputs,
    refuse: OnRefusal,
    script: AgentScript | None,
    totals: RunTotals,
) -> Summary:
    answers, engine.state.meter.wanted = RecordedAnswers(engine.state), ALL_SPANS if outputs.intervals else NO_SPANS
    if engine.state.region.control.acknowledgements and not script:
        steps = answers.noting(steps)
    for window in closed_windows(engine, steps, refuse, script):
        answers.note_commands(window.commands)
        totals.add(window.report)
        for take_report in outputs.reports:
            take_report(window.report)
        for take_commands in outputs.commands:
            take_commands(window.commands)
        if window.spans:
            outputs.add_spans(window.spans)
    outputs.finish()
    summary = totals.summary()
    summary.repairs = dict(engine.window.all_repairs)  # also those after the last report
    if foreign := answers.count_foreign():
        summary.answers[TO_OTHER_COMMANDS] = foreign
    return summary


def _run_bounds(
    region: Region, trace: Callable[[bool], Iterable[Step]], outputs: Outputs, refuse: OnRefusal, totals: RunTotals
) -> Summary:
    from bupu_lab.bounds import floor_windows, lbound_windows

    if outputs.commands or outputs.intervals:
        flag = "--commands" if outputs.commands else "--intervals"
        raise InputError(f"lbound splits chains over datacenters and gives no commands: leave out {flag}")
    if region.control.acknowledgements:
        raise InputError("lbound gives no commands for agents to answer: leave out --acknowledgements and --agents")
    for report in lbound_windows(region, trace(False), refuse):
        totals.add(report)
        for take in outputs.reports:
            take(report)
    summary, floor = totals.summary(), summarise(floor_windows(region, trace(True)), region.control.period)
    summary.floor, summary.floor_migrations = floor.mean_cost, round(floor.migrations)
    return summary
