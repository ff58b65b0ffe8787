"""Total and migration cost against capacity, beside the paper's LBound and the floor."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle

import msgspec

from bupu_controller.placement.registry import LBOUND
from bupu_lab import simulation
from bupu_lab.agent_script import AgentScript
from bupu_lab.bounds import floor_windows, lbound_windows
from bupu_lab.plots.style import figure, look
from bupu_lab.studies.capacity import least_leaf_cpu
from bupu_lab.studies.results import differences, estimate, series, service_figures, shortfall
from bupu_lab.studies.runner import Job, Row, Study
from bupu_lab.summary import summarise
from bupu_producers.scenario.load import Setup
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import open_trace
from bupu_schemas.errors import InputError

FLOOR = "floor"
_FACTORS = (1.002, 1.06, 1.1, 1.5, 1.58, 2, 2.35, 2.4, 2.5)
"""Of LBound's least leaf CPU: those of the paper's two tables."""


def policy_summary(setup: Setup, options: TraceOptions) -> Row:
    """Agents are simulated, since a recording's answers fit only the settings with which it was made."""
    summary = simulation.run(setup.region, lambda notes: open_trace(setup, options, notes), script=AgentScript())
    return msgspec.structs.asdict(summary) | {"delay_ms": msgspec.to_builtins(summary.delay_ms)}


def lbound_summary(setup: Setup, options: TraceOptions) -> Row:
    reports = lbound_windows(setup.region, open_trace(setup, options))
    return msgspec.structs.asdict(summarise(reports, setup.scenario.control.period))


def floor_summary(setup: Setup, options: TraceOptions) -> Row:
    reports = floor_windows(setup.region, open_trace(setup, options))
    return msgspec.structs.asdict(summarise(reports, setup.scenario.control.period))


def least_capacity(study: Study, **overrides: object) -> int:
    [[found]] = replace(study, seeds=study.seeds[:1]).run([Job(least_leaf_cpu, {"max_augmentation": 1, **overrides})])
    if found["leaf_cpu"] is None:
        raise InputError("no leaf CPU serves every chain of this trace: some load is past its service's CPU limit")
    return int(found["leaf_cpu"])


def run(study: Study, policies: Sequence[str], capacities: Sequence[int]) -> list[Row]:
    """A policy that leaves a chain unserved under any seed has no cost at that capacity."""
    least = least_capacity(study, policy=LBOUND) if study.setup.depends_on_leaf_cpu() else None
    tried: Sequence[int | None] = [None]
    if least:
        tried = capacities or sorted({round(least * factor) for factor in _FACTORS})
    measures = {LBOUND: lbound_summary, FLOOR: floor_summary}
    measures |= {name: policy_summary for name in policies if name not in measures}
    jobs = {
        (name, leaf_cpu): Job(measure, {"policy": LBOUND if name == FLOOR else name, "leaf_cpu": leaf_cpu})
        for leaf_cpu in tried
        for name, measure in measures.items()
    }
    runs_of, rows = dict(zip(jobs, study.run([*jobs.values()]), strict=True)), []
    for (name, leaf_cpu), runs in runs_of.items():
        costs, control = _costs(runs, "mean_cost"), next((one for one in policies if one != LBOUND), LBOUND)
        served = service_figures(runs, study.services) | differences(runs, runs_of[control, leaf_cpu])
        rows.append(
            {
                "policy": name,
                "leaf_cpu": leaf_cpu,
                "capacity_ratio": leaf_cpu / least if leaf_cpu and least else None,
                **estimate("mean_cost", costs),
                **estimate("normalised", _ratios(runs, runs_of[LBOUND, leaf_cpu])),
                **estimate("over_floor", _ratios(runs, runs_of[FLOOR, leaf_cpu])),
                **estimate("migration_cost", _costs(runs, "mean_migration_cost")),
                **(dict.fromkeys(served) if name in (LBOUND, FLOOR) else served),
                **shortfall(runs),
                "seeds_served": sum(cost is not None for cost in costs),
                "seeds": len(runs),
            }
        )
    return rows


def _costs(runs: Sequence[Row], key: str) -> list[float | None]:
    return [run[key] if run["cost_comparable"] else None for run in runs]


def _ratios(runs: Sequence[Row], references: Sequence[Row]) -> list[float | None]:
    """Seed by seed. Where the seed does not shape the trace, one reference serves for all."""
    pairs = zip(_costs(runs, "mean_cost"), cycle(_costs(references, "mean_cost")))
    return [cost / reference if cost is not None and reference else None for cost, reference in pairs]


def plot(study: Study, rows: Sequence[Row]) -> None:
    with figure(study.out / "cost", f"Cost against capacity: {study.setup.scenario.name}", 10, 4.2) as drawing:
        total, migration = drawing.subplots(1, 2)
        for policy in dict.fromkeys(row["policy"] for row in rows):
            own = [row | {"leaf_cpu": row["leaf_cpu"] or 0} for row in rows if row["policy"] == policy]
            total.errorbar(*series(own, "leaf_cpu", "normalised"), capsize=3, **look(policy))
            migration.errorbar(*series(own, "leaf_cpu", "migration_cost"), capsize=3, **look(policy))
        total.set(title="Total cost", ylabel="mean cost / the paper's LBound")
        migration.set(title="Migration cost", ylabel="cost a second", ylim=(0, None))
        migration.yaxis.set_major_formatter("{x:,.0f}")
        for axes in (total, migration):
            axes.set_xlabel("leaf CPU (units); no point where chains go unserved")
            axes.grid(True)
        drawing.legend(*total.get_legend_handles_labels(), loc="outside right center")
