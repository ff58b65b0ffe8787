"""The movement files of ns-2 and BonnMotion. They give waypoints, between which a node moves in a straight line."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import numpy as np
import pyarrow
from numpy.typing import NDArray

from bupu_producers.files.records import Batch, Records
from bupu_producers.files.text import TextFile
from bupu_producers.traces.kinds import waypoint_fields
from bupu_producers.traces.notes import TraceNotes

Waypoints = NDArray[np.float64]
"""Rows of time, x and y."""
_BATCH_ROWS, _MOST_ROWS, _MOST_LINES = 50_000, 500_000_000, 4_000_000
_LAST_MOVE = 600
"""Seconds for which moves go on after the last command. A crawling node would stretch the trace by days."""
_SAME_PLACE = 1
"""Metres. A pause is written as a move with speed 0 to where the node is."""
_COMMAND = re.compile(
    r"(?:\$ns_? at (?P<time>\S+) )?\$node_\((?P<node>\w+)\) "
    r"(?:set (?P<axis>[XYZ])_ (?P<value>\S+)|setdest (?P<x>\S+) (?P<y>\S+) (?P<speed>\S+))"
)
_NO_MOVE = re.compile(r"#|$|(\$ns_? at \S+ )?\$god_ |set god_ |\$node_\(\w+\) random-motion 0$")


class MovementRecords(Records):
    """A row for each node and second."""

    def __init__(self, file: TextFile, kind: str, notes: TraceNotes) -> None:
        super().__init__(file)
        self.header = ["time", "id", "x", "y"]
        file.check_size("\n", _MOST_LINES, "lines; export the positions as a table")
        self._nodes, self._end = _read_ns2(file, notes) if kind == "ns-2" else _read_bonnmotion(file)
        if len(self._nodes) * self._end > _MOST_ROWS:
            raise file.error(f"{len(self._nodes):,} nodes over {self._end:,.0f} s are too many to follow", 0)
        notes.chose(
            f"the file is read as {kind} movements, with a position each second. Every node is "
            f"present from 0 to {math.ceil(self._end):,} s"
        )

    def batches(self) -> Iterator[Batch]:
        names, last = pyarrow.array(list(self._nodes), "string"), math.ceil(self._end)
        seconds = max(100, _BATCH_ROWS // max(1, len(names)))
        for start in range(0, last + 1 if self._nodes else 0, seconds):
            times = np.arange(start, min(start + seconds, last + 1), dtype=np.float64)
            x, y = (
                np.column_stack([np.interp(times, way[:, 0], way[:, axis]) for way in self._nodes.values()]).ravel()
                for axis in (1, 2)
            )
            ids = names.take(np.tile(np.arange(len(names)), len(times)))
            columns = [pyarrow.array(times.repeat(len(names))), ids, pyarrow.array(x), pyarrow.array(y)]
            yield Batch(columns, np.zeros(len(x), np.int64))


def _read_bonnmotion(file: TextFile) -> tuple[dict[str, Waypoints], float]:
    """A line for each node, of times and positions. A .params file beside it has the duration."""
    lines: dict[int, Waypoints] = {}
    widths = [3, 4]
    for line in file.lines():
        if line.strip().strip('"').upper().startswith("#3D"):
            widths = [4]
        if fields := waypoint_fields(line):
            numbers = lines[file.line] = np.array([file.number(text, "a waypoint's number") for text in fields])
            widths = [n for n in widths if len(numbers) % n == 0 and (np.diff(numbers[::n], prepend=0) >= 0).all()]
            if not widths:
                raise file.error("this is not a list of waypoints, each a time, x and y, in order; is it cut off?")
    nodes = {str(node): numbers.reshape(-1, widths[0])[:, :3] for node, numbers in enumerate(lines.values())}
    end = max((float(way[-1, 0]) for way in nodes.values()), default=0)
    if ".movements" in (name := file.path.name):
        settings = TextFile(cast(Path, file.path).parent / f"{name.partition('.movements')[0]}.params")
        if settings.path.is_file() and (duration := re.search(r"(?m)^duration=(\S+)", settings.read())):
            end = settings.number(duration[1], "the duration")
    return nodes, end


def _read_ns2(file: TextFile, notes: TraceNotes) -> tuple[dict[str, Waypoints], float]:
    starts: dict[str, dict[str, float]] = defaultdict(dict)
    commands: dict[str, list[tuple[float, dict[str, float]]]] = defaultdict(list)
    for line in file.lines():
        text = " ".join(re.sub(r'["\\;]|,(?!\d)|(?<!\d),', " ", line).split())
        if _NO_MOVE.match(text):
            continue
        if not (command := _COMMAND.fullmatch(text)) or line.count('"') % 2:
            raise file.error(f"{line.strip()[:60]!r} is neither ns-2's set X_ nor its setdest; is it cut off?")
        named = {command["axis"]: command["value"]} if command["axis"] else {k: command[k] for k in ("x", "y", "speed")}
        values = {name: file.number(text, name) for name, text in named.items()}
        if command["time"] is None and command["axis"]:
            starts[command["node"]] |= values
        else:
            time = file.number(command["time"] or "0", "the time")
            if time < 0 or values.get("speed", 0) < 0:
                raise file.error("the time or the speed is negative")
            commands[command["node"]].append((time, values))
    nodes, stalled = {}, 0
    for node in dict.fromkeys([*starts, *commands]):
        own = sorted(commands[node], key=lambda command: command[0])
        start = starts[node] | {key: value for time, values in own if time == 0 for key, value in values.items()}
        if not start.keys() >= {"X", "Y"}:
            raise file.error(f"node {node} has no place to start from: it lacks set X_ or set Y_", 0)
        nodes[node], own_stalled = _followed(start["X"], start["Y"], own)
        stalled += own_stalled
    if stalled:
        notes.chose(f"{stalled:,} setdest commands name another place with speed 0, so their nodes do not move there")
    last_command = max((time for own in commands.values() for time, _ in own), default=0)
    last_arrival = max((float(way[-1, 0]) for way in nodes.values()), default=0)
    return nodes, min(last_arrival, last_command + _LAST_MOVE)


def _followed(x: float, y: float, commands: list[tuple[float, dict[str, float]]]) -> tuple[Waypoints, int]:
    """A command takes the place of a move that is under way. With the number of moves that have no speed."""
    way, stalled = [(0.0, x, y)], 0
    for time, values in commands:
        _, x, y = way[-1]
        if way[-1][0] > time:
            (t0, x0, y0), (t1, x1, y1) = way[-2], way.pop()
            x, y = x0 + (x1 - x0) * (time - t0) / (t1 - t0), y0 + (y1 - y0) * (time - t0) / (t1 - t0)
        way.append((time, x, y))
        if "speed" not in values:
            way.append((time, values.get("X", x), values.get("Y", y)))
        elif values["speed"]:
            seconds = math.hypot(values["x"] - x, values["y"] - y) / values["speed"]
            way.append((time + seconds, values["x"], values["y"]))
        elif math.hypot(values["x"] - x, values["y"] - y) > _SAME_PLACE:
            stalled += 1
    return np.array(way), stalled
