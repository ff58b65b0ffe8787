"""The least leaf CPU that serves every window, by policy and real-time share."""

from collections.abc import Callable, Sequence
from statistics import median_high

from bupu_controller.placement.registry import LBOUND
from bupu_lab.bounds import least_fractional_leaf_cpu
from bupu_lab.plots.style import figure, look
from bupu_lab.run_engine import policy_windows
from bupu_lab.studies.results import estimate, series
from bupu_lab.studies.runner import Job, Row, Study
from bupu_producers.scenario.load import Setup
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import open_trace


def least_that_serves(serves: Callable[[int], bool], least_possible: int, plenty: int) -> int | None:
    """Strides that double from the LP's minimum upwards, then bisection of the last stride.

    The answer serves, and the value below it does not. A greedy policy can fail at some capacity though it serves
    at a smaller one, so neither "all above serve" nor "none below serves" is guaranteed.
    """
    failing, stride = least_possible - 1, 1
    while not serves(serving := failing + stride):
        if serving >= plenty:
            return None
        failing, stride = serving, 2 * stride
    while serving - failing > 1:
        middle = (failing + serving) // 2
        failing, serving = (failing, middle) if serves(middle) else (middle, serving)
    return serving


def least_leaf_cpu(setup: Setup, options: TraceOptions) -> Row:
    """With the floor's, below which not even fractions of chains fit. LBound needs just as much."""
    at_one, at_two = (setup.overridden(leaf_cpu=units).region for units in (1, 2))
    steps = list(open_trace(setup, options))
    control, is_shared = setup.scenario.control, any(service.seats for service in setup.scenario.services)
    floor = None if is_shared and control.policy != LBOUND else least_fractional_leaf_cpu(at_one, at_two, steps)
    if (floor is None and not is_shared) or control.policy == LBOUND:
        return {"leaf_cpu": floor, "floor": floor}

    def serves(leaf_cpu: int) -> bool:
        return not any(
            window.report.unserved for window in policy_windows(setup.overridden(leaf_cpu=leaf_cpu).region, steps)
        )

    plenty = sum(len(step.events) for step in steps) * max(service.most_units for service in setup.scenario.services)
    least = max(1, int(((floor or 1) - 1) / control.max_augmentation) + 1)
    if control.routing == "any":  # the LP knows no detours, so a policy may need less than it does
        while least > 1 and serves(least - 1):
            least = max(1, least * 3 // 4)
    return {"leaf_cpu": least_that_serves(serves, least, plenty), "floor": floor}


def run(study: Study, policies: Sequence[str], shares: Sequence[float | None]) -> list[Row]:
    jobs = [Job(least_leaf_cpu, {"policy": policy, "rt_share": share}) for policy in policies for share in shares]
    rows = []
    for job, runs in zip(jobs, study.run(jobs), strict=True):
        values, floors = [run["leaf_cpu"] for run in runs], [run["floor"] for run in runs]
        ranked = [None] if None in values else sorted(values)
        found = {"leaf_cpu": ranked[len(ranked) // 2], "least": ranked[0], "most": ranked[-1]}
        found["floor"] = None if None in floors else median_high(floors)
        rows.append(job.overrides | found | estimate("mean", values) | {"seeds": len(runs)})
    return rows


def plot(study: Study, rows: Sequence[Row]) -> None:
    with figure(
        study.out / "capacity", f"Least leaf CPU that serves every window: {study.setup.scenario.name}", 7, 4.4
    ) as drawing:
        axes = drawing.subplots()
        for policy in dict.fromkeys(row["policy"] for row in rows):
            own = [row | {"rt_share": row["rt_share"] or 0} for row in rows if row["policy"] == policy]
            axes.errorbar(
                *series(own, "rt_share", "mean"), capsize=3, **look(policy) | ({"marker": "o"} if len(own) == 1 else {})
            )
        axes.set(xlabel="share of real-time chains", ylabel="leaf CPU (units; mean and 95% interval)", ylim=(0, None))
        axes.grid(True)
        axes.legend()
