"""The recent past of a region, in bounded memory, for the live page. It starts afresh with each process."""

import time
from collections import deque
from typing import NamedTuple

import numpy as np
from msgspec.structs import astuple

from bupu_controller.engine.commands import Commands
from bupu_controller.engine.engine import ClosedWindow
from bupu_controller.service.web.availability import AvailabilityLog
from bupu_schemas.outputs import Command

_WINDOWS, _COMMANDS = 300, 250_000


class Point(NamedTuple):
    """A window in the charts. Costs are for one second."""

    window: float
    cpu: float
    bandwidth: float
    migration: float
    augmentation: float
    violations: int
    unserved: int


class History:
    def __init__(self) -> None:
        self.count = 0
        """Windows so far."""
        self.added_at = time.monotonic()
        """Of the last one."""
        self.points: deque[Point] = deque(maxlen=_WINDOWS)
        self.availability = AvailabilityLog()
        self._commands: deque[Commands] = deque()
        self._kept = 0

    def add(self, window: ClosedWindow) -> None:
        report = window.report
        self.count, self.added_at = self.count + 1, time.monotonic()
        self.availability.add(report)
        costs = astuple(report.cost_per_second)
        if report.seconds:
            point = report.window, *costs, report.augmentation, report.violations, report.unserved
            self.points.append(Point._make(point))
        if 0 < len(window.commands) <= _COMMANDS:
            self._commands.append(window.commands)
            self._kept += len(window.commands)
        while self._kept > _COMMANDS or len(self._commands) > 4 * _WINDOWS:
            self._kept -= len(self._commands.popleft())
        if report.reset:
            self.points.clear()
            self.availability = AvailabilityLog()

    def migrations(self, most: int) -> list[Command]:
        """An even sample of those in the last window that had commands."""
        if not self._commands:
            return []
        moves = np.flatnonzero(self._commands[-1].moves)
        return self._commands[-1].messages(moves[:: 1 + len(moves) // (most + 1)])

    def crowded_starts(self, datacenter: int) -> int:
        return sum(int((one.table["target"][one.table["crowded"]] == datacenter).sum()) for one in self._commands)

    def story(self, slot: int, first_chain: int) -> list[Command]:
        """Of one trip, with its standbys."""
        found = (
            (commands, np.flatnonzero((commands.table["slot"] == slot) & (commands.table["id"] >= first_chain)))
            for commands in self._commands
        )
        return [command for commands, places in found if len(places) for command in commands.messages(places)]
