"""Real SUMO makes a network and traffic."""

import math
import random
import re
import subprocess
import sys
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from bupu_producers.geography import Projection
from bupu_producers.scenario.load import load_scenario
from bupu_producers.traces.formats import TraceOptions
from bupu_producers.traces.open import open_trace
from bupu_schemas import topics
from tests.producers.traces.test_positions import described
from tests.support.processes import ROOT, bupu, bupu_json, free_port, running

pytestmark = pytest.mark.long
TOOLS, EXAMPLE = Path(sys.executable).parent, ROOT / "examples/sumo"
ON_EARTH = Projection("+proj=utm +zone=32 +ellps=WGS84 +datum=WGS84 +units=m +no_defs", (-372000, -4843000))


def sumo(folder, *options):
    quiet = "--no-step-log", "--xml-validation", "never"
    return [
        TOOLS / "sumo",
        "-n",
        folder / "net.xml",
        "-r",
        EXAMPLE / "traffic.rou.xml",
        "--end",
        "150",
        *quiet,
        *options,
    ]


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sumo")
    network = folder / "net.xml"
    grid = "--grid --grid.number 6 --grid.length 200 --sidewalks.guess"
    subprocess.run([TOOLS / "netgenerate", *grid.split(), "-o", network], check=True)
    placed = network.read_text().replace('projParameter="!"', f'projParameter="{ON_EARTH.definition}"')
    network.write_text(re.sub('netOffset="[^"]*"', 'netOffset="{},{}"'.format(*ON_EARTH.offset), placed))
    for name in ("fcd.xml", "fcd.xml.gz", "fcd.csv", "fcd.parquet"):
        subprocess.run(sumo(folder, "--fcd-output", folder / name), check=True)
    for name in ("geo.xml", "geo.csv"):
        subprocess.run(sumo(folder, "--fcd-output", folder / name, "--fcd-output.geo", "-H"), check=True)
    bupu(
        "scenario", "build", EXAMPLE / "antennas.csv", "--net", network, "--height", "3", "--out", folder / "city.toml"
    )
    return folder


def events(scenario, trace, **options):
    return list(described(open_trace(load_scenario(scenario, trace=trace), TraceOptions(**options))))


@pytest.mark.parametrize("persons", [False, True])
def test_xml_csv_and_parquet_give_the_same_events(city, persons):
    first, *others = (events(city / "city.toml", path, persons=persons) for path in sorted(city.glob("fcd.*")))
    assert len(others) == 3 and all(other == first for other in others)
    assert {event.split()[1] for event in first} == {"arrive", "handover", "leave"}
    assert any("walker" in event for event in first) == any("rider" in event for event in first) == persons


def test_degrees_and_metres_meet_through_the_networks_projection(city, tmp_path):
    metres = load_scenario(city / "city.toml").region.topology
    degrees = zip(metres.poa_names, ON_EARTH.to_degrees(np.array(metres.poa_positions)), strict=True)
    (tmp_path / "a.csv").write_text("id,lon,lat\n" + "".join(f"{name},{lon},{lat}\n" for name, (lon, lat) in degrees))
    bupu("scenario", "build", tmp_path / "a.csv", "--out", tmp_path / "own.toml")

    def untimed(*arguments, **options):
        """Six decimals of a degree are some centimetres, which may put a handover a step off."""
        return sorted(event.partition(" ")[2] for event in events(*arguments, **options))

    expected = untimed(city / "city.toml", city / "fcd.xml")
    assert untimed(city / "city.toml", city / "geo.csv") == expected
    assert untimed(tmp_path / "own.toml", city / "geo.xml") == expected
    assert untimed(tmp_path / "own.toml", city / "fcd.csv", network=city / "net.xml") == expected


def test_a_run_thinned_and_shuffled_with_iso_times_gives_the_counts_of_a_plain_loop(city, tmp_path):
    draw, topology = random.Random(0), load_scenario(city / "city.toml").region.topology
    rows = [
        (vehicle.get("id"), float(step.get("time")) + draw.randrange(1000) / 1000, vehicle.get("x"), vehicle.get("y"))
        for step in ElementTree.parse(city / "fcd.xml").getroot()
        for vehicle in step.iter("vehicle")
        if draw.random() < 0.25
    ]
    draw.shuffle(rows)
    lines = (f"{name},{datetime.fromtimestamp(19e8 + time, UTC).isoformat()},{x},{y}\n" for name, time, x, y in rows)
    (tmp_path / "log.csv").write_text("vehicle_id,timestamp,x,y\n" + "".join(lines))
    info = bupu_json("trace", "info", tmp_path / "log.csv", "--scenario", city / "city.toml")

    counts, last, end = Counter(), {}, max(time for _, time, _, _ in rows)
    for name, time, x, y in sorted(rows):
        poa = min(topology.poa_positions, key=lambda place: math.dist(place, (float(x), float(y))))
        stayed = name in last and time - last[name][0] <= info["hold"]
        counts.update(arrivals=not stayed, handovers=stayed and poa != last[name][1])
        last[name] = time, poa
    counts["departures"] = counts["arrivals"] - sum(time + info["hold"] > end for time, _ in last.values())
    assert {kind: info[kind] for kind in counts} == counts and min(counts.values()) >= 5
    assert counts["arrivals"] <= 1.1 * len(last), "the hold cuts trips into pieces"


def test_its_output_and_a_live_run_through_traci_give_the_same_commands_through_kafka(city, deployment):
    scenario, port = city / "city.toml", free_port()
    controller = deployment.controller(scenario)
    deployment.replay(scenario, "--trace", city / "fcd.parquet")
    expected = deployment.simulated(scenario, "--trace", city / "fcd.xml")
    assert deployment.committed(149) == expected and any(b"migrate" in line for line in expected)
    with running(sumo(city, "--remote-port", port)) as process:
        deployment.replay(scenario, "--traci", f"127.0.0.1:{port}")
        assert process.wait(60) == 0
    controller.wait_for("bupu_windows_total", 301)
    commands = [
        (c["window"], c["type"], c["vehicle"], c["datacenter"])
        for c in deployment.messages(topics.COMMANDS)
        if c["reason"] != "reset"
    ]
    assert commands[: len(expected)] == commands[len(expected) :]
