"""A window's commands, kept as a table until someone needs them as messages."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from bupu_controller.engine.fleet import Fleet
from bupu_controller.engine.model import Model
from bupu_controller.engine.reasons import MIGRATE, REASONS, RELEASE, TYPES
from bupu_controller.engine.rollouts import Rollouts, Version
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, Records, distinct
from bupu_controller.native.text_columns import TextColumn, join
from bupu_schemas.outputs import Command
from bupu_schemas.region import Region

COMMAND = np.dtype(
    [
        ("id", "i8"),
        ("standby_for", "i8"),  # 0 unless the chain is a standby
        ("successor", "i8"),  # 0 unless a standby takes over from the released chain. That one runs on `target`
        ("slot", "i4"),
        ("service", "i4"),
        ("source", "i4"),
        ("target", "i4"),
        ("freed", "i4"),
        ("taken", "i4"),
        ("allocation", "i4"),
        ("stop_on", "i4"),
        ("old_copy", "i4"),
        ("version", "i4"),
        ("type", "i1"),
        ("reason", "i1"),
        ("bounce", "?"),
        ("keep_source", "?"),
        ("crowded", "?"),
        ("can_wait", "?"),
    ],
    align=True,
)
_CHUNK = 3800
"""Typical commands that fill one Kafka batch."""
_decode = msgspec.json.Decoder(Command).decode_lines


def new_commands(count: int) -> Records:
    commands = np.zeros(count, COMMAND)
    commands["stop_on"] = commands["old_copy"] = NOWHERE
    return commands


def look_up(values: Sequence[Any], numbers: Ints) -> Iterator[Any]:
    return map(values.__getitem__, numbers.tolist())


@dataclass(frozen=True)
class Commands:
    region: Region
    window: int | float
    first_seq: int
    table: Records
    vehicles: TextColumn
    datacenters: TextColumn
    allocations: Sequence[tuple[int, ...]]
    versions: Sequence[Version]
    """What the numbers in the table's columns `allocation` and `version` stand for."""

    @classmethod
    def of(
        cls, model: Model, fleet: Fleet, rollouts: Rollouts, window: int | float, first_seq: int, table: Records
    ) -> "Commands":
        """They stay valid whatever becomes of the fleet."""
        vehicles = fleet.vehicles.names(table["slot"]).copy()
        allocations, table["allocation"] = model.demands.allocations(table["allocation"])
        versions: list[Version] = []
        if not rollouts.is_trivial:
            versions, table["version"] = rollouts.versions(table["service"], fleet.latest["version"][table["slot"]])
        return cls(model.region, window, first_seq, table, vehicles, model.datacenter_names, allocations, versions)

    def __len__(self) -> int:
        return len(self.table)

    def __iter__(self) -> Iterator[Command]:
        for numbers in self.chunks():
            yield from self.messages(numbers)

    def chunks(self) -> Iterator[Ints]:
        """The commands' places in the window, a few thousand at a time."""
        return (np.arange(start, min(start + _CHUNK, len(self))) for start in range(0, len(self), _CHUNK))

    def messages(self, numbers: Ints) -> list[Command]:
        """The commands at these places in the window."""
        return _decode(self.json(numbers).text.data)

    def json(self, numbers: Ints) -> TextColumn:
        """The same as JSON Lines, made without a Python object for each."""
        table, region = self.table.take(numbers), self.region
        same, held = np.zeros(len(table), np.int64), distinct(table["allocation"])
        datacenters = np.where(table["type"] == RELEASE, table["source"], table["target"])
        parts = (
            ('{"type":', TextColumn.of(TYPES).pick(table["type"])),
            (',"region":', TextColumn.of([region.name]).pick(same)),
            (',"seq":', self.seqs(numbers)),
            (',"window":', TextColumn.of([self.window]).pick(same)),
            (',"chain":"', TextColumn.of(table["id"].tolist())),
            ('","vehicle":', self.vehicles.pick(numbers)),
            (',"service":', TextColumn.of([service.name for service in region.services]).pick(table["service"])),
            (',"datacenter":', self.datacenters.pick(datacenters)),
            (',"cpu":', TextColumn.of(look_up(self.allocations, held)).pick(held.searchsorted(table["allocation"]))),
            (',"reason":', TextColumn.of(REASONS).pick(table["reason"])),
            (',"source":', self.datacenters.pick(table["source"]).only(table["type"] == MIGRATE)),
        )
        return join((*parts, *self._rare_parts(table)), "}")

    def _rare_parts(self, table: Records) -> Iterator[tuple[str, TextColumn]]:
        for name in ("standby_for", "successor"):
            if table[name].any():
                yield f',"{name}":', TextColumn.of(map(str, table[name].tolist())).only(table[name] > 0)
        if table["successor"].any():
            yield ',"successor_datacenter":', self.datacenters.pick(table["target"]).only(table["successor"] > 0)
        # Without acknowledgements a crowded start is only counted, and its agent is not told.
        for name in ("keep_source", "crowded", "can_wait") if self.region.control.acknowledgements else ():
            if table[name].any():
                yield f',"{name}":', TextColumn.of(table[name].tolist()).only(table[name])
        lingers = (table["type"] == MIGRATE) & (table["old_copy"] != NOWHERE)
        if self.region.control.linger_seconds and lingers.any():
            yield ',"linger":', TextColumn.of(lingers.tolist()).only(lingers)
        for name in ("stop_on", "old_copy"):
            if (named := table[name] != NOWHERE).any():
                yield f',"{name}":', self.datacenters.pick(table[name]).only(named)
        if any(amounts := [service.resources for service in self.region.services]):
            has_some = np.array(list(map(bool, amounts)))[table["service"]]
            yield ',"resources":', TextColumn.of(amounts).pick(table["service"]).only(has_some)
        for name in ("seats", "revision"):
            if any(values := [getattr(version, name) for version in self.versions]):
                has_one = np.array(list(map(bool, values)))[table["version"]]
                yield f',"{name}":', TextColumn.of(values).pick(table["version"]).only(has_one)

    @property
    def moves(self) -> Bools:
        """Marks the migrations. A standby's takeover counts as one."""
        return np.asarray((self.table["type"] == MIGRATE) | (self.table["successor"] > 0))

    def seqs(self, numbers: Ints) -> TextColumn:
        return TextColumn.of((numbers + self.first_seq).tolist())

    def counts(self) -> dict[str, dict[str, int]]:
        """By type, then by reason."""
        counts: dict[str, dict[str, int]] = {}
        flat = np.bincount(self.table["type"].astype(np.int64) * len(REASONS) + self.table["reason"]).tolist()
        for number, count in enumerate(flat):
            if count:
                kind, reason = divmod(number, len(REASONS))
                counts.setdefault(TYPES[kind], {})[REASONS[reason]] = count
        return counts
