"""SUMO's XML as rows, for a run whose vehicles report at their own times."""

from collections.abc import Iterator

from bupu_producers.files.packed import Source
from bupu_producers.files.records import Batch, Records
from bupu_producers.files.text import TextFile
from bupu_producers.traces.fcd import read_xml
from bupu_producers.traces.notes import TraceNotes


class FcdRecords(Records):
    def __init__(self, source: Source, notes: TraceNotes, *, persons: bool) -> None:
        super().__init__(TextFile(source))
        self._notes, self._persons = notes, persons
        first = next(read_xml(source, TraceNotes(), persons=persons), None)
        self.header = ["time", "id", *(("lon", "lat") if first and first.degrees else ("x", "y")), "service"]

    def batches(self) -> Iterator[Batch]:
        for frame in read_xml(self.file.path, self._notes, persons=self._persons):
            rows = [
                [str(frame.time), name, str(x), str(y), frame.services.get(name, "")]
                for name, (x, y) in frame.positions.items()
            ]
            self._notes.rows -= len(rows)  # the log counts them again
            yield Batch.of((row, frame.line) for row in rows or [[str(frame.time), "", "", "", ""]])
