"""The chains that may be running on an agent's datacenters, in an SQLite file (version 2) or in memory."""

import fcntl
import sqlite3
from collections.abc import Container, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgspec

from bupu_agents.reconcile import placement_of
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import Command, Placement

_UPGRADES = (
    [
        "CREATE TABLE chains "
        "(region TEXT, chain TEXT, datacenter TEXT, placement TEXT, PRIMARY KEY (region, chain, datacenter))"
    ],
    ["ALTER TABLE chains ADD was_ready INTEGER DEFAULT 1", "ALTER TABLE chains ADD has_cpu INTEGER DEFAULT 0"],
)
"""From each version to the next."""
_VERSION = len(_UPGRADES)
_OPTIONAL_COLUMNS = {"endpoint": "TEXT", "lingers": "INTEGER DEFAULT 0"}
"""A file of version 2 may lack these."""
_COLUMNS = "placement, was_ready, has_cpu, endpoint, lingers"
_ROW = "region = ? AND chain = ? AND datacenter = ?"


class Remembered(NamedTuple):
    placement: Placement
    was_ready: bool
    """Its start has succeeded, and its stop has not begun."""
    has_cpu: bool
    """That of its placement: no command for it was left unfinished."""
    endpoint: str | None = None
    lingers: bool = False


class StateFile:
    """A chain is entered before it is started and struck out after it is stopped, so a crash leaks none."""

    def __init__(self, path: Path | None, region: str | None, datacenters: Container[str] | None) -> None:
        self.path, self._region, self._datacenters = path, region, datacenters
        self._lock: BinaryIO | None = None
        with self._errors():
            self._db = sqlite3.connect(path or ":memory:", isolation_level=None)
            self.is_new = self._upgrade() == 0
            """No earlier agent has left its memory."""
            self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
            if path:  # not the database itself, on which SQLite has its own locks
                self._lock = Path(f"{Path(path).resolve()}.lock").open("ab")  # noqa: SIM115
        self.is_shared()

    @property
    def is_on_disk(self) -> bool:
        return self.path is not None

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

    def chains(self) -> list[Placement]:
        return [copy.placement for copy in self.copies()]

    def copies(self) -> list[Remembered]:
        with self._errors():
            stored = [
                Remembered(
                    msgspec.json.decode(text, type=Placement), bool(was_ready), bool(has_cpu), endpoint, bool(lingers)
                )
                for text, was_ready, has_cpu, endpoint, lingers in self._db.execute(f"SELECT {_COLUMNS} FROM chains")
            ]
        ours = (copy for copy in stored if self._is_ours(copy.placement.datacenter))
        return [copy for copy in ours if self._region in (None, copy.placement.region)]

    def remember(self, copy: Remembered) -> None:
        with self._errors():
            self._db.execute(
                "INSERT OR REPLACE INTO chains VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (*_row(copy[0]), *copy[1:])
            )

    def note_endpoint(self, copy: Placement, endpoint: str | None) -> None:
        with self._errors():
            self._db.execute(f"UPDATE chains SET endpoint = ? WHERE {_ROW}", (endpoint, *_row(copy)[:3]))

    def note_linger(self, copy: Placement, lingers: bool) -> None:
        with self._errors():
            self._db.execute(f"UPDATE chains SET lingers = ? WHERE {_ROW}", (lingers, *_row(copy)[:3]))

    def note_start(self, command: Command) -> None:
        """Before the command is carried out."""
        with self._errors():
            if self._starts_here(command):
                self._db.execute(
                    "INSERT INTO chains VALUES (?, ?, ?, ?, 0, 0, NULL, 0) ON CONFLICT (region, chain, datacenter) "
                    "DO UPDATE SET placement = excluded.placement, has_cpu = 0",
                    _row(placement_of(command)),
                )
            else:
                self._db.execute(f"UPDATE chains SET was_ready = 0 WHERE {_ROW}", _left_by(command))

    def note_stop(self, command: Command, endpoint: str | None = None) -> None:
        """After it has been."""
        with self._errors():
            if self._starts_here(command):
                row = endpoint, command.region, command.chain, command.datacenter
                self._db.execute(f"UPDATE chains SET was_ready = 1, has_cpu = 1, endpoint = ? WHERE {_ROW}", row)
            self._db.execute(f"DELETE FROM chains WHERE {_ROW}", _left_by(command))

    def _upgrade(self) -> int:
        """Returns the version that the file had."""
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            tables = self._db.execute("SELECT name FROM sqlite_master").fetchall()
            if not (0 < version <= _VERSION and ("chains",) in tables) and (version or tables):
                raise InputError(f"{self.path} is not an agent's state file of version 1 to {_VERSION}")
            for statements in _UPGRADES[version:]:
                for statement in statements:
                    self._db.execute(statement)
            columns = {name for _, name, *_ in self._db.execute("PRAGMA table_info(chains)")}
            for name, kind in _OPTIONAL_COLUMNS.items():
                if name not in columns:
                    self._db.execute(f"ALTER TABLE chains ADD {name} {kind}")
            self._db.execute(f"PRAGMA user_version = {_VERSION}")
        return int(version)

    def _starts_here(self, command: Command) -> bool:
        return command.type != "release" and self._is_ours(command.datacenter)

    def _is_ours(self, datacenter: str) -> bool:
        return self._datacenters is None or datacenter in self._datacenters

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, msgspec.DecodeError, OSError) as error:
            raise InputError(f"cannot use the state file {self.path}: {error}") from None


def _row(chain: Placement) -> tuple[str, str, str, str]:
    return chain.region, chain.chain, chain.datacenter, msgspec.json.encode(chain).decode()


def _left_by(command: Command) -> tuple[str, str, str | None]:
    return command.region, command.chain, command.datacenter if command.type == "release" else command.source
