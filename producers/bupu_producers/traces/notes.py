"""What was chosen or left out while a trace was read, for the user to see."""

from collections import Counter
from dataclasses import dataclass, field

from bupu_producers.doubt import WORST_ACCURACY

LEFT_OUT = {
    "no-position": "have no position",
    "no-time": "have no time",
    "no-id": "have no id",
    "no-length": "are stays with no end, or with one that is not after their start",
    "at-0-0": "lie at 0,0, which receivers write when they have no fix",
    "same-instant": "are followed by another fix of their vehicle at the same time, which counts in their place",
    "invalid": "are marked as invalid or outdated; --columns valid=none,outdated=none keeps them",
    "inaccurate": f"have an accuracy worse than {WORST_ACCURACY:g} m; --columns accuracy=none keeps them",
    "too-far": "lie where their vehicle cannot have been at that time",
    "wrong-time": "lie alone, long before or after the rest of the log",
    "person": "are of persons; add --persons to serve them too",
    "outside": "lie outside the area",
}


@dataclass
class TraceNotes:
    """Readers fill it in as they go."""

    choices: list[str] = field(default_factory=list)
    hold: float | None = None
    """Unless all vehicles report at common steps."""
    rows: int = 0
    rows_left_out: Counter[str] = field(default_factory=Counter)
    """By the keys of LEFT_OUT."""
    vehicles: int = 0
    vehicles_inside: int | None = None
    """Known at the end."""

    @property
    def vehicles_left_out(self) -> int:
        return 0 if self.vehicles_inside is None else self.vehicles - self.vehicles_inside

    def chose(self, choice: str) -> None:
        if choice not in self.choices:
            self.choices.append(choice)

    def leave_out(self, why: str, rows: int) -> None:
        if rows:
            self.rows_left_out[why] += int(rows)

    def left_out(self) -> list[str]:
        lines = [f"{count:,} of {self.rows:,} rows {LEFT_OUT[why]}" for why, count in self.rows_left_out.items()]
        if missing := self.vehicles_left_out:
            lines.append(f"{missing:,} of {self.vehicles:,} vehicles never have a position inside the area")
        return lines
