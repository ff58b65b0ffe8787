"""Rows under named columns, in batches. The columns are Arrow arrays, so that millions of rows are read in seconds."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from bupu_producers.files.geometry import GeoColumn
from bupu_producers.files.json import json_objects
from bupu_producers.files.packed import Source, is_overpacked
from bupu_producers.files.table import Table
from bupu_producers.files.text import TextFile
from bupu_schemas.limits import MAX_COLUMNS, MAX_PACKING_RATIO

Texts = Any
"""An Arrow array of strings, none of them null."""
_BATCH_ROWS, _BLOCK_CHARACTERS = 20_000, 1 << 20
_BATCH_BYTES, _FIELD_BYTES = 32_000_000, 8
"""A batch of wide rows has fewer of them. Even an empty field takes memory."""


class Batch(NamedTuple):
    columns: list[Any]
    lines: NDArray[np.int64]

    @classmethod
    def of(cls, numbered: Iterable[tuple[list[str], int]]) -> "Batch":
        """From rows, each with its line."""
        rows, lines = zip(*numbered, strict=True)
        return cls([pyarrow.array(column, "string") for column in zip(*rows, strict=True)], np.array(lines))

    @classmethod
    def all_of(cls, numbered: Iterable[tuple[list[str], int]]) -> Iterator["Batch"]:
        some, size = list[tuple[list[str], int]](), 0
        for row in numbered:
            some.append(row)
            size += len("".join(row[0])) + _FIELD_BYTES * len(row[0])
            if len(some) == _BATCH_ROWS or size > _BATCH_BYTES:
                yield cls.of(some)
                some, size = [], 0
        if some:
            yield cls.of(some)

    def texts(self, place: int) -> Texts:
        return pc.utf8_trim_whitespace(self.columns[place].cast("string").fill_null(""))


def cast_texts(texts: Texts, kind: Any) -> Any:
    """A cast that fails takes Arrow long, so a few texts are tried first."""
    texts[:10].cast(kind)
    return texts.cast(kind)


class Records:
    header: list[str]
    """As written. A column with no name has an empty one."""

    def __init__(self, file: TextFile) -> None:
        self.file = file

    def batches(self) -> Iterator[Batch]:
        raise NotImplementedError

    def number(self, text: str, what: str) -> float:
        return self.file.number(text, what)

    def plain_numbers(self, texts: Texts) -> NDArray[np.float64] | None:
        """NaN for an empty text. None if some text needs `number`, or is no number."""
        with suppress(pyarrow.ArrowInvalid):
            numbers = cast_texts(pc.if_else(pc.equal(texts, ""), None, texts), "float64")
            if pc.all(pc.is_finite(numbers), min_count=0).as_py():
                return np.array(numbers.to_numpy(zero_copy_only=False))
        return None


class TableRecords(Records):
    """Arrow splits a block of plain rows. A block with anything else in it goes through `Table`, row by row."""

    def __init__(self, table: Table) -> None:
        super().__init__(table.file)
        self._table, self.header = table, table.header or [""] * len(table.columns)

    def batches(self) -> Iterator[Batch]:
        for line, block, is_last in self._table.blocks(_BLOCK_CHARACTERS):
            if not is_last and (batch := self._split(block, line)):
                yield batch
            else:
                yield from Batch.all_of(
                    (row, self.file.line) for row in self._table.rows(self.file.lines_of(block, line))
                )

    def number(self, text: str, what: str) -> float:
        return self._table.number(text, what)

    def plain_numbers(self, texts: Texts) -> NDArray[np.float64] | None:
        if ":" in str(texts[0]):
            return None
        marks = [mark for mark in ".," if pc.any(pc.match_substring(texts, mark)).as_py()]
        if marks == [","] and self._table.separator != ",":
            texts = pc.replace_substring(texts, ",", ".")
        if len({*marks, self._table.decimal_mark} - {""}) > 1 or (numbers := super().plain_numbers(texts)) is None:
            return None
        self._table.decimal_mark = self._table.decimal_mark or "".join(marks)
        return numbers

    def _split(self, block: str, line: int) -> Batch | None:
        separator, names = self._table.separator, [str(place) for place in range(len(self.header))]
        if ' "' in block or (separator == " " and "\t" in block):
            return None
        try:
            table = pyarrow.csv.read_csv(
                pyarrow.py_buffer(block.encode()),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=4 * len(block) + 1),
                pyarrow.csv.ParseOptions(delimiter=separator),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, "string")),
            )
        except pyarrow.ArrowInvalid:
            return None
        batch = Batch([column.combine_chunks() for column in table.columns], line + np.arange(table.num_rows))
        if table.num_rows != block.count("\n"):
            return None
        last = batch.texts(len(names) - 1)
        repeats_header = self._table.header and pc.any(pc.equal(last, self.header[-1])).as_py()
        return None if repeats_header or (separator == " " and pc.any(pc.equal(last, "")).as_py()) else batch


class ParquetRecords(Records):
    """Messages count rows as lines."""

    def __init__(self, source: Source, stack: ExitStack) -> None:
        import pyarrow.parquet

        super().__init__(TextFile(source))
        first = next(self.file.pieces())
        if first.is_packed:  # Parquet is read from its end, so it is unpacked to disk first
            contents = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            contents.writelines(piece.data for piece in self.file.pieces())
        try:
            self._parquet = stack.enter_context(
                pyarrow.parquet.ParquetFile(
                    contents if first.is_packed else source, buffer_size=1 << 16, pre_buffer=False
                )
            )
        except (pyarrow.ArrowException, OSError) as error:
            raise self.file.error(f"the Parquet file is cut off or damaged: {error}") from None
        self._check_size(first.size)
        self._geometry = GeoColumn(self._parquet.schema_arrow, self.file)
        # A duration is read as a bare count, so its unit goes where a table has it: into the name.
        self.header = [
            f"{column.name} [{column.type.unit}]" if pyarrow.types.is_duration(column.type) else column.name
            for column in self._flat(self._parquet.schema_arrow.empty_table()).schema
        ]

    def batches(self) -> Iterator[Batch]:
        done = 0
        try:
            for rows in self._parquet.iter_batches(self._batch_rows(), use_threads=False):
                columns = [column.combine_chunks() for column in self._flat(pyarrow.table(rows)).columns]
                lines, done = done + 1 + np.arange(len(rows)), done + len(rows)
                yield Batch(columns, lines)
        except (pyarrow.ArrowException, OSError) as error:
            raise self.file.error(f"the Parquet file is cut off or damaged: {error}") from None

    def _check_size(self, size: int) -> None:
        """Parquet packs its columns itself, and stores a run of equal values in a few bytes."""
        about = self._parquet.metadata
        if about.num_columns > MAX_COLUMNS:
            raise self.file.error(f"it has more than {MAX_COLUMNS:,} columns; keep only those of the fixes")
        stated = sum(about.row_group(number).total_byte_size for number in range(about.num_row_groups))
        if is_overpacked(max(stated, about.num_rows * about.num_columns), size):
            raise self.file.error(f"it unpacks to over {MAX_PACKING_RATIO} times its size; if that is right, use CSV")

    def _batch_rows(self) -> int:
        first = next(self._parquet.iter_batches(1, use_threads=False), None)
        return max(1, min(_BATCH_ROWS, _BATCH_BYTES // (1 + (first.nbytes if first else 0))))

    def _flat(self, table: Any) -> Any:
        if (name := self._geometry.name) in table.column_names:
            texts = pyarrow.array(self._geometry.texts(table[name].to_pylist()), "string")
            table = table.set_column(table.column_names.index(name), "geometry", texts)
        while any(map(pyarrow.types.is_struct, table.schema.types)):
            table = table.flatten()
        return table


class JsonRecords(Records):
    """Objects or GeoJSON features. Nested keys are joined by dots; the first batch names them."""

    def __init__(self, source: Source) -> None:
        super().__init__(TextFile(source))
        keys: dict[str, None] = {}
        for fields in islice(json_objects(TextFile(source)), _BATCH_ROWS):
            keys |= dict.fromkeys(fields)
            if len(keys) > MAX_COLUMNS:
                raise self.file.error(f"its objects have more than {MAX_COLUMNS:,} keys; write one for each fix")
        self.header = list(keys)

    def batches(self) -> Iterator[Batch]:
        found = (([fields.get(key, "") for key in self.header], self.file.line) for fields in json_objects(self.file))
        return Batch.all_of(found)
