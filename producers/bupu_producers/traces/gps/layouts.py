"""Recognise the layouts that layouts.toml describes."""

import re
import tomllib
from importlib.resources import files
from itertools import pairwise
from statistics import median

import msgspec

from bupu_producers.files.packed import Source
from bupu_producers.files.table import Table, column_name, first_record, separators_of
from bupu_producers.files.text import TextFile
from bupu_producers.traces.gps.columns import find_columns

_TITLE_LINES, _ROWS_TRIED, _SHARE_THAT_FITS = 12, 20, 0.8
_NEAR_DEGREES = 0.4


class Layout(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    columns: str
    fields: tuple[str, ...] = ()
    title: str = ""
    file: str = ""
    header: tuple[str, ...] = ()
    interval: float = 0
    unit: str | None = None
    vehicle: str = ""
    beside: str = ""

    def misfits(self, row: list[str]) -> int:
        """How many of a row's fields are missing, or are not of their kind. All, if it has too many."""
        if len(row) > len(self.fields) or numbers_columns(row):
            return len(self.fields)
        return len(self.fields) - sum(map(bool, map(re.fullmatch, map(_KINDS.__getitem__, self.fields), row)))


_DATA = tomllib.loads((files("bupu_producers.traces.gps") / "layouts.toml").read_text("utf-8"))
_KINDS: dict[str, str] = _DATA["kinds"]
LAYOUTS = msgspec.convert(_DATA["layouts"], list[Layout])


def layout_with_header(header: list[str]) -> Layout | None:
    names = set(map(column_name, header))
    return next((layout for layout in LAYOUTS if layout.header and names.issuperset(layout.header)), None)


def open_by_layout(source: Source) -> tuple[Table, Layout] | None:
    """For a file with no header. A line above the rows that could be one leaves the file to be read by its header."""
    head = TextFile(source).head(_TITLE_LINES + _ROWS_TRIED)
    for separator in separators_of("".join(head[-2:])):
        rows = [filled(first_record([line], separator)[0]) for line in head]
        for layout in (layout for layout in LAYOUTS if layout.fields):
            # A first row with one faulty field is still a row, and gets its own message.
            start = next((place for place, row in enumerate(rows[:_TITLE_LINES]) if layout.misfits(row) < 2), None)
            if start is not None and _holds(layout, source, rows[:start], [row for row in rows[start:] if row]):
                return _table(source, layout, start), layout
    return None


def filled(row: list[str]) -> list[str]:
    """Without the empty fields that a spreadsheet adds at the end."""
    return row[: max((place + 1 for place, text in enumerate(row) if text), default=0)]


def numbers_columns(row: list[str]) -> bool:
    """As the header does that pandas writes for columns with no names."""
    return len(row) > 2 and row in ([*map(str, range(len(row)))], ["", *map(str, range(len(row) - 1))])


def _holds(layout: Layout, source: Source, above: list[list[str]], rows: list[list[str]]) -> bool:
    titles = [row for row in above if row and not numbers_columns(row)]
    return (
        sum(not layout.misfits(row) for row in rows) >= _SHARE_THAT_FITS * len(rows)
        and _lie_close(layout, [row for row in rows if not layout.misfits(row)])
        and bool(re.search(layout.file, source.name, re.IGNORECASE))
        and (not layout.title or any(re.fullmatch(layout.title, " ".join(row)) for row in titles))
        and not any(len(row) == len(layout.fields) and not row[0].startswith(("#", "//")) for row in titles)
        and not any(find_columns(row, {}, prefer_degrees=True).position for row in titles)
    )


def _lie_close(layout: Layout, rows: list[list[str]]) -> bool:
    """Small numbers of metres look like degrees, but would lie all over the world."""
    for place in (place for place, kind in enumerate(layout.fields) if kind in ("longitude", "latitude")):
        degrees = [float(row[place].replace(",", ".").replace("\u2212", "-")) for row in rows]
        if len(degrees) > 2 and median(abs(a - b) for a, b in pairwise(degrees)) > _NEAR_DEGREES:
            return False
    return True


def _table(source: Source, layout: Layout, start: int) -> Table:
    def recognise(_: list[str], fields: list[str]) -> list[str] | None:
        return [""] * max(len(fields), len(layout.fields)) if layout.misfits(filled(fields)) < 2 else None

    return Table(source, recognise, f"row of {layout.name}", after=start)
