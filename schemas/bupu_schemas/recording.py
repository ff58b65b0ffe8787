"""A region's feed as a file, version 1: JSON Lines, with a `Header` and then a `Line` for each record or timeout."""

from typing import Literal

from msgspec import Raw, Struct


class Header(Struct):
    bupu_recording: Literal[1]
    region: str


class Timeout(Struct, frozen=True, omit_defaults=True):
    """The controller closed a window because no event came."""

    period: float
    """Its T. A simulation with another T has other windows, and ignores this."""
    until: float | None = None
    """The time of a waiting operator's event, up to which it closed windows."""


class TimeoutNote(Struct):
    """In the header `bupu-timeout` of a report: a timeout, and the record of the events topic before which it came."""

    timeout: Timeout
    topic_id: str | None
    partition: int
    offset: int


class Line(Struct, omit_defaults=True):
    sent: float
    """The Unix time of the record in Kafka."""
    events: Raw = Raw()
    """The record as it was."""
    base64: bytes | None = None
    """In place of `events`, for a record that is not one line of JSON."""
    timeout: Timeout | None = None
    paced: bool = False
    """The record said that more of a replay follows."""
