"""The form of every rule of thumb, and its description for people."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from buffer_env import Layout, Line, MachineRule
from buffer_env.arrays import Ints
from buffer_env.line import LineLike
from buffer_env.policies.rules import JOB_KINDS


@dataclass(frozen=True)
class Levels:
    """A run of levels, in items, of the buffer that a stage watches, if it has one.

    A store's levels below 0 are orders that wait.
    """

    stage: str
    buffer: str | None
    first_level: float
    last_level: float


@dataclass(frozen=True)
class Threshold(Levels):
    """At these levels, the stage's machines start PM from this condition on. "D" means never."""

    pm_from: str


@dataclass(frozen=True)
class Turn:
    """A place in the queue for crews: a stage, and its "repair" or its "pm"."""

    stage: str
    job: str


@dataclass(frozen=True)
class Description:
    """A whole rule as plain data. Without crews, `crew_order` is empty."""

    thresholds: tuple[Threshold, ...]
    pauses: tuple[Levels, ...]
    crew_order: tuple[Turn, ...]


class ThresholdRule(MachineRule):
    """Ask for every repair, and for PM on each machine at or past its stage's threshold.

    `thresholds` (stages, levels) is in the paper's labels: 1 maintains even a new machine, and N
    (the failed condition) never does. Levels count lots, of the buffer that the stage watches; a
    row's entries past that buffer's capacity mean nothing. `pauses` (true or false at each level)
    and `queue` are as in `MachineRule`, by stage.
    """

    def __init__(
        self,
        line: LineLike | Layout,
        thresholds: ArrayLike,
        name: str,
        *,
        pauses: Mapping[str, ArrayLike] | None = None,
        queue: Sequence[str | tuple[str, str]] = (),
    ) -> None:
        layout = line if isinstance(line, Layout) else Layout(line)
        levels = watched_levels(layout)
        self.thresholds = np.broadcast_to(np.array(thresholds), (len(levels), max(levels)))
        chances: dict[str, Any] = {
            key: np.arange(1, group.grades + 1) >= self.thresholds[i, : levels[i], None]
            for i, stage in enumerate(layout.line.stages)
            for key, group in stage.named_groups.items()
        }
        super().__init__(layout, name=name, pauses=pauses, queue=queue, **chances)

    def by_level(self) -> Ints:
        """For each block: each stage's threshold, and then the pauses."""
        limits = [row[self._every_level(i)] for i, row in enumerate(self.thresholds)]
        pausing = zip(self.pauses, self.layout.pausable, strict=True)
        pauses = [row[self._every_level(i)] > 0 for row, i in pausing]
        return np.column_stack([*limits, *pauses])

    def describe(self) -> Description:
        """All that the rule does, in the stages' names, the paper's labels and items."""
        line = self.line
        layout = self.layout
        buffers: list[str | None] = [*line.buffers] or [None]

        def where(i: int, first: int, last: int) -> tuple[str, str | None, float, float]:
            b = self.watched[i]
            ends = layout.stock(b, [first, last]).tolist() if layout.buffers else [0, 0]
            return line.stages[i].name, buffers[b], layout.items(ends[0]), layout.items(ends[1])

        has_pm = [any(group.has_pm for group in stage.groups) for stage in line.stages]
        thresholds = (
            Threshold(*where(i, first, last), str(limit) if limit < failed and has_pm[i] else "D")
            for i, failed in enumerate(never(line))
            for first, last, limit in _runs(self.thresholds[i, : self.levels[i]].tolist())
        )
        pauses = (
            Levels(*where(i, first, last))
            for by_level, i in zip(self.pauses, layout.pausable, strict=True)
            for first, last, paused in _runs(by_level[: self.levels[i]].tolist())
            if paused
        )
        turns = dict.fromkeys([*self.queue, *repairs_first(line)] if line.crews else [])
        return Description(tuple(thresholds), tuple(pauses), tuple(Turn(*turn) for turn in turns))


def never(line: Line) -> list[int]:
    """For each stage, the threshold that no working machine reaches."""
    return [max(group.grades + 1 for group in stage.groups) for stage in line.stages]


def repairs_first(line: Line) -> list[tuple[str, str]]:
    """The environment's own queue for crews."""
    return [(stage.name, job) for job in JOB_KINDS for stage in line.stages]


def watched_levels(layout: Layout) -> list[int]:
    """How many levels each stage tells apart: of the buffer after it, or else before."""
    levels = layout.shape[layout.axes.levels]
    return [*levels, levels[-1] if levels else 1][: len(layout.line.stages)]


def _runs(values: Sequence[Any]) -> Iterator[tuple[int, int, Any]]:
    """(first index, last index, value) for each run of equal values."""
    first = 0
    for value, run in itertools.groupby(values):
        end = first + len(list(run))
        yield first, end - 1, value
        first = end
