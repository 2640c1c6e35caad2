"""Rules that go by the calendar: by whether a stage is in its hours, and by the time since PM."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.line import Line, LineLike
from buffer_env.policies.compiled import PM_AGE, PM_EVERY, CompiledPolicy
from buffer_env.policies.rules import MachineRule

SHIFTS = ("production", "other")  # Within a stage's hours, and outside them.
PRODUCTION, OTHER = range(2)
PM_FROM = PM_EVERY + 1  # Among a rule's limits, it follows the timers.


@dataclass(frozen=True)
class Limits:
    """When a group's machines ask for PM or an inspection, in "production" or in "other" hours.

    None means never. `pm_age` and `inspect_every` count periods at load 1, `pm_every` counts all
    periods since the last PM ended, and `pm_from` is a grade in the paper's labels.
    """

    group: str
    hours: str
    pm_age: float | None
    inspect_every: float | None
    pm_every: float | None
    pm_from: int | None


class CalendarRule(MachineRule):
    """Every repair, and PM by one set of limits within a stage's hours and another outside them.

    `limits` (the line's groups, 2, 4) has the numbers of each group's two `Limits`. Infinity means
    never. The `chances` are by time, in place of a level.
    """

    by_time = True

    def __init__(self, line: LineLike | Layout, limits: ArrayLike, name: str) -> None:
        layout = line if isinstance(line, Layout) else Layout(line)
        groups = layout.line.groups
        self.limits = np.array(limits, float)
        if self.limits.shape != no_limits(layout.line).shape or not np.all(self.limits >= 0):
            raise InputError("A rule's limits are two sets of four for each group, none below 0.")
        for own, group in zip(self.limits, groups.values(), strict=True):
            own[own[:, PM_FROM] > group.grades, PM_FROM] = np.inf
            if not group.has_pm:
                own[:, [PM_AGE, PM_EVERY, PM_FROM]] = np.inf
        self.limits.flags.writeable = False
        shifts = shifts_of(layout.line)
        timely = {key: own[shifts[key]] for key, own in zip(groups, self.limits, strict=True)}
        chances: dict[str, Any] = {
            key: np.arange(1, group.grades + 1) >= timely[key][:, PM_FROM, None]
            for key, group in groups.items()
        }
        super().__init__(layout, name=name, **chances)
        self._timely = np.array([timely[key] for key in layout.names])
        self.timers = self._timely[..., :PM_FROM]  # By entry of `layout.groups`, and time.
        self.has_memory = bool(np.isfinite(self.timers).any())

    @property
    def intervals(self) -> Floats:
        """Each machine's shortest time from one PM to the next (machines,)."""
        machines = [group.machines for group in self.layout.groups]
        return np.repeat(self.timers[..., PM_EVERY].min(axis=1), machines)

    def by_level(self) -> Floats:
        """For each block, each group's grade of PM."""
        time, _ = self.layout.exogenous.split(self.layout.every_block()[..., 0])
        return self._timely[:, np.broadcast_to(time, self.layout.blocks), PM_FROM].T

    def compiled(self) -> CompiledPolicy:
        return self._compiled_with(self.timers) if self.has_memory else super().compiled()

    def describe(self) -> tuple[Limits, ...]:
        """Each group's limits for the hours that it has, with no PM where no job can start."""
        described = []
        for (key, shifts), both in zip(shifts_of(self.line).items(), self.limits, strict=True):
            for shift in np.unique(shifts).tolist():
                own = both[shift].copy()
                if not self.line.timetable.jobs[shifts == shift].any():
                    own[[PM_AGE, PM_EVERY, PM_FROM]] = np.inf
                age, gap, interval, grade = (None if math.isinf(x) else x for x in own.tolist())
                described.append(
                    Limits(key, SHIFTS[shift], age, gap, interval, grade and int(grade))
                )
        return tuple(described)


def no_limits(line: Line) -> Floats:
    """Those of a `CalendarRule` that only repairs."""
    return np.full((len(line.groups), len(SHIFTS), PM_FROM + 1), np.inf)


def shifts_of(line: Line) -> dict[str, Ints]:
    """For each group, PRODUCTION or OTHER at each time (T,)."""
    return {
        key: np.where(runs, PRODUCTION, OTHER)
        for stage, runs in zip(line.stages, line.timetable.runs.T, strict=True)
        for key in stage.named_groups
    }
