"""What a fit starts from and what it gives, for one group of identical machines."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.caching import cached_property
from buffer_env.line import Group
from buffer_env.line.doubt import Draw
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.meters import Meters
from buffer_lab.records.sources import Account

Z = 1.959964  # Of a 95% interval.
JOBS = ("preventive", "corrective")

Changes = dict[str, Any]  # A group's keys, as `load_line` takes them.
# Values that the records leave plausible. It takes a source of a uniform number for each of them.
Draws = Callable[[Callable[[], Floats]], list[Draw]]


@dataclass(frozen=True)
class NamedGroup:
    """A group of the base line, what the user declared, and the `account` of the records.

    If it `waits`, a failed machine needs a free crew. Its wear is `graded`, which takes `min_count`
    periods, or else a Weibull life for this `period`. `load` is for records that give none. It has
    `meters` if their times are those of the base's calendar.
    """

    name: str
    base: Group
    load: float | None
    waits: bool
    graded: bool
    min_count: float
    period: timedelta
    form: LogFormat
    account: Account
    meters: Meters | None = None

    @property
    def steady_load(self) -> float:
        """For records that give none."""
        return 1 if self.load is None else self.load

    @property
    def working(self) -> int:
        """The number of working conditions, N - 1."""
        return self.base.conditions - 1

    @property
    def wears_at_rest(self) -> bool:
        """Whether the base's machines do."""
        return bool(np.diagonal(self.base.wear_idle).min() < 1)

    def is_imperfect(self, job: str) -> bool:
        """Whether the base lets this kind of job leave a machine worn."""
        return bool(restores(self.base, job)[1:].any())

    def success(self, job: str) -> float:
        """The base's chance that a period ends the job. A PM that it lacks takes one period."""
        return self.base.jobs[job].success if job in self.base.jobs else 1.0


def restores(group: Group, job: str) -> Floats:
    """(N - 1,): where a successful job leaves the machine."""
    if job not in group.jobs:
        return np.eye(1, group.conditions - 1).ravel()
    return np.array(group.restored(group.jobs[job]))


def argmax(function: Callable[[float], float], low: float, high: float, within: float) -> float:
    """Where a function of one number is greatest."""
    from scipy.optimize import minimize_scalar

    found = minimize_scalar(lambda x: -function(x), bounds=(low, high), options={"xatol": within})
    return float(found.x)


def quantiles(grid: Floats, log_density: Floats, shares: Floats) -> Floats:
    """Of a distribution whose density is known on an even grid, up to a factor."""
    weights = np.exp(log_density - log_density.max())
    below = np.append(0, np.cumsum(weights[1:] + weights[:-1]))
    return np.asarray(np.interp(shares * below[-1], below, grid))


@dataclass(frozen=True)
class Estimate:
    """A row of a wear matrix or (with `row` None) another key's value, with 95% intervals.

    `steps` counts the steps that start there. `effective` is how many steps at exactly this load
    would tell as much. `kept` is None if it was fitted, or else says why it is the base's.
    """

    key: str
    row: int | None
    steps: int
    effective: float
    values: tuple[float, ...]
    low: tuple[float, ...] | None
    high: tuple[float, ...] | None
    kept: str | None

    @classmethod
    def of_base(
        cls, key: str, row: int | None, values: Sequence[float], why: str, steps: int = 0
    ) -> "Estimate":
        """One that was kept."""
        return cls(key, row, steps, steps, tuple(values), None, None, why)

    @classmethod
    def of_number(cls, key: str, steps: int, *figures: float | None) -> "Estimate":
        """From its value and the ends of its interval."""
        value, low, high = ((figure or 0.0,) for figure in figures)
        return cls(key, None, steps, steps, value, low, high, None)

    @property
    def label(self) -> str:
        """Such as 'saw.wear_idle row 3'."""
        return f"{self.key} row {self.row}" if self.row else self.key


@dataclass(frozen=True)
class Interval:
    """A value with its 95% interval. A `caveat` says what it takes from the base, or is missing."""

    value: float | None
    low: float | None = None
    high: float | None = None
    caveat: str | None = None

    @classmethod
    def by_factor(
        cls,
        value: float,
        margin: float | Floats,
        caveat: str | None = None,
        least: float = 0,
        most: float = math.inf,
    ) -> "Interval":
        """For a positive value, from the margin of its logarithm."""
        factor = math.exp(min(float(margin), 20))
        return cls(value, max(value / factor, least), min(value * factor, most), caveat)


NO_PM = Interval(None, caveat="the base has no PM")


@dataclass(frozen=True)
class Summary:
    """What an engineer can check, in periods. A life is at load 1, from new to failed, with no PM.

    `records` is "inspections" or "misgraded inspections", either of them "and work orders", "work
    orders" or "lives". `misgrading_rate` is the share of wrong grades among those of working
    machines. `shape` and `scale` are those of a Weibull life, S(t) = exp(-(t / scale) ** shape).
    An `implied_load` is the one that the line allows, where none was given, and `life_at_that_load`
    is then the mean life in the records' own running time.
    """

    mean_life: Interval
    mean_repair_time: Interval = NO_PM
    mean_pm_time: Interval = NO_PM
    records: str = "lives"
    failures: int = 0
    misgrading_rate: Interval | None = None
    shape: Interval | None = None
    scale: Interval | None = None
    implied_load: float | None = None
    life_at_that_load: Interval | None = None


@dataclass(frozen=True)
class LifeData:
    """Rows of `count` units, each watched from the age `entry` on. Ages are periods, all (n,).

    A unit was last known to work at `lower`, and first known to have failed at `upper`. They are
    equal where a failure's age is known, and `upper` is infinite for a suspension.
    """

    entry: Floats
    lower: Floats
    upper: Floats
    count: Floats

    @classmethod
    def of(cls, age: Floats | Ints, failed: Bools, entry: Floats | float = 0) -> "LifeData":
        """One unit to a row, which failed or was suspended at a known age."""
        ones = np.ones(len(age))
        return cls(entry * ones, age * ones, np.where(failed, age, np.inf), ones)

    @cached_property
    def failed(self) -> Bools:
        """Which rows are of failures."""
        return np.asarray(np.isfinite(self.upper))

    @cached_property
    def in_interval(self) -> Bools:
        """Which are of failures whose age is not known exactly."""
        return np.asarray(self.failed & (self.lower < self.upper))

    @cached_property
    def age(self) -> Floats:
        """The last age at which each was looked at."""
        return np.where(self.failed, self.upper, self.lower)

    @property
    def failures(self) -> int:
        """The units that failed."""
        return round(float(self.count @ self.failed))

    @property
    def running_time(self) -> float:
        """The periods for which all units were watched."""
        return float(self.count @ (self.age - self.entry))

    def scaled(self, factor: float) -> "LifeData":
        """With all ages multiplied."""
        return LifeData(self.entry * factor, self.lower * factor, self.upper * factor, self.count)

    def in_whole_periods(self) -> "LifeData":
        """Rounded. A failure takes at least the period in which it happens."""
        upper = np.maximum(np.floor(self.upper + 0.5 - 1e-9 * self.in_interval), 1)
        lower = np.floor(self.lower + 0.5 - 1e-9 * self.in_interval)
        lower = np.where(self.failed & (lower + 1 >= upper), upper, lower)
        entry = np.minimum(np.floor(self.entry + 0.5), lower - (lower == upper))
        return LifeData(entry, lower, upper, self.count)


@dataclass(frozen=True)
class Lives:
    """The lives' `data`, and the job that each came `after`.

    `after` is a maintenance code. An age may be off by `slack` periods. From each of `ages`
    (A,) on, machines in each condition ran at `load`, and started PM with the chance `serviced` a
    period. Both are (A, N - 1). Within its stage's hours, a machine ran at `mean_load`. All lives
    together `worked` for so many periods at load 1.
    """

    data: LifeData
    after: Ints
    slack: float
    ages: Ints
    load: Floats
    serviced: Floats
    mean_load: float
    worked: float

    @classmethod
    def at_one_load(cls, data: LifeData, after: Ints, group: NamedGroup) -> "Lives":
        """Of records that show no condition, so that PM cannot have depended on one."""
        ones = np.ones((1, group.working))
        load = group.steady_load
        by_age = np.zeros(1, int), load * ones, 0 * ones
        return cls(data, after, 0, *by_age, load, load * data.running_time)

    def starts(self, group: Group) -> Floats:
        """(3, N - 1): the condition in which a life begins, by its `after`."""
        return np.array([np.eye(group.conditions - 1)[0], *(restores(group, job) for job in JOBS)])


@dataclass(frozen=True)
class GroupFit:
    """Each of `draws` varies some of the `changes`, by as much as they are in doubt.

    `unchanged` says why a Weibull life was not written. With `has_load`, the records gave loads.
    """

    changes: Changes
    estimates: list[Estimate]
    summary: Summary
    lives: Lives
    draws: list[Draws]
    unchanged: str | None = None
    has_load: bool = False

    @property
    def has_weibull(self) -> bool:
        """Whether the line gets a Weibull life."""
        return bool(self.summary.shape and not self.unchanged)
