"""Delimited text as people and spreadsheets write it: any common separator, titles above the header, decimal commas."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

from bupu_producers.files.packed import Source
from bupu_producers.files.text import TextFile
from bupu_schemas.errors import InputError
from bupu_schemas.limits import MAX_COLUMNS, MAX_ROW_LENGTH

if TYPE_CHECKING:
    from _csv import Reader

LONGITUDE, LATITUDE = ("lon", "longitude", "lng", "long"), ("lat", "latitude")
"""What such columns may be called."""
NO_VALUE = ("", "-", "nan", "null", "none", "na", "n/a", "#n/a", "\\n")
"""In lower case: what spreadsheets and databases write into an empty field."""
_SEPARATORS = ";,\t| "
_LINES_SEARCHED, _LINES_OF_A_HEADER = 200, 30
_ENDING = 10_000
"""Characters."""
_COMMENT = ("#", "//")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([.,' \u00a0\u202f])\d{3})(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_FIXED_DECIMALS = re.compile(r"-?\d+\.(\d{2,})")

Recognise = Callable[[list[str], list[str]], list[str] | None]
"""Given a line's fields as column names, and as written: those names if this line is the header, other names if the
table has none and this is its first row, and else None."""


class NoHeaderError(InputError):
    pass


def column_name(text: str) -> str:
    """Lower case and underscores, without a unit in brackets."""
    return re.sub(r"[\s-]+", "_", re.sub(r"\s*[(\[].*", "", text.strip(" \t#/").lower()))


def first_record(lines: list[str], separator: str) -> tuple[list[str], int]:
    """Its fields, and how many lines it takes: a spreadsheet's cell may hold line breaks."""
    records = _split((line[:10_000].replace("\0", "") for line in lines[:_LINES_OF_A_HEADER]), separator)
    try:
        return [re.sub(r"\s*\n\s*", " ", field.strip()) for field in next(records, [])], records.line_num
    except csv.Error:
        return [], 1


def separators_of(line: str) -> list[str]:
    """The likeliest first."""
    return sorted(_SEPARATORS, key=lambda separator: separator not in line)


def _split(lines: Iterator[str], separator: str) -> "Reader":
    if separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


class Table:
    """Iterate once, for the rows. Each has a stripped field for every column."""

    def __init__(self, path: Source, recognise: Recognise, expected: str, *, after: int = 0) -> None:
        """`after` is a number of lines that are known to be no part of the table."""
        self.file, self._last_line, self.decimal_mark = TextFile(path), "", ""
        self._row_length = 0
        head = self.file.head(_LINES_SEARCHED)
        for start, line in enumerate(head[after:], after):
            for self.separator in separators_of(line):
                fields, taken = first_record(head[start:], self.separator)
                names = list(map(column_name, fields))
                columns = recognise(names, fields) if any(names) else None
                if columns and (columns == names or not line.startswith(_COMMENT)):
                    if len(columns) > MAX_COLUMNS:
                        raise self.file.error(f"the table has more than {MAX_COLUMNS:,} columns", start + 1)
                    self.columns, self.header = columns, fields if columns == names else None
                    self.file.line, self.first_line = start + 1, start + 1 + (taken if self.header else 0)
                    return
        cause = f"found no {expected}" if head else "the file is empty"
        raise NoHeaderError(str(self.file.error(cause, min(1, len(head)))))

    def column(self, *names: str) -> int | None:
        """The place of the first of these that the table has."""
        return next((self.columns.index(name) for name in names if name in self.columns), None)

    def __iter__(self) -> Iterator[list[str]]:
        return self.rows(islice(self.file.lines(), self.first_line - 1, None))

    def blocks(self, size: int) -> Iterator[tuple[int, str, bool]]:
        """In place of iterating: the text of whole rows, the line where it begins, and whether it is the last."""
        first, held = 0, ""
        for start, text in self.file.blocks(size):
            line = max(start, self.first_line)
            block = "".join(text.split("\n", line - start)[line - start :])
            if held and (held.count('"') % 2 == 0 or len(held) > 8 * size):  # a quoted field may span lines
                yield first, held, False
                held = ""
            first, held = first if held else line, held + block
        # Only the last rows show whether the file is cut off, so the others need not be read one by one.
        if '"' not in held and (end := held.rfind("\n", 0, -_ENDING) + 1) and held.count("\n", end) > 1:
            yield first, held[:end], False
            first, held = first + held.count("\n", 0, end), held[end:]
        yield first, held, True

    def rows(self, lines: Iterator[str]) -> Iterator[list[str]]:
        width, before = len(self.columns), ""
        try:
            for fields in _split(self._remembering(lines), self.separator):
                row, self._row_length = [field.strip() for field in fields], 0
                if not any(row) or row == self.header or (row[0].startswith(_COMMENT) and len(row) != width):
                    continue
                if any(row[width:]):
                    raise self.file.error(f"the row has {len(row)} fields, but there are {width} columns")
                if not self._last_line.endswith("\n") and (len(row) < width or _lacks_decimals(row[-1], before)):
                    raise self.file.error("the file is cut off inside this row")
                before = row[-1]
                yield row + [""] * (width - len(row))
        except csv.Error as error:
            raise self.file.error(f"{error}; is a quotation mark left open?") from None

    def number(self, text: str, what: str) -> float:
        """A file keeps to one decimal mark. `1,234` is refused only where it could as well be a thousand."""
        mark = "," if "," in text else "." if "." in text else ""
        text = text.replace("\u2212", "-")
        plain = text.replace(",", ".")
        if (mark != "." or plain.count(".") > 1 or not text.isascii() or " " in text or "'" in text) and (
            grouped := _GROUPED.fullmatch(text)
        ):
            if grouped[2] or grouped[1] not in ".," or text.count(grouped[1]) > 1:
                mark, plain = grouped[2] or "", text.replace(grouped[1], "").replace(",", ".")
            elif self.separator == ",":
                raise self.file.error(
                    f"{what} is {text!r}, which may or may not be thousands; write it without a comma"
                )
        value = self.file.number(plain, what)
        if mark and mark != self.decimal_mark:
            if self.decimal_mark:
                raise self.file.error(
                    f"{what} is {text!r}, but earlier numbers have {self.decimal_mark!r} as their decimal mark"
                )
            self.decimal_mark = mark
        return value

    def time(self, text: str) -> float:
        return self.file.time(text if ":" in text else str(self.number(text, "the time")))

    def _remembering(self, lines: Iterator[str]) -> Iterator[str]:
        for line in lines:
            self._last_line, self._row_length = line, self._row_length + len(line)
            if self._row_length > MAX_ROW_LENGTH:
                raise self.file.error(f"the row is longer than {MAX_ROW_LENGTH:,} characters")
            yield line


def _lacks_decimals(last: str, before: str) -> bool:
    """SUMO pads numbers to two decimals or more, so a final one with fewer than the row before has lost its end."""
    padded = _FIXED_DECIMALS.fullmatch(before)
    return bool(padded and before.endswith("0") and len(last.partition(".")[2]) < len(padded[1]))
