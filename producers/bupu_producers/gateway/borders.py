"""Tell GPS noise on the border between two PoAs from a handover."""

from dataclasses import dataclass

from bupu_producers.gateway.positions import Areas, Place, Point

NOISE_METRES, STEADY_FIXES = 50, 20
"""So near to where it last changed its PoA, a vehicle changes back only after so many fixes in a row."""


@dataclass(slots=True)
class Border:
    """Where one vehicle last changed its PoA."""

    point: Point | None = None
    recent: tuple[Place | None, ...] | None = None
    """The places that it has had near that point. None if it appeared there, and has not moved."""
    dissent: int = 0

    def settle(self, old: Place | None, new: Place | None, point: Point, areas: Areas) -> Place | None:
        """Where the vehicle is, now that a fix at this point puts it at `new`."""
        if new == old:
            self.point = self.point or point
        elif not (self.point and areas.metres_between(self.point, point) < NOISE_METRES):
            self.point, self.recent = point, None if self.point is None and old is None else (old,)
        elif self.recent is not None and new not in self.recent:
            self.recent += (old,)
        elif self.dissent + 1 < STEADY_FIXES:
            self.dissent += 1
            return old
        else:
            self.point, self.recent = point, None
        self.dissent = 0
        return new
