"""A column of numbers, under whichever decimal mark reads all of it."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

from buffer_env import InputError
from buffer_lab.fitting.records.cells import FirstRows
from buffer_lab.spreadsheets import fold

DECIMAL_MARKS = (".", ",")
HOURS = re.compile(r"(?<=\d)\s*(?:h|hrs?|hours?)$", re.IGNORECASE)

_NUMBER = {
    mark: re.compile(
        rf"([-+]?(?:\d{{1,15}}|[1-9]\d{{0,2}}(?:[{other}'\s]\d{{3}}){{1,4}}))"
        rf"(?:[{mark}](\d*))?(e[-+]?[01]?\d)?"
    )
    for mark, other in (".,", ",.")
}

Value = TypeVar("Value")


def is_number(text: str, whole: bool = False) -> bool:
    """Whether the text is a number under either mark."""
    return any(_number(mark, whole, text) is not None for mark in DECIMAL_MARKS)


def read_numbers(texts: FirstRows, decimal_mark: str | None, whole: bool) -> dict[str, float]:
    """Each text's number. If they are `whole`, '1.000' is 1 or 1000, whichever makes all so."""
    marks = [decimal_mark] if decimal_mark else DECIMAL_MARKS
    found, failure = readings(texts, {mark: partial(_number, mark, whole) for mark in marks})
    if not found:
        raise InputError(
            f"row {texts[failure]}: the period '{failure:.60}' is not a "
            + (
                "whole number. If the column holds dates, times or running hours, give "
                "--period-length, such as 1d or 8h."
                if whole
                else "number as the other rows write them. Correct it, or check --time-unit."
            )
        )
    first, *others = found.values()
    for other in others:
        if text := next((text for text in texts if first[text] != other[text]), None):
            raise InputError(
                f"row {texts[text]}: the period '{text}' could be {first[text]:.15g} or "
                f"{other[text]:.15g}. Say which with --decimal-mark . or --decimal-mark ,"
            )
    return first


def readings(
    texts: FirstRows, readers: Mapping[str, Callable[[str], Value | None]]
) -> tuple[dict[str, dict[str, Value]], str]:
    """The values under each reader that reads all texts, and what stopped the best other."""
    found, failure, furthest = {}, "", -1
    for name, read in readers.items():
        values: dict[str, Value] = {}
        for text in texts:
            if (value := read(text)) is None:
                if len(values) > furthest:
                    failure, furthest = text, len(values)
                break
            values[text] = value
        else:
            found[name] = values
    return found, failure


def _number(mark: str, whole: bool, text: str) -> float | None:
    if text.isdecimal() and len(text) < 16:
        return float(text)
    text = fold(text).replace("\u2019", "'")
    if not (found := _NUMBER[mark].fullmatch(text if whole else HOURS.sub("", text))):
        return None
    value = float(re.sub(r"[^\d-]", "", found[1]) + f".{found[2] or ''}{found[3] or ''}")
    return None if abs(value) >= 1e15 or (whole and not value.is_integer()) else value
