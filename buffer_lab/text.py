"""Numbers and users' text as a person reads them, in a terminal, a plot or a page."""

import math
import unicodedata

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
