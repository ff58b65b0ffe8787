"""Prices and amounts as people write them."""

from decimal import Decimal


def plain(number: float, digits: int = 4) -> str:
    """0.000003056 and 50,000, with no exponent unless it is absurdly small. Only decimals are rounded away."""
    if 0 < abs(number) < 1e-15:
        return f"{number:.{digits}g}"
    digits = max(digits, min(15, len(f"{abs(number):.0f}")))
    return format(Decimal(f"{number:.{digits}g}"), ",f")
