"""Hours of the week as people write them. Times are seconds from a Monday's midnight."""

import re
import unicodedata

import numpy as np

from buffer_env.arrays import Bools
from buffer_env.errors import InputError

HOUR = 3600
DAY = 86_400
WEEK = 604_800
ALWAYS = "always"

_DAYS = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"
_LONGEST_TEXT = 1000
_CLOCK = r"(\d\d?)(?:[:.]([0-5]\d))?"
_PART = re.compile(rf"([a-z]+)\.?(?:-([a-z]+)\.?)?|{_CLOCK}-{_CLOCK}")
_DAYS_AFTER_THEIR_HOURS = re.compile(r"[^a-z]*\d(?:\s+[a-z].*|\W+[a-z]\D*)", re.DOTALL)
_MOMENT = re.compile(rf"(?:([a-z]+)[.,\s]*)?{_CLOCK}(?::([0-5]\d))?\s*([ap]m)?")


def read_hours(given: object) -> list[tuple[int, int, int]]:
    """The weekday, start and length of each stretch in 'Mon-Fri 06:00-22:00, Sat 06:00-14:00'.

    Hours that pass midnight go on next day. Days with no hours are whole, and hours with no days
    are daily.
    """
    refusal = InputError(
        f'{given!r:.80} is not a list of working hours. Write them as "Mon-Fri 06:00-22:00", as '
        f'"Mon-Thu 06:00-22:00, Fri 06:00-14:00", or as "{ALWAYS}".'
    )
    text = "mon-sun" if _plain(given) == ALWAYS else _plain(given)
    if len(text) > _LONGEST_TEXT or _DAYS_AFTER_THEIR_HOURS.fullmatch(text):
        raise refusal
    windows: list[tuple[int, int, int]] = []
    days: list[int] = []
    has_hours = False
    for part in re.findall(r"[^\s,;]+", re.sub(r"\s*[-\u2010-\u2014]\s*", "-", text)):
        if not (found := _PART.fullmatch(part)):
            raise refusal
        if found[1]:
            first, last = (_weekday(name) for name in (found[1], found[2] or found[1]))
            if first is None or last is None:
                raise refusal
            named = [(first + i) % 7 for i in range((last - first) % 7 + 1)]
            days = named if has_hours else days + named
            has_hours = False
        else:
            start, end = (int(found[i]) * HOUR + int(found[i + 1] or 0) * 60 for i in (3, 5))
            if start >= DAY or end > DAY:
                raise refusal
            windows += [(day, start, (end - start) % DAY or DAY) for day in days or range(7)]
            has_hours = True
    if not has_hours:
        if not days or (windows and not re.search(r"\d\s*[,;]\D+$", text)):
            raise refusal
        windows += [(day, 0, DAY) for day in days]
    return windows


def open_minutes(hours: object) -> Bools:
    """Whether each minute of the week (10,080,) lies within the hours."""
    is_open = np.zeros(WEEK // 60, bool)
    for day, start, length in read_hours(hours):
        is_open[((day * DAY + start) // 60 + np.arange(length // 60)) % len(is_open)] = True
    return is_open


def read_moment(given: object, needs_day: bool) -> int:
    """A time of the week such as 'Fri 18:00' or 'friday 6pm'. Without a day, it is Monday's."""
    if found := _MOMENT.fullmatch(_plain(given)):
        name, half = found[1], found[5]
        hours, minutes, seconds = (int(found[i] or 0) for i in (2, 3, 4))
        day = _weekday(name) if name else None if needs_day else 0
        time = (hours % 12 + 12 * (half == "pm") if half else hours) * HOUR + minutes * 60 + seconds
        if day is not None and time <= DAY and (not half or 1 <= hours <= 12):
            return day * DAY + time
    cycle, example = ("week", "Fri 18:00") if needs_day else ("day", "18:00")
    raise InputError(f'{given!r:.60} is not a time of the {cycle}. Write it as "{example}".')


def format_moment(time: float, with_day: bool = True) -> str:
    """As `read_moment` reads it."""
    day, rest = divmod(round(time) % WEEK, DAY)
    clock = f"{rest // HOUR:02}:{rest // 60 % 60:02}" + f":{rest % 60:02}" * bool(rest % 60)
    return f"{_DAYS[day][:3].title()} {clock}" if with_day else clock


def _plain(given: object) -> str:
    return unicodedata.normalize("NFKC", str(given)).strip().lower()


def _weekday(name: str) -> int | None:
    """By three or more of its first letters."""
    return next((i for i, day in enumerate(_DAYS) if len(name) > 2 and day.startswith(name)), None)
