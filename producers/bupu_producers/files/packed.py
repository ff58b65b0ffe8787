"""Compressed files and zip archives."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from xopen import xopen

from bupu_schemas.errors import InputError
from bupu_schemas.limits import MAX_ARCHIVE_FILES, MAX_PACKING_RATIO, MAX_UNPACKED_AT_ANY_RATIO

Source = Path | zipfile.Path
PIECE = 1 << 16
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_SYSTEM_FILES = ("thumbs.db", "desktop.ini", "__macosx")
OVERPACKED = f"it unpacks to over {MAX_PACKING_RATIO} times its size; if that is right, unpack it first"


class Piece(NamedTuple):
    data: bytes
    read: int
    """The packed bytes that have been read so far."""
    size: int
    """All packed bytes."""
    is_packed: bool


def unpacked(source: Source) -> Iterator[Piece]:
    """A zip archive must hold one file."""
    with ExitStack() as stack:
        if isinstance(source, Path) and is_zip(source):
            if len(members := files_in(stack.enter_context(open_zip(source)))) != 1:
                raise InputError(f"{source}: the archive holds {len(members)} files; unpack the one that you mean")
            source = members[0]
        size = source.stat().st_size if isinstance(source, Path) else source.root.getinfo(source.at).file_size
        raw: Any = stack.enter_context(source.open("rb"))
        getattr(raw, "raw", raw).name = ""  # xopen would believe the name, but browsers unpack a .gz and keep its name
        contents = stack.enter_context(xopen(raw, "rb", threads=0))
        while data := contents.read(PIECE):
            yield Piece(data, raw.tell(), size, contents is not raw or isinstance(source, zipfile.Path))


def is_overpacked(unpacked: int, packed: int) -> bool:
    """Both are in bytes. Else a small file could take any time or memory."""
    return unpacked > max(MAX_UNPACKED_AT_ANY_RATIO, MAX_PACKING_RATIO * packed)


def is_zip(path: Path) -> bool:
    """`zipfile.is_zipfile` looks at the end, and so misses an archive that is cut off."""
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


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
