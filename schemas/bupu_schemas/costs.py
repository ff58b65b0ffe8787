"""Costs for people to read. They are counted by the second, which in a real currency gives tiny numbers."""

from decimal import Decimal

_LEAST_A_SECOND = 0.1


def cost_period(*per_second: float) -> tuple[int, str]:
    """The time for which to show these costs side by side: its seconds, and its words."""
    return (3600, "an hour") if 0 < max(per_second, default=0) < _LEAST_A_SECOND else (1, "a second")


def without_exponent(value: float, digits: int = 6) -> str:
    return f"{Decimal(f'{round(value, 15):.{digits}g}'):f}"
