"""When the machines run: the week's hours, less holidays. Times count from a Monday's midnight."""

import re
from collections.abc import Callable

import numpy as np

from buffer_env import InputError
from buffer_env.arrays import Bools, Ints
from buffer_env.files import PathLike
from buffer_env.line.hours import DAY, HOUR, WEEK, open_minutes, read_hours
from buffer_lab.records.dates import ANY_DATE, read_dates, seconds_of
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.sources import Sources
from buffer_lab.records.spreadsheets import read_lines

_DAYS_OFF = (), (6,), (5, 6), (4, 5), (4, 5, 6)
_SURELY_CLOSED = 3e-6
_PERHAPS_CLOSED = 3e-4
_MOMENT = re.compile(
    rf"(?:{ANY_DATE.pattern})(?P<clock>[ T]\d\d?:\d\d(?::\d\d)?(?: ?[ap]m\b)?)?", re.IGNORECASE
)
_PART_OF_A_NAME = re.compile(r"\b(?:19|20)\d\d\b|\b\d\d?(?:st|nd|rd|th|er) (?!to\b)(?=[^\W\d])")


class WorkingHours:
    """Such as 'Mon-Fri 06:00-22:00, Sat 06:00-14:00'."""

    def __init__(self, text: str) -> None:
        self._open = open_minutes(text)
        self._openings = np.full(7, DAY)
        self._lengths = np.zeros(7, int)
        for day, start, length in read_hours(text):
            self._openings[day] = min(self._openings[day], start)
            self._lengths[day] += length
        self._before = 60 * np.append(0, np.cumsum(self._open))

    def within(self, length: int) -> int:
        """The working seconds of a period. A day is a working day, and a week has all its hours."""
        week = int(self._before[-1])
        if length < DAY:
            return length
        days = int(np.count_nonzero(self._lengths)) if length % WEEK and length < 4 * WEEK else 7
        return length * week // (days * DAY)

    @property
    def longest_day(self) -> int:
        """Its working seconds."""
        return min(int(self._lengths.max()), DAY)

    def elapsed(self, times: Ints) -> Ints:
        """The working seconds before each time."""
        weeks, rest = np.divmod(times, WEEK)
        return np.asarray(
            weeks * self._before[-1] + self._before[rest // 60] + rest % 60 * self.is_open(times)
        )

    def is_open(self, times: Ints) -> Bools:
        """Whether the machines run at each time."""
        return self._open[times % WEEK // 60]

    def opening(self, midnights: Ints) -> Ints:
        """When each day's work begins, or noon on a day with none."""
        openings = np.where(self._lengths > 0, self._openings, DAY // 2)
        return np.asarray(midnights + openings[midnights % WEEK // DAY])

    def working_days(self, times: Ints) -> Ints:
        """The number of the last working day that began by each time."""
        weeks, rest = np.divmod(times, WEEK)
        begins = self.opening(np.arange(7) * DAY)[self._lengths > 0] - HOUR
        return np.asarray(weeks * len(begins) + np.searchsorted(begins, rest, side="right"))

    def working_days_before(self, times: Ints) -> Ints:
        """The same, without a day that opens at that very time."""
        return self.working_days(times - HOUR - 1)


def check_never_closed(times: Ints) -> list[str]:
    """Refuse, or warn of, times that shun some nights or days of the week, as a closed plant's do.

    They should fall evenly on the grid that they share, or else on the hours. Each usual pattern
    of closing is tried, so a chance must be tiny to count.
    """
    from scipy.special import bdtr

    if len(times := np.unique(times)) < 2:
        return []
    step = int(np.gcd.reduce(np.append(np.diff(times), WEEK)))
    grid = times[0] + np.arange(0, WEEK, step if step > HOUR else HOUR)
    seen, possible = (np.bincount(t % WEEK // HOUR, minlength=WEEK // HOUR) for t in (times, grid))
    days, hours = np.divmod(np.arange(WEEK // HOUR), 24)
    closed = np.array(
        [
            ((hours - start) % 24 < night) | np.isin(days, days_off)
            for days_off in _DAYS_OFF
            for night in (0, 6, 8, 12, 15 if days_off[1:] else 0)
            for start in range(24)
        ]
    )
    inside, shares = closed @ seen, closed @ possible / len(grid)
    chance = bdtr(inside, len(times), shares)[inside < shares * len(times) / 4].min(initial=1)
    fault = (
        "the gaps in the log follow the clock or the week, and would count as running time. If the "
        'machines stand still then, say when they run: --working-hours "Mon-Fri 06:00-22:00". '
        "If they never do, pass --working-hours Mon-Sun."
    )
    if chance < _SURELY_CLOSED:
        raise InputError(fault)
    return [f"Warning: {fault}"] * bool(chance < _PERHAPS_CLOSED)


class Holidays:
    """A line of the file has a date, or the first and last of a range, and perhaps a name.

    A date with no time of day stands for the whole day, which runs to the `week`'s next opening.
    """

    def __init__(self, path: PathLike, form: LogFormat, week: WorkingHours | None) -> None:
        lines = read_lines(path, form.encoding)
        with Sources(path, LogFormat()).blamed():
            ranges = _ranges(lines)
            texts = {text: row for row, ends in ranges.items() for text in ends}
            moments, _ = read_dates(texts, form.date_order, monthly=False)
            times = np.array([[seconds_of(moments[t]) for t in ends] for ends in ranges.values()])
            whole = np.array([[":" not in text for text in ends] for ends in ranges.values()])
            times[:, 1] += DAY * whole[:, 1]
            if (empty := times[:, 1] <= times[:, 0]).any():
                raise InputError(
                    f"row {list(ranges)[empty.argmax()]}: the range does not end after it starts. "
                    "Write its first day, and then its last."
                )
        times = np.where(whole, week.opening(times), times) if week else times
        starts, ends = times[np.argsort(times[:, 0])].T
        ends = np.maximum.accumulate(ends)
        opens = np.append(True, starts[1:] > ends[:-1])
        self.stretches = starts[opens], ends[np.roll(opens, -1)]  # In order, none overlapping.

    def covers(self, times: Ints) -> Bools:
        """Whether each time lies in a holiday."""
        starts, ends = self.stretches
        passed = np.searchsorted(ends, times, side="right")
        return np.asarray(np.searchsorted(starts, times, side="right") > passed)

    def lost(self, times: Ints, running: Callable[[Ints], Ints]) -> Ints:
        """The running seconds that holidays take before each time, of all that are `running`."""
        starts, ends = self.stretches
        before = np.append(0, np.cumsum(running(ends) - running(starts)))
        passed = np.searchsorted(ends, times, side="right")
        begun = np.minimum(np.append(starts, times.max())[passed], times)
        return np.asarray(before[passed] + running(times) - running(begun))


def _ranges(lines: list[str]) -> dict[int, tuple[str, str]]:
    """The texts of each row's first and last day."""
    ranges: dict[int, tuple[str, str]] = {}
    for row, line in enumerate(lines, start=1):
        line = re.sub(r"(?<=\d)\.\.+|(?<=-\d\d)/(?=\d{4}-)", " to ", line[:500].partition("#")[0])
        # A spreadsheet gives a day the time 00:00:00.
        if not re.search(r":\d\d", re.sub(r"[ T]00:00(:00)?", "", line)):
            line = re.sub(r"[ T]00:00(:00)?", "", line)
        ends = [found[0] for found in _MOMENT.finditer(line)]
        has_more = re.search(r"\d", _PART_OF_A_NAME.sub("", _MOMENT.sub(" ", line)))
        if has_more or len(ends) > 2 or (not ends and ranges and re.search(r"\d", line)):
            raise InputError(
                f"row {row}: '{line.strip():.60}' is not a date or a range. Write 2026-12-24, or "
                "2026-12-24 to 2027-01-03. Put a remark that has numbers after a #."
            )
        if ends:
            ranges[row] = ends[0], ends[-1]
    if not ranges:
        raise InputError("has no holiday. Write a date such as 2026-12-24 on each line.")
    return ranges
