"""A column of numbers or lengths of time, under whichever decimal mark reads all of it."""

import contextlib
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

import numpy as np

from buffer_env import InputError
from buffer_env.arrays import Floats
from buffer_env.line.units import read_duration
from buffer_lab.records.cells import FirstRows
from buffer_lab.records.spreadsheets import fold

DECIMAL_MARKS = (".", ",")
MONTH = 2_629_800  # Seconds, on average. A period of so many is a calendar month.
DURATION = re.compile(r"(\d{1,12}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")  # As [h]:mm shows it.

_MONTHS = {"month": 1, "quarter": 3, "year": 12, "yr": 12}
_WITH_UNIT = re.compile(r"(.*\d)\s*([a-z]{1,8})\.?", re.IGNORECASE)
_NOT_PLAIN = re.compile(r"[^0-9.\n]")
_NO_THOUSANDS = re.compile(r"\.(?![0-9]{3}$)|^0\.|[0-9]{4}\.", re.MULTILINE)
_NUMBER = {
    mark: re.compile(
        rf"([-+]?(?:\d{{1,15}}|[1-9]\d{{0,2}}(?:[{other}'\s]\d{{3}}){{1,4}}|(?=[{mark}]\d)))"
        rf"(?:[{mark}](\d*))?(e[-+]?[01]?\d)?"
    )
    for mark, other in (".,", ",.")
}

Value = TypeVar("Value")


class NotANumber(InputError):
    """A cell is no number, or none as the column's others are written. Add the remedy."""


def is_number(text: str, whole: bool = False) -> bool:
    """Whether the text is a number under either mark."""
    return any(_number(mark, whole, text) is not None for mark in DECIMAL_MARKS)


def read_numbers(
    texts: FirstRows, column: str, decimal_mark: str | None, whole: bool = False
) -> dict[str, float]:
    """Each text's number. If they are `whole`, '1.000' is 1 or 1000, whichever makes all so."""
    if "" not in texts and (plain := plain_numbers([*texts], decimal_mark, whole)) is not None:
        return dict(zip(texts, plain.tolist(), strict=True))
    marks = [decimal_mark] if decimal_mark else DECIMAL_MARKS
    found, failure = readings(texts, {mark: partial(_number, mark, whole) for mark in marks})
    if not found:
        kind = "whole number" if whole else "number as the other rows write them"
        raise NotANumber(f"row {texts[failure]}: the {column} '{failure:.60}' is not a {kind}.")
    first, *others = found.values()
    for other in others:
        if text := next((text for text in texts if first[text] != other[text]), None):
            raise InputError(
                f"row {texts[text]}: the {column} '{text}' could be {first[text]:.15g} or "
                f"{other[text]:.15g}. Say which with --decimal-mark . or --decimal-mark ,"
            )
    return first


def read_times(
    texts: FirstRows, column: str, decimal_mark: str | None, unit: int
) -> dict[str, float]:
    """Each text's length of time in units of `unit` seconds, which a bare number counts."""
    with_unit = {text: named for text in texts if (named := unit_in(text))}
    if not with_unit:
        return read_numbers(texts, column, decimal_mark)
    times = {}
    numerals = {}
    for text in texts:
        if duration := DURATION.fullmatch(text):
            hours, minutes, seconds = (
                float(part.replace(",", ".")) for part in duration.groups("0")
            )
            times[text] = (3600 * hours + 60 * minutes + seconds) / unit
        else:
            numerals[text] = _WITH_UNIT.sub(r"\1", text) if text in with_unit else text
    rows = {numeral: texts[text] for text, numeral in numerals.items()}
    numbers = read_numbers(rows, column, decimal_mark)
    return times | {
        text: numbers[numeral] * with_unit.get(text, unit) / unit
        for text, numeral in numerals.items()
    }


def unit_in(text: str) -> int | None:
    """The seconds of the unit that a cell names, as '12 h' and the duration '12:00' do."""
    if ":" in text:
        return 3600 if DURATION.fullmatch(text) else None
    if not text[-1:].isdigit() and (found := _WITH_UNIT.fullmatch(text)) and is_number(found[1]):
        with contextlib.suppress(InputError):
            return read_seconds(found[2])
    return None


def read_seconds(text: str) -> int:
    """A length of time, where 'day' is 1d. A calendar month counts as MONTH."""
    if found := re.fullmatch(r"\s*([1-9]\d{0,3})?\s*([a-z]+?)s?\s*", text.lower()):
        for unit, months in _MONTHS.items():
            if unit.startswith(found[2]) and found[2] != "m":
                return int(found[1] or 1) * months * MONTH
    with contextlib.suppress(InputError):
        time = read_duration(text if re.search(r"\d", text) else f"1{text}")
        if seconds := round(time.total_seconds()):
            return seconds
    raise InputError(f"'{text}' is not a length of time. Write it as 30min, 8h, 1d, 2w or 1month.")


def readings(
    texts: FirstRows, readers: Mapping[str, Callable[[str], Value | None]]
) -> tuple[dict[str, dict[str, Value]], str]:
    """The values under each reader that reads all texts, and what stopped the best other."""
    found = {}
    failure = ""
    furthest = -1
    for name, read in readers.items():
        values: dict[str, Value] = {}
        for text in texts:
            if (value := read(text)) is None:
                if len(values) > furthest:
                    failure = text
                    furthest = len(values)
                break
            values[text] = value
        else:
            found[name] = values
    return found, failure


def plain_numbers(texts: list[str], decimal_mark: str | None, whole: bool) -> Floats | None:
    """The quick way, if all are digits with a point that cannot mark thousands, or empty (NaN)."""
    column = "\n".join(texts)
    if decimal_mark == "," or _NOT_PLAIN.search(column):
        return None
    if "." in column and not _NO_THOUSANDS.search(column):
        return None
    try:
        numbers = np.array([text or "nan" for text in texts] if "" in texts else texts, float)
    except ValueError:
        return None
    return None if (numbers >= 1e15).any() or (whole and (numbers % 1 > 0).any()) else numbers


def _number(mark: str, whole: bool, text: str) -> float | None:
    if text.isdecimal() and len(text) < 16:
        return float(text)
    if not (found := _NUMBER[mark].fullmatch(fold(text).replace("\u2019", "'"))):
        return None
    value = float(re.sub(r"[^\d-]", "", found[1]) + f".{found[2] or ''}{found[3] or ''}")
    return None if abs(value) >= 1e15 or (whole and not value.is_integer()) else value
