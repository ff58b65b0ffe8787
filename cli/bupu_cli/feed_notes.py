"""Tell a user what was dropped, repaired or refused in a feed."""

import sys
from collections.abc import Iterator, Mapping

from bupu_cli.output import printable
from bupu_schemas.events import BadEvent
from bupu_schemas.outputs import REPAIRS

BOUNDS_ARE_FOR_PATHS = "lbound and the floor keep chains on their paths, so they do not bound a run with detours"


def describe_repairs(repairs: Mapping[str, int]) -> Iterator[str]:
    return (f"{repair}: {count:,} {REPAIRS.get(repair, '')}" for repair, count in repairs.items())


class FeedNotes:
    def __init__(self) -> None:
        self._first: dict[str, str] = {}

    def refused(self, event: BadEvent) -> None:
        self._first.setdefault(event.code, event.reason)

    def print(self, repairs: Mapping[str, int], refused: Mapping[str, int]) -> None:
        notes = [f"{code}: {count:,} events refused; the first: {self._first[code]}" for code, count in refused.items()]
        for text in (*describe_repairs(repairs), *notes):
            note(text)


def note(text: str) -> None:
    print(printable(f"note: {text}"), file=sys.stderr)
