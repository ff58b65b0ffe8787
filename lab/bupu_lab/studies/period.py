"""Migration cost and the length of SLA violations against the decision period T."""

from collections.abc import Sequence
from itertools import pairwise
from operator import truediv

from bupu_controller.placement.registry import LBOUND
from bupu_lab.plots.style import figure
from bupu_lab.studies.cost import least_capacity, policy_summary
from bupu_lab.studies.results import estimate, series, service_figures, shortfall
from bupu_lab.studies.runner import Job, Row, Study
from bupu_lab.summary import NOT_COMPARABLE
from bupu_schemas.errors import InputError

_HEADROOM = 1.1
"""The paper runs this study at 110% of the least capacity that BUPU needs at T = 1 s."""


def run(study: Study, periods: Sequence[float], leaf_cpu: int | None) -> list[Row]:
    """The pessimistic estimate supposes that chains turn critical as often at any T as at the shortest."""
    if study.setup.scenario.control.policy == LBOUND:
        raise InputError("the period study needs a policy that places whole chains, not lbound")
    if leaf_cpu is None and study.setup.depends_on_leaf_cpu():
        leaf_cpu = round(_HEADROOM * least_capacity(study, policy="bupu", period=1))
    periods = sorted(periods)
    jobs = [Job(policy_summary, {"period": period, "leaf_cpu": leaf_cpu}) for period in periods]
    rows: list[Row] = []
    for period, runs in zip(periods, study.run(jobs), strict=True):
        row: Row = {"period": period, "leaf_cpu": leaf_cpu}
        critical = [r["mean_critical_migration_cost"] * r["measured_seconds"] for r in runs]
        other = [
            r["mean_migration_cost"] * r["measured_seconds"] - cost for r, cost in zip(runs, critical, strict=True)
        ]
        decisions = [max(1, r["windows"] - 1) for r in runs]
        for name, totals in (("critical", critical), ("non_critical", other)):
            row |= estimate(f"{name}_total", totals)
            row |= estimate(f"{name}_per_decision", list(map(truediv, totals, decisions)))
        shortest = rows[0] if rows else row
        row["pessimistic_per_decision"] = shortest["critical_per_decision"] * period / shortest["period"]
        row |= estimate(
            "violation_length", [r["violation_seconds"] / r["violations"] if r["violations"] else None for r in runs]
        )
        rows.append(row | service_figures(runs, study.services) | shortfall(runs) | {"seeds": len(runs)})
    return rows


def plot(study: Study, rows: Sequence[Row]) -> None:
    scenario = study.setup.scenario
    capacity = f"leaf CPU {rows[0]['leaf_cpu']}" if rows[0]["leaf_cpu"] else "stated capacities"
    title = f"The decision period: {scenario.name}, {scenario.control.policy}, {capacity}"
    if short := [f"{row['period']:g}" for row in rows if not row["cost_comparable"]]:
        title += f"\nAt T = {', '.join(short)}: {NOT_COMPARABLE}"
    with figure(study.out / "period", title, 13, 4.2) as drawing:
        total, each, length = drawing.subplots(1, 3)
        periods = [row["period"] for row in rows]
        width = 0.7 * min((b - a for a, b in pairwise(periods)), default=1)
        for axes, figure_name, heading in ((total, "total", "in total"), (each, "per_decision", "per decision")):
            _, critical, critical_error = series(rows, "period", f"critical_{figure_name}")
            _, other, other_error = series(rows, "period", f"non_critical_{figure_name}")
            axes.bar(periods, critical, width, yerr=critical_error, color="#0072b2", label="critical chains")
            axes.bar(
                periods, other, width, bottom=critical, yerr=other_error, color="#9fd0ee", label="non-critical chains"
            )
            axes.set(title=f"Migration cost {heading}", ylabel="cost")
            axes.yaxis.set_major_formatter("{x:,.0f}")
        each.plot(
            periods, [row["pessimistic_per_decision"] for row in rows], color="#222222", label="pessimistic estimate"
        )
        length.errorbar(*series(rows, "period", "violation_length"), marker="o", color="#d55e00", label="measured")
        length.plot(periods, [period / 2 for period in periods], "--", color="#222222", label="T / 2")
        length.set(title="Mean length of an SLA violation", ylabel="seconds", ylim=(0, None))
        for axes in (total, each, length):
            axes.set_xlabel("T (seconds)")
            axes.grid(True, axis="y")
        drawing.legend(*each.get_legend_handles_labels(), loc="outside lower center", ncols=3)
        length.legend()
