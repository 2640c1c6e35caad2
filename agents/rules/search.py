"""Coordinate search, and its moves among threshold rules. It knows no way to measure a rule."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from agents.rules.thresholds import ThresholdRule, never, repairs_first, watched_levels
from buffer_env import Layout
from buffer_env.policies.rules import JOB_KINDS

Measure = Callable[[ThresholdRule], float]  # More is better. The same rule gives the same number.

_S = TypeVar("_S", bound=Hashable)

_NOISE = 1e-8  # A smaller relative improvement is none.
_PAUSE_GRID = 6
_SHORT_BUFFER = 12  # Levels. The cuts are fine enough for it.
_CUTS = (0.5, 0.25, 0.75)  # Where a stage's levels are split into a low and a high part.


class Settings(NamedTuple):
    """What a search may change in a rule.

    `paused` says at how many levels a stage pauses: the highest of the buffer after it, or where
    there is none the lowest of the buffer before it.
    """

    thresholds: tuple[tuple[int, ...], ...]  # By stage and level.
    paused: tuple[int, ...]  # By stage.
    queue: tuple[tuple[str, str], ...]

    def with_thresholds(self, stage: int, row: Sequence[int]) -> "Settings":
        """The same, with new thresholds for one stage."""
        rows = self.thresholds
        return self._replace(thresholds=(*rows[:stage], tuple(row), *rows[stage + 1 :]))


Move = Callable[[Settings], Settings]


class Space:
    """The threshold rules of a line, and the moves from one to another."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.line = layout.line
        self.never = never(self.line)
        self.levels = watched_levels(layout)
        self.stages = range(len(self.levels))

    def constant(self, limits: Sequence[int]) -> Settings:
        """A threshold for each stage, no pause, and the environment's own queue."""
        rows = tuple((limit,) * count for limit, count in zip(limits, self.levels, strict=True))
        queue = repairs_first(self.line) if self.line.crews else ()
        return Settings(rows, (0,) * len(rows), tuple(queue))

    def rule(self, settings: Settings, name: str = "candidate") -> ThresholdRule:
        """The rule with these settings."""
        rows = [row + row[-1:] * (max(self.levels) - len(row)) for row in settings.thresholds]
        pauses = {}
        for i in self.layout.pausable:
            lowest = np.arange(self.levels[i]) < settings.paused[i]
            pauses[self.line.stages[i].name] = lowest[::-1] if i < self.layout.buffers else lowest
        return ThresholdRule(self.layout, rows, name, pauses=pauses, queue=settings.queue)

    def shifts(self) -> Iterator[Move]:
        """Raise or lower all the thresholds of a stage, by long steps first if it has many."""
        for i in self.stages:
            for step, sign in itertools.product(_halving(self.never[i] // 4), (1, -1)):
                yield functools.partial(self._shift, i, slice(None), sign * step)

    def leaps(self) -> Iterator[Move]:
        """Shift the thresholds of a stage by any amount, or those of two stages by one each."""
        for i in self.stages:
            for step in range(1 - self.never[i], self.never[i]):
                yield functools.partial(self._shift, i, slice(None), step)
        for (i, j), (a, b) in itertools.product(
            itertools.combinations(self.stages, 2), itertools.product((1, -1), repeat=2)
        ):
            first = functools.partial(self._shift, i, slice(None), a)
            yield functools.partial(
                _in_turn, first, functools.partial(self._shift, j, slice(None), b)
            )

    def ends(self) -> Iterator[Move]:
        """Shift a stage's thresholds at its high or low levels, or let PM stop it at high ones."""
        for share, i in itertools.product(_CUTS, self.stages):
            cut = round(share * self.levels[i])
            for part, step in itertools.product((slice(cut, None), slice(cut)), (-1, 1)):
                yield functools.partial(self._shift, i, part, step)
            if i < self.layout.buffers and i not in self.layout.pausable:
                yield functools.partial(self._shift, i, slice(cut, None), -self.never[i])

    def slides(self) -> Iterator[Move]:
        """Move the levels at which a stage's thresholds change, where its buffer is long."""
        for i in self.stages:
            steps = _halving(self.levels[i] // 8) if self.levels[i] > _SHORT_BUFFER else []
            for step, sign in itertools.product(steps, (1, -1)):
                yield functools.partial(_slide, i, sign * step)

    def may_deadlock(self, settings: Settings) -> bool:
        """Whether the line may stop for good at some levels, which a run may be slow to reach."""
        stops = [np.array(row) == 1 for row in settings.thresholds]  # PM of even a new machine.
        if any(each.all() for each in stops):  # It stops at once, for any run to see.
            return False
        repairs_wait = any(job == "pm" for _, job in settings.queue[: len(stops)])
        if repairs_wait and any(each.any() for each in stops):
            return True
        for i in range(self.layout.buffers):
            stops[i][self.levels[i] - settings.paused[i] :] = True
        if self.line.demand:  # The customers are the last stage, and never stop.
            stops.append(np.zeros_like(stops[-1]))
        else:
            stops[-1][: settings.paused[-1]] = True
        if len(stops) == 1:
            return False
        stays_empty = any(each[0] for each in stops[:-1])
        return bool(stays_empty or stops[-1][-1] or np.any(stops[-2] & stops[-1]))

    def single_levels(self, steps: Sequence[int]) -> Iterator[Move]:
        """Shift one threshold. Levels near an empty or full buffer matter most, and come first."""
        places = [(i, k) for i in self.stages for k in range(self.levels[i])]
        for i, k in sorted(places, key=lambda at: min(at[1], self.levels[at[0]] - 1 - at[1])):
            for step in steps:
                yield functools.partial(self._shift, i, slice(k, k + 1), step)

    def pauses(self) -> Iterator[Move]:
        """Set the level at which a stage pauses on a coarse grid, and then move it."""
        for i in self.layout.pausable:
            spacing = math.ceil(self.levels[i] / _PAUSE_GRID)
            for count in range(0, self.levels[i] + spacing, spacing):
                yield functools.partial(self._pause, i, count, False)
            for step, sign in itertools.product(_halving(spacing // 2), (1, -1)):
                yield functools.partial(self._pause, i, sign * step, True)

    def orders(self) -> Iterator[Move]:
        """Serve repairs or PM first, with or against the flow, or move one turn forward."""
        if not self.line.crews:
            return
        names = [stage.name for stage in self.line.stages]
        for jobs, stages in itertools.product((JOB_KINDS[::-1], JOB_KINDS), (names[::-1], names)):
            yield functools.partial(_queue, tuple((stage, job) for job in jobs for stage in stages))
        for name, job in repairs_first(self.line):
            yield functools.partial(_ahead_of_its_kind, (name, job))
        for place in range(2 * len(names) - 1):
            yield functools.partial(_swap, place)

    def _shift(self, stage: int, levels: slice, step: int, settings: Settings) -> Settings:
        row = np.array(settings.thresholds[stage])
        row[levels] = np.clip(row[levels] + step, 1, self.never[stage])
        return settings.with_thresholds(stage, row.tolist())

    def _pause(self, stage: int, count: int, more: bool, settings: Settings) -> Settings:
        paused = list(settings.paused)
        paused[stage] = min(max(count + more * paused[stage], 0), self.levels[stage])
        return settings._replace(paused=tuple(paused))


class Search(Generic[_S]):
    """The best settings so far. No settings are measured twice, and the earlier ones win a tie."""

    def __init__(self, rule: Callable[[_S], Any], measure: Measure, start: _S) -> None:
        self._rule = rule
        self._measure = measure
        self.best = start
        self.avoids: Callable[[_S], bool] = lambda settings: False
        self.measured = {start: measure(rule(start))}

    def offer(self, settings: _S) -> bool:
        """Measure these settings, and tell whether they are the new best."""
        if self.avoids(settings):
            return False
        if settings not in self.measured:
            self.measured[settings] = self._measure(self._rule(settings))
        gain = self.measured[settings]
        best = self.measured[self.best]
        if better := gain > best and not math.isclose(gain, best, rel_tol=_NOISE):
            self.best = settings
        return better

    def climb(self, *kinds: Iterator[Callable[[_S], _S]], trials: float = math.inf) -> None:
        """Cycle through moves until none helps, or `trials` rules have been measured in all."""
        moves = list(itertools.chain(*kinds))
        failures = 0
        for move in itertools.cycle(moves):
            if failures == len(moves) or len(self.measured) >= trials:
                return
            failures = 0 if self.offer(move(self.best)) else failures + 1


def _halving(longest: int) -> list[int]:
    return [longest >> halvings for halvings in range(longest.bit_length())] or [1]


def _slide(stage: int, step: int, settings: Settings) -> Settings:
    row = settings.thresholds[stage]
    slid = np.take(row, np.arange(len(row)) + step, mode="clip")
    return settings.with_thresholds(stage, slid.tolist())


def _in_turn(first: Move, second: Move, settings: Settings) -> Settings:
    return second(first(settings))


def _queue(queue: tuple[tuple[str, str], ...], settings: Settings) -> Settings:
    return settings._replace(queue=queue)


def _ahead_of_its_kind(turn: tuple[str, str], settings: Settings) -> Settings:
    first = [job for _, job in settings.queue].index(turn[1])
    rest = [other for other in settings.queue if other != turn]
    return _queue((*rest[:first], turn, *rest[first:]), settings)


def _swap(place: int, settings: Settings) -> Settings:
    queue = list(settings.queue)
    queue[place], queue[place + 1] = queue[place + 1], queue[place]
    return _queue(tuple(queue), settings)
