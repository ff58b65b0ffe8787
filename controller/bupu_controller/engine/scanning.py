"""A short cut from plain records to columns, which makes no object of any event.

Plain means: valid vehicle events and ticks with no further field, names in printable ASCII with no escape, and
numbers such as 30000.25. It declines all else, which `decode_record` then judges; a test holds the two to agree.
"""

from collections.abc import Sequence

import numpy as np

from bupu_controller.engine.columns import NO_VEHICLE, NOTE, REASON_OF, EventColumns
from bupu_controller.engine.lines import Lines, as_bytes
from bupu_controller.placement.arrays import Bytes, Ints, Records, lean_kernel
from bupu_schemas.decoding import decode_record
from bupu_schemas.events import Arrive, Handover, Leave, Tick, Traffic
from bupu_schemas.limits import MAX_ID_LENGTH, MAX_LOAD, MAX_RECORD_BYTES, MAX_TIME

_FIELDS = "vehicle", "poa", "service", "type", "time", "load"
_TYPE, _TIME, _LOAD = map(_FIELDS.index, ("type", "time", "load"))
_WHOLE = _TYPE
"""The spans are those of the names, which come first among the fields, and then the whole event's."""
_KINDS = Arrive, Handover, Traffic, Leave, Tick
_REASONS = tuple(REASON_OF.get(kind, NO_VEHICLE) for kind in _KINDS)
_NEEDED = tuple(
    sum(1 << bit for bit, field in enumerate(_FIELDS) if field in ("type", *kind.__struct_fields__)) for kind in _KINDS
)
_KEYS, _TAGS = (
    tuple(int.from_bytes(word.encode()) for word in words)
    for words in (_FIELDS, [str(kind.__struct_config__.tag) for kind in _KINDS])
)
_QUOTE, _BACKSLASH, _COMMA, _COLON, _POINT, _ZERO, _NINE, _SPACE, _TILDE, _NEWLINE = b'"\\,:.09 ~\n'
_OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST = b"{}[]"
_SHORTEST_EVENT = len('{"type":"tick","time":0}')
_DECLINED = -1
"""In place of a position. The text ends with a zero byte, so whatever reads on from there declines too."""


def scan(records: Sequence[bytes]) -> tuple[EventColumns, list[int]] | None:
    """The events of all records, and how many each holds. None unless all are plain."""
    sizes = np.array([len(record) for record in records])
    if sizes.max() > MAX_RECORD_BYTES:
        return None
    joined = b"\0".join([*records, b""])
    most, text = len(joined) // _SHORTEST_EVENT + 1, as_bytes(joined)
    notes, spans, counts = np.zeros(most, NOTE), np.zeros((_WHOLE + 1, most, 2), np.int64), np.zeros_like(sizes)
    if not _scan_records(text, sizes, notes, spans, counts):
        return None
    spans = spans[:, : counts.sum()]
    text[spans[:_WHOLE, :, 1] - 1] = _NEWLINE
    vehicles, poas, services = (Lines(text, names) for names in spans[:_WHOLE])
    columns = EventColumns(
        notes[: counts.sum()],
        vehicles,
        poas,
        services,
        lambda row: decode_record(joined[slice(*spans[_WHOLE, row])])[0],
    )
    return columns, counts.tolist()


@lean_kernel
def _scan_records(text: Bytes, sizes: Ints, notes: Records, spans: Ints, counts: Ints) -> bool:
    row = begin = 0
    for record, size in enumerate(sizes):
        at = _skip_space(text, begin)
        listed, more = text[at] == _OPEN_LIST, True
        while more:
            at = _skip_space(text, _scan_event(text, _skip_space(text, at + listed), notes, spans, row))
            row, more = row + 1, listed and text[at] == _COMMA
            counts[record] += 1
        if (_after(text, at, _CLOSE_LIST) if listed else at) != begin + size:
            return False
        begin += size + 1
    return True


@lean_kernel
def _scan_event(text: Bytes, at: int, notes: Records, spans: Ints, row: int) -> int:
    note, seen, kind, before = notes[row], 0, _DECLINED, _OPEN
    spans[_WHOLE, row, 0] = at
    while text[at] == before:
        at, key = _scan_string(text, _skip_space(text, at + 1))
        begin, field = _after(text, _skip_space(text, at), _COLON), _place(key, _KEYS)
        if field == _DECLINED or seen >> field & 1:
            return _DECLINED
        if field == _TIME:
            at, note["time"] = _scan_number(text, begin, MAX_TIME)
        elif field == _LOAD:
            at, note["load"] = _scan_number(text, begin, MAX_LOAD)
        else:
            at, word = _scan_string(text, begin)
            if field == _TYPE:
                kind = _place(word, _TAGS)
            else:
                spans[field, row, 0], spans[field, row, 1] = begin, at + 1
        at, seen, before = _skip_space(text, at), seen | 1 << field, _COMMA
    if text[at] != _CLOSE or kind == _DECLINED or seen != _NEEDED[kind]:
        return _DECLINED
    note["reason"], spans[_WHOLE, row, 1] = _REASONS[kind], at + 1
    return at + 1


@lean_kernel
def _scan_string(text: Bytes, at: int) -> tuple[int, int]:
    """Where it ends, and its bytes as one number if it has at most eight."""
    if text[at] != _QUOTE:
        return _DECLINED, 0
    end, word = at + 1, 0
    while _SPACE <= text[end] <= _TILDE and text[end] != _QUOTE and text[end] != _BACKSLASH:
        end, word = end + 1, word << 8 | text[end]
    length = end - at - 1
    if text[end] != _QUOTE or not 1 <= length <= MAX_ID_LENGTH:
        return _DECLINED, 0
    return end + 1, word if length <= 8 else 0


@lean_kernel
def _scan_number(text: Bytes, at: int, most: float) -> tuple[int, float]:
    """Digits and a power of ten that are both exact as floats, so that their quotient is rounded correctly."""
    begin, point, digits, scale = at, _DECLINED, 0, 1.0
    while at - begin < 18 and (_ZERO <= text[at] <= _NINE or (text[at] == _POINT and point == _DECLINED)):
        if text[at] == _POINT:
            point = at
        else:
            digits, scale = digits * 10 + text[at] - _ZERO, scale if point == _DECLINED else scale * 10
        at += 1
    whole = (at if point == _DECLINED else point) - begin
    well_formed = whole > 0 and point != at - 1 and (whole == 1 or text[begin] != _ZERO)
    return at if well_formed and digits < 1 << 53 and digits / scale <= most else _DECLINED, digits / scale


@lean_kernel
def _place(word: int, words: tuple[int, ...]) -> int:
    for place in range(len(words)):
        if words[place] == word:
            return place
    return _DECLINED


@lean_kernel
def _after(text: Bytes, at: int, mark: int) -> int:
    return _skip_space(text, at + 1) if text[at] == mark else _DECLINED


@lean_kernel
def _skip_space(text: Bytes, at: int) -> int:
    while text[at] == _SPACE or text[at] == _NEWLINE:
        at += 1
    return at
