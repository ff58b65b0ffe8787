"""Any policies against any keys of the scenario."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from bupu_controller.placement.registry import LBOUND
from bupu_lab.plots.style import figure, look
from bupu_lab.studies.cost import policy_summary
from bupu_lab.studies.results import differences, estimate, service_figures, shortfall
from bupu_lab.studies.runner import Job, Row, Study
from bupu_producers.scenario.keys import plain_values
from bupu_schemas.errors import InputError

_MOST_POINTS = 10_000


def points_of(vary: Mapping[str, Sequence[Any]]) -> list[Row]:
    """Every combination."""
    points: list[Row] = []
    for values in product(*vary.values()):
        points.append(plain_values(dict(zip(vary, values, strict=True))))
        if len(points) > _MOST_POINTS:
            raise InputError(f"a sweep may have {_MOST_POINTS:,} combinations at most")
    return points


def rows_of(point: Row, runs_of: Mapping[str, Sequence[Row]]) -> list[Row]:
    """The differences are from the first policy."""
    every = [run for runs in runs_of.values() for run in runs]
    services, rows = dict.fromkeys(name for run in every for name in run.get("availability", ())), []
    for policy, runs in runs_of.items():
        row = {"policy": policy, **point, **estimate("mean_cost", [run["mean_cost"] for run in runs])}
        row |= estimate("migrations", [run["migrations"] for run in runs]) | service_figures(runs, services)
        rows.append(row | differences(runs, next(iter(runs_of.values()))) | shortfall(runs) | {"seeds": len(runs)})
    return rows


def run(study: Study, policies: Sequence[str], vary: Mapping[str, Sequence[Any]]) -> list[Row]:
    if LBOUND in policies:
        raise InputError("a sweep needs policies that place whole chains; the cost study has lbound")
    points = points_of(vary)
    runs = iter(study.run([Job(policy_summary, point | {"policy": policy}) for point in points for policy in policies]))
    rows = [row for point in points for row in rows_of(point, {policy: next(runs) for policy in policies})]
    columns = dict.fromkeys(name for row in rows for name in row)
    return [columns | row for row in rows]


def plot(study: Study, rows: Sequence[Row]) -> None:
    keys = list(rows[0])[1 : list(rows[0]).index("mean_cost")]
    with figure(study.out / "sweep", f"Sweep: {study.setup.scenario.name}", 10, 4.2) as drawing:
        for axes, name in zip(drawing.subplots(1, 2), ("mean_cost", "violation_seconds"), strict=True):
            for policy in dict.fromkeys(row["policy"] for row in rows):
                own = [row for row in rows if row["policy"] == policy]
                places = [", ".join(str(row[key]) for key in keys) for row in own]
                errors = [row[f"{name}_ci"] or 0 for row in own]
                axes.errorbar(places, [row[name] for row in own], errors, capsize=3, **look(policy))
            axes.set(xlabel=", ".join(keys), ylabel=name.replace("_", " "), ylim=(0, None))
            axes.grid(True)
        drawing.legend(*drawing.axes[0].get_legend_handles_labels(), loc="outside right center")
