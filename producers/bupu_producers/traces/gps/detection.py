"""Tell a log of moving vehicles from a list of sites or of datacenters, which have positions too."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from bupu_producers.files.collection import is_collection
from bupu_producers.files.records import JsonRecords, Records, TableRecords
from bupu_producers.files.table import LATITUDE, LONGITUDE, Table, column_name
from bupu_producers.files.text import TextFile
from bupu_producers.traces.gps.choice import choose_time, first_of
from bupu_producers.traces.gps.columns import Columns, find_columns
from bupu_producers.traces.gps.layouts import layout_with_header, open_by_layout
from bupu_producers.traces.gps.rows import RowReader
from bupu_producers.traces.gps.sampling import moves_of
from bupu_producers.traces.gps.times import TimeReader
from bupu_producers.traces.kinds import kind_of
from bupu_producers.traces.notes import TraceNotes
from bupu_schemas.errors import InputError

_OF_SITES = re.compile(r"(mcc|changeset|osm_?id|@id|parent\w*)")
"""Lists of cells, OpenStreetMap's exports and trees have times, and ids or editors that repeat."""
_LONGEST_GAP, _FASTEST = 900, 300
"""Seconds, and metres a second, as medians over a drive or a flight."""


def is_trace(path: Path) -> bool | None:
    """None for a file that could be either: it has times, but nothing in it clearly moves."""
    if is_collection(path):
        return True
    kind = kind_of(path)
    if kind == "fcd":
        return bool(re.search("<(fcd-export|timestep)", next(TextFile(path).chunks(), ""), re.IGNORECASE))
    if kind == "event lines":
        return bool(re.search(r'"time"\s*:', next(TextFile(path).chunks(), ""), re.IGNORECASE))
    if kind not in ("table", "parquet", "position lines") or (kind == "table" and open_by_layout(path)):
        return True
    with suppress(InputError):
        if kind == "table":
            return _moves(TableRecords(Table(path, _header_with_position, "header")))
        return kind == "parquet" or _moves(JsonRecords(path))
    return False


def _header_with_position(names: list[str], fields: list[str]) -> list[str] | None:
    has_degrees = all(any(name.rpartition("_")[2] in axis for name in names) for axis in (LONGITUDE, LATITUDE))
    return names if has_degrees or _columns(fields).position or layout_with_header(fields) else None


def _columns(header: list[str]) -> Columns:
    return find_columns(header, {}, prefer_degrees=True)


def _has_two_ends(header: list[str]) -> bool:
    """As a table of trips has, such as `pickup_longitude` and `dropoff_longitude`."""
    return sum(column_name(name).rpartition("_")[2] in LONGITUDE for name in header) > 1


def _moves(records: Records) -> bool | None:
    columns = _columns(records.header)
    if layout_with_header(records.header):
        return True
    if (sample := next(records.batches(), None)) is None:
        return False
    choose_time(columns, sample)
    if not columns.position:
        return (_has_two_ends(records.header) or None) if columns.times else False
    places = pc.binary_join_element_wise(*map(sample.texts, columns.position), " ")
    ids = {place: texts for place in columns.vehicles if first_of(texts := sample.texts(place))}
    moving = [
        place
        for place, texts in ids.items()
        if len(texts.unique()) < len(texts) / 2 + 1
        and len(texts.unique()) < len(pc.binary_join_element_wise(texts, places, " ").unique())
    ]
    has_sure_time = bool(columns.times) and columns.times[0][-1] not in columns.doubtful_times
    if any(map(columns.surely_names_vehicles, ids if has_sure_time else moving)):
        return True
    if not columns.times:
        return False
    of_sites = any(_OF_SITES.fullmatch(column_name(name).rpartition(".")[2]) for name in records.header)
    if moving and has_sure_time and not of_sites:
        return True
    columns.vehicles = moving[:1]
    return _is_drive(records, columns) or None


def _is_drive(records: Records, columns: Columns) -> bool:
    """Whether a vehicle could have followed the first rows, one after the other."""
    notes = TraceNotes()
    with suppress(InputError):
        vehicles, fixes, _ = next(RowReader(records, columns, TimeReader(None, notes), notes, "one").read(persons=True))
        fixes["vehicle"] = vehicles.dictionary_encode().indices.to_numpy()
        located = fixes[~np.isnan(fixes["x"] + fixes["time"])]
        metres, seconds = moves_of(located, degrees=columns.degrees is not False)
        if len(seconds) > 1 and 0 < abs(usual := np.median(seconds)) <= _LONGEST_GAP:
            in_order = (seconds * usual >= 0).mean() > 0.9
            return bool(in_order and np.median(metres) < abs(usual) * (_FASTEST if columns.vehicles else _FASTEST / 6))
    return False
