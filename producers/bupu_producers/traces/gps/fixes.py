"""A log's fixes on disk, so that memory does not grow with the rows."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
import pyarrow
from numpy.typing import NDArray

from bupu_producers.files.records import Texts

FIX = np.dtype([("time", "f8"), ("vehicle", "i4"), ("line", "u4"), ("x", "f8"), ("y", "f8"), ("until", "f8")])
"""x is NaN in a row with no position. `until` is the end of a stay, and else the fix's own time."""
NOBODY = -1
"""The vehicle of a row that only marks a time step."""
Fixes = NDArray[Any]
_FIELDS: tuple[str, ...] = FIX.names or ()
_CHUNK = 50_000
_SORT_MEMORY = "300MB"


class FixStore:
    def __init__(self, stack: ExitStack, spelt: Callable[[str], str]) -> None:
        self._spelt = spelt
        self._stack, self._file = stack, stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._numbers: dict[str, int] = {}
        self._last_time, self.is_sorted = -np.inf, True
        self.count = 0

    @property
    def vehicles(self) -> list[str]:
        return list(self._numbers)

    def numbers(self, vehicles: Texts) -> NDArray[np.int32]:
        distinct, known = vehicles.dictionary_encode(), self._numbers
        names = (name if name in known else self._spelt(name) for name in distinct.dictionary.to_pylist())
        numbers = [known.setdefault(name, len(known)) if name else NOBODY for name in names]
        return np.asarray(np.array(numbers, np.int32)[distinct.indices.to_numpy()])

    def add(self, fixes: Fixes) -> None:
        if len(fixes):
            self.is_sorted &= bool((np.diff(fixes["time"], prepend=self._last_time) >= 0).all())
            self._last_time, self.count = fixes["time"][-1], self.count + len(fixes)
            self._file.write(fixes.tobytes())

    def as_added(self) -> Iterator[Fixes]:
        return _read(self._file)

    def change(self, changed: Callable[[Fixes], Fixes]) -> None:
        """Chunk by chunk, in the order added."""
        with self._file as before:
            self._file = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self._last_time, self.is_sorted, self.count = -np.inf, True, 0
            for chunk in _read(before):
                self.add(changed(chunk))

    def by_time(self) -> Iterator[Fixes]:
        """No instant is split between two chunks. Fixes of one instant keep their order."""
        if not self.is_sorted:
            self._sort()
        rest: list[Fixes] = []
        for chunk in _read(self._file):
            if whole := int(np.searchsorted(chunk["time"], chunk["time"][-1])):
                yield _joined([*rest, chunk[:whole]])
                rest = []
            rest.append(chunk[whole:])
        if rest:
            yield _joined(rest)

    def _sort(self) -> None:
        """DuckDB spills to disk what does not fit in its memory."""
        import duckdb

        unsorted = self._file

        def batches() -> Iterator[Any]:
            for number, chunk in enumerate(_read(unsorted)):
                places = number * _CHUNK + np.arange(len(chunk))
                yield pyarrow.record_batch([*(chunk[name] for name in _FIELDS), places], schema=schema)

        schema = pyarrow.schema(
            [*((name, pyarrow.from_numpy_dtype(FIX[name])) for name in _FIELDS), ("place", "int64")]
        )
        self._file = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with tempfile.TemporaryDirectory() as folder:
            limits: dict[str, Any] = {"memory_limit": _SORT_MEMORY, "temp_directory": folder, "threads": 2}
            with duckdb.connect(config=limits) as database:
                database.execute("SET enable_progress_bar = false")
                database.register("fixes", pyarrow.RecordBatchReader.from_batches(schema, batches()))
                query = database.sql("SELECT * EXCLUDE (place) FROM fixes ORDER BY time, place")
                for batch in query.to_arrow_reader(_CHUNK):
                    self._file.write(np.rec.fromarrays([column.to_numpy() for column in batch], FIX).tobytes())
        unsorted.close()
        self.is_sorted = True


def _joined(parts: list[Fixes]) -> Fixes:
    """As bytes, since NumPy copies records field by field."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(FIX)


def _read(file: IO[bytes]) -> Iterator[Fixes]:
    file.flush()
    offset = 0
    while data := os.pread(file.fileno(), _CHUNK * FIX.itemsize, offset):
        offset += len(data)
        yield np.frombuffer(data, FIX)


def repeated(fixes: Fixes) -> NDArray[np.intp]:
    """The rows that are followed by another position of their vehicle at the same instant."""
    located = np.flatnonzero(~np.isnan(fixes["x"]))
    each = ByVehicle(fixes.take(located))
    return np.asarray(located[each.order[:-1][(np.diff(each.vehicle) == 0) & (np.diff(each.time) == 0)]])


class ByVehicle:
    """A chunk's fixes, each vehicle's together and in time order."""

    def __init__(self, fixes: Fixes) -> None:
        self.order = np.argsort(fixes["vehicle"], kind="stable")
        self.vehicle, self.time = fixes["vehicle"][self.order], fixes["time"][self.order]
        self._first = np.diff(self.vehicle, prepend=NOBODY - 1) != 0

    def before(self, values: NDArray[Any], latest: NDArray[Any]) -> NDArray[Any]:
        """For each fix, the value at its vehicle's fix before. `latest` carries that from chunk to chunk."""
        before, last = np.roll(values, 1, axis=0), np.roll(self._first, -1)
        before[self._first] = latest[self.vehicle[self._first]]
        latest[self.vehicle[last]] = values[last]
        return before

    def largest_so_far(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each fix, the largest value among its vehicle's fixes up to it."""
        distinct, ranks = np.unique(values, return_inverse=True)
        offsets = self._first.cumsum() * len(distinct)
        return np.asarray(distinct[np.maximum.accumulate(ranks + offsets) - offsets])
