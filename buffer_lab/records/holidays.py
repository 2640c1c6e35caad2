"""Holidays and shutdowns, from a file. Times are seconds from a Monday's midnight."""

import re
from collections.abc import Callable

import numpy as np

from buffer_env import InputError
from buffer_env.arrays import Bools, Ints
from buffer_env.files import PathLike
from buffer_lab.records.dates import ANY_DATE, read_dates, seconds_of
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.hours import DAY, WorkingHours
from buffer_lab.records.sources import Sources
from buffer_lab.records.spreadsheets import read_lines

Running = Callable[[Ints], Ints]  # The running seconds before each time, if there were no holidays.

_MOMENT = re.compile(
    rf"(?:{ANY_DATE.pattern})(?P<clock>[ T]\d\d?:\d\d(?::\d\d)?(?: ?[ap]m\b)?)?", re.IGNORECASE
)
_PART_OF_A_NAME = re.compile(r"\b(?:19|20)\d\d\b|\b\d\d?(?:st|nd|rd|th|er) (?!to\b)(?=[^\W\d])")


class Holidays:
    """A line of the file has a date, or the first and last of a range, and perhaps a name.

    A date with no time of day stands for the whole day.
    """

    def __init__(self, path: PathLike, form: LogFormat) -> None:
        lines = read_lines(path, form.encoding)
        with Sources(path, LogFormat()).blamed():
            ranges = _ranges(lines)
            texts = {text: row for row, ends in ranges.items() for text in ends}
            moments, _ = read_dates(texts, form.date_order, monthly=False)
            self._times = np.array(
                [[seconds_of(moments[t]) for t in ends] for ends in ranges.values()]
            )
            self._whole = np.array([[":" not in text for text in ends] for ends in ranges.values()])
            self._times[:, 1] += DAY * self._whole[:, 1]
            if (empty := self._times[:, 1] <= self._times[:, 0]).any():
                raise InputError(
                    f"row {list(ranges)[empty.argmax()]}: the range does not end after it starts. "
                    "Write its first day, and then its last."
                )

    def covers(self, times: Ints, week: WorkingHours | None) -> Bools:
        """Whether each time lies in a holiday."""
        starts, ends = self._stretches(week)
        passed = np.searchsorted(ends, times, side="right")
        return np.asarray(np.searchsorted(starts, times, side="right") > passed)

    def lost(self, times: Ints, week: WorkingHours | None, running: Running) -> Ints:
        """The running seconds that holidays take before each time."""
        starts, ends = self._stretches(week)
        before = np.append(0, np.cumsum(running(ends) - running(starts)))
        passed = np.searchsorted(ends, times, side="right")
        begun = np.minimum(np.append(starts, times.max())[passed], times)
        return np.asarray(before[passed] + running(times) - running(begun))

    def _stretches(self, week: WorkingHours | None) -> tuple[Ints, Ints]:
        """Starts and ends in order, none overlapping. A working day runs to the next opening."""
        times = (
            np.where(self._whole, week.opening(self._times), self._times) if week else self._times
        )
        starts, ends = times[np.argsort(times[:, 0])].T
        ends = np.maximum.accumulate(ends)
        opens = np.append(True, starts[1:] > ends[:-1])
        return starts[opens], ends[np.roll(opens, -1)]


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
