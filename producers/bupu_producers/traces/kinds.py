"""Tell what kind of trace a file is from its contents."""

import re
from contextlib import suppress

from bupu_producers.files.packed import Source
from bupu_producers.files.table import NoHeaderError, Table
from bupu_producers.files.text import TextFile
from bupu_producers.traces import events

EVENT_KINDS = "recording", "event lines", "event table"
MOVEMENT_KINDS = "ns-2", "BonnMotion"
_HEAD_LINES = 200
_SURELY_WAYPOINTS = 12
"""So many numbers in a line are no row of a log."""
_EVENT_KEYS = re.compile(r'"(poa|datacenter)"\s*:|"type"\s*:\s*"(leave|tick|reset)"', re.IGNORECASE)
_POSITION_KEYS = re.compile(r'"(\w*[._])?(x|y|lat\w*|lon\w*|lng|coordinates)(\W[^"]*|_\w*)?"\s*:|"point', re.IGNORECASE)


def kind_of(source: Source, *, has_positions: bool = False) -> str:
    """One of EVENT_KINDS, or `poa`, `fcd`, `gpx`, `parquet`, `position lines`, `table` or one of MOVEMENT_KINDS."""
    if is_parquet(source):
        return "parquet"
    head = next(TextFile(source).chunks(), "")
    if re.search(r"\$node_\(\w+\)[\s\",;]+set", head):
        return "ns-2"
    lines = head.splitlines()[:_HEAD_LINES]
    if _are_waypoints(lines, is_named_so=".movements" in source.name.lower()):
        return "BonnMotion"
    if re.match(r'\s*(\[\s*)?\{\s*\n\s*"', head):  # JSON with a line for each key
        lines = ['{"']
    for line in map(str.lstrip, lines):
        if re.match(r'\{\s*"bupu_recording"', line):
            return "recording"
        if line.startswith("<"):
            return "gpx" if re.search(r"<(\w+:)?gpx[\s>]", head, re.IGNORECASE) else "fcd"
        if re.match(r'\[?\s*\{\s*"', line):
            of_positions = has_positions or (_POSITION_KEYS.search(head) and not _EVENT_KEYS.search(head))
            return "position lines" if of_positions else "event lines"
        if re.match(r"t\s*=", line, re.IGNORECASE):
            return "poa"
        if line.count(",") + line.count(";") + line.count("\t") >= 2 and "time" in line.lower() and line[0] not in "/#":
            break
    if ".poa" in source.suffixes:
        return "poa"
    if re.search("poa|datacenter", head, re.IGNORECASE) and not has_positions:
        with suppress(NoHeaderError):
            event_table(source)
            return "event table"
    return "table"


def is_parquet(source: Source) -> bool:
    return next((piece.data for piece in TextFile(source).pieces()), b"").startswith(b"PAR1")


def waypoint_fields(line: str) -> list[str]:
    """Of a line of BonnMotion's, also as a spreadsheet saves it. A comment has none."""
    line = line.replace('"', "").strip().rstrip(",;")
    if re.search(r"[;\s]", line) and ", " not in line:
        line = line.replace(",", ".")
    return [] if line.startswith("#") else re.sub("[,;]", " ", line).split()


def _are_waypoints(lines: list[str], *, is_named_so: bool) -> bool:
    rows = [fields for line in lines if (fields := waypoint_fields(line))]
    if not rows or not all(re.fullmatch(r"[-+.\deE]+", text) for fields in rows for text in fields[:_SURELY_WAYPOINTS]):
        return False
    begin_at_zero = all(re.fullmatch(r"0(\.0*)?([eE][-+]?0+)?", fields[0]) for fields in rows)
    return is_named_so or (begin_at_zero and max(map(len, rows)) >= _SURELY_WAYPOINTS)


def event_table(source: Source) -> Table:
    return Table(source, lambda names, _: names if events.is_header(names) else None, "header with type, time and poa")
