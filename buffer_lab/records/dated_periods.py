"""Dates, times and shifts as periods, on the calendar or within working hours."""

from datetime import datetime, timedelta

import numpy as np

from buffer_env import InputError, Line
from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.line.hours import DAY, HOUR, WEEK
from buffer_env.line.units import format_duration
from buffer_lab.records.cells import Cells, FirstRows
from buffer_lab.records.dates import read_dates, seconds_of, split_shifts
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.hours import Holidays, WorkingHours, check_never_closed
from buffer_lab.records.meters import Meter, Meters
from buffer_lab.records.numerals import MONTH
from buffer_lab.records.words import CORRECTIVE, is_blank
from buffer_lab.text import counted

_SHORTEST_SHIFT = 6 * HOUR  # A shorter period is part of a shift, and a longer one is a shift.


class DatedPeriods:
    """Periods of `length` seconds, of which `working` run. Times count from a Monday's midnight.

    They leave out the time in which the plant is closed, unless the `base` has a calendar that
    gives the hours. Then they are all of its periods, and each group's `meters` tell which count.
    """

    def __init__(self, form: LogFormat, length: int, base: Line) -> None:
        self.form = form
        self.length = length
        calendar = base.calendar if form.working_hours is None else None
        hours = calendar.production if calendar else form.working_hours
        self.week = None if hours is None else WorkingHours(hours)
        self.holidays = None if form.holidays is None else Holidays(form.holidays, form, self.week)
        self.working = self.week.within(length) if self.week and not calendar else length
        self.ends_may_wrap = False  # They were given as times of day, which may pass midnight.
        self._start = base.timetable.start.total_seconds()
        self.meters = self._meters(base) if calendar else []

    def _meters(self, base: Line) -> list[Meters]:
        stretches = self.holidays.stretches if self.holidays else ((), ())
        holidays = self._in_calendar(np.array(stretches))
        jobs = Meter(base.timetable.jobs, holidays)
        stages = zip(base.stages, base.timetable.runs.T, strict=True)
        return [Meters(Meter(runs, holidays), jobs) for stage, runs in stages for _ in stage.groups]

    def _in_calendar(self, times: Ints) -> Floats:
        return np.asarray((times - self._start) / self.length)

    def place(self, cells: Cells, length_name: str, of_jobs: bool) -> float | None:
        """Translate the columns `period` and `end`. Return the time of --until, if it is given."""
        texts = {text: row for text, row in cells.first_rows("end").items() if not is_blank(text)}
        texts |= cells.first_rows("period")
        form = self.form
        length = self.length
        week = self.week
        shifts, shifts_a_day, shift_notes = split_shifts(texts, form.shifts)
        dates = {shifts[text][0]: row for text, row in texts.items()}
        moments, how = read_dates(dates, form.date_order, monthly=not length % MONTH)
        seconds = self._seconds(moments, dates)
        first, last = (moments[pick(seconds, key=seconds.__getitem__)] for pick in (min, max))
        span = f"from {first} to {last}".replace(" 00:00:00", "")
        cells.notes.append(f"Dates were read{how} as running {span}, in periods of {length_name}.")
        cells.notes += shift_notes
        shift = length
        if shifts_a_day and length < _SHORTEST_SHIFT:
            shift = (week.longest_day if week else DAY) // shifts_a_day
            cells.notes.append(
                f"Each shift was taken to last {format_duration(timedelta(seconds=shift))}, an "
                "equal share of the day (see --working-hours), and its rows to lie at its start."
            )

        # From here on, a cell holds its text's position in these arrays.
        positions = {text: i for i, text in enumerate(texts)}
        for name in "period", "end":
            cells.translate(name, lambda text: positions.get(text, -1))
        times = np.array([seconds[shifts[text][0]] for text in texts])
        later = np.array([shifts[text][1] for text in texts]) * shift * (length < DAY)
        if later.max() + length > DAY > length:
            raise InputError(
                f"{later.max() // length + 1} shifts of {length_name} do not fit in a day. Check "
                "--period-length and --shifts."
            )
        by_day = not (times % DAY).any()
        times = week.opening(times) if week and by_day else times
        if of_jobs or self.meters:
            return self._place_jobs(cells, times, later, by_day and not shifts_a_day)
        if self.holidays and length <= DAY:
            on_holiday = self.holidays.covers(times + later)
            closed = on_holiday[cells.rows["period"].astype(int)]
            _leave_out_closed(cells, closed, "within --holidays", "lies in a holiday")
        of_row = cells.rows["period"].astype(int)
        cells.rows["until"] = (times + later)[of_row]  # Kept through the cut, for the holidays.
        cells.rows["end"] = np.nan
        if not length % MONTH:
            days = [moments[shifts[text][0]] for text in texts]
            months = np.array([12 * day.year + day.month for day in days])[of_row]
            cells.rows["period"] = np.floor((months - months.min()) * MONTH / length + 0.5)
        elif week and length % WEEK:
            self._cut_working_time(cells, week, times[of_row], later[of_row])
        else:
            self._cut_calendar_time(cells, (times + later)[of_row])
        if self.holidays:
            self._skip_holidays(cells, self.holidays, cells.rows["until"].astype(int))
        return None

    def _place_jobs(self, cells: Cells, times: Ints, later: Ints, by_day: bool) -> float | None:
        rows = cells.rows
        starts, ends = (rows[name].astype(int) for name in ("period", "end"))
        if not self.week:  # PM keeps to office hours even where the machines do not.
            failures = (ends if self.form.lives else starts)[rows["maintenance"] == CORRECTIVE]
            cells.notes += check_never_closed((times + later)[failures])
        if self.ends_may_wrap:
            wraps = (ends >= 0) & (times[ends] < times[starts])
            next_days = times[ends[wraps]] + DAY
            ends[wraps] = len(times) + np.arange(len(next_days))
            times, later = np.append(times, next_days), np.append(later, 0 * next_days)
        if until := "meter" not in cells.headings and self.form.last_time:
            moment = read_dates({until: 0}, self.form.date_order, False, "--until")[0][until]
            times, later = np.append(times, seconds_of(moment)), np.append(later, 0)
        elapsed = self._running(times) + later
        if self.holidays:
            lost = self.holidays.lost(times + later, self._running)
            elapsed -= lost
            cells.notes.append(_holiday_note(np.ptp(lost) / self.working))
        periods = (elapsed - elapsed.min()) / self.working
        if self.meters:
            periods = self._in_calendar(times + later)
            cells.notes.append(
                "The base's calendar gave the hours: a life counts those of its stage, and a job "
                "those for jobs, with overtime. If the records had others, pass --working-hours."
            )
        rows["period"], rows["end"] = np.append(periods, np.nan)[[starts, ends]]
        if by_day and self.length < DAY and (ends >= 0).any() and not self.form.lives:
            rows["end"][starts == ends] = np.nan
            rows["unmetered"] = np.nan
            cells.notes.append(
                "The dates have no time of day, so they do not tell how long a job takes. If other "
                "columns do, pass --column time=NAME,end_time=NAME."
            )
        elif not (by_day or later.any() or self.meters):
            # A crew that starts or ends while the plant is closed works by the clock, for a day.
            is_open = self._running(times + 1) > self._running(times - 1)
            clock = times[ends] - times[starts]
            running = elapsed[ends] - elapsed[starts]
            by_clock = (running == 0) | (~(is_open[starts] & is_open[ends]) & (clock < DAY))
            rows["unmetered"] = by_clock * (ends >= 0) * (clock - running) / self.working
        return periods[-1] if until else None

    def _running(self, times: Ints) -> Ints:
        return self.week.elapsed(times) if self.week else times

    def _skip_holidays(self, cells: Cells, holidays: Holidays, times: Ints) -> None:
        """Take whole periods out of the gaps. Periods that have rows stay apart."""
        week = self.week
        periods, firsts, of_row = np.unique(cells.rows["period"], True, True)
        if week and not self.length % DAY and self.length % WEEK and self.length % MONTH:
            days = holidays.lost(times[firsts], week.working_days_before)
            lost = days * DAY / self.length
        else:
            lost = holidays.lost(times[firsts], self._running) / self.working
        gaps = np.maximum(np.diff(periods) - np.diff(np.floor(lost - lost[0] + 0.5)), 1)
        cells.rows["period"] = np.append(0, np.cumsum(gaps))[of_row]
        cells.notes.append(_holiday_note(np.ptp(periods) - gaps.sum()))

    def _seconds(self, moments: dict[str, datetime], rows: FirstRows) -> dict[str, int]:
        offsets = ((text, moment.utcoffset()) for text, moment in moments.items())
        ahead = {text: int(by.total_seconds()) for text, by in offsets if by is not None}
        if 0 < len(ahead) < len(moments) and self.length % DAY and self.length % MONTH:
            text = next(iter(ahead))
            raise InputError(
                f"row {rows[text]}: '{text}' has a time zone, and other rows have none. "
                "Give all of them one, or none."
            )
        times = {text: seconds_of(moment) for text, moment in moments.items()}
        # Shifts follow the clock on the wall, also when summer time moves it.
        allowed = HOUR if self.length >= 4 * HOUR or self.week else 0
        if self.length < DAY and ahead and np.ptp([*ahead.values()]) > allowed:
            home = next(iter(ahead.values()))
            return {text: time - ahead[text] + home for text, time in times.items()}
        return times

    def _cut_calendar_time(self, cells: Cells, times: Ints) -> None:
        length = self.length
        if length > DAY and not length % DAY:
            times = times // DAY * DAY
        start = period_start(times, cells.machines, length, 0 if length == DAY else None)
        periods, into = np.divmod(times - start, length)
        cells.rows["period"] = periods - periods.min()
        if (2 * np.ptp(into) > length and length < DAY) or (length == DAY and start):
            cells.notes.append(
                "Inspections lie at any time within their period. One period was taken to begin "
                f"at {timedelta(seconds=start)}. To fix the shifts' hours, pass --working-hours."
            )
        if not self.week and length <= DAY:
            cells.notes += check_never_closed(periods * length + start + into.min())

    def _cut_working_time(self, cells: Cells, week: WorkingHours, times: Ints, later: Ints) -> None:
        before, during, after = (week.is_open(times + offset) for offset in (HOUR, 0, -HOUR))
        closed = ~(before | during | after)
        when = "more than an hour outside --working-hours"
        _leave_out_closed(cells, closed, when, "lies outside the working hours")
        if self.length % DAY:
            usual = int(week.elapsed(week.opening(times.min(keepdims=True) // DAY * DAY))[0])
            # An inspection just after closing belongs to the period before.
            times = week.elapsed(times) + later - (after & ~during & ~before)
        else:
            usual = 0
            times = week.working_days(times) * DAY
        start = period_start(times[~closed], cells.machines, self.length, usual)
        cells.rows["period"] = (times[~closed] - start) // self.length


def _leave_out_closed(cells: Cells, closed: Bools, when: str, reason: str) -> None:
    """Inspections from times at which the plant stands still, as `when` says."""
    if closed.all():
        raise InputError(f"every row lies {when}. Check them.")
    if closed.any():
        cells.account.warn(
            f"the log has {counted(int(closed.sum()), 'row')} {when}. If the machines ran then, "
            "correct them."
        )
    cells.leave_out(closed, reason)


def _holiday_note(periods: float) -> str:
    if not periods:
        return "Warning: the holidays take no period out of the log. Check their dates."
    return f"The holidays take {counted(round(periods, 1), 'period')} out of the log."


def period_start(times: Ints, machines: Ints, length: int, usual: int | None) -> int:
    """The time, modulo `length`, at which periods begin.

    It is the `usual` one or, without one, such that each time counts for the nearest period from
    the earliest. If that puts inspections of a machine together which another start would part,
    it is that other start.
    """
    default = (int(times.min()) - length // 2 if usual is None else usual) % length
    marks, mark = np.unique(times % length, return_inverse=True)
    widths = np.diff(marks, prepend=marks[-1] - length)
    if usual is None and 2 * widths.max() > length:
        return default

    # A start at marks[k] parts two close inspections if k is in (one's mark, the other's mark].
    order = np.lexsort([times, machines])
    apart = np.diff(times[order])
    close = (np.diff(machines[order]) == 0) & (apart > 0) & (apart < length)
    one = mark[order][:-1][close]
    other = mark[order][1:][close]
    entered, left = (np.bincount(side + 1, minlength=len(marks) + 1) for side in (one, other))
    together = np.sum(one < other) - np.cumsum(entered - left)[:-1]
    by_default = together[np.searchsorted(marks, default) % len(marks)]
    if by_default <= (0 if usual is None else 2) or together.min() > by_default / 10:
        return default
    return int(marks[np.argmax(widths * (together == together.min()))])
