"""Where a SUMO city's vehicles truly are, and a region's commands held against that."""

import json
import math
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree

from msgspec.structs import replace

from bupu_producers.scenario.antennas import Filters, read_antennas
from bupu_producers.scenario.build import as_toml, build_tree
from bupu_schemas.scenario import Levels, Scenario, Service
from tests.support.processes import ROOT, bupu
from tests.support.sources.messages import Fix

SIDE, _SPACING, _WARMING = 4, 1000 / 3, 200
"""Antennas along a side of the city, the metres between two, and the seconds in which its roads fill."""


def _degrees(x, y):
    return 6 + x / 72_200, 49.6 + y / 111_200


def _along(metres):
    """The nearest antenna's number, and the place. That is kept 2 m from a border, since a float32 is not exact."""
    number, reach = round(metres / _SPACING), _SPACING / 2 - 2
    return number, min(max(metres, number * _SPACING - reach), number * _SPACING + reach)


def column_of(fix):
    return (fix.cell - 1) % SIDE


def sumo_city(folder, seconds):
    """Each second's fixes. A cell's number is its PoA's name."""
    tools, network, routes, end = (
        Path(sys.executable).parent,
        folder / "net.xml",
        folder / "rou.xml",
        _WARMING + seconds,
    )
    grid = "--grid --grid.number 6 --grid.length 200 --sidewalks.guess"
    routes.write_text((ROOT / "examples/sumo/traffic.rou.xml").read_text().replace('end="300"', f'end="{end}"'))
    subprocess.run([tools / "netgenerate", *grid.split(), "-o", network], check=True, capture_output=True)
    flags = "--end", str(end), "--xml-validation", "never", "--fcd-output", folder / "fcd.xml"
    subprocess.run([tools / "sumo", "-n", network, "-r", routes, *flags], check=True, capture_output=True)
    numbers = {}

    def fix(vehicle):
        (column, x), (row, y) = (_along(float(vehicle.get(axis))) for axis in "xy")
        cell = 1 + column + SIDE * row
        return Fix(numbers.setdefault(vehicle.get("id"), len(numbers)), 0, *_degrees(x, y), str(cell), cell)

    steps = ElementTree.parse(folder / "fcd.xml").getroot()[_WARMING:]
    return [list(map(fix, step.iter("vehicle"))) for step in steps]


class Ledger:
    """One region, with these columns of antennas. A chain must run at its vehicle's PoA, so each handover shows."""

    def __init__(self, folder, region, columns, name_of):
        self.region, self._columns, self._name_of, self._folder = region, columns, name_of, folder
        rows = ((1 + x + SIDE * y, *_degrees(x * _SPACING, y * _SPACING)) for x in columns for y in range(SIDE))
        (table := folder / f"{region}.csv").write_text("id,lon,lat\n" + "".join(f"{n},{x},{y}\n" for n, x, y in rows))
        tree, area = build_tree(read_antennas(table, Filters()), None, None, 3, lambda _: None)
        scenario = Scenario(version=1, name=region, topology=tree, area=area, levels=Levels(leaf_cpu=10_000))
        self.scenario = folder / f"{region}.toml"
        self.scenario.write_text(as_toml(replace(scenario, services=(Service(name="edge", target_delay_ms=3),))))
        self._leaves = {poa.name: poa.datacenter for poa in tree.poas}
        self._poas, self._events, self._left = {}, [], defaultdict(list)

    def note(self, fixes, second, now):
        """`now` is the real time at which the city is so."""
        poas = {self._name_of(fix.number): fix.poa for fix in fixes if column_of(fix) in self._columns}
        for vehicle in sorted(self._poas.keys() - poas.keys()):
            self._left[vehicle].append(now)
            self._events.append({"type": "leave", "time": second, "vehicle": vehicle})
        for vehicle, poa in poas.items():
            if self._poas.get(vehicle) != poa:
                kind = "handover" if vehicle in self._poas else "arrive"
                self._events.append({"type": kind, "time": second, "vehicle": vehicle, "poa": poa})
        self._poas = poas

    def misplaced(self, commands):
        """The vehicles that now lack a chain, have one at a wrong place, or have one though they have left."""
        last = {command["chain"]: command for command in commands}.values()
        running = {(one["vehicle"], one["datacenter"]) for one in last if one["type"] != "release"}
        return sorted({vehicle for vehicle, _ in running ^ {(v, self._leaves[poa]) for v, poa in self._poas.items()}})

    def compare(self, records):
        """With the records of the commands. A release is right if a departure precedes it that no other has used."""
        commands, stays, wrong, released_at = [json.loads(record.value) for record in records], [], [], {}
        for command, record in zip(commands, records, strict=True):
            if command["type"] == "release":
                vehicle, now = command["vehicle"], record.timestamp / 1000
                since = released_at.get(vehicle, -math.inf)
                if left := [time for time in self._left[vehicle] if since < time <= now]:
                    stays.append(now - left[-1])
                else:
                    wrong.append(vehicle)
                released_at[vehicle] = now
        return {
            "vehicles": len({event["vehicle"] for event in self._events}),
            "releases": len(stays),
            "released_while_present": wrong,
            "misplaced_at_the_end": self.misplaced(commands),
            "longest_stay_after_leaving": round(max(stays), 1),
            "migrations": sum(command["type"] == "migrate" for command in commands),
            "migrations_of_a_clean_feed": self._clean_migrations(),
        }

    def _clean_migrations(self):
        trace, log = self._folder / f"{self.region}.jsonl", self._folder / f"{self.region}-clean.jsonl"
        trace.write_text("".join(json.dumps(event) + "\n" for event in self._events))
        bupu("simulate", self.scenario, "--trace", trace, "--commands", log)
        return sum(json.loads(line)["type"] == "migrate" for line in log.read_text().splitlines())
