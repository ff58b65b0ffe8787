"""The one place where input files are opened: gzip, byte-order marks, UTF-16 and line ends are dealt with here."""

import codecs
import gzip
import io
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from bupu_schemas.errors import InputError
from bupu_schemas.limits import MAX_ID_LENGTH, MAX_LINE_LENGTH
from bupu_schemas.times import parse_time

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")


class TextFile:
    """Reads a file as a stream, and knows where it is for messages and progress."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.line = 0
        self.fraction = 0.0

    def error(self, cause: str, line: int | None = None) -> InputError:
        line = self.line if line is None else line
        return InputError(f"{self.path}, line {line}: {cause}" if line else f"{self.path}: {cause}")

    def chunks(self, size: int = 1 << 16) -> Iterator[str]:
        with self._open() as (stream, raw, length):
            while chunk := stream.read(size):
                self.fraction = raw.tell() / length
                yield chunk

    def lines(self) -> Iterator[str]:
        """Every line, with its line end as a plain newline if it has one."""
        self.line = 0
        with self._open() as (stream, raw, length):
            while text := stream.readline(MAX_LINE_LENGTH + 1):
                self.line += 1
                if len(text) > MAX_LINE_LENGTH:
                    raise self.error(f"the line is longer than {MAX_LINE_LENGTH} characters")
                if self.line % 64 == 0:
                    self.fraction = raw.tell() / length
                if not text.isascii():
                    text = self.decoded(text).lstrip("\ufeff")
                yield text
        self.fraction = 1.0

    def read(self) -> str:
        return "".join(self.lines())

    def decoded(self, text: str) -> str:
        if _UNDECODED.search(text):
            raise self.error("this is not UTF-8 or UTF-16 text; save the file as UTF-8")
        return text

    def name(self, text: str, what: str) -> str:
        if not 0 < len(text) <= MAX_ID_LENGTH:
            raise self.error(f"{what} is longer than {MAX_ID_LENGTH} characters" if text else f"{what} is empty")
        return text

    def number(self, text: str, what: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"{what} is {text[:40]!r}, not a number")
        return value

    def time(self, text: str) -> float:
        try:
            return parse_time(text)
        except ValueError as error:
            raise self.error(str(error)) from None

    @contextmanager
    def _open(self) -> Iterator[tuple[io.TextIOWrapper, BinaryIO, int]]:
        try:
            if self.path.exists() and not self.path.is_file():
                raise self.error("this is not a regular file")
            with self.path.open("rb") as raw:
                data = unpacked(raw)
                encoding = _encoding(data.peek(4)[:4])
                errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
                stream = io.TextIOWrapper(cast(BinaryIO, data), encoding, errors)
                yield stream, raw, max(1, self.path.stat().st_size)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise self.error("the gzip data is cut off or damaged here") from None
        except UnicodeError:
            raise self.error("the UTF-16 text is cut off or damaged here") from None
        except OSError as error:
            raise self.error(error.strerror or str(error), 0) from None


def unpacked(raw: io.BufferedReader) -> io.BufferedReader | gzip.GzipFile:
    """The file itself, or its contents if it is gzip, whatever its name."""
    return gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) == 4 and 0 in head[:2]:
        return "utf-16-le" if head[0] else "utf-16-be"
    return "utf-8-sig"
