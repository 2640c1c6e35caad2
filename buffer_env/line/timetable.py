"""A plant's calendar: its keys, and what they let each period of the cycle do."""

import math
from collections.abc import Mapping
from datetime import timedelta
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from buffer_env.arrays import Bools, Ints
from buffer_env.errors import InputError
from buffer_env.line import fields as f
from buffer_env.line.fields import Frozen, optional
from buffer_env.line.hours import DAY, WEEK, format_moment, open_minutes, read_moment
from buffer_env.line.units import Days, format_duration

MAX_CYCLE = 10_080  # Periods: a week of minutes.

_MINUTE = timedelta(minutes=1)
_DAY = timedelta(days=1)


class Overtime(Frozen):
    """Hours in which jobs are done too, at a higher cost."""

    hours: f.Hours = Field(
        description="When jobs are done too. Within `maintenance`, the usual cost holds."
    )
    cost: f.Money = Field(description="What each job costs more in each such period.")


class Calendar(Frozen):
    """The hours of production and of maintenance, which repeat each week."""

    production: f.Hours = Field(
        description='When the stages run, as in "Mon-Fri 06:00-22:00, Sat 06:00-14:00" or "always".'
    )
    maintenance: f.Hours | None = optional(
        "When jobs are done at their usual cost. Left out, it is as `production`."
    )
    overtime: Annotated[Overtime | None, f.OR_NONE] = optional(
        "Further `hours` for jobs, and the `cost` that each job adds in each such period."
    )


class Timetable(NamedTuple):
    """The T periods of a cycle: a day if all days are alike, else a week. With no calendar, T = 1.

    Attributes:
        start: from Monday 00:00 to time 0, which is the first start of production.
        runs: (T, stages) whether each stage may run.
        jobs: (T,) whether jobs may start and go on, in the usual hours or in overtime.
        overtime: (T,) whether they may, but not in the usual hours.
        orders: (T,) whether the customers take items.
        period: the length of each, or None with no calendar.
    """

    start: timedelta
    runs: Bools
    jobs: Bools
    overtime: Bools
    orders: Bools
    period: timedelta | None = None

    @property
    def periods(self) -> int:
        """T."""
        return len(self.jobs)

    @property
    def is_weekly(self) -> bool:
        """Whether the cycle is a week."""
        return self.periods * (self.period or _DAY) > _DAY

    @property
    def usual_hours(self) -> Bools:
        """(T,) whether jobs go on at their usual cost."""
        return self.jobs & ~self.overtime

    def time_at(self, moment: str) -> int:
        """The number of the period in which 'Fri 18:00' lies. A daily cycle also takes '18:00'."""
        if not self.period:
            raise InputError(f"The line has no calendar, so '{moment:.60}' is like any other time.")
        since_monday = timedelta(seconds=read_moment(moment, self.is_weekly))
        return (since_monday - self.start) // self.period % self.periods

    def label(self, time: int) -> str:
        """When the period of that number begins: 'Fri 18:00', or '18:00' in a daily cycle."""
        since_monday = self.start + int(time) * (self.period or timedelta())
        return format_moment(since_monday.total_seconds(), self.is_weekly)

    def weekly_time(self, during: Bools) -> timedelta:
        """The time in a week that these periods (T,) take."""
        return 7 * _DAY * int(during.sum()) / self.periods

    def ambiguity(self, key: str, time: object, during: Bools) -> str | None:
        """Why a time that passes only `during` some periods (T,) is unclear, if it is in days."""
        if not (isinstance(time, Days) and self.period) or during.all():
            return None
        week = self.weekly_time(during)
        days = {int(t) * self.period // _DAY for t in np.flatnonzero(during)}
        working_day = week / (len(days) if self.is_weekly else 7)
        day_spelt, week_spelt = (format_duration(each, days=False) for each in (working_day, week))
        readings = {
            time.counting(working_day, week): f"in working days of {day_spelt}",
            time.counting(week / 7, week): f"on the calendar, where a week has {week_spelt}",
            time.counting(_DAY, 7 * _DAY): "round the clock",
        }
        choices = [f'"{format_duration(t, 5, days=False)}" {how}' for t, how in readings.items()]
        return (
            f'{key}: "{time.text}" has more than one reading on a line with a calendar. Write it '
            f"in hours: it is {', or '.join(choices)}."
        )

    def numbers(self) -> tuple[object, ...]:
        """All that it holds, as plain values."""
        flags = np.column_stack([self.runs, self.jobs, self.overtime, self.orders])
        lengths = self.start, self.period or timedelta()
        return *(time.total_seconds() for time in lengths), np.packbits(flags).tobytes().hex()


def without_calendar(stages: int) -> Timetable:
    """One period, in which all goes on."""
    flags = np.array([[True] * stages + [True, False, True]])
    return _from_flags(timedelta(), flags, None)


def with_calendar(
    calendar: Calendar, period: timedelta, stages: Mapping[str, str | None], orders: str | None
) -> Timetable:
    """`stages` has each one's own hours by its name, and `orders` the customers'."""
    production = open_minutes(calendar.production)
    usual = open_minutes(calendar.maintenance or calendar.production)
    jobs = usual | open_minutes(calendar.overtime.hours) if calendar.overtime else usual
    runs = {
        f"{name}.hours": open_minutes(own or calendar.production) for name, own in stages.items()
    }
    ordering = open_minutes(orders or calendar.production)
    by_key = {
        "calendar.production": production,
        "calendar.maintenance": usual,
        "calendar.overtime.hours": jobs,
        **runs,
        "demand.hours": ordering,
    }
    is_daily = all((hours == np.roll(hours, DAY // 60)).all() for hours in by_key.values())
    cycle = (DAY if is_daily else WEEK) // 60
    periods = cycle * _MINUTE // period
    if periods > MAX_CYCLE:
        raise InputError(
            f"period: the calendar repeats after {periods:,} periods, and the limit is "
            f"{MAX_CYCLE:,}. Use a longer period, with rates and running costs to match."
        )
    edges = {key: np.flatnonzero(hours != np.roll(hours, 1)) for key, hours in by_key.items()}
    starts = [minute for minute in edges["calendar.production"] if production[minute]]
    # Where production never stops, the other hours say where periods begin.
    first = int([*starts, *np.concatenate([*edges.values()]), 0][0])
    _check_whole_periods({key: at - first for key, at in edges.items()}, first, cycle, period)
    start = first * _MINUTE if starts else first * _MINUTE % period
    minutes = [(start + time * period) // _MINUTE % cycle for time in range(periods)]
    flags = np.column_stack([*runs.values(), jobs, jobs & ~usual, ordering])
    return _from_flags(start, flags[minutes], period)


def _from_flags(start: timedelta, flags: Bools, period: timedelta | None) -> Timetable:
    """`flags` (T, stages + 3) has the columns of `runs`, then `jobs`, `overtime` and `orders`."""
    runs, jobs, overtime, orders = (flags[:, at].copy() for at in (slice(-3), -3, -2, -1))
    for array in runs, jobs, overtime, orders:
        array.flags.writeable = False
    return Timetable(start, runs, jobs, overtime, orders, period)


def _check_whole_periods(
    edges: Mapping[str, Ints], first: int, cycle: int, period: timedelta
) -> None:
    """`edges` has the minutes from `first` at which each key's hours begin or end."""
    step = math.gcd(cycle, *np.concatenate([*edges.values()]).tolist())
    if not step * _MINUTE % period:
        return
    spelt = format_duration(period)
    cuts = [
        f"{key}: {format_moment(60 * (first + edge))} cuts a period of {spelt} in two, since one "
        f"begins at {format_moment(60 * first)}"
        for key, minutes in edges.items()
        for edge in minutes.tolist()
        if edge * _MINUTE % period
    ]
    whole = f"period: a {'day' if cycle == DAY // 60 else 'week'} is no whole number of {spelt}"
    round_ones = (n for n in range(1, step + 1) if not step % n and not (n % 60 and 60 % n))
    fit = max((n for n in round_ones if n * _MINUTE < period), default=1) * _MINUTE
    raise InputError(
        f'{[*cuts, whole][0]}. Use period = "{format_duration(fit)}", with rates and running costs '
        f"to match{', or move the hours' * bool(cuts)}."
    )
