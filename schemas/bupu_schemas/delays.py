"""How long to wait after failures in a row. It reads no clock, so the engine may use it too."""

_MOST_DOUBLINGS = 64
"""Far beyond any cap, and short of an overflow."""


def doubling_delay(failures: int, first: float, longest: float) -> float:
    """`first` after one failure, twice that after two, and so on up to `longest`."""
    return min(longest, first * 2.0 ** min(failures - 1, _MOST_DOUBLINGS))
