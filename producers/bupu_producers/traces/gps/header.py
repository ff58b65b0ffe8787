"""Find a table's header among its first lines, or say which column it lacks."""

import re
from collections.abc import Callable
from itertools import islice

from bupu_producers.files.packed import Source
from bupu_producers.files.table import NoHeaderError, Table, first_record
from bupu_producers.files.text import TextFile
from bupu_producers.traces.gps.columns import FILE, NONE, Columns, find_columns
from bupu_producers.traces.gps.layouts import filled, numbers_columns
from bupu_producers.traces.notes import TraceNotes
from bupu_schemas.errors import InputError

_EXAMPLES = {
    "time": "time=NAME",
    "id": f"id=NAME (id={FILE} if it is all one vehicle)",
    "position": "lon=NAME,lat=NAME",
}
_POINTS = "A column of points is named twice, in the order of its numbers: lon=3,lat=3 or lat=3,lon=3"
_ROWS_COMPARED = 20
_VALUE = re.compile(r"[-+\u2212]?[.,]?\d|point|srid|$", re.IGNORECASE)
Find = Callable[[list[str]], Columns]


def open_table(source: Source, find: Find, notes: TraceNotes) -> Table:
    nearest: list[Columns] = []

    def recognise(names: list[str], fields: list[str]) -> list[str] | None:
        columns = find(fields)
        if {"time", "position"} & set(columns.missing):
            nearest.append(columns)
            return None
        places = [*columns.times[0], *(columns.position or ())]
        if not any(_VALUE.match(fields[place]) for place in places):
            known = find_columns(fields, {}, prefer_degrees=True)
            is_header = len(known.missing) < 3 or not all(
                re.fullmatch(rf"[\d+]+|{FILE}|{NONE}", c) for c in columns.given.values()
            )
            return names if is_header else None
        time = " ".join(fields[place] for place in columns.times[0])
        is_row = all(_VALUE.match(fields[place]) for place in places[-2:]) and re.search(
            r"\d:\d|^[-\d.,e+]+$|\dT\d", time
        )
        return [""] * len(fields) if is_row else None

    try:
        table = Table(source, recognise, "header")
        if table.header or not _begins_with_other_numbers(table):
            return table
        notes.chose(f"line {table.first_line} is left out: it is not like the rows below it, and seems to be a header")
        return Table(source, recognise, "rows", after=table.first_line)
    except NoHeaderError:
        if next(TextFile(source).lines(), None) is None:
            raise
        best = min(nearest, key=_distance, default=None)
    if best and (len(best.missing) < 3 or best.given):
        raise lacking(TextFile(source), best)
    raise TextFile(source).error(
        "found no header with time, id, x and y (positions) or with type, time, vehicle and poa (events), nor any "
        "other known format. Name the columns, or number them as in --columns time=1,id=2,lon=3,lat=4, or "
        f"lat=3,lon=4 if the latitude comes first. {_POINTS}"
        + (f". The widest line has {_listed(best.header)}" if best else ""),
        1,
    )


def _distance(columns: Columns) -> tuple[int, bool, int]:
    """From a usable header. A separator within a name shows that the line was split at the wrong one."""
    return len(columns.missing), any(re.search("[,;\t]", name) for name in columns.header), -len(columns.header)


def _begins_with_other_numbers(table: Table) -> bool:
    """A simulator may write its bounds above the rows."""
    lines = islice(TextFile(table.file.path).lines(), table.first_line - 1, table.first_line + _ROWS_COMPARED)
    first, *rest = (filled(first_record([line], table.separator)[0]) for line in lines)
    widths = [len(row) for row in rest if row]
    is_unlike = len(widths) > 1 and len(set(widths)) == 1 and len(first) != widths[0]
    return numbers_columns(first) or (is_unlike and all(re.fullmatch(r"[-+.,\de]+", text) for text in first))


def lacking(file: TextFile, columns: Columns) -> InputError:
    missing = " and no ".join(columns.missing)
    given = f", with --columns {','.join(map('='.join, columns.given.items()))}" if columns.given else ""
    examples = ",".join(_EXAMPLES.get(role, f"{role}=NAME") for role in columns.missing)
    points = f". {_POINTS}" * ("position" in columns.missing)
    frames = [name for place, name in enumerate(columns.header) if columns.unit(place) == "unknown"]
    if frames and "time" in columns.missing:
        points += f". For a video's frames, give --columns time={frames[0]} and their seconds, as in --time-format 0.04"
    cure = f"Name it with --columns {examples}{points}"
    return file.error(f"found no {missing} column among {_listed(columns.header)}{given}. {cure}", 0)


def _listed(header: list[str]) -> str:
    return ", ".join(name[:40] or str(number) for number, name in enumerate(header[:40], 1))
