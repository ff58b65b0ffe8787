"""From the rows of a table, Parquet or JSON Lines to fixes."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow
import pyarrow.compute as pc
from numpy.typing import NDArray

from bupu_producers.files.records import Batch, Records, Texts
from bupu_producers.files.table import NO_VALUE
from bupu_producers.traces.frames import PERSON
from bupu_producers.traces.gps.choice import choose_end, choose_time, choose_vehicle, note_choices
from bupu_producers.traces.gps.columns import Columns
from bupu_producers.traces.gps.fixes import FIX, Fixes
from bupu_producers.traces.gps.header import lacking
from bupu_producers.traces.gps.persons import Persons
from bupu_producers.traces.gps.quality import Faults, faults_of
from bupu_producers.traces.gps.times import TimeReader
from bupu_producers.traces.notes import TraceNotes
from bupu_schemas.limits import MAX_ID_LENGTH

_NOTHING = pyarrow.array([*NO_VALUE, "nat", "point empty", "point ()"])
_NO_ID = pyarrow.array(["NULL", "null", "NaN", "nan", "None", "<NA>", "#N/A", "N/A", "n/a", "\\N"])
_POINT = r"(?i)^(?:SRID=\d+;)?POINT *(?:Z|M|ZM)? *\( *(?P<x>[^ ,)]+) +(?P<y>[^ ,)]+)[^,)]*\)$"
_PAIR = r"^[(\[]? *(?P<x>[-+\d.eE]+) *[,/; ] *(?P<y>[-+\d.eE]+) *[)\]]?$"
_HEMISPHERE = re.compile(r"n[/_]?s|e[/_]?w|(lat|lon)\w*?[_ ]?(dir|direction|hem|hemisphere|ref)", re.IGNORECASE)
_DAY = 86_400
_ROUNDED_ID = r"^\d[.,]\d{1,6}E\+\d\d$"


class RowReader:
    """`lone_vehicle` is the id of all rows, if no column gives one."""

    def __init__(
        self, records: Records, columns: Columns, times: TimeReader, notes: TraceNotes, lone_vehicle: str
    ) -> None:
        self._records, self._columns, self._times, self._notes = records, columns, times, notes
        self._file, self._lone_vehicle, self._persons = records.file, lone_vehicle, Persons(columns.header, notes)
        self._dates: set[str] = set()
        self._digits = 0
        self.services: dict[tuple[str, str], int] = {}
        """Each vehicle with a service that is named for it, and the first line that does so."""

    def read(self, *, persons: bool) -> Iterator[tuple[Texts, Fixes, Faults]]:
        """Each row's vehicle, which is empty if the row only marks a time, the rest of its fix, and its faults."""
        if self._persons.are_unmarked and not persons:
            raise self._file.error(
                "it holds persons, and no type or lane column tells them from vehicles: add --persons to serve all"
            )
        try:
            for number, batch in enumerate(self._records.batches()):
                if number == 0:
                    self._choose_columns(batch)
                yield self._trips(batch, persons) if self._columns.interval else self._fixes(batch, persons)
        except (pyarrow.ArrowInvalid, pyarrow.ArrowNotImplementedError) as error:
            raise self._file.error(f"a column is neither text, a number nor a time: {error}") from None

    def _choose_columns(self, sample: Batch) -> None:
        choose_time(self._columns, sample)
        if not self._columns.times:
            raise lacking(self._file, self._columns)
        if not self._persons.own_columns:
            choose_vehicle(self._columns, sample)
        choose_end(self._columns, sample)
        note_choices(self._columns, sample, self._notes)

    def _trips(self, batch: Batch, persons: bool) -> tuple[Texts, Fixes, Faults]:
        """Each point of a row's list is a stay that lasts until the next is due."""
        assert self._columns.position is not None
        place, interval = self._columns.position[0], self._columns.interval
        texts = pc.replace_substring(_given(batch.texts(place)), " ", "")
        if (bad := pc.index(pc.match_substring_regex(texts, r"^(\[\[.*\]\]|\[\]|)$"), False).as_py()) >= 0:
            cause = f"{self._columns.name(place)} is not a list such as [[10.02,50.01],[10.03,50.02]]; is it cut off?"
            raise self._file.error(cause, int(batch.lines[bad]))
        points = pc.split_pattern(pc.utf8_trim(texts, "[]"), "],[")
        rows = pc.list_parent_indices(points).to_numpy()
        columns = [points.flatten() if at == place else column.take(rows) for at, column in enumerate(batch.columns)]
        vehicles, fixes, faults = self._fixes(Batch(columns, batch.lines[rows]), persons)
        fixes["time"] += interval * (np.arange(len(rows)) - np.searchsorted(rows, rows))
        fixes["until"] = fixes["time"] + interval
        return vehicles, fixes, faults

    def _fixes(self, batch: Batch, persons: bool) -> tuple[Texts, Fixes, Faults]:
        columns, fixes = self._columns, np.zeros(len(batch.lines), FIX)
        fixes["line"], fixes["time"] = batch.lines, self._read_times(batch, columns.times[0])
        fixes["until"] = fixes["time"] if columns.end is None else self._read_ends(batch, fixes["time"])
        vehicles = (
            batch.texts(columns.vehicles[0]) if columns.vehicles else pyarrow.repeat(self._lone_vehicle, len(fixes))
        )
        vehicles = pc.if_else(pc.is_in(vehicles, _NO_ID), "", vehicles)
        (x, y), is_person = self._position_texts(batch), self._persons.marks(batch)
        if self._persons.own_columns:
            theirs = pc.and_(pc.equal(vehicles, ""), pc.not_equal(batch.texts(self._persons.own_columns[0]), ""))
            both = zip(self._persons.own_columns, (vehicles, x, y), strict=True)
            vehicles, x, y = (pc.if_else(theirs, batch.texts(place), texts) for place, texts in both)
            is_person = pc.or_(is_person, theirs)
        self._check_ids(vehicles, batch)
        for axis, place, texts in zip("xy", columns.position or (), (x, y), strict=True):
            if (scale := columns.scale(place)) is None:
                unit = "degrees" if columns.degrees else "metres"
                raise self._file.error(f"the unit of {columns.name(place)!r} cannot be converted to {unit}", 0)
            hemispheres = ("EW" if axis == "x" else "NS") if columns.degrees else ""
            fixes[axis] = self._numbers(texts, batch, columns.title(place), hemispheres) * scale
            for side in (place for place, name in enumerate(columns.header) if _HEMISPHERE.fullmatch(name)):
                is_negative = pc.equal(pc.utf8_upper(batch.texts(side)), "W" if axis == "x" else "S")
                np.copysign(fixes[axis], -1, out=fixes[axis], where=is_negative.to_numpy(zero_copy_only=False))
        fixes["x"][np.isnan(fixes["y"])] = np.nan
        if pc.any(is_person).as_py():
            named = pc.binary_join_element_wise(PERSON, vehicles, "") if persons else ""
            vehicles = pc.if_else(is_person, named, vehicles)
            if not persons:
                fixes["x"][left_out := is_person.to_numpy(zero_copy_only=False)] = np.nan
                self._notes.rows += int(left_out.sum())
                self._notes.leave_out("person", left_out.sum())
        if "service" in columns.optional:
            self._note_services(vehicles, _given(batch.texts(columns.optional["service"])), batch)
        return vehicles, fixes, faults_of(batch, columns)

    def _note_services(self, vehicles: Texts, services: Texts, batch: Batch) -> None:
        rows = pyarrow.table({"vehicle": vehicles, "service": services, "line": batch.lines})
        firsts = rows.group_by(["vehicle", "service"], use_threads=False).aggregate([("line", "min")])
        for first in firsts.sort_by("line_min").to_pylist():
            if first["vehicle"] and first["service"]:
                self.services.setdefault((first["vehicle"], first["service"]), first["line_min"])

    def _read_ends(self, batch: Batch, starts: NDArray[np.float64]) -> NDArray[np.float64]:
        """An end that shares its date's column with the start may be after midnight."""
        assert self._columns.end is not None
        date = self._columns.times[0][:-1]
        ends = self._read_times(batch, (*date, self._columns.end))
        return np.where(ends < starts, ends + _DAY, ends) if date else ends

    def _read_times(self, batch: Batch, places: tuple[int, ...]) -> NDArray[np.float64]:
        columns, texts = self._columns, _given(batch.texts(places[-1]))
        if len(places) > 1:
            if pc.all(pc.match_substring_regex(texts, r"^\d{0,6}$")).as_py():  # HHMM or HHMMSS, less leading zeros
                self._digits = max(self._digits, 6 if pc.max(pc.utf8_length(texts)).as_py() > 4 else 4)
                texts = pc.if_else(pc.equal(texts, ""), "", pc.utf8_lpad(texts, self._digits, "0"))
            parts = (pc.replace_substring_regex(batch.texts(place), r"[ T]00:00(:00)?$", "") for place in places[:-1])
            texts = pc.if_else(pc.equal(texts, ""), "", pc.binary_join_element_wise(*parts, texts, " "))
        times = self._times.read(self._records, texts, batch.lines, columns.unit(places[0]))
        if columns.date not in (None, *places) and "time" not in columns.given and (times < 1e6).all():
            assert columns.date is not None
            self._dates |= set(batch.texts(columns.date).unique().to_pylist()) - {""}
            if len(self._dates) > 1:
                date, time = columns.name(columns.date), columns.name(places[0])
                cure = f"give --columns time={date}+{time} with a --time-format, or time={time} if it runs on"
                raise self._file.error(f"{date!r} changes, and {time!r} may begin anew each day: {cure}", 0)
        return times

    def _position_texts(self, batch: Batch) -> tuple[Texts, Texts]:
        assert self._columns.position is not None
        x, y = self._columns.position
        if x != y:
            return batch.texts(x), batch.texts(y)
        texts = _given(batch.texts(x))
        points = pc.extract_regex(texts, _POINT)
        if points.null_count == len(points) and self._columns.degrees is None:
            self._find_order(pc.extract_regex(texts, _PAIR).drop_null())
        if points.null_count and self._columns.degrees is not None:
            points = pc.coalesce(points, pc.extract_regex(texts, _PAIR))
        if (bad := pc.index(pc.and_(points.is_null(), pc.not_equal(texts, "")), True).as_py()) >= 0:
            cause = f"{self._columns.title(x)} is {str(texts[bad])[:40]!r}, not a point such as POINT (10.02 50.01)"
            if re.match(_PAIR, str(texts[bad])):
                cause += (
                    f". Say which number is which, with --columns lon={x + 1},lat={x + 1} or lat={x + 1},lon={x + 1}"
                )
            raise self._file.error(cause, int(batch.lines[bad]))
        first, second = (axis.fill_null("") for axis in points.flatten())
        return (second, first) if self._columns.latitude_first else (first, second)

    def _find_order(self, pairs: Texts) -> None:
        """Of two bare numbers, one beyond 90 can only be the longitude."""
        if len(pairs):
            first, second = (abs(float(np.median(axis.cast("float64").to_numpy()))) for axis in pairs.flatten())
            if min(first, second) <= 90 < max(first, second) <= 180:
                self._columns.degrees, self._columns.latitude_first = True, first < second

    def _numbers(self, texts: Texts, batch: Batch, what: str, hemispheres: str) -> NDArray[np.float64]:
        numbers = self._records.plain_numbers(texts)
        if numbers is None and hemispheres:
            texts = _signed(texts, hemispheres)
        if numbers is None and (numbers := self._records.plain_numbers(texts := _given(texts))) is None:
            numbers = np.full(len(texts), np.nan)
            for row, text in enumerate(texts.to_pylist()):
                self._file.line = int(batch.lines[row])
                numbers[row] = self._records.number(text, what) if text else np.nan
        return numbers

    def _check_ids(self, vehicles: Texts, batch: Batch) -> None:
        for faulty, cause in (
            (pc.greater(pc.utf8_length(vehicles), MAX_ID_LENGTH), f"is longer than {MAX_ID_LENGTH} characters"),
            (pc.match_substring_regex(vehicles, _ROUNDED_ID), "has lost its last digits, as in a spreadsheet"),
        ):
            if (row := pc.index(faulty, True).as_py()) >= 0:
                raise self._file.error(f"the id {cause}", int(batch.lines[row]))


def _signed(texts: Texts, letters: str) -> Texts:
    """Degrees with the letter of their hemisphere before or after them, as in 50.1N. The second letter is negative."""
    for letter, sign in zip(letters, ("", "-"), strict=True):
        pattern = rf"^(?:{letter} ?([\d.,]+)°?|([\d.,]+) ?°? ?{letter})$"
        texts = pc.replace_substring_regex(texts, pattern, rf"{sign}\1\2")
    return texts


def _given(texts: Texts) -> Texts:
    """The words for a missing value become empty."""
    return pc.if_else(pc.is_in(pc.utf8_lower(texts), _NOTHING), "", texts)
