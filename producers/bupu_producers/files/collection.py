"""The files that one name stands for: itself, or those of a folder, a pattern or a zip archive."""

import glob
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from bupu_producers.files.packed import Source, files_in, is_hidden, is_zip, open_zip
from bupu_schemas.errors import InputError

_SUFFIXES = re.compile(r"(\.[a-z][a-z0-9]{0,7})?(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)


class Member(NamedTuple):
    source: Source
    name: str
    """Its path below the folder that all share, without the suffix."""


def files_on_disk(path: Path) -> list[Path]:
    if path.is_dir():
        found = [file for file in path.rglob("*") if not is_hidden(file.relative_to(path).parts)]
    elif is_pattern(path):
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    else:
        return [path]
    if not (found := sorted(file for file in found if file.is_file() and not is_hidden((file.name,)))):
        raise InputError(f"{path}: {'the folder holds no file' if path.is_dir() else 'no file matches'}")
    return found


def is_pattern(path: Path) -> bool:
    return not path.exists() and any(sign in str(path) for sign in "*?[")


def is_collection(path: Path) -> bool:
    if path.is_file() and is_zip(path):
        with open_zip(path) as archive:
            return len(files_in(archive)) > 1
    return path.is_dir() or is_pattern(path)


@contextmanager
def open_members(path: Path) -> Iterator[list[Member]]:
    if path.is_file() and is_collection(path):
        with open_zip(path) as archive:
            inside = files_in(archive)
            yield list(map(Member, inside, _names([member.at for member in inside])))
    else:
        files = files_on_disk(path)
        yield list(map(Member, files, _names([file.absolute().as_posix() for file in files])))


def _names(paths: list[str]) -> list[str]:
    folder = posixpath.commonpath([posixpath.dirname(path) for path in paths])
    shared = len(folder.rstrip("/")) + bool(folder)
    return [_SUFFIXES.sub("", path[shared:], count=1) or path[shared:] for path in paths]
