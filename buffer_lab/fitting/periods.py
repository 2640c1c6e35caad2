"""The period column of a log: whole numbers, or dates and times cut into periods."""

import contextlib
import re
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from typing import TypeVar

from dateutil import parser

from buffer_env import InputError
from buffer_env.errors import check_choice

DATE_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_NUMERIC_DATE = re.compile(
    r"(?<![\d:])(\d{1,4})\s?[-/.]\s?(\d{1,2})\s?[-/.]\s?(\d{1,4})(?![\d:])\.?"
)
_SERIAL = re.compile(r"[2-7]\d{4}(?:[.,]\d+)?")  # A spreadsheet's day numbers, 1954 to 2119.
_WHOLE = {
    mark: re.compile(
        rf"([-+]?(?:\d{{1,15}}|[1-9]\d{{0,2}}(?:[{other}'\s]\d{{3}}){{1,4}}))([{mark}]0*)?"
    )
    for mark, other in (".,", ",.")
}

Value = TypeVar("Value")
FirstRows = Mapping[str, int]  # Each distinct text of the column, and the first row that has it.


def whole_periods(texts: FirstRows, decimal_mark: str | None) -> dict[str, int]:
    """Each text's number. '1.000' is 1 or 1000, whichever makes every period whole."""
    if decimal_mark not in (None, *_WHOLE):
        raise InputError(f"The decimal mark is '.' or ',', not '{decimal_mark}'.")

    def reader(mark: str) -> Callable[[str], int | None]:
        def read(text: str) -> int | None:
            found = _WHOLE[mark].fullmatch(text.replace("\u2019", "'"))
            return int(re.sub(r"[^\d-]", "", found[1])) if found else None

        return read

    readings, failure = _readings(texts, {mark: reader(mark) for mark in decimal_mark or _WHOLE})
    if not readings:
        raise InputError(
            f"row {texts[failure]}: the period '{failure:.60}' is not a whole number. If the "
            "column holds dates or times, give --period-length, such as 1d or 8h."
        )
    first, *others = readings.values()
    for other in others:
        if text := next((text for text in texts if first[text] != other[text]), None):
            raise InputError(
                f"row {texts[text]}: the period '{text}' could be {first[text]} or {other[text]}. "
                "Say which with --decimal-mark . or --decimal-mark ,"
            )
    return first


def dated_periods(
    texts: FirstRows, period_length: str, date_order: str | None
) -> tuple[dict[str, int], str]:
    """Each text's nearest period, counted from the earliest, and a note on how they were read."""
    length = _length(period_length)
    moments, how = _moments(texts, date_order)
    if isinstance(length, int) or not length % timedelta(days=1):
        moments = {text: datetime(*moment.timetuple()[:3]) for text, moment in moments.items()}
    zoned = [text for text, moment in moments.items() if moment.tzinfo]
    if 0 < len(zoned) < len(moments):
        raise InputError(
            f"row {texts[zoned[0]]}: '{zoned[0]}' has a time zone, and other rows have none. "
            "Give all of them one, or none."
        )
    first, last = min(moments.values()), max(moments.values())
    elapsed = {
        text: (12 * (moment.year - first.year) + moment.month - first.month) / length
        if isinstance(length, int)
        else (moment - first) / length
        for text, moment in moments.items()
    }
    periods = {text: int(value + 0.5) for text, value in elapsed.items()}
    note = f"Dates were read{how} as running from {first} to {last}, in periods of {period_length}."
    if between := [text for text in texts if abs(elapsed[text] - periods[text]) > 0.25]:
        note += (
            f" {len(between):,} of them, as in row {texts[between[0]]}, lie more than a quarter of "
            "a period from a period's start, and count for the nearest one."
        )
    return periods, note.replace(" 00:00:00 ", " ").replace(" 00:00:00,", ",")


def _length(text: str) -> timedelta | int:
    """A duration, or a number of calendar months."""
    found = re.fullmatch(r"\s*(\d{1,6}(?:\.\d{1,3})?)?\s*([a-z]+?)s?\s*", text.lower())
    if found and (count := float(found[1] or 1)):
        word = {"hr": "hour", "wk": "week"}.get(found[2], found[2])
        match [unit for unit in (*_SECONDS, *_MONTHS) if unit.startswith(word)]:
            case [unit] if unit in _SECONDS:
                return timedelta(seconds=count * _SECONDS[unit])
            case [unit] if count.is_integer():
                return int(count) * _MONTHS[unit]
    raise InputError(f"'{text}' is not a period length. Write it as 30min, 8h, 1d, 2w or 1month.")


def _moments(texts: FirstRows, order: str | None) -> tuple[dict[str, datetime], str]:
    check_choice("date order", order, DATE_ORDERS)
    if all(_SERIAL.fullmatch(text) for text in texts):
        days = {text: timedelta(float(text.replace(",", "."))) for text in texts}
        origin = datetime(1899, 12, 30, 0, 0, 0, 500_000)  # Half a second, to round.
        moments = {text: (origin + own).replace(microsecond=0) for text, own in days.items()}
        return moments, " from a spreadsheet's day numbers,"

    open_to_order = any((m := _NUMERIC_DATE.search(text)) and len(m[1]) < 4 for text in texts)
    orders = [order] if order else list(DATE_ORDERS)[: None if open_to_order else 1]
    readings, failure = _readings(texts, {name: _date_reader(name) for name in orders})
    if not readings:
        raise InputError(
            f"row {texts[failure]}: '{failure:.60}' is not a date"
            + (" in the order of the other rows" if open_to_order else "")
            + ". Write it as 2026-03-31 or 2026-03-31 14:00. If the periods are whole numbers, "
            "leave --period-length out."
        )

    def span(name: str) -> int:
        days = [moment.toordinal() for moment in readings[name].values()]
        return max(days) - min(days)

    # 13/01/26 is also a date with the year first. That is rare, so it has to fit better to count.
    chosen, *rivals = readings
    for rival in rivals:
        text = next((t for t in texts if readings[chosen][t] != readings[rival][t]), None)
        if text and (rival != "year-first" or span(rival) < span(chosen)):
            one, other = (readings[name][text] for name in (chosen, rival))
            raise InputError(
                f"row {texts[text]}: '{text}' could be {one:%d %B %Y} or {other:%d %B %Y}. Say "
                f"which with --date-order {chosen} or --date-order {rival}."
            )
    return readings[chosen], f" {chosen.replace('-', ' ')}," if open_to_order else ""


def _date_reader(order: str) -> Callable[[str], datetime | None]:
    def as_iso(found: re.Match[str]) -> str:
        positions = DATE_ORDERS["year-first" if len(found[1]) == 4 else order]
        year, month, day = (found[1 + position] for position in positions)
        if len(year) not in (2, 4) or len(day) > 2:
            raise ValueError
        full_year = int(year) if len(year) == 4 else (int(year) + 30) % 100 + 1970
        return datetime(full_year, int(month), int(day)).date().isoformat()

    def read(text: str) -> datetime | None:
        with contextlib.suppress(ValueError, OverflowError):
            text = _NUMERIC_DATE.sub(as_iso, re.sub(r"^(\d{8})\.0$", r"\1", text), count=1)
            with contextlib.suppress(ValueError):
                return datetime.fromisoformat(text)
            if len(text) > 80 or not re.search(r"[^\W\d]{3}|\d{4}-\d\d", text):
                return None
            # dateutil fills what is missing from a default. Only the day may be missing.
            one, other = (
                parser.parse(text, default=default, tzinfos=_zone, yearfirst=order == "year-first")
                for default in (datetime(2000, 1, 1), datetime(2004, 3, 1))
            )
            return one if one == other else None
        return None

    return read


def _zone(name: str | None, offset: int | None) -> int | None:
    """A zone's bare abbreviation is ambiguous, so such a time counts as local."""
    return offset


def _readings(
    texts: FirstRows, readers: Mapping[str, Callable[[str], Value | None]]
) -> tuple[dict[str, dict[str, Value]], str]:
    """The values under each reader that reads all texts, and what stopped the best other."""
    readings, failure, furthest = {}, "", -1
    for name, read in readers.items():
        values: dict[str, Value] = {}
        for text in texts:
            if (value := read(text)) is None:
                if len(values) > furthest:
                    failure, furthest = text, len(values)
                break
            values[text] = value
        else:
            readings[name] = values
    return readings, failure
