"""The chains that may be running on an agent's datacenters, in an SQLite file (version 1) or in memory."""

import sqlite3
from collections.abc import Container, Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from bupu_agents.reconcile import placement_after
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import Command, Placement

_VERSION = 1
_CREATE = f"""
CREATE TABLE chains (region TEXT, chain TEXT, datacenter TEXT, placement TEXT, PRIMARY KEY (region, chain, datacenter));
PRAGMA user_version = {_VERSION};
"""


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

    @contextmanager
    def carrying_out(self, command: Command) -> Iterator[None]:
        placement = placement_after(command)
        if placement and self._is_ours(command.datacenter):
            row = command.region, command.chain, command.datacenter, msgspec.json.encode(placement).decode()
            with self._errors():
                self._db.execute("INSERT OR REPLACE INTO chains VALUES (?, ?, ?, ?)", row)
        yield
        if left := command.source if placement else command.datacenter:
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
