"""Antenna positions from an OpenCellID export, an .antloc file, GeoJSON or a plain table."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bupu_producers.files.table import LATITUDE, LONGITUDE, NO_VALUE, Table
from bupu_producers.files.text import TextFile
from bupu_producers.geography import Points, look_like_degrees
from bupu_producers.scenario import geojson
from bupu_producers.scenario.quadrants import Bounds
from bupu_producers.traces.paper import read_antloc
from bupu_schemas.errors import InputError
from bupu_schemas.limits import MAX_DATACENTERS

_OPENCELLID = ["radio", "mcc", "net", "area", "cell", "unit", "lon", "lat"]
_RADIOS = ("gsm", "umts", "lte", "nr", "cdma", "nbiot")
_NAMES = ("id", "name", "poa", "site_id", "siteid", "station_id", "tower_id", "antenna_id", "stop_id", "site", "ref")
_ROW_NUMBERS = ("osm_id", "fid", "objectid")
"""A GIS adds them. They name antennas only where the names repeat."""
_POINTS = ("wkt", "geometry", "geom", "the_geom")
_NUMBER = re.compile(r"[_+]?\d[\d.,e_+]*")
"""As a column name, in which a minus has become an underscore."""
Point = tuple[float, float]


@dataclass(frozen=True)
class Antennas:
    names: list[str]
    points: Points
    degrees: bool
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Filters:
    operators: Collection[str] = ()
    """`MCC-MNC`, or the MNC alone."""
    radios: Collection[str] = ()
    area: Bounds | None = None
    """In the file's own coordinates."""


class _Site(NamedTuple):
    names: dict[str, str]
    """By the columns that could name it."""
    point: Point
    line: int


Rows = Iterable[tuple[dict[str, str], Point | None]]


def read_antennas(path: Path, filters: Filters, *, metres: bool = False) -> Antennas:
    """Antennas without ids are numbered, and those at one position are one PoA: a mast has a row for each cell."""
    file = TextFile(path)
    rows: Rows
    if ".antloc" in path.suffixes and not (filters.operators or filters.radios):
        rows, degrees = [({"id": name}, point) for name, point in read_antloc(path).items()], False
    elif geojson.is_geojson(file):
        rows, degrees = geojson.read_sites(file), True
    else:
        table = Table(path, _columns, "columns lon and lat, or x and y, nor OpenCellID's. If it is a log, use --trace")
        _refuse_numbers_above(table)
        file, degrees = table.file, _axes(table.columns) != ("x", "y")
        rows = _rows(table)
    sites, notes = _sites(rows, filters, file, degrees)
    if not sites:
        raise TextFile(path).error(
            "; ".join(["no antenna is left" + " by these filters" * (filters != Filters()), *notes])
        )
    found = _by_name(sites, file, notes.append)
    points = np.array(list(found.values()))
    if not (degrees or metres) and look_like_degrees(points):
        raise TextFile(path).error(
            "all antennas lie within a few metres, which looks like degrees: name the columns lon and lat, "
            "or give --coordinates metres"
        )
    return Antennas(list(found), points, degrees, notes)


def _refuse_numbers_above(table: Table) -> None:
    """With no header, any line of two numbers could be taken for the first row, and those above it for a title."""
    file = TextFile(table.file.path)
    for line in islice(file.lines(), 0 if table.header else table.first_line - 1):
        words = re.findall(r"[^\s,;|]+", line)
        if sum(bool(_NUMBER.fullmatch(word.lower().replace("-", "_"))) for word in words) >= max(
            4, len(words) - 2
        ) and not line.startswith("#"):
            raise file.error("this is neither a title nor an antenna's id, x and y. If the file is a log, use --trace")


def _axes(names: list[str]) -> tuple[str, str] | None:
    def find(wanted: tuple[str, ...]) -> str | None:
        ending = (name for name in names if name.rpartition("_")[2] in wanted)
        return next((name for name in wanted if name in names), None) or next(ending, None)

    if (lon := find(LONGITUDE)) and (lat := find(LATITUDE)) and (lon in LONGITUDE or not {"x", "y"} <= {*names}):
        return lon, lat
    return ("x", "y") if {"x", "y"} <= {*names} else next(((name, name) for name in _POINTS if name in names), None)


def opencellid_columns(fields: list[str]) -> list[str] | None:
    """If this is a row of a country's export, which has no header."""
    more = len(fields) - len(_OPENCELLID)
    return _OPENCELLID + [""] * more if more >= 0 and fields[0] in _RADIOS else None


def _columns(names: list[str], _: list[str]) -> list[str] | None:
    if _axes(names):
        return names
    if len(names) in (2, 3) and all(map(_NUMBER.fullmatch, names[-2:])):
        return ["id", "x", "y"][-len(names) :]
    return opencellid_columns(names)


def _rows(table: Table) -> Iterator[tuple[dict[str, str], Point | None]]:
    x, y = axes = _axes(table.columns) or ("", "")
    written = (table.header or table.columns)[table.columns.index(x)]
    scale = 1000 if re.search(r"[(\[]km", written.lower()) else 1
    for row in table:
        values = dict(zip(reversed(table.columns), reversed(row), strict=True))
        texts = [values[x], values[y]]
        if x == y:
            texts = (
                list(point.groups()) if (point := re.search(r"(?i)POINT[ Z]*\( *(\S+) +([^ )]+)", values[x])) else [""]
            )
        if any(text.lower() in NO_VALUE for text in texts):
            yield values, None
        else:
            yield values, (table.number(texts[0], axes[0]) * scale, table.number(texts[1], axes[1]) * scale)


def _sites(rows: Rows, filters: Filters, file: TextFile, degrees: bool) -> tuple[list[_Site], list[str]]:
    radios, operators = {kind.lower() for kind in filters.radios}, set(map(_operator, filters.operators))
    sites: dict[object, _Site] = {}
    unplaced = 0
    for values, point in rows:
        network = values.get("net", values.get("mnc"))
        if (radios and "radio" not in values) or (operators and ("mcc" not in values or network is None)):
            raise file.error("--radio needs a column radio, and --operator the columns mcc and net")
        if radios and values["radio"].lower() not in radios:
            continue
        if operators:
            mcc, mnc = (
                int(file.number(str(text).replace(",", "."), "mcc or net")) for text in (values["mcc"], network)
            )
            if not operators & {(mcc, mnc), (mnc,)}:
                continue
        if point is None or (degrees and point == (0, 0)):
            unplaced += 1
        elif degrees and not _within(point, (-180, -90, 180, 90)):
            raise file.error(f"degrees were promised, but {point} looks like metres")
        elif _within(point, filters.area):
            names = {column: values[column] for column in (*_NAMES, *_ROW_NUMBERS) if column in values}
            sites.setdefault((point, *names.values()), _Site(names, point, file.line))
            if len(sites) > MAX_DATACENTERS // 2:
                raise file.error(f"there are more than {MAX_DATACENTERS // 2} antennas; narrow them with --area")
    return list(sites.values()), [f"left out {unplaced} rows without a position"] * bool(unplaced)


def _by_name(sites: list[_Site], file: TextFile, note: Callable[[str], None]) -> dict[str, Point]:
    """By the first column that tells all positions apart."""
    faults: list[InputError] = []
    for column in (*_NAMES, *_ROW_NUMBERS):
        if (column in _ROW_NUMBERS and not faults) or not any(column in site.names for site in sites):
            continue
        found: dict[str, Point] = {}
        try:
            for names, point, file.line in sites:
                name = file.name(names.get(column, ""), "the id")
                if name.lower() in ("total", "sum"):
                    raise file.error(f"{name!r} looks like a spreadsheet's row of sums, not an antenna; remove it")
                if found.setdefault(name, point) != point:
                    raise file.error(f"antenna {name!r} is listed at two positions; if this is a GPS log, use --trace")
        except InputError as fault:
            faults += [fault] * (column in _NAMES[:3])
        else:
            if faults:
                note(f"the antennas are named by {column!r}, which alone tells them apart")
            return found
    if faults:
        raise faults[0]
    return {str(number): point for number, point in enumerate(dict.fromkeys(site.point for site in sites))}


def _within(point: Point, area: Bounds | None) -> bool:
    return area is None or (area[0] <= point[0] <= area[2] and area[1] <= point[1] <= area[3])


def _operator(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\d+([-/:]\d+)?", text):
        raise InputError(f"--operator is {text!r}, not MCC-MNC (such as 212-10) or an MNC")
    return tuple(map(int, re.split("[-/:]", text)))
