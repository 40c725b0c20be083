"""Figures rounded as a journal would print them."""

import math

_MOST_DECIMALS = 8
_LARGEST_PLAIN = 1e12


def beside(value: float, error: float, digits: int) -> str:
    """A value to the place of its standard error's last significant digit."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return plain(value, digits + 2)
    decimals = digits - 1 - _exponent(error)
    if decimals <= _MOST_DECIMALS and max(abs(value), error) < _LARGEST_PLAIN:
        return f"{value:z.{max(decimals, 0)}f}"
    return f"{value:z.{min(max(_exponent(value or error) + decimals, 0), 15)}e}"


def interval(low: float, high: float, error: float, digits: int) -> str:
    return f"[{beside(low, error, digits)}, {beside(high, error, digits)}]"


def plain(value: float, digits: int) -> str:
    """Significant digits, but all those of the whole part."""
    if 10**digits - 0.5 <= abs(value) < _LARGEST_PLAIN:
        return f"{value:.0f}"
    return f"{value:z.{digits}g}"


def p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}" if value < 0.1 else f"{value:.3f}"


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))
