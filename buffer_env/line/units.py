"""A plant's own units: times, shares and counts as people type them, and what they become."""

import math
import re
import unicodedata
from collections.abc import Collection
from datetime import timedelta
from typing import Any

from buffer_env.errors import InputError

MOST_ROUNDING = 0.02
AUTO_ROUNDING = 0.01
_MOST_DIVISORS = 10_000

_UNITS = {
    spelling: timedelta(**{unit: 1})
    for unit, spellings in {
        "seconds": "s sec secs second seconds",
        "minutes": "min mins minute minutes",
        "hours": "h hr hrs hour hours",
        "days": "d day days",
        "weeks": "w wk wks week weeks",
    }.items()
    for spelling in spellings.split()
}
_SPANS = {"year": 365, "quarter": 365 / 4, "month": 365 / 12, "week": 7, "day": 1}  # In days.
_TIME = re.compile(r"(\d{1,12}(?:[.,]\d+)?|[.,]\d+)\s*([a-z]+)\.?\s*")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


class Typed(float):
    """A number that remembers how it was typed, since 1.000 and 1.0 are not equally clear."""

    def __init__(self, text: str) -> None:
        self.text = str(text).strip()


class Days(timedelta):
    """A time that was typed in days or weeks, which a calendar gives more than one reading."""

    text: str

    def counting(self, day: timedelta, week: timedelta) -> timedelta:
        """What it is if a day and a week are so long."""
        lengths = {_UNITS["d"]: day, _UNITS["w"]: week}
        return sum((n * lengths.get(unit, unit) for n, unit in _terms(self.text)), timedelta())

    def __reduce__(self) -> tuple[Any, ...]:
        return read_duration, (self.text,)


def check_unambiguous(value: object, whole: bool = False) -> None:
    """Refuse a number whose point or comma may mark thousands. A plain 1.125 is a fraction."""
    text = value.text if isinstance(value, Typed) else value
    if not isinstance(text, str) or not _THOUSANDS.fullmatch(text := text.strip()):
        return
    if whole or "," in text or text.endswith("0"):
        small = float(text.replace(",", "."))
        large = re.sub("[.,]", "", text)
        raise InputError(f"{text} could mean {small:g} or {large}. Write {small:g} or {large}.")


def read_share(value: object) -> object:
    """'20%' as 0.2. Any other value stays as it is."""
    if isinstance(value, str):
        text = unicodedata.normalize("NFKC", value).strip()
        if found := re.fullmatch(r"(\d{1,3}(?:[.,]\d+)?)\s*%", text):
            return float(found[1].replace(",", ".") + "e-2")
    return value


def read_duration(value: object) -> timedelta:
    """A time such as '8h', '8 hours', '1,5h' or '1h 30min'."""
    if isinstance(value, timedelta) and value > timedelta():
        return value
    text = unicodedata.normalize("NFKC", str(value)).strip().lower()[:100]
    terms = _terms(text)
    seconds = sum(number * unit.total_seconds() for number, unit in terms)
    if not 1e-3 <= seconds < 1e12:
        raise InputError(
            f"{value!r:.60} is not a length of time. Give a number above 0 and one of the units "
            'min, h, d and w, as in "8h".'
        )
    if all(unit < _UNITS["d"] for _, unit in terms):
        return timedelta(seconds=seconds)
    time = Days(seconds=seconds)
    time.text = text
    return time


def read_span(text: str) -> tuple[str, timedelta]:
    """What follows the stroke of a rate, such as 'year' or '8h': in words, and its length."""
    word = text.lower()
    if word in _SPANS:
        return f"a {word}", timedelta(days=_SPANS[word])
    if not (word in _UNITS or word[:1].isdigit()):
        raise InputError(f"'{text:.60}' is no span. Write {', '.join(_SPANS)}, or a time as in 8h.")
    length = _UNITS.get(word) or read_duration(text)
    return f"in {format_duration(length)}", length


def _terms(text: str) -> list[tuple[float, timedelta]]:
    """Each number with its unit, or none if the text has anything else."""
    terms = _TIME.findall(text)
    if _TIME.sub("", text) or any(unit not in _UNITS for _, unit in terms):
        return []
    for number, _ in terms:
        check_unambiguous(number)
    return [(float(number.replace(",", ".")), _UNITS[unit]) for number, unit in terms]


def format_as_typed(time: timedelta) -> str:
    """In days or weeks just if it was typed so. Then writing a time never changes its readings."""
    return time.text if isinstance(time, Days) else format_duration(time, days=False)


def format_duration(time: timedelta, digits: int = 15, days: bool = True) -> str:
    """A time as `read_duration` reads it. With few digits it is for people, and prefers `days`."""
    in_days = time / _UNITS["d"]
    hours = time / _UNITS["h"]
    rounded = digits < 15
    if days and in_days > 2 and (rounded or in_days == round(in_days, 2)):
        unit = "d"
    elif hours >= 1 and (rounded or hours == round(hours, 4)):
        unit = "h"
    else:
        unit = "min"
    number = time / _UNITS[unit]
    return f"{float(f'{number:.{digits}g}'):.12f}".rstrip("0").rstrip(".") + unit


def wear_matrix(conditions: int, life: float, sudden: float) -> list[list[float]]:
    """The wear (n + 1, n + 1) through n working conditions that lasts `life` periods on average.

    With r = (1 - sudden) ** (1 / n) and p = (1 + r + ... + r ** (n - 1)) / life, a condition moves
    to the next with chance p r, and fails with chance p (1 - r).
    """
    r = (1 - sudden) ** (1 / conditions)
    p = math.fsum(r**i for i in range(conditions)) / life
    matrix = [[0.0] * (conditions + 1) for _ in range(conditions + 1)]
    for i, row in enumerate(matrix[:-1]):
        row[i] = 1 - p
        row[i + 1] = p * r
        row[-1] += p * (1 - r)
    matrix[-1][-1] = 1.0
    return matrix


def to_lots(items: float, lot: float) -> int:
    """The nearest whole number of lots."""
    return math.floor(items / lot + 0.5)


def legible(number: float) -> float:
    """For people: a fraction that never ends, as a lot of 40 / 7 gives, keeps five digits."""
    if isinstance(number, int) or float(f"{number:.9g}") == float(f"{number:.11g}"):
        return number
    return round(number, max(1, 4 - math.floor(math.log10(abs(number)))))


def rounding(items: float, lot: float) -> float:
    """The share by which counting in lots changes an amount."""
    return (to_lots(items, lot) * lot - items) / items if items else 0.0


def automatic_lot(slowest: float, amounts: Collection[float]) -> float:
    """The slowest rate over the first of 1, 2, 3, ... that rounds no amount by more than 1%."""
    for divisor in range(1, _MOST_DIVISORS):
        lot = slowest / divisor
        worst = max(abs(rounding(items, lot)) for items in amounts)
        if worst <= AUTO_ROUNDING + 1e-12:
            return lot
    raise InputError("lot_size: no lot fits all rates and capacities. Give lot_size a number.")
