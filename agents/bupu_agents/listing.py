"""Ask a user's program which copies run (`--list`)."""

import asyncio
import codecs
import os
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from math import inf
from time import monotonic
from typing import IO, Annotated

import msgspec

from bupu_agents.program import Program
from bupu_schemas.errors import BupuError
from bupu_schemas.outputs import Command, Placement
from bupu_schemas.topics import DEFAULT_NAMESPACE
from bupu_transport.tasks import until_first_ends

Spot = tuple[str, str]
"""A chain's id and a datacenter: all that a line must say."""
_Name = Annotated[str, msgspec.Meta(min_length=1)] | int
_LONGEST_SECONDS, _LOOK_UP_SECONDS = 10, 2
_MOST_BYTES, _MOST_LINES, _LONGEST_LINE = 32_000_000, 200_000, 64_000
_SIZE_CHECK_SECONDS = 0.05
_Lines = dict[Spot, list["Listed"]]
_NULL = msgspec.Raw(b"null")


class ListError(BupuError):
    """The list proves nothing."""


class Listed(msgspec.Struct, frozen=True):
    chain: _Name
    datacenter: _Name
    region: str | int | None = None
    vehicle: str | int | None = None
    service: str | int | None = None
    cpu: tuple[int, ...] | None = None
    namespace: str | int | None = None
    endpoint_json: msgspec.Raw = msgspec.field(default=_NULL, name="endpoint")
    """Left undecoded, since a bad one must neither spoil the list nor fill the memory."""

    def __hash__(self) -> int:
        return hash((self.spot, self.names))

    @property
    def endpoint(self) -> object:
        try:
            return msgspec.json.decode(self.endpoint_json)
        except (ValueError, RecursionError):
            return bytes(self.endpoint_json)

    @property
    def spot(self) -> Spot:
        return str(self.chain), str(self.datacenter)

    @property
    def names(self) -> tuple[str, ...]:
        """Its region, vehicle and service. Those that the line leaves out are empty."""
        return tuple("" if name is None else str(name) for name in (self.region, self.vehicle, self.service))

    @property
    def says_whose(self) -> bool:
        """Regions that share a site use the same chain ids, so a line with no region may be any of theirs."""
        return bool(self.names[0])

    def may_be(self, copy: Placement) -> bool:
        """For a copy on its spot. Another region, or an older log, may use the same chain id."""
        known = copy.region, copy.vehicle, copy.service
        return all(said in ("", name) for said, name in zip(self.names, known, strict=True))


def spot_of(copy: Placement | Command) -> Spot:
    return copy.chain, copy.datacenter


def _find(lines: _Lines, copy: Placement) -> Listed | None:
    return next((line for line in lines.get(spot_of(copy), ()) if line.may_be(copy)), None)


class Listing:
    """The last list that could be read, less the spots on which the agent has been at work since that list began."""

    def __init__(
        self,
        command_line: str,
        timeout: float,
        namespace: str = DEFAULT_NAMESPACE,
        variables: Mapping[str, str] | None = None,
    ) -> None:
        """Lines that name another namespace are left out."""
        self._program = Program(command_line, 0, min(timeout, _LONGEST_SECONDS), variables, "--list")
        self._namespace = namespace
        self.lines: _Lines = {}
        self.count = 0
        """Of the lists that could be read."""
        self._at_work: Counter[Spot] = Counter()
        self._changed: set[Spot] = set()
        self._names_endpoints = False
        self._looking_up = asyncio.Lock()
        self._looked_up: tuple[float, _Lines] = -inf, {}
        """The last list that `look_up` has asked for, and when it began."""

    def find(self, copy: Placement) -> Listed | None:
        return _find(self.lines, copy)

    async def look_up(self, copy: Placement) -> Listed | None:
        """Its line in a list that begins after this call, if lists name endpoints. Callers that wait share a list."""
        asked_at = monotonic()
        if self._names_endpoints:
            with suppress(ListError, TimeoutError):  # a later `refresh` makes up for it
                async with asyncio.timeout(_LOOK_UP_SECONDS), self._looking_up:
                    if self._looked_up[0] < asked_at:
                        self._looked_up = monotonic(), await self._read()
                    return _find(self._looked_up[1], copy)
        return None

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
        self.lines = {spot: lines for spot, lines in (await self._read()).items() if spot not in self._changed}
        self.count += 1

    async def _read(self) -> _Lines:
        """Through a file, since a process that the program leaves behind would hold a pipe open."""
        lines: _Lines = {}
        try:
            with tempfile.TemporaryFile() as output:
                await self._print_to(output)
                for line in _decoded(output):
                    if line.namespace in (None, "") or str(line.namespace) == self._namespace:
                        lines.setdefault(line.spot, []).append(line)
                        self._names_endpoints |= line.endpoint_json != _NULL
        except OSError as error:
            raise ListError(str(error)) from None
        return lines

    async def _print_to(self, output: IO[bytes]) -> None:
        """The program is killed once it has printed too much, so that it cannot fill the disk."""

        def is_too_large() -> bool:
            return os.fstat(output.fileno()).st_size > _MOST_BYTES

        async def until_too_large() -> None:
            while not is_too_large():
                await asyncio.sleep(_SIZE_CHECK_SECONDS)

        failure = await until_first_ends(self._program.run(b"", output=output), until_too_large())
        if is_too_large():
            raise ListError(f"it prints more than {_MOST_BYTES // 10**6} MB; print only this agent's copies")
        if failure:
            raise ListError(failure)


def _decoded(output: IO[bytes]) -> Iterator[Listed]:
    output.seek(0)
    for number, text in enumerate(iter(lambda: output.readline(_LONGEST_LINE + 1), b""), 1):
        if number > _MOST_LINES:
            raise ListError(f"it prints more than {_MOST_LINES:,} lines; print only this agent's copies")
        if len(text) > _LONGEST_LINE:
            raise ListError(f"line {number} is longer than {_LONGEST_LINE:,} bytes; print one copy on each line")
        try:
            if text := text.removeprefix(codecs.BOM_UTF8).strip():
                yield msgspec.json.decode(text, type=Listed)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise ListError(f"line {number} cannot be read: {error}") from None
