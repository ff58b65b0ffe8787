"""Antenna positions from an OpenCellID export, an .antloc file or a plain table."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bupu_producers.files.table import LATITUDE, LONGITUDE, Table
from bupu_producers.files.text import TextFile
from bupu_producers.geography import Points, could_be_degrees
from bupu_producers.scenario.quadrants import Bounds
from bupu_producers.traces.paper import read_antloc
from bupu_schemas.errors import InputError
from bupu_schemas.limits import MAX_DATACENTERS

_OPENCELLID = ["radio", "mcc", "net", "area", "cell", "unit", "lon", "lat"]
_RADIOS = ("gsm", "umts", "lte", "nr", "cdma", "nbiot")
_NUMBER = re.compile(r"[_+]?\d[\d.,e_+]*")
"""As a column name, in which a minus has become an underscore."""


@dataclass(frozen=True)
class Antennas:
    names: list[str]
    points: Points
    degrees: bool


@dataclass(frozen=True)
class Filters:
    operators: Collection[str] = ()
    """`MCC-MNC`, or the MNC alone."""
    radios: Collection[str] = ()
    area: Bounds | None = None
    """In the file's own coordinates."""


def _columns(names: list[str]) -> list[str] | None:
    if ({*LONGITUDE} & {*names} and {*LATITUDE} & {*names}) or {"x", "y"} <= {*names}:
        return names
    if len(names) >= len(_OPENCELLID) and names[0] in _RADIOS:
        return _OPENCELLID + [""] * (len(names) - len(_OPENCELLID))
    if len(names) in (2, 3) and all(map(_NUMBER.fullmatch, names[-2:])):
        return ["id", "x", "y"][-len(names) :]
    return None


def read_antennas(path: Path, filters: Filters) -> Antennas:
    """Antennas without ids are numbered, and those at one position are one PoA: a mast has a row for each cell."""
    if ".antloc" in path.suffixes and not (filters.operators or filters.radios):
        found, degrees = (
            {name: point for name, point in read_antloc(path).items() if _within(point, filters.area)},
            False,
        )
    else:
        found, degrees = _read_table(
            Table(path, _columns, "columns lon and lat, or x and y, nor OpenCellID's"), filters
        )
    if not found:
        raise TextFile(path).error("no antenna is left" + (" by these filters" if filters != Filters() else ""))
    points = np.array(list(found.values()))
    if not degrees and could_be_degrees(points) and 0 < np.ptp(points, axis=0).max() < 1:
        raise TextFile(path).error(
            "all antennas lie within a metre, which looks like degrees: name the columns lon and lat"
        )
    return Antennas(list(found), points, degrees)


def _within(point: tuple[float, float], area: Bounds | None) -> bool:
    return area is None or (area[0] <= point[0] <= area[2] and area[1] <= point[1] <= area[3])


def _read_table(table: Table, filters: Filters) -> tuple[dict[str, tuple[float, float]], bool]:
    x, y, degrees = table.column(*LONGITUDE), table.column(*LATITUDE), True
    if x is None or y is None:
        x, y, degrees = table.columns.index("x"), table.columns.index("y"), False
    name, radio = table.column("id", "name", "poa"), table.column("radio")
    country, network = table.column("mcc"), table.column("net", "mnc")
    if (filters.radios and radio is None) or (filters.operators and (country is None or network is None)):
        raise table.file.error("--radio needs a column radio, and --operator the columns mcc and net")
    radios, operators = {kind.lower() for kind in filters.radios}, set(map(_operator, filters.operators))
    found: dict[str, tuple[float, float]] = {}
    masts = set()
    for row in table:
        if radios and radio is not None and row[radio].lower() not in radios:
            continue
        if operators and country is not None and network is not None:
            mcc, mnc = int(table.number(row[country], "mcc")), int(table.number(row[network], "net"))
            if not operators & {(mcc, mnc), (mnc,)}:
                continue
        point = table.number(row[x], table.columns[x]), table.number(row[y], table.columns[y])
        if degrees and not _within(point, (-180, -90, 180, 90)):
            raise table.file.error(f"degrees were promised, but {point} looks like metres")
        if _within(point, filters.area) and (name is not None or point not in masts):
            masts.add(point)
            key = str(len(found)) if name is None else table.file.name(row[name], "the id")
            if key.lower() in ("total", "sum"):
                raise table.file.error(f"{key!r} looks like a spreadsheet's row of sums, not an antenna; remove it")
            if found.setdefault(key, point) != point:
                raise table.file.error(f"antenna {key!r} is listed at two positions")
            if len(found) > MAX_DATACENTERS // 2:
                raise table.file.error(f"there are more than {MAX_DATACENTERS // 2} antennas; narrow them with --area")
    return found, degrees


def _operator(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\d+([-/:]\d+)?", text):
        raise InputError(f"--operator is {text!r}, not MCC-MNC (such as 212-10) or an MNC")
    return tuple(map(int, re.split("[-/:]", text)))
