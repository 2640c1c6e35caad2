"""Rules by the calendar: limits for production hours and for the rest, and PM at an interval."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from agents.rules.exact import ExactMeasure
from agents.rules.search import Search
from agents.rules.simulated import simulated_measure
from agents.rules.timed import FACTORS, best_age, best_inspection, read_times, rounded, times_of
from agents.rules.tuning import best_threshold, exactly_best_threshold
from buffer_env import InputError, Layout, Line, MachineRule, load_line
from buffer_env.arrays import Floats
from buffer_env.line import LineLike
from buffer_env.policies.calendars import OTHER, PM_FROM, PRODUCTION, CalendarRule, no_limits
from buffer_env.policies.compiled import INSPECT_EVERY, PM_AGE, PM_EVERY
from exact_solver.hidden.renewal import time_scale

# It changes a copy of a rule's limits in place.
_Move = Callable[[Floats], None]

_BOTH = [PRODUCTION, OTHER]
_TRIALS = 12  # For each group and round.
_SCALES = (2, 1, 0.5)  # Of half a life on the calendar: the intervals that a search starts from.
_LEAST_UNITS = 3  # An interval of so many weeks or days is a whole number of them.


def every(line: LineLike, *intervals: float | str) -> CalendarRule:
    """Every repair, and PM once a stage's interval has passed since a machine's last PM ended.

    An interval is in periods, or a time such as "6w". It runs on while the machine stands still,
    and through repairs. "D" means never.
    """
    line = load_line(line)
    limits = no_limits(line)
    limits[..., PM_EVERY] = np.c_[read_times(line, "every", intervals)]
    return CalendarRule(line, limits, f"every:{','.join(map(str, intervals))}")


def best_every(line: LineLike) -> CalendarRule:
    """For each stage, the best interval of PM, and whether PM waits for the stage to stop."""
    line = load_line(line)
    return CalendarRule(line, _best_intervals(line, line.period), "best-every")


def best_shift(line: Line, measure: Callable[[MachineRule], float]) -> CalendarRule:
    """Each group's limits of grade or of age, for its stage's hours and for the rest.

    It is a local search from the best rule that has one set of limits. That stays unless fresh
    simulations confirm the gain.
    """
    _check_calendar(line)
    judge = simulated_measure(line)
    starts: list[MachineRule] = [best_age(line) if line.hidden else best_threshold(line, measure)]
    if line.hidden and any(group.inspection != "never" for group in line.groups.values()):
        starts.append(best_inspection(line))
    start = judge.best_of(starts)
    tuned = _by_shift(start, measure, reads=start.name != "best-age")
    plain = CalendarRule(line, _limits_of(start), tuned.name)
    return tuned if judge.confirms(tuned, plain) else plain


def exactly_best_shift(line: Line) -> CalendarRule:
    """`best_shift` by exact gains."""
    _check_calendar(line)
    return CalendarRule(line, _exactly_best_limits(line), "best-shift")


def may_wait(line: Line) -> list[bool]:
    """For each stage, whether jobs can start both within its hours and outside them."""
    while_jobs_go_on = line.timetable.runs[line.timetable.jobs]
    return [bool(runs.any() and not runs.all()) for runs in while_jobs_go_on.T]


def _check_calendar(line: Line) -> None:
    if not line.calendar:
        raise InputError(
            f"The line '{line.name}' has no calendar, so all its hours are alike. Give it one, as "
            'in calendar.production = "Mon-Fri 06:00-22:00", or use best-threshold or best-age.'
        )


@functools.lru_cache(maxsize=16)
def _exactly_best_limits(line: Line) -> Floats:
    return _by_shift(exactly_best_threshold(line), ExactMeasure(line)).limits


def _limits_of(rule: MachineRule) -> Floats:
    """The same set for all hours."""
    limits = no_limits(rule.line)
    limits[..., [PM_AGE, INSPECT_EVERY, PM_FROM]] = np.array(times_of(rule))[:, None]
    return limits


def _by_shift(
    start: MachineRule, measure: Callable[[Any], float], reads: bool = True
) -> CalendarRule:
    """Groups go by age where they are never inspected, or where the rule `reads` no grades."""
    line = start.line
    waits = [
        flag for flag, stage in zip(may_wait(line), line.stages, strict=True) for _ in stage.groups
    ]

    def moves(factor: float) -> Iterator[_Move]:
        for g, (name, group) in enumerate(line.groups.items()):
            for shifts in ([PRODUCTION], [OTHER], _BOTH) if waits[g] and group.has_pm else ():
                if not reads or group.inspection == "never":
                    yield from _scalings((g, shifts, PM_AGE), factor, time_scale(line, name))
                    continue
                for step in 1, -1, group.grades:
                    yield functools.partial(_step, (g, shifts, PM_FROM), step, group.grades + 1)
                if group.inspection_cost:
                    usual = time_scale(line, name) / 10
                    yield from _scalings((g, shifts, INSPECT_EVERY), factor, usual)

    return CalendarRule(line, _climb(line, measure, [_limits_of(start)], moves), "best-shift")


@functools.lru_cache(maxsize=16)
def _best_intervals(line: Line, period: timedelta | None) -> Floats:
    """The period is part of the cache's key, since equal lines may differ in it."""
    stage_of = np.array([i for i, stage in enumerate(line.stages) for _ in stage.groups])
    waits = may_wait(line)
    lives = _lives_on_the_calendar(line)
    stages = np.flatnonzero(np.isfinite(lives)).tolist()

    def move(i: int, scale: float, switches: bool, limits: Floats) -> None:
        """Scale a stage's interval, and perhaps switch whether it waits. Never becomes a wait."""
        own = stage_of == i
        in_production, interval = limits[own.argmax(), :, PM_EVERY]
        interval = lives[i] / 2 if math.isinf(interval) else interval
        limits[own, :, PM_EVERY] = _whole_interval(period, scale * interval)
        if waits[i] and math.isinf(in_production) != switches:
            limits[own, PRODUCTION] = np.inf

    def moves(factor: float) -> Iterator[_Move]:
        changes = (factor, False), (1 / factor, False), (1, True), (math.inf, False)
        return (functools.partial(move, i, *change) for i in stages for change in changes)

    starts = [no_limits(line)]
    for change in itertools.product(_SCALES, (False, True)):
        starts.append(no_limits(line))
        for i in stages:
            move(i, *change, starts[-1])
    return _climb(line, simulated_measure(line), starts, moves)


def _lives_on_the_calendar(line: Line) -> list[float]:
    """For each stage, roughly the periods in which a machine that has PM uses up its life."""
    hours = line.timetable.runs.mean(axis=0)
    output = min(line.capacities(i)[-1] * share for i, share in enumerate(hours))
    if demand := line.demand:
        orders = np.dot(list(map(line.lots, demand.rates)), demand.chances)
        output = min(output, orders * line.timetable.orders.mean())
    lives = []
    for i, stage in enumerate(line.stages):
        own = (time_scale(line, name) for name, group in stage.named_groups.items() if group.has_pm)
        lives.append(min(own, default=math.inf) * line.capacities(i)[-1] / output)
    return lives


def _whole_interval(period: timedelta | None, periods: float) -> float:
    """In whole weeks or days where it has a few, as a plant would set it."""
    units = [timedelta(days) / period for days in (7, 1)] if period else []
    unit = next((unit for unit in units if 1 <= unit <= periods / _LEAST_UNITS), 1)
    return unit * max(1, float(np.rint(float(f"{periods / unit:.2g}"))))


def _climb(
    line: Line,
    measure: Callable[[Any], float],
    starts: Sequence[Floats],
    moves: Callable[[float], Iterable[_Move]],
) -> Floats:
    """The best limits that `moves` lead to, by ever finer factors. A search hashes their bytes."""
    layout = Layout(line)

    def limits_of(settings: bytes) -> Floats:
        return np.frombuffer(settings).reshape(starts[0].shape).copy()

    def rule(settings: bytes) -> CalendarRule:
        return CalendarRule(layout, limits_of(settings), "candidate")

    def moved(move: _Move, settings: bytes) -> bytes:
        move(limits := limits_of(settings))
        return limits.tobytes()

    search = Search(rule, measure, starts[0].tobytes())
    for limits in starts[1:]:
        search.offer(limits.tobytes())
    for factor in FACTORS:
        trials = len(search.measured) + _TRIALS * len(line.groups)
        search.climb((functools.partial(moved, move) for move in moves(factor)), trials=trials)
    return limits_of(search.best)


def _step(cells: tuple[Any, ...], step: int, never: int, limits: Floats) -> None:
    grades = np.maximum(np.minimum(limits[cells], never) + step, 1)
    limits[cells] = np.where(grades < never, grades, np.inf)


def _scalings(cells: tuple[Any, ...], factor: float, usual: float) -> Iterator[_Move]:
    """Make times longer, shorter or never. In place of never, the `usual` one is scaled."""

    def scale(by: float, limits: Floats) -> None:
        times = np.nan_to_num(limits[cells], posinf=usual)
        limits[cells] = [rounded(max(1, by * time)) for time in times]

    return (functools.partial(scale, by) for by in (factor, 1 / factor, math.inf))
