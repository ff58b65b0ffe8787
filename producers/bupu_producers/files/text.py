"""The one place where input files are opened: as bytes, as text, or line by line."""

import codecs
import io
import math
import warnings
from collections.abc import Iterator
from itertools import chain, islice

from bupu_producers.files.decoding import NOT_WESTERN, encoding_of, has_zeros
from bupu_producers.files.other_formats import refusal_of
from bupu_producers.files.packed import OVERPACKED, PIECE, Piece, Source, is_overpacked, unpacked
from bupu_producers.files.spellings import Spellings
from bupu_schemas.errors import InputError, InputNote
from bupu_schemas.limits import MAX_ID_LENGTH, MAX_ROW_LENGTH, MAX_WHOLE_LENGTH
from bupu_schemas.times import parse_time

_MEGABYTE = 1 << 20
_HEAD_WIDTH = 10_000
_NOT_ASCII = bytes(range(0x80, 0x100))
_NOT_TEXT = "this is not UTF-8, UTF-16 or Windows-1252 text throughout, or it is cut off; save the file as UTF-8"


class TextFile:
    """Reads a file as a stream, and knows where it is for messages and progress."""

    def __init__(self, path: Source) -> None:
        self.path = path
        self.line = 0
        self.fraction = 0.0
        self.spelt = Spellings(path)

    def error(self, cause: str, line: int | None = None) -> InputError:
        line = self.line if line is None else line
        return InputError(f"{self.path}, line {line}: {cause}" if line else f"{self.path}: {cause}")

    def pieces(self) -> Iterator[Piece]:
        """Unpacked. Past the first megabyte it looks ahead, so that a refusal does not wait for a reader of rows."""
        for number, piece in enumerate(self._pieces()):
            if piece.is_packed and number * len(piece.data) == _MEGABYTE:
                for ahead in self._pieces():
                    if ahead.read > _MEGABYTE:
                        break
            self.fraction = piece.read / piece.size
            yield piece

    def chunks(self) -> Iterator[str]:
        """With plain newlines. The first piece that is not plain ASCII settles the encoding."""
        pieces = (piece.data for piece in self.pieces())
        head, encoding, line = next(pieces, b""), None, 1
        decoder, newlines = codecs.getincrementaldecoder("ascii")(), io.IncrementalNewlineDecoder(None, translate=True)
        if refusal := refusal_of(head):
            raise self.error(refusal, 0)
        for data in chain([head], pieces, [b""]):
            if not encoding and (has_zeros(head) or not data.isascii()):
                data += next(pieces, b"")  # so that the sample need not end inside a character
                encoding = self._encoding(data, head, line)
                decoder = codecs.getincrementaldecoder(encoding)()
            try:
                text = newlines.decode(decoder.decode(data, not data).replace("\ufeff", ""), not data)
            except UnicodeDecodeError as error:
                raise self.error(_NOT_TEXT, line + data.count(b"\n", 0, error.start)) from None
            if encoding == "cp1252" and (foreign := NOT_WESTERN.search(text)):
                raise self.error(_NOT_TEXT, line + text.count("\n", 0, foreign.start()))
            line += text.count("\n")
            if text:
                yield text

    def blocks(self, size: int = 1, longest: int = MAX_ROW_LENGTH) -> Iterator[tuple[int, str]]:
        """Whole lines, at least `size` characters at a time, with the number of the first."""
        line, held, length, last_line = 1, list[str](), 0, 0
        for chunk in self.chunks():
            end = chunk.rfind("\n") + 1
            if last_line + (chunk.find("\n") if end else len(chunk)) > longest:
                number = line + sum(text.count("\n") for text in held)
                raise self.error(f"the line is longer than {longest:,} characters", number)
            length, last_line = length + len(chunk), len(chunk) - end + (0 if end else last_line)
            if end and length >= size:
                block, held, length = "".join([*held, chunk[:end]]), [chunk[end:]], last_line
                yield line, block
                line += block.count("\n")
            else:
                held.append(chunk)
        if length:
            yield line, "".join(held)

    def lines(self, longest: int = MAX_ROW_LENGTH) -> Iterator[str]:
        """Every line, with its newline if it has one."""
        self.line = 0
        for line, block in self.blocks(longest=longest):
            yield from self.lines_of(block, line)

    def lines_of(self, block: str, first_line: int) -> Iterator[str]:
        *whole, rest = block.split("\n")
        for self.line, text in enumerate(whole, first_line):
            yield text + "\n"
        if rest:
            self.line = first_line + len(whole)
            yield rest

    def head(self, lines: int) -> list[str]:
        """The beginnings of the first lines."""
        return [line[:_HEAD_WIDTH] for line in islice(self.lines(), lines)]

    def read(self) -> str:
        self.check_size()
        return "".join(self.chunks())

    def check_size(self, signs: str = "", most: int = 0, what: str = "") -> None:
        """Before a file is held in memory whole. It may have at most so many `signs`, which stand for `what`."""
        length = count = 0
        for chunk in self.chunks():
            length, count = length + len(chunk), count + sum(map(chunk.count, signs))
            if count > most:
                raise self.error(f"it has more than {most:,} {what}", 0)
            if length > MAX_WHOLE_LENGTH:
                raise self.error(f"a file of this kind may have {MAX_WHOLE_LENGTH:,} characters at most", 0)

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

    def _pieces(self) -> Iterator[Piece]:
        if self.path.exists() and not self.path.is_file():
            raise self.error("this is not a regular file")
        done = 0
        try:
            for piece in unpacked(self.path):
                if is_overpacked(done := done + len(piece.data), piece.read):
                    raise self.error(OVERPACKED, 0)
                yield piece
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each compression library has errors of its own
            if isinstance(error, OSError) and error.strerror:
                raise self.error(error.strerror, 0) from None
            raise self.error(f"the packed data is cut off or damaged ({error})") from None

    def _encoding(self, data: bytes, head: bytes, line: int) -> str:
        sample = data if len(data) <= PIECE or has_zeros(head) else data[:PIECE] + data[PIECE:].rstrip(_NOT_ASCII)
        if not (encoding := encoding_of(sample, head)):
            raise self.error(_NOT_TEXT, line if line > 1 else 0)
        if encoding == "cp1252" and not NOT_WESTERN.search(sample.decode(encoding)):
            warnings.warn(InputNote(f"{self.path} is not UTF-8, and is read as Windows-1252"), stacklevel=2)
        return encoding
