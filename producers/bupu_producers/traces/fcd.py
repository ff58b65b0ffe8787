"""SUMO's floating-car data as XML, CSV or Parquet. A frame is given out only once it is known to be whole."""

import re
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

from bupu_producers.files.table import LATITUDE, LONGITUDE, Table, column_name
from bupu_producers.files.text import TextFile, unpacked
from bupu_producers.files.xml import COMMENT, read_tags
from bupu_producers.traces.frames import PERSON, Frame

_GEO_OPTION = re.compile(r'fcd-output\.geo value="(true|1)"')
_PREFIXES = ("vehicle_", "", "person_", "container_")
_TIME = "timestep_time", "time", "timestep", "t"
_PERSON_TYPES = ("DEFAULT_PEDTYPE", "DEFAULT_CONTAINERTYPE")


def read_xml(path: Path, *, persons: bool) -> Iterator[Frame]:
    file, degrees = TextFile(path), False
    frame: Frame | None = None
    for name, attributes, line in read_tags(file):
        if attributes is None:
            if name == "timestep" and frame is not None:
                yield frame
                frame = None
        elif name == "timestep":
            time = next((value for key, value in attributes.items() if key.lower() == "time"), "")
            frame = Frame(file.time(time), line, file.fraction, degrees)
        elif frame is not None and (name == "vehicle" or (persons and name == "person")):
            if "x" not in attributes or "id" not in attributes or "y" not in attributes:
                attributes = {"id": "", "x": "", "y": ""} | {key.lower(): value for key, value in attributes.items()}
            vehicle = attributes["id"] if name == "vehicle" else PERSON + attributes["id"]
            frame.add(file, vehicle, file.number(attributes["x"], "x"), file.number(attributes["y"], "y"))
        elif name == COMMENT:
            degrees = degrees or bool(_GEO_OPTION.search(attributes["text"]))


class Columns:
    """SUMO names the columns after the first thing that it writes, so `person_id` may well hold vehicles."""

    def __init__(self, names: list[str]) -> None:
        def find(*endings: str, prefixes: tuple[str, ...] = _PREFIXES) -> int | None:
            return next((names.index(p + end) for p in prefixes for end in endings if p + end in names), None)

        self.degrees = find("x") is None
        x, y = (find(*LONGITUDE), find(*LATITUDE)) if self.degrees else (find("x"), find("y"))
        self.needed = [
            place for place in (find(*_TIME, prefixes=("",)), find("id", "vehicle"), x, y) if place is not None
        ]
        self.complete = len(self.needed) == 4
        self.type, self.lane, self.edge = find("type"), find("lane"), find("edge")
        own = [find(end, prefixes=("person_",)) for end in ("id", "x", "y")] if "vehicle_id" in names else []
        self.person = [place for place in own if place is not None]
        """Where persons have columns of their own."""
        self.ambiguous = "person_id" in names and not self.person and self.type is None and self.lane is None

    def is_person(self, row: list[str]) -> bool:
        """A vehicle is on a lane, and a person on an edge."""
        if self.type is not None and row[self.type].upper() in _PERSON_TYPES:
            return True
        if self.type is not None and row[self.type].upper() == "DEFAULT_VEHTYPE":
            if self.lane is not None and not row[self.lane]:  # a mesoscopic run, in which nobody has a lane
                self.lane = None
            return False
        return self.lane is not None and self.edge is not None and not row[self.lane] and bool(row[self.edge])


def read_table(table: Table, *, persons: bool) -> Iterator[Frame]:
    return _frames(table.file, Columns(table.columns), table, table, persons)


def read_parquet(path: Path, *, persons: bool) -> Iterator[Frame]:
    """Messages count rows as lines."""
    import pyarrow
    import pyarrow.parquet

    file = TextFile(path)
    with ExitStack() as stack:
        try:
            source = stack.enter_context(path.open("rb"))
            contents = unpacked(source)
            if contents is not source:  # Parquet is read from its end, so it is unpacked to disk first
                source = stack.enter_context(tempfile.TemporaryFile())  # type: ignore[arg-type]
                shutil.copyfileobj(contents, source)
            parquet = pyarrow.parquet.ParquetFile(source, buffer_size=1 << 16, pre_buffer=False)
            columns = Columns(list(map(column_name, parquet.schema_arrow.names)))
            if not columns.complete:
                raise file.error(
                    f"it needs columns for time, id, x and y, and has {', '.join(parquet.schema_arrow.names)}"
                )

            def rows() -> Iterator[list[str]]:
                for batch in parquet.iter_batches(8192, use_threads=False):
                    for row in zip(*(column.cast("string").fill_null("").to_pylist() for column in batch), strict=True):
                        file.line += 1
                        file.fraction = file.line / parquet.metadata.num_rows
                        yield list(row)

            yield from _frames(file, columns, rows(), file, persons)
        except (pyarrow.ArrowException, EOFError, OSError, zlib.error) as error:
            raise file.error(f"the Parquet file is cut off or damaged: {error}") from None


def _frames(
    file: TextFile, columns: Columns, rows: Iterable[list[str]], reader: Table | TextFile, persons: bool
) -> Iterator[Frame]:
    if columns.ambiguous and not persons:
        raise file.error(
            "it holds persons, and no type or lane column tells them from vehicles: add --persons to serve all"
        )
    time_column, *own = columns.needed
    frame, time_text = None, None
    for row in rows:
        if row[time_column] != time_text:
            time_text = row[time_column]
            time = reader.time(time_text)
            if frame is None or time != frame.time:
                if frame is not None:
                    yield frame
                frame = Frame(time, file.line, file.fraction, columns.degrees)
        assert frame is not None
        (vehicle, x, y), person = (row[place] for place in own), columns.is_person(row)
        if not vehicle and len(columns.person) == 3:
            (vehicle, x, y), person = (row[place] for place in columns.person), True
        if (vehicle or x or y) and (persons or not person):
            frame.add(file, PERSON + vehicle if person else vehicle, reader.number(x, "x"), reader.number(y, "y"))
    if frame is not None:
        yield frame
