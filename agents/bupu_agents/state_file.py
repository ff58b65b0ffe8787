"""The chains that may be running on an agent's datacenters, in an SQLite file (version 1) or in memory."""

import hashlib
import sqlite3
from collections.abc import Container, Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec
import platformdirs

from bupu_agents.reconcile import placement_of
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import Command, Placement

_VERSION = 1
_CREATE = f"""
CREATE TABLE chains (region TEXT, chain TEXT, datacenter TEXT, placement TEXT, PRIMARY KEY (region, chain, datacenter));
PRAGMA user_version = {_VERSION};
"""


def default_path(*identity: object) -> Path:
    """In the user's own folder for state, and the same for the same identity."""
    folder = platformdirs.user_state_path("bupu", ensure_exists=True)
    return folder / f"agent-{hashlib.sha256(repr(identity).encode()).hexdigest()[:16]}.db"


class StateFile:
    """A chain is entered before it is started and struck out after it is stopped, so a crash leaks none."""

    def __init__(self, path: Path | None, region: str | None, datacenters: Container[str] | None) -> None:
        self._path, self._region, self._datacenters = path, region, datacenters
        with self._errors():
            self._db = sqlite3.connect(path or ":memory:", isolation_level=None)
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version == 0 and not self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
                self._db.executescript(f"BEGIN; {_CREATE} COMMIT;")
            elif version != _VERSION:
                raise InputError(f"{path} is not an agent's state file of version {_VERSION}")
            self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")

    def close(self) -> None:
        self._db.close()

    def chains(self) -> list[Placement]:
        with self._errors():
            stored = [
                msgspec.json.decode(row[0], type=Placement) for row in self._db.execute("SELECT placement FROM chains")
            ]
        return [chain for chain in stored if self._region in (None, chain.region) and self._is_ours(chain.datacenter)]

    def note_start(self, command: Command) -> None:
        """Before the command is carried out."""
        if command.type != "release" and self._is_ours(command.datacenter):
            placement = msgspec.json.encode(placement_of(command)).decode()
            row = command.region, command.chain, command.datacenter, placement
            with self._errors():
                self._db.execute("INSERT OR REPLACE INTO chains VALUES (?, ?, ?, ?)", row)

    def note_stop(self, command: Command) -> None:
        """After it has been."""
        if left := command.datacenter if command.type == "release" else command.source:
            with self._errors():
                self._db.execute(
                    "DELETE FROM chains WHERE region = ? AND chain = ? AND datacenter = ?",
                    (command.region, command.chain, left),
                )

    def _is_ours(self, datacenter: str) -> bool:
        return self._datacenters is None or datacenter in self._datacenters

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, msgspec.DecodeError) as error:
            raise InputError(f"cannot use the state file {self._path}: {error}") from None
