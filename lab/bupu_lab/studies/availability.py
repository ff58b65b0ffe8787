"""Cost against availability, by start time and violation cost."""

from collections.abc import Sequence

from bupu_controller.placement.registry import LBOUND
from bupu_lab.plots.style import figure, look
from bupu_lab.studies.cost import policy_summary
from bupu_lab.studies.results import estimate, service_figures, shortfall
from bupu_lab.studies.runner import Job, Row, Study
from bupu_lab.summary import NOT_COMPARABLE
from bupu_schemas.errors import InputError

_FIGURES = (
    "mean_cost",
    "migrations",
    "standby_starts",
    "max_overlap_cpu",
    "crowded_starts",
    "worst_load",
)
_LEAST_SHOWN = 1e-5


def run(study: Study, starts: Sequence[float], costs: Sequence[float]) -> list[Row]:
    """`bupu` and the study's policy on their paths, and then that policy with detours at each violation cost.

    BUPU is always the control. Unless the scenario has another policy, it is compared with `bupu-plus`.
    """
    if (studied := study.setup.scenario.control.policy) == LBOUND:
        raise InputError("the availability study needs a policy that places whole chains, not lbound")
    studied = "bupu-plus" if studied == "bupu" else studied
    choices = [("bupu", "path", 0), (studied, "path", 0), *((studied, "any", cost) for cost in sorted({*costs}))]
    cases = [
        {"start_seconds": start, "policy": policy, "routing": routing, "violation_cost": cost}
        for start in sorted({*starts})
        for policy, routing, cost in choices
    ]
    rows: list[Row] = []
    for case, runs in zip(cases, study.run([Job(policy_summary, case) for case in cases]), strict=True):
        row: Row = dict(case)
        for name in _FIGURES:
            row |= estimate(name, [run[name] or 0 for run in runs])
        row |= service_figures(runs, study.services)
        rows.append(row | shortfall(runs) | {"seeds": len(runs)})
    return rows


def plot(study: Study, rows: Sequence[Row]) -> None:
    """For the service with the tightest target."""
    scenario, starts = study.setup.scenario, list(dict.fromkeys(row["start_seconds"] for row in rows))
    service = min(scenario.services, key=lambda service: service.target_delay_ms).name
    title = f"Cost against availability: {scenario.name}, service {service}"
    with figure(study.out / "availability", title, max(7, 4.4 * len(starts)), 4.4) as drawing:
        for axes, start in zip(drawing.subplots(1, len(starts), squeeze=False, sharey=True)[0], starts, strict=True):
            own = [row for row in rows if row["start_seconds"] == start and row[f"availability_{service}"] is not None]
            points = [(row["mean_cost"], max(_LEAST_SHOWN, 1 - row[f"availability_{service}"])) for row in own]
            for row, point in zip(own, points, strict=True):
                if row["routing"] == "path":
                    axes.plot(*point, **look(row["policy"]) | {"linestyle": "", "markersize": 8})
                else:
                    axes.annotate(f"{row['violation_cost']:g}", point, xytext=(5, 4), textcoords="offset points")
            routed = [point for row, point in zip(own, points, strict=True) if row["routing"] == "any"]
            label = f"{rows[-1]['policy']} with detours, by violation cost"
            axes.plot(*zip(*routed, strict=True), "o-", color="#222222", label=label)
            if short := [point for row, point in zip(own, points, strict=True) if not row["cost_comparable"]]:
                axes.plot(*zip(*short, strict=True), "x", color="#d55e00", markersize=14, label=NOT_COMPARABLE)
            axes.set(title=f"A start takes {start:g} s", xlabel="mean cost a second", yscale="log")
            axes.xaxis.set_major_formatter("{x:,.0f}")
            axes.locator_params("x", nbins=4)
            axes.yaxis.set_major_formatter(lambda share, _: f"{100 * (1 - share):g}%")
            axes.yaxis.set_minor_formatter(
                lambda share, _: f"{100 * (1 - share):g}%" if f"{share:e}"[0] in "25" else ""
            )
            axes.margins(0.12)
            axes.grid(True)
        drawing.axes[0].set_ylabel("availability")
        drawing.axes[0].invert_yaxis()
        lines = {line.get_label(): line for axes in drawing.axes for line in axes.get_legend_handles_labels()[0]}
        drawing.legend(handles=list(lines.values()), loc="outside lower center", ncols=2)
