"""The capacity study where every datacenter states its own capacity: which one needs how much more of what.

Each round adds what the shortages name, until none is left. Then each addition is cut to the least that does as well.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from math import gcd

from msgspec.structs import replace

from bupu_controller.placement.model.resources import PARTS
from bupu_lab.plots.style import figure, look
from bupu_lab.run_engine import policy_windows
from bupu_lab.studies.capacity import least_that_serves
from bupu_lab.studies.runner import Job, Row, Study
from bupu_producers.scenario.load import Setup
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import open_trace
from bupu_producers.traces.step import Step
from bupu_schemas.region import Region
from bupu_schemas.scenario import UNITS_A_VCPU

Amounts = Counter[tuple[str, str]]
"""By datacenter and resource, in thousandths. CPU is `cpu`, in thousandths of a unit."""
_MOST_ROUNDS = 200


def least_additions(setup: Setup, options: TraceOptions) -> Row:
    region, steps = setup.region, list(open_trace(setup, options))
    added, before = Amounts(), Amounts()
    for _ in range(_MOST_ROUNDS):
        lacking, unserved = _shortfall(_with(region, added), steps)
        if not lacking or lacking == before:  # more room does not help a drained datacenter
            break
        added, before = added + lacking, lacking

    def serves(key: tuple[str, str], grain: int, grains: int) -> bool:
        windows = policy_windows(_with(region, Amounts({**added, key: grains * grain})), steps)
        return all(window.report.unserved <= most for window, most in zip(windows, unserved, strict=True))

    for key in sorted(added):
        grain = _grain(region, key[1])
        added[key] = grain * _least(partial(serves, key, grain), -(-added[key] // grain))
    additions = [[*key, amount / PARTS] for key, amount in (+added).items()]
    return {"additions": additions, "unserved": max(unserved, default=0)}


def _least(serves: Callable[[int], bool], enough: int) -> int:
    least = least_that_serves(lambda amount: amount >= enough or serves(amount), 0, enough)
    return enough if least is None else least


def _grain(region: Region, resource: str) -> int:
    """Amounts in between would hold no further copy."""
    if resource == "cpu":
        return PARTS
    stock = region.topology.resources.get(resource, [])
    amounts = *stock, *(service.resources.get(resource, 0) for service in region.services)
    return gcd(*(round(amount * PARTS) for amount in amounts)) or 1


def _shortfall(region: Region, steps: Sequence[Step]) -> tuple[Amounts, list[int]]:
    """The most that any window lacks of each, and every window's unserved chains."""
    lacking, unserved = Amounts(), []
    for window in policy_windows(region, steps):
        unserved.append(window.report.unserved)
        shortages = window.report.shortages if window.report.unserved else ()
        lacking |= Amounts({(one.datacenter, one.resource): round(one.amount * PARTS) for one in shortages})
    return lacking, unserved


def _stated(region: Region, resource: str) -> Sequence[float]:
    tree = region.topology
    return tree.capacity if resource == "cpu" else tree.resources.get(resource, [0] * len(tree.names))


def _with(region: Region, added: Amounts) -> Region:
    def grown(resource: str) -> list[float]:
        stated = zip(region.topology.names, _stated(region, resource), strict=True)
        return [amount + added[name, resource] / PARTS for name, amount in stated]

    resources = {name: grown(name) for name in {*region.topology.resources, *(key[1] for key in added)} - {"cpu"}}
    return replace(region, topology=replace(region.topology, capacity=[*map(round, grown("cpu"))], resources=resources))


def run(study: Study, policies: Sequence[str], shares: Sequence[float | None]) -> list[Row]:
    """A row for each addition, with the most that any seed needs. A policy that needs none has a row of `more` 0."""
    jobs = [Job(least_additions, {"policy": policy, "rt_share": share}) for policy in policies for share in shares]
    region, in_vcpus, rows = study.setup.region, "vcpus" in study.setup.operator_keys(), []
    for job, runs in zip(jobs, study.run(jobs), strict=True):
        most = {(name, what): more for name, what, more in sorted(one for run in runs for one in run["additions"])}
        own: list[Row] = []
        for (name, resource), more in most.items():
            has = _stated(region, resource)[region.topology.names.index(name)]
            if resource == "cpu" and in_vcpus:
                resource, has, more = "vcpus", has / UNITS_A_VCPU, more / UNITS_A_VCPU
            own.append({"datacenter": name, "resource": resource, "has": has, "more": more})
        left = {"still_unserved": max(run["unserved"] for run in runs), "seeds": len(runs)}
        none = {"datacenter": None, "resource": None, "has": None, "more": 0}
        rows += [job.overrides | row | left for row in own or [none]]
    return rows


def plot(study: Study, rows: Sequence[Row]) -> None:
    rows = [row for row in rows if row["more"]]
    title = f"What serves every window: {study.setup.scenario.name}"
    with figure(study.out / "capacity", title, 7, min(40, 1.6 + 0.3 * len(rows))) as drawing:
        axes = drawing.subplots()
        shares = [100 * row["more"] / (row["has"] + row["more"]) for row in rows]
        axes.barh(range(len(rows)), shares, color=[look(row["policy"])["color"] for row in rows])
        labels = [f"{row['policy']}: {row['datacenter']} +{row['more']:g} {row['resource']}" for row in rows]
        axes.set_yticks(range(len(rows)), labels, parse_math=False)
        axes.set(xlabel="what is lacking, as % of what is needed", xlim=(0, 100))
        axes.invert_yaxis()
