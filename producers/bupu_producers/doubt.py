"""Which fixes are not to be believed, live and in logs. It does no I/O and reads no clock.

Receivers now and then report a place where the vehicle never was. A fix that the vehicle could have reached is believed
at once, so no true handover waits. One that it could not have reached counts only if the next fix bears it out.
"""

import math
from typing import Any, NamedTuple

WORST_ACCURACY = 500.0
"""Metres. A fix that may be further off than a cell is wide says nothing about its cell."""
FASTEST = 100.0
"""Metres a second, which is above the speed of a fast train."""
LEEWAY = 5000.0
"""Metres that any fix may lie from the one before it. Times are rounded, and a first fix after a tunnel is rough."""
METRES_A_DEGREE = 111_200.0


def is_inaccurate(accuracy: Any) -> Any:
    """Of a radius in metres, or an array of them. Sources give 0, a negative number or NaN where they do not know."""
    return accuracy > WORST_ACCURACY


def is_too_far(metres: Any, seconds: Any) -> Any:
    """Whether no vehicle covers this distance in this time. Of numbers or arrays."""
    return metres > LEEWAY + FASTEST * abs(seconds)


def metres_apart(x: float, y: float, other_x: float, other_y: float, *, degrees: bool) -> float:
    """Roughly. With `degrees`, x and y are longitude and latitude, and else metres."""
    east, north = other_x - x, other_y - y
    if not degrees:
        return math.hypot(east, north)
    east = ((east + 180) % 360 - 180) * math.cos(math.radians((y + other_y) / 2))
    return METRES_A_DEGREE * math.hypot(east, north)


class Fix(NamedTuple):
    time: float
    x: float
    y: float


class Course:
    """One vehicle's fixes as they come. A log knows each fix's next one, and so asks `is_too_far` of both sides."""

    __slots__ = ("_believed", "_degrees", "_doubted")

    def __init__(self, *, degrees: bool) -> None:
        self._degrees = degrees
        self._believed: Fix | None = None
        self._doubted: Fix | None = None

    def believes(self, fix: Fix) -> bool:
        """The first fix is believed. A repeat of a doubted one, as in the next poll, does not bear it out."""
        if self._believed is not None:
            metres = self.metres(self._believed, fix)
            if is_too_far(metres, fix.time - self._believed.time) and not self._bears_out(fix, metres):
                self._doubted = fix
                return False
        self._believed, self._doubted = fix, None
        return True

    def _bears_out(self, fix: Fix, metres_from_believed: float) -> bool:
        doubted = self._doubted
        return doubted is not None and fix.time > doubted.time and self.metres(doubted, fix) < metres_from_believed

    def metres(self, one: Fix, other: Fix) -> float:
        return metres_apart(one.x, one.y, other.x, other.y, degrees=self._degrees)
