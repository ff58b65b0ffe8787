"""Ask a user's program which copies run (`--list`)."""

import codecs
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import msgspec

from bupu_agents.program import Program
from bupu_schemas.errors import BupuError
from bupu_schemas.outputs import Command, Placement

Spot = tuple[str, str]
"""A chain's id and a datacenter: all that a line must say."""
_Name = Annotated[str, msgspec.Meta(min_length=1)] | int
_LONGEST_SECONDS = 10


class ListError(BupuError):
    """The list proves nothing."""


class Listed(msgspec.Struct, frozen=True):
    chain: _Name
    datacenter: _Name
    region: str | int | None = None
    vehicle: str | int | None = None
    service: str | int | None = None
    cpu: tuple[int, ...] | None = None

    @property
    def spot(self) -> Spot:
        return str(self.chain), str(self.datacenter)

    @property
    def names(self) -> tuple[str, ...]:
        """Its region, vehicle and service. Those that the line leaves out are empty."""
        return tuple("" if name is None else str(name) for name in (self.region, self.vehicle, self.service))

    def may_be(self, copy: Placement) -> bool:
        """For a copy on its spot. Another region, or an older log, may use the same chain id."""
        known = copy.region, copy.vehicle, copy.service
        return all(said in ("", name) for said, name in zip(self.names, known, strict=True))


def spot_of(copy: Placement | Command) -> Spot:
    return copy.chain, copy.datacenter


class Listing:
    """The last list that could be read, less the spots on which the agent has been at work since that list began."""

    def __init__(self, command_line: str, timeout: float) -> None:
        self._program = Program(command_line, 0, min(timeout, _LONGEST_SECONDS), "--list")
        self.lines: dict[Spot, list[Listed]] = {}
        self.count = 0
        """Of the lists that could be read."""
        self._at_work: Counter[Spot] = Counter()
        self._changed: set[Spot] = set()

    def find(self, copy: Placement) -> Listed | None:
        return next((line for line in self.lines.get(spot_of(copy), ()) if line.may_be(copy)), None)

    def covers(self, copy: Placement) -> bool:
        """Right after `refresh`: whether the list says anything about the copy."""
        return spot_of(copy) not in self._changed

    @contextmanager
    def changing(self, command: Command) -> Iterator[None]:
        spots = Counter({(command.chain, name) for name in (command.datacenter, command.source) if name})
        if command.successor and command.successor_datacenter:
            spots[command.successor, command.successor_datacenter] = 1
        self._at_work += spots
        self._changed.update(spots)
        for spot in spots:
            self.lines.pop(spot, None)
        try:
            yield
        finally:
            self._at_work -= spots

    async def refresh(self) -> None:
        """Raises ListError."""
        self._changed = set(self._at_work)
        lines: dict[Spot, list[Listed]] = {}
        for number, text in enumerate((await self._output()).removeprefix(codecs.BOM_UTF8).splitlines(), 1):
            try:
                line = msgspec.json.decode(text, type=Listed) if text.strip() else None
            except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
                raise ListError(f"line {number} cannot be read: {error}") from None
            if line and line.spot not in self._changed:
                lines.setdefault(line.spot, []).append(line)
        self.lines = lines
        self.count += 1

    async def _output(self) -> bytes:
        """Through a file, since a process that the program leaves behind would hold a pipe open."""
        try:
            with tempfile.TemporaryFile() as output:
                if failure := await self._program.run(b"", output=output):
                    raise ListError(failure)
                output.seek(0)
                return output.read()
        except OSError as error:
            raise ListError(str(error)) from None
