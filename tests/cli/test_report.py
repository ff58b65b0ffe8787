"""`bupu report` against the intervals of a simulation of the same feed."""

import json

import msgspec
import pytest

from bupu_cli.period_report import Period
from bupu_controller.engine.copies.violations import OUTAGES
from bupu_controller.service.kafka.outages import OutageEncoder, encode_reports
from bupu_lab import simulate
from bupu_schemas import Arrive, Tick, WindowReport
from tests.support.processes import bupu, bupu_json, refusal
from tests.support.regions import engine_for, town, windows_of

CITY = {"vehicles": 40, "start_seconds": 2}
FLAGS = "--vehicles", 40, "--start-seconds", 2


def lost(rows, since=0, until=99):
    clipped = ((row["vehicle"], max(since, row["start"]), min(until, row["end"]), row["cause"]) for row in rows)
    return sorted(row for row in clipped if row[2] > row[1])


@pytest.mark.long
def test_it_gives_each_outage_across_a_crash(own_topics):
    run = simulate("grid", until=40, tables=True, **CITY)
    truth = [row for row in run.intervals.to_pylist() if row["served"] is False]
    controller = own_topics.controller("grid", *FLAGS).ready()
    own_topics.start("replay", "grid", *FLAGS, "--until", 40, "--speed", 20)
    own_topics.committed(10)
    controller.kill()
    controller = own_topics.controller("grid", *FLAGS)
    own_topics.committed(39)

    report = bupu_json("report", *own_topics.flags())
    assert lost(report["outages"]) == lost(truth) != [] and report["missing"] == []
    assert report["availability"] == pytest.approx(run.availability)
    assert report["cost"]["total"] == pytest.approx(sum(run.windows["cost"].to_pylist()))
    assert controller.metric("bupu_delay_seconds_count") > 0

    worst = report["worst_vehicles"][0]["vehicle"]
    part = bupu_json("report", *own_topics.flags(), "--since", 10.5, "--until", 50, "--vehicle", worst)
    assert lost(part["outages"]) == lost([row for row in truth if row["vehicle"] == worst], 10.5)
    assert part["missing"] == [{"start": 40, "end": 50}]
    shown = bupu("report", *own_topics.flags(), "--since", -5)
    assert "handover" in shown.stdout and "no report from -5 to 0" in shown.stderr
    assert "no report in that time" in refusal("report", *own_topics.flags(), "--since", 1e9 + 1)


def test_outages_that_do_not_fit_one_record_go_on_in_others():
    engine = engine_for(town(leaf_cpu=0))
    engine.state.meter.wanted = OUTAGES
    window = windows_of(engine, [*(Arrive(0, f'"{number}\n', "a", "near") for number in range(500)), Tick(2)])[1]
    window.report.unserved_vehicles = []
    records = list(encode_reports(window.report, OutageEncoder(engine.state.model).lines(window.spans), 8000))
    assert len(records) > 4 and max(map(len, records)) < 8000 and not any(b"\n" in record for record in records)
    reports, period = [msgspec.json.decode(record, type=WindowReport) for record in records], Period(0, 9, None)
    assert [sum(getattr(one, key) for one in reports) for key in ("seconds", "violation_seconds")] == [1, 500]
    for record in records:
        period.add(record)
    whole = json.loads(msgspec.json.encode(period.report("town", has_lost_some=False).as_json()))
    assert len({one["vehicle"] for one in whole["outages"]}) == 500 and whole["availability"] == {"near": 0}
    assert {one["cause"] for one in whole["outages"]} == {"no-room"}
