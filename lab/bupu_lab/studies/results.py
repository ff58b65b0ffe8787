"""Means over seeds, and a study's files."""

import math
import statistics
from collections.abc import Iterable, Sequence

import msgspec
from scipy.special import stdtrit

from bupu_lab.studies.runner import Row, Study
from bupu_lab.tables import CsvTable
from bupu_schemas.scenario import in_full


def estimate(name: str, values: Sequence[float | None]) -> Row:
    """The mean, and half the width of its 95% interval by Student's t. There is no mean if any seed has no value."""
    known = [value for value in values if value is not None]
    mean = statistics.fmean(known) if len(known) == len(values) else None
    half = None
    if mean is not None and len(known) > 1:
        half = float(stdtrit(len(known) - 1, 0.975)) * statistics.stdev(known) / math.sqrt(len(known))
    return {name: mean, f"{name}_ci": half}


def shortfall(runs: Sequence[Row]) -> Row:
    """The worst of these summaries. A run that leaves chains unserved does not pay for them."""
    needed = [run["needed_augmentation"] for run in runs]
    return {
        "unserved": max(run["unserved"] for run in runs),
        "needed_augmentation": None if None in needed else max(needed),
        "cost_comparable": all(run["cost_comparable"] for run in runs),
    }


def service_figures(runs: Sequence[Row], services: Iterable[str]) -> Row:
    """Violations, and each service's availability and delay."""
    row = estimate("violations", [run["violations"] for run in runs])
    row |= estimate("violation_seconds", [run["violation_seconds"] for run in runs])
    for name in services:
        row |= estimate(f"availability_{name}", [run.get("availability", {}).get(name) for run in runs])
        for figure in ("mean", "p99"):
            row |= estimate(
                f"delay_{figure}_{name}", [run.get("delay_ms", {}).get(name, {}).get(figure) for run in runs]
            )
    return row


def differences(runs: Sequence[Row], control: Sequence[Row]) -> Row:
    """Each run less the control's under the same seed. That interval is far narrower than the two of their own."""
    pairs = list(zip(runs, control, strict=False)) if len(runs) == len(control) else []
    costs = [
        a["mean_cost"] - b["mean_cost"] if a["cost_comparable"] and b["cost_comparable"] else None for a, b in pairs
    ]
    violations = [a["violation_seconds"] - b["violation_seconds"] for a, b in pairs]
    return estimate("cost_difference", costs or [None]) | estimate("violation_seconds_difference", violations or [None])


def series(rows: Sequence[Row], x: str, y: str) -> tuple[list[float], list[float], list[float]]:
    """For an error-bar plot, without the points that have no value."""
    known = sorted((row for row in rows if row[y] is not None), key=lambda row: row[x])
    return [row[x] for row in known], [row[y] for row in known], [row.get(f"{y}_ci") or 0 for row in known]


def save(study: Study, name: str, rows: Sequence[Row], command: str) -> None:
    with (study.out / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
        table = CsvTable(file)
        for row in rows:
            table.write(row)
    settings = {
        "command": command,
        "seeds": list(study.seeds),
        "scenario": in_full(study.setup.scenario),
        **study.inputs(),
    }
    (study.out / f"{name}.settings.json").write_bytes(msgspec.json.format(msgspec.json.encode(settings, enc_hook=str)))
