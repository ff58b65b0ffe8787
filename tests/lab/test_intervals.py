"""What each vehicle got: delays worked out by hand, and sums that equal the count of violations."""

import csv
import json

import pyarrow.parquet
import pytest

from bupu_lab import simulate
from tests.support.audit import audit
from tests.support.processes import ROOT, bupu_json, refusal

TREE = {
    "kind": "tree",
    "datacenters": [
        {"name": "root", "capacity": 0},
        {"name": "a", "parent": "root", "capacity": 100, "link_delay_ms": 1},
        {"name": "b", "parent": "root", "capacity": 100, "link_delay_ms": 1.5},
    ],
    "poas": [{"name": "a", "datacenter": "a", "access_rtt_ms": 3}, {"name": "b", "datacenter": "b"}],
}
QUEUE = {"name": "s", "vms": [{"load": 2, "work": 6}], "cpu_limit": 9}
FIXED = {"name": "s", "vcpus": 1, "compute_ms": 2}
DRIVE = ("arrive", 0.5, {"poa": "a"}), ("handover", 5.5, {"poa": "b"}), ("leave", 10, {})


def run(folder, service, events=DRIVE, vehicle="v", **flags):
    lines = (json.dumps({"type": kind, "time": time, "vehicle": vehicle} | more) for kind, time, more in events)
    (trace := folder / "trace.jsonl").write_text("\n".join(lines))
    return simulate({"topology": TREE, "services": [service]}, trace=trace, tables=True, **flags)


def rows(result):
    names = "start", "end", "poa", "datacenter", "cpu", "delay_ms", "served", "cause"
    return sorted(tuple(row[name] for name in names) for row in result.intervals.to_pylist())


def test_a_queue_with_a_burst_an_access_delay_and_a_start_time(tmp_path):
    """The burst takes 0.5 ms. From `a`, 3.5 ms are gone, and 6 / (5 - 2) meets 6 ms. From `b`, 6 / (4 - 2) does."""
    result = run(tmp_path, QUEUE | {"target_delay_ms": 6, "burst": 0.25, "start_seconds": 2})
    assert rows(result) == [
        (0.5, 3, "a", None, None, None, None, None),
        (3, 5.5, "a", "a", 5, 3 + 0.5 + 2, True, None),
        (5.5, 8, "b", "a", 5, 2 * (1.5 + 1) + 0.5 + 2, False, "handover"),
        (8, 10, "b", "b", 4, 0.5 + 3, True, None),
    ]
    delays = result.delay_ms["s"]
    assert (delays.mean, delays.p50, delays.p99) == (pytest.approx((2.5 * 5.5 + 2.5 * 7.5 + 2 * 3.5) / 7), 5.5, 7.5)


def test_a_detour(tmp_path):
    result = run(tmp_path, FIXED | {"target_delay_ms": 7}, routing="any")
    assert rows(result)[1:] == [(1, 5.5, "a", "a", 10, 3 + 2, True, None), (5.5, 10, "b", "a", 10, 5 + 2, True, None)]


def test_a_shared_instance(tmp_path):
    result = run(tmp_path, FIXED | {"target_delay_ms": 6, "seats": 5, "start_seconds": 1})
    assert rows(result)[1:] == [
        (2, 5.5, "a", "a", 10, 5, True, None),
        (5.5, 7, "b", "a", 10, 7, False, "no-seat"),
        (7, 10, "b", "b", 10, 2, True, None),
    ]


def test_a_load_that_outgrows_its_cpu_and_then_any(tmp_path):
    events = ("arrive", 0, {"poa": "b"}), ("traffic", 2.5, {"load": 1.5}), ("traffic", 4, {"load": 9}), ("leave", 6, {})
    assert rows(run(tmp_path, QUEUE | {"target_delay_ms": 3}, events))[1:] == [
        (1, 2.5, "b", "b", 4, 3, True, None),
        (2.5, 3, "b", "b", 4, 6 / (4 - 3), False, "traffic"),
        (3, 4, "b", "b", 5, 3, True, None),
        (4, 5, "b", "b", 5, None, False, "too-far"),
        (5, 6, "b", None, None, None, False, "too-far"),
    ]


def test_never_migrate_stays_and_always_migrate_follows(tmp_path):
    never = run(tmp_path, FIXED | {"target_delay_ms": 6}, policy="never-migrate")
    assert rows(never)[-1] == (6, 10, "b", "a", 10, 7, False, "stayed")
    assert (never.migrations, never.violation_seconds, never.unserved) == (0, 4.5, 0)
    always = run(tmp_path, FIXED | {"target_delay_ms": 7}, policy="always-migrate", routing="any")
    assert rows(always)[-1] == (6, 10, "b", "b", 10, 2, True, None)


@pytest.mark.parametrize(
    "flags",
    [
        {"policy": "bupu", "leaf_cpu": 20, "surge_rate": 0.1},
        {"policy": "never-migrate", "start_seconds": 1, "surge_rate": 0.1},
        {"policy": "always-migrate", "leaf_cpu": 30, "acknowledgements": True},
        pytest.param(
            {"profile": "available", "agents": ROOT / "examples/agents.toml", "endpoints": True}, marks=pytest.mark.long
        ),
    ],
    ids=str,
)
def test_they_leave_no_gap_and_add_up_to_the_summary(flags):
    result = simulate("grid", until=40, tables=True, **{"vehicles": None if "agents" in flags else 80} | flags)
    intervals, ends = sorted(result.intervals.to_pylist(), key=lambda row: row["start"]), {}
    for row in intervals:
        assert ends.get(row["vehicle"], row["start"]) == row["start"] < row["end"]
        assert (row["cause"] is not None) == (row["served"] is False)
        ends[row["vehicle"]] = row["end"]

    def seconds(rows, weight=lambda row: 1):
        return sum((row["end"] - row["start"]) * weight(row) for row in rows)

    assert seconds(row for row in intervals if row["served"] is False) == pytest.approx(result.violation_seconds)
    assert result.violation_seconds > 0
    for name, delays in result.delay_ms.items():
        own = [row for row in intervals if row["service"] == name and row["served"] is not None]
        assert seconds(row for row in own if row["served"]) / seconds(own) == pytest.approx(result.availability[name])
        own = [row for row in own if row["delay_ms"] is not None]
        assert seconds(own, lambda row: row["delay_ms"]) / seconds(own) == pytest.approx(delays.mean, rel=1e-5)
        assert seconds(row for row in own if row["delay_ms"] <= 1.01 * delays.p99) >= 0.99 * seconds(own)
        assert seconds(row for row in own if row["delay_ms"] <= 0.99 * delays.p99) < 0.99 * seconds(own)


def test_files_and_the_plot(tmp_path):
    table = run(tmp_path, FIXED | {"target_delay_ms": 6}, vehicle="=1+1", intervals=tmp_path / "i.parquet").intervals
    assert pyarrow.parquet.read_table(tmp_path / "i.parquet") == table
    run(tmp_path, FIXED | {"target_delay_ms": 6}, vehicle="=1+1", intervals=tmp_path / "i.csv")
    written = list(csv.DictReader((tmp_path / "i.csv").read_text().splitlines()))
    assert [(row["vehicle"], row["served"]) for row in written] == [
        ("'=1+1", word) for word in ("", "true", "false", "true")
    ]
    flags = "simulate", "grid", "--vehicles", 20, "--until", 5, "--intervals", tmp_path / "i.csv"
    assert bupu_json(*flags, "--plot", tmp_path / "d.png")["delay_ms"]["realtime"]["p50"] <= 10
    assert "realtime" in (tmp_path / "d.svg").read_text() or "Delays" in (tmp_path / "d.svg").read_text()
    assert "would both write" in refusal(*flags, "--windows", tmp_path / "i.csv")


@pytest.mark.long
@pytest.mark.parametrize(("city", "leaf_cpu"), [("luxembourg", 134), ("monaco", 1260)])
def test_they_add_up_to_what_the_audit_counts(real_data, tmp_path, city, leaf_cpu):
    table = simulate(city, profile="available", commands=tmp_path / "log", tables=True).intervals.to_pydict()
    lost = sum(
        end - start
        for start, end, served in zip(table["start"], table["end"], table["served"], strict=True)
        if served is False
    )
    assert lost == pytest.approx(audit(city, tmp_path / "log", leaf_cpu, "-sla")["violation_seconds"])


def test_a_change_of_service_leaves_no_hole(tmp_path):
    services = [FIXED | {"name": name, "target_delay_ms": 6, "start_seconds": 2} for name in ("old", "new")]
    events = [("arrive", 0, "old"), ("arrive", 5, "new"), ("leave", 12, None)]
    lines = (json.dumps({"type": k, "time": t, "vehicle": "v", "poa": "b", "service": s}) for k, t, s in events)
    (trace := tmp_path / "trace.jsonl").write_text("\n".join(lines))
    found = simulate({"topology": TREE, "services": services}, trace=trace, tables=True).intervals.to_pylist()
    served = sorted((row["start"], row["end"], row["service"]) for row in found if row["served"])
    assert served == [(3, 8, "old"), (8, 12, "new")]
