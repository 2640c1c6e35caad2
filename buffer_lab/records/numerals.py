"""A column of numbers or lengths of time, under whichever decimal mark reads all of it."""

import contextlib
import re

import numpy as np

from buffer_env import InputError
from buffer_env.arrays import Floats
from buffer_env.line.units import read_duration
from buffer_lab.records.cells import Cells, FirstRows
from buffer_lab.records.formats import DECIMAL_MARKS
from buffer_lab.records.spreadsheets import UNITS, fold
from buffer_lab.records.words import is_blank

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


def is_number(text: str, whole: bool = False) -> bool:
    """Whether the text is a number under either mark."""
    return any(_number(mark, whole, text) is not None for mark in DECIMAL_MARKS)


def read_column(
    cells: Cells, name: str, mark: str | None, remedy: str, unit: int = 0, whole: bool = False
) -> Floats:
    """Each row's number, or NaN for a blank. Any other cell is refused, with the `remedy`.

    With a `unit`, these are lengths of time in units of so many seconds, and a cell may name
    another. If they are `whole`, '1.000' is 1 or 1000, whichever makes all so.
    """
    if (plain := _plain_numbers(cells.texts[name], mark, whole)) is not None:
        return cells.by_code(name, plain)
    texts = {text: row for text, row in cells.first_rows(name).items() if not is_blank(text)}
    units = {text: named for text in texts if unit and (named := unit_in(text))}
    numerals = {text: _numeral(text) if text in units else text for text in texts}
    numbers = _numbers({numerals[t]: row for t, row in texts.items()}, name, mark, remedy, whole)
    factors = {text: named / unit for text, named in units.items()}
    return cells.look_up(name, {t: numbers[numerals[t]] * factors.get(t, 1) for t in texts})


def _numeral(text: str) -> str:
    """The number in a length of time. That of a duration is hours, and reads under either mark."""
    if not (duration := DURATION.fullmatch(text)):
        return _WITH_UNIT.sub(r"\1", text)
    hours, minutes, seconds = (float(part.replace(",", ".")) for part in duration.groups("0"))
    return f"{hours + minutes / 60 + seconds / 3600:.12f}"


def _numbers(
    texts: FirstRows, column: str, decimal_mark: str | None, remedy: str, whole: bool
) -> dict[str, float]:
    """Under a mark that reads them all or, where a sheet mixes both, under each text's own."""
    by_mark = {mark: {text: _number(mark, whole, text) for text in texts} for mark in DECIMAL_MARKS}
    marks = [mark for mark in by_mark if None not in by_mark[mark].values()] or DECIMAL_MARKS
    numbers = {}
    for text, row in texts.items():
        if decimal_mark and (declared := by_mark[decimal_mark][text]) is not None:
            numbers[text] = declared
            continue
        meanings = sorted({value for mark in marks if (value := by_mark[mark][text]) is not None})
        if not meanings:
            kind = "whole number" if whole else "number"
            raise InputError(f"row {row}: the {column} '{text:.60}' is not a {kind}. {remedy}")
        if meanings[1:]:
            raise InputError(
                f"row {row}: the {column} '{text}' could be {meanings[0]:.15g} or "
                f"{meanings[1]:.15g}. Say which with --decimal-mark . or --decimal-mark ,"
            )
        numbers[text] = meanings[0]
    return numbers


def unit_in(text: str) -> int | None:
    """The seconds of the unit that a cell names, as '12 h' and the duration '12:00' do."""
    if ":" in text:
        return 3600 if DURATION.fullmatch(text) else None
    if not text[-1:].isdigit() and (found := _WITH_UNIT.fullmatch(text)) and is_number(found[1]):
        with contextlib.suppress(InputError):
            return read_seconds(UNITS.get(found[2].lower(), found[2]))
    return None


def unit_of(heading: str) -> int | None:
    """The seconds of the unit that a heading names, as 'Age (h)' and 'life_days' do."""
    words = re.findall(r"\w+", re.sub("(hours|stunden)", r" \1", fold(heading)))  # 'RunHours'
    units = [UNITS[word] for word in words if word in UNITS]
    return read_seconds(units[0]) if units and not re.search(r"\d", heading) else None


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


def _plain_numbers(texts: list[str], decimal_mark: str | None, whole: bool) -> Floats | None:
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
