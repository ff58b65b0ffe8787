"""SUMO's floating-car data as XML. A frame is given out only once it is known to be whole."""

import re
from collections.abc import Iterator

from bupu_producers.files.packed import Source
from bupu_producers.files.text import TextFile
from bupu_producers.files.xml import COMMENT, read_tags
from bupu_producers.traces.frames import PERSON, Frame
from bupu_producers.traces.notes import TraceNotes
from bupu_schemas.limits import MAX_FLEET

_GEO_OPTION = re.compile(r'fcd-output\.geo value="(true|1)"')


def read_xml(path: Source, notes: TraceNotes, *, persons: bool) -> Iterator[Frame]:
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
            vehicle = file.name(attributes["id"] if name == "vehicle" else PERSON + attributes["id"], "the id")
            notes.rows += 1
            if vehicle in frame.positions:
                notes.leave_out("same-instant", 1)
            position = file.number(attributes["x"], "x"), file.number(attributes["y"], "y")
            frame.positions[vehicle] = position
            if service := attributes.get("service"):  # SUMO writes it with --fcd-output.params service
                frame.services[vehicle] = service
            if len(frame.positions) > MAX_FLEET:
                raise file.error(f"more than {MAX_FLEET} vehicles are present")
        elif frame is not None and name == "person":
            notes.rows += 1
            notes.leave_out("person", 1)
        elif name == COMMENT:
            degrees = degrees or bool(_GEO_OPTION.search(attributes["text"]))
