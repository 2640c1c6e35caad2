"""What a fit starts from and what it gives, for one group of identical machines."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from buffer_env import Line
from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.line import Group

Z = 1.959964  # Of a 95% interval.
JOBS = ("preventive", "corrective")

Changes = dict[str, Any]  # A group's keys, as `load_line` takes them.


@dataclass(frozen=True)
class NamedGroup:
    """A group of the base line. If it `waits`, a failed machine needs a free crew."""

    name: str
    base: Group
    waits: bool

    @property
    def working(self) -> int:
        """The number of working conditions, N - 1."""
        return self.base.conditions - 1

    def is_imperfect(self, job: str) -> bool:
        """Whether the base lets this kind of job leave a machine worn."""
        return bool(restores(self.base, job)[1:].any())


def groups_of(line: Line) -> list[NamedGroup]:
    """In the line's order."""
    return [NamedGroup(name, own, line.crews is not None) for name, own in line.groups.items()]


def restores(group: Group, job: str) -> Floats:
    """(N - 1,): where a successful job leaves the machine."""
    return np.array(group.restored(getattr(group, job)))


@dataclass(frozen=True)
class Estimate:
    """A row of a wear matrix or (with `row` None) a job's success or restores, with 95% intervals.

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


@dataclass(frozen=True)
class Summary:
    """What an engineer can check, in periods. A life is at load 1, from new to failed, with no PM.

    `records` is "inspections", "misgraded inspections" or "work orders". `misgrading_rate` is the
    share of wrong grades among those of working machines.
    """

    mean_life: Interval
    mean_repair_time: Interval
    mean_pm_time: Interval
    records: str
    failures: int
    misgrading_rate: Interval | None = None


@dataclass(frozen=True)
class Lives:
    """Each life's `length` in periods, whether it `failed`, and the job that it came `after`.

    `after` is a maintenance code. A length may be off by `slack` periods. From each of `ages`
    (A,) on, machines in each condition ran at `load`, and started PM with the chance `serviced` a
    period. Both are (A, N - 1).
    """

    length: Ints
    failed: Bools
    after: Ints
    slack: float
    ages: Ints
    load: Floats
    serviced: Floats

    def starts(self, group: Group) -> Floats:
        """(3, N - 1): the condition in which a life begins, by its `after`."""
        return np.array([np.eye(group.conditions - 1)[0], *(restores(group, job) for job in JOBS)])


@dataclass(frozen=True)
class GroupFit:
    """`refit` gives the changes from a resample of the group's records."""

    changes: Changes
    estimates: list[Estimate]
    summary: Summary
    lives: Lives
    refit: Callable[[np.random.Generator], Changes]
