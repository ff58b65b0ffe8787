"""The chains that may be running on an agent's datacenters, in an SQLite file (version 2) or in memory."""

import fcntl
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgspec

from bupu_agents.wanted import Scope
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import Placement

_VERSION = 2
_TABLE = "chains (region TEXT, chain TEXT, datacenter TEXT, placement TEXT, PRIMARY KEY (region, chain, datacenter))"
_ADDED_COLUMNS = {
    "was_ready": "INTEGER DEFAULT 1",
    "has_cpu": "INTEGER DEFAULT 0",
    "endpoint": "TEXT",
    "lingers": "INTEGER DEFAULT 0",
}
"""An older file gets those that it lacks."""
_COLUMNS = "placement, was_ready, has_cpu, endpoint, lingers"


class Remembered(NamedTuple):
    placement: Placement
    was_ready: bool
    """Its start has succeeded, and its stop has not begun."""
    has_cpu: bool
    """That of its placement, and its resources: no command for it was left unfinished."""
    endpoint: str | None = None
    lingers: bool = False


class StateFile:
    """A chain is entered before it is started and struck out after it is stopped, so a crash leaks none."""

    def __init__(self, path: Path | None, scope: Scope) -> None:
        self.path, self._scope = path, scope
        self._lock: BinaryIO | None = None
        with self._errors():
            self._db = sqlite3.connect(path or ":memory:", isolation_level=None)
            self.is_new = self._upgrade() == 0
            """No earlier agent has left its memory."""
            self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
            if path:  # not the database itself, on which SQLite has its own locks
                self._lock = Path(f"{Path(path).resolve()}.lock").open("ab")  # noqa: SIM115
        self.is_shared()

    def is_shared(self) -> bool:
        """Whether another agent holds the file's lock. If not, we hold it until we end, however that happens."""
        try:
            if self._lock:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # any other comes from a file system without locks
            return isinstance(error, BlockingIOError)
        return False

    def close(self) -> None:
        self._db.close()
        if self._lock:
            self._lock.close()

    def copies(self) -> list[Remembered]:
        with self._errors():
            stored = [
                Remembered(
                    msgspec.json.decode(text, type=Placement), bool(was_ready), bool(has_cpu), endpoint, bool(lingers)
                )
                for text, was_ready, has_cpu, endpoint, lingers in self._db.execute(f"SELECT {_COLUMNS} FROM chains")
            ]
        return [copy for copy in stored if self._scope.holds(copy.placement)]

    def remember(self, copy: Remembered) -> None:
        placement, *known = copy
        with self._errors():
            row = *_key(placement), msgspec.json.encode(placement).decode(), *known
            self._db.execute("INSERT OR REPLACE INTO chains VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)

    def forget(self, copy: Placement) -> None:
        with self._errors():
            self._db.execute("DELETE FROM chains WHERE region = ? AND chain = ? AND datacenter = ?", _key(copy))

    def _upgrade(self) -> int:
        """Returns the version that the file had."""
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            tables = self._db.execute("SELECT name FROM sqlite_master").fetchall()
            if not (0 < version <= _VERSION and ("chains",) in tables) and (version or tables):
                raise InputError(f"{self.path} is not an agent's state file of version 1 to {_VERSION}")
            self._db.execute(f"CREATE TABLE IF NOT EXISTS {_TABLE}")
            columns = {name for _, name, *_ in self._db.execute("PRAGMA table_info(chains)")}
            for name, kind in _ADDED_COLUMNS.items():
                if name not in columns:
                    self._db.execute(f"ALTER TABLE chains ADD {name} {kind}")
            self._db.execute(f"PRAGMA user_version = {_VERSION}")
        return int(version)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, msgspec.DecodeError, OSError) as error:
            raise InputError(f"cannot use the state file {self.path}: {error}") from None


def _key(copy: Placement) -> tuple[str, str, str]:
    return copy.region, copy.chain, copy.datacenter
