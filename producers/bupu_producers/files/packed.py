"""Compressed files, told by their contents and not by their names."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import BufferedReader
from pathlib import Path, PurePosixPath
from typing import NamedTuple, cast

from bupu_schemas.errors import InputError
from bupu_schemas.limits import MAX_ARCHIVE_FILES, MAX_PACKING_RATIO, MAX_UNPACKED_AT_ANY_RATIO

Source = Path | zipfile.Path
_ZIP = b"PK\x03\x04"
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_SYSTEM_FILES = ("thumbs.db", "desktop.ini", "__macosx")
OVERPACKED = f"it unpacks to over {MAX_PACKING_RATIO} times its size; if that is right, unpack it first"


class Opened(NamedTuple):
    data: BufferedReader
    """The contents, unpacked."""
    raw: BufferedReader
    size: int
    """Of `raw`."""
    packing: str | None


class DamagedError(Exception):
    """Its text is the kind of compression."""


@contextmanager
def open_unpacked(source: Source) -> Iterator[Opened]:
    """A zip archive must hold one file."""
    packing = "zip" if isinstance(source, zipfile.Path) else None
    try:
        with ExitStack() as stack:
            if isinstance(source, Path) and is_zip(source):
                packing, archive = "zip", stack.enter_context(open_zip(source))
                if len(members := files_in(archive)) != 1:
                    raise InputError(f"{source}: the archive holds {len(members)} files; unpack the one that you mean")
                source = members[0]
            data = raw = cast(BufferedReader, stack.enter_context(source.open("rb")))
            head = raw.peek(10)[:10]
            if head.startswith(b"\x1f\x8b"):
                packing, data = "gzip", cast(BufferedReader, gzip.GzipFile(fileobj=raw))
            elif head.startswith(b"BZh") and head.endswith(b"1AY&SY"):
                packing, data = "bzip2", cast(BufferedReader, bz2.BZ2File(raw))
            elif head.startswith(b"\xfd7zXZ"):
                packing, data = "xz", cast(BufferedReader, lzma.LZMAFile(raw))  # noqa: SIM115
            size = source.stat().st_size if isinstance(source, Path) else source.root.getinfo(source.at).file_size
            yield Opened(data, raw, max(1, size), packing)
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError) as error:
        if packing is None or getattr(error, "errno", None):
            raise
        raise DamagedError(packing) from None


def is_overpacked(unpacked: int, packed: int) -> bool:
    """Both are in bytes. Else a small file could take any time or memory."""
    return unpacked > max(MAX_UNPACKED_AT_ANY_RATIO, MAX_PACKING_RATIO * packed)


def is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == _ZIP


def open_zip(path: Path) -> zipfile.ZipFile:
    try:
        archive = zipfile.ZipFile(path)
    except zipfile.BadZipFile:
        raise InputError(f"{path}: the zip data is cut off or damaged") from None
    usual = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
    if _WORKBOOK_PARTS & set(archive.namelist()):
        fault = "this is an Excel or OpenDocument workbook; save it as CSV"
    elif any(member.flag_bits & 1 or member.compress_type not in usual for member in archive.infolist()):
        fault = "the archive has a password or an unusual compression; unpack it first"
    elif len(archive.infolist()) > MAX_ARCHIVE_FILES:
        fault = f"the archive holds more than {MAX_ARCHIVE_FILES:,} files; unpack it first"
    elif is_overpacked(sum(member.file_size for member in archive.infolist()), path.stat().st_size):
        fault = OVERPACKED
    else:
        return archive
    archive.close()
    raise InputError(f"{path}: {fault}")


def files_in(archive: zipfile.ZipFile) -> list[zipfile.Path]:
    names = sorted(member.filename for member in archive.infolist() if not member.is_dir())
    return [zipfile.Path(archive, name) for name in names if not is_hidden(PurePosixPath(name).parts)]


def is_hidden(parts: tuple[str, ...]) -> bool:
    """What systems and editors leave beside a user's files."""
    return any(part.startswith((".", "~$")) or part.lower() in _SYSTEM_FILES for part in parts)
