"""The one place where input files are opened. It deals with compression, encodings and line ends."""

import codecs
import io
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice

from bupu_producers.files.other_formats import refusal_of
from bupu_producers.files.packed import OVERPACKED, DamagedError, Opened, Source, is_overpacked, open_unpacked
from bupu_producers.files.spellings import Spellings
from bupu_schemas.errors import InputError, InputNote
from bupu_schemas.limits import MAX_ID_LENGTH, MAX_ROW_LENGTH, MAX_WHOLE_LENGTH
from bupu_schemas.times import parse_time

_MEGABYTE = 1 << 20
_HEAD_WIDTH = 10_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"""<\?xml [^>]*encoding=["']([\w-]+)""")
_UNDECODED = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") for byte in range(0x80, 0x100)}
_NOT_WESTERN = re.compile("[\udc80-\udcff]{4}|[\0-\x08\x0e-\x19\udc81\udc8d\udc8f\udc90\udc9d]")
"""A word of another script, binary data, or a byte that Windows-1252 does not have."""


class TextFile:
    """Reads a file as a stream, and knows where it is for messages and progress."""

    def __init__(self, path: Source) -> None:
        self.path = path
        self.line = 0
        self.fraction = 0.0
        self.spelt = Spellings(path)
        self._is_windows_1252 = self._is_measured = False

    def error(self, cause: str, line: int | None = None) -> InputError:
        line = self.line if line is None else line
        return InputError(f"{self.path}, line {line}: {cause}" if line else f"{self.path}: {cause}")

    def chunks(self, size: int = 1 << 16) -> Iterator[str]:
        with self._open() as (stream, opened):
            while chunk := stream.read(size):
                self._advance(opened)
                yield chunk

    def lines(self, longest: int = MAX_ROW_LENGTH) -> Iterator[str]:
        """Every line, with its line end as a plain newline if it has one."""
        self.line = 0
        with self._open() as (stream, opened):
            while text := stream.readline(longest + 1):
                self.line += 1
                if len(text) > longest:
                    raise self.error(f"the line is longer than {longest:,} characters")
                if self.line % 64 == 0:
                    self._advance(opened)
                if not text.isascii():
                    text = self.decoded(text).lstrip("\ufeff")
                yield text
        self.fraction = 1.0

    def head(self, lines: int) -> list[str]:
        """The beginnings of the first lines."""
        return [line[:_HEAD_WIDTH] for line in islice(self.lines(), lines)]

    def blocks(self, size: int, first_line: int) -> Iterator[tuple[int, str]]:
        """From this line on: whole lines, about `size` characters at a time, with the number of the first."""
        with self._open() as (stream, opened):
            for _ in range(first_line - 1):
                stream.readline(MAX_ROW_LENGTH + 1)
            while block := stream.read(size):
                block += (rest := stream.readline(MAX_ROW_LENGTH))
                if len(rest) == MAX_ROW_LENGTH:
                    last_line = first_line + block.count("\n", 0, -1)
                    raise self.error(f"the line is longer than {MAX_ROW_LENGTH:,} characters", last_line)
                self._advance(opened)
                yield first_line, block
                first_line += block.count("\n")

    def lines_of(self, block: str, first_line: int) -> Iterator[str]:
        for self.line, text in enumerate(io.StringIO(block), first_line):
            yield text if text.isascii() else self.decoded(text).lstrip("\ufeff")

    def read(self) -> str:
        self.check_size()
        return "".join(self.lines(MAX_WHOLE_LENGTH))

    def check_size(self, signs: str = "", most: int = 0, what: str = "") -> None:
        """Before a file is held in memory whole. It may have at most so many `signs`, which stand for `what`."""
        length = count = 0
        for chunk in self.chunks():
            length, count = length + len(chunk), count + sum(map(chunk.count, signs))
            if count > most:
                raise self.error(f"it has more than {most:,} {what}", 0)
            if length > MAX_WHOLE_LENGTH:
                raise self.error(f"a file of this kind may have {MAX_WHOLE_LENGTH:,} characters at most", 0)

    def check_packing(self) -> None:
        """By how far its first packed megabyte unpacks, so that a refusal does not wait for a reader of rows."""
        self._is_measured = True
        with self.opened() as opened:
            while opened.packing and opened.raw.tell() <= _MEGABYTE and opened.data.read(_MEGABYTE):
                if is_overpacked(opened.data.tell(), opened.raw.tell()):
                    raise self.error(OVERPACKED, 0)

    def _advance(self, opened: Opened) -> None:
        self.fraction = opened.raw.tell() / opened.size
        if not self._is_measured and opened.data.tell() > _MEGABYTE:
            self.check_packing()

    def decoded(self, text: str) -> str:
        """Bytes that are not UTF-8 are read as Windows-1252, in which Excel saves Western languages."""
        if not _UNDECODED.search(text):
            return text
        if _NOT_WESTERN.search(text):
            raise self.error("this is not UTF-8, UTF-16 or Windows-1252 text; save the file as UTF-8")
        if not self._is_windows_1252:
            self._is_windows_1252 = True
            warnings.warn(InputNote(f"{self.path} is not UTF-8, and is read as Windows-1252"), stacklevel=2)
        return text.translate(_WINDOWS_1252)

    def name(self, text: str, what: str) -> str:
        if not 0 < len(text) <= MAX_ID_LENGTH:
            raise self.error(f"{what} is longer than {MAX_ID_LENGTH} characters" if text else f"{what} is empty")
        return self.spelt(text)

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
    def opened(self) -> Iterator[Opened]:
        try:
            if self.path.exists() and not self.path.is_file():
                raise self.error("this is not a regular file")
            with open_unpacked(self.path) as opened:
                yield opened
        except DamagedError as packing:
            raise self.error(f"the {packing} data is cut off or damaged here") from None
        except UnicodeError:
            raise self.error("the UTF-16 text is cut off or damaged here") from None
        except OSError as error:
            raise self.error(error.strerror or str(error), 0) from None

    @contextmanager
    def _open(self) -> Iterator[tuple[io.TextIOWrapper, Opened]]:
        with self.opened() as opened:
            encoding = _encoding(head := opened.data.peek(4))
            if refusal := refusal_of(head, encoding):
                raise self.error(refusal, 0)
            errors = "strict" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
            yield io.TextIOWrapper(opened.data, encoding, errors), opened


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 4 and 0 in head[:2]:
        return "utf-16-le" if head[0] else "utf-16-be"
    if declared := _DECLARED.match(head):  # UTF-8 that says otherwise is common, so it is tried first
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head)
        except UnicodeError:
            with suppress(LookupError, UnicodeError):
                if b"<?xml ".decode(name := declared[1].decode()) == "<?xml ":
                    return name
    return "utf-8-sig"
