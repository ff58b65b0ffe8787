"""Tell what kind of trace a file is from its contents."""

import re
from contextlib import suppress
from itertools import islice

from bupu_producers.files.packed import Source
from bupu_producers.files.table import NoHeaderError, Table
from bupu_producers.files.text import TextFile
from bupu_producers.traces import events

EVENT_KINDS = "recording", "event lines", "event table"
_HEAD_LINES = 200
_EVENT_KEYS = re.compile(r'"(poa|datacenter)"\s*:|"type"\s*:\s*"(leave|tick|reset)"', re.IGNORECASE)
_POSITION_KEYS = re.compile(r'"(\w*[._])?(x|y|lat\w*|lon\w*|lng|coordinates)(\W[^"]*|_\w*)?"\s*:|"point', re.IGNORECASE)


def kind_of(source: Source, *, has_positions: bool = False) -> str:
    """One of EVENT_KINDS, or `poa`, `fcd`, `gpx`, `parquet`, `position lines` or `table`."""
    file = TextFile(source)
    with file.opened() as opened:
        start = opened.data.read(262)
    if start.startswith(b"PAR1"):
        return "parquet"
    if start.endswith(b"ustar"):
        raise file.error("this is a tar archive; unpack it and name the folder")
    head = next(file.chunks(), "")
    for line in map(str.lstrip, islice(head.splitlines(), _HEAD_LINES)):
        if re.match(r'\{\s*"bupu_recording"', line):
            return "recording"
        if line.startswith("<"):
            return "gpx" if re.search(r"<(\w+:)?gpx[\s>]", head, re.IGNORECASE) else "fcd"
        if re.match(r'\[?\s*\{\s*"', line):
            of_positions = has_positions or (_POSITION_KEYS.search(head) and not _EVENT_KEYS.search(head))
            return "position lines" if of_positions else "event lines"
        if re.match(r"t\s*=", line, re.IGNORECASE):
            return "poa"
        if line.count(",") + line.count(";") + line.count("\t") >= 2 and "time" in line.lower() and line[0] not in "/#":
            break
    if ".poa" in source.suffixes:
        return "poa"
    if re.search("poa|datacenter", head, re.IGNORECASE) and not has_positions:
        with suppress(NoHeaderError):
            event_table(source)
            return "event table"
    return "table"


def event_table(source: Source) -> Table:
    return Table(source, lambda names, _: names if events.is_header(names) else None, "header with type, time and poa")
