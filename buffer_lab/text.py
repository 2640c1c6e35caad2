"""Numbers and users' text as a person reads them, in a terminal, a plot or a page."""

import math
import unicodedata
from collections.abc import Sequence

_UNSAFE = ("Cc", "Cs", "Zl", "Zp")
_REORDERING = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def printable(text: str) -> str:
    """The text with control characters spelt out, so that they cannot steer a terminal."""
    return "".join(
        ascii(c)[1:-1]
        if unicodedata.category(c) in _UNSAFE or unicodedata.bidirectional(c) in _REORDERING
        else c
        for c in text
    )


def amount(value: float, scale: float, decimals: int = 2) -> str:
    """Money, with more decimals on a line whose sums, about `scale`, are small."""
    if 1e-9 < abs(scale) < 10:
        decimals += 1 - math.floor(math.log10(abs(scale)))
    return f"{value:z,.{decimals}f}"


def percent(value: float | None, decimals: int = 2) -> str:
    """A percentage, which may be undefined."""
    return "undefined" if value is None else f"{value:z,.{decimals}f}%"


def span(first: int, last: int) -> str:
    """Such as '3' or '3 to 8'."""
    return str(first) if first == last else f"{first} to {last}"


def counted(count: int, noun: str) -> str:
    """Such as '1 row' or '1,200 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(texts: Sequence[str], most: int = 12) -> str:
    """Such as 'a, b, c' or 'a, b and 7 more'."""
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(text[:60] for text in texts[:most]) + more


def time_unit(periods: float, period_hours: float | None) -> tuple[float, str]:
    """The unit in which about this many periods read best, after a period's length in it."""
    if period_hours is None:
        return 1, "periods"
    in_days = period_hours >= 24 or periods * period_hours >= 2400
    return (period_hours / 24, "days") if in_days else (period_hours, "hours")
