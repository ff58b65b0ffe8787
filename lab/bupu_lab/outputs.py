"""What a run writes or keeps beside its summary."""

import io
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from bupu_controller.engine.commands import Commands
from bupu_controller.engine.copies.spans import Spans
from bupu_lab.tables import CsvTable, window_row
from bupu_producers.files.replacing import replacing
from bupu_schemas.outputs import Command, WindowReport
from bupu_schemas.region import Region

if TYPE_CHECKING:
    import pyarrow

_WORDS: dict[object, str] = {True: "true", False: "false"}


class Outputs:
    """Each list has those who are to be given that. With none, nothing is made."""

    def __init__(self, region: Region) -> None:
        self._region, self._stack = region, ExitStack()
        self.reports: list[Callable[[WindowReport], object]] = []
        self.commands: list[Callable[[Commands], object]] = []
        self.intervals: list[Callable[[pyarrow.Table], object]] = []
        self._joiner: Any = None
        self._kept: tuple[list[Any], list[Any], list[Any]] = [], [], []

    def __enter__(self) -> "Outputs":
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def to_files(self, commands: Path | None, windows: Path | None, intervals: Path | None) -> None:
        if commands:
            log = self._stack.enter_context(replacing(commands))
            self.commands.append(lambda some: log.writelines(some.json(part).text.data for part in some.chunks()))
        if windows:
            table = self._csv(windows)
            self.reports.append(lambda report: table.write(window_row(report)))
        if intervals and intervals.suffix.lower() == ".parquet":
            from pyarrow.parquet import ParquetWriter  # Arrow takes long to import

            from bupu_lab.intervals import SCHEMA

            file = self._stack.enter_context(replacing(intervals))
            self.intervals.append(self._stack.enter_context(ParquetWriter(file, SCHEMA)).write_table)
        elif intervals:
            rows = self._csv(intervals)
            self.intervals.append(
                lambda some: rows.write_all(row | {"served": _WORDS.get(row["served"])} for row in some.to_pylist())
            )

    def _csv(self, path: Path) -> CsvTable:
        file = self._stack.enter_context(replacing(path))
        return CsvTable(self._stack.enter_context(io.TextIOWrapper(file, "utf-8", newline="")))

    def keep_tables(self, *, has_commands: bool) -> None:
        intervals, windows, commands = self._kept
        self.reports.append(lambda report: windows.append(window_row(report)))
        if has_commands:
            self.intervals.append(intervals.append)
            self.commands.append(commands.extend)

    def tables(self) -> dict[str, "pyarrow.Table"]:
        import pyarrow

        from bupu_lab.intervals import SCHEMA

        intervals, windows, commands = self._kept
        columns = {name: [getattr(one, name) for one in commands] for name in Command.__struct_fields__}
        columns["resources"] = [one and msgspec.json.encode(one).decode() for one in columns["resources"]]
        return {
            "intervals": pyarrow.concat_tables([SCHEMA.empty_table(), *intervals]),
            "windows": pyarrow.Table.from_pylist(windows),
            "commands": pyarrow.table(columns),
        }

    def add_spans(self, spans: Spans) -> None:
        from bupu_lab.intervals import Intervals

        self._joiner = self._joiner or Intervals(self._region)
        for table in self._joiner.add(spans):
            self._give(table)

    def finish(self) -> None:
        if self._joiner:
            self._give(self._joiner.finish())

    def _give(self, table: "pyarrow.Table") -> None:
        for take in self.intervals:
            take(table)
