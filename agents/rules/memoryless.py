"""The best rule that goes by the present observation alone: what memory has to beat.

Without memory the best policy may have to draw at random, as when a chance of PM stands in for an
age. So the search is over chances.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from agents.rules.search import Search
from agents.rules.shifts import best_shift, may_wait
from agents.rules.simulated import simulated_measure
from agents.rules.timed import best_age, best_inspection
from agents.rules.tuning import buffer_aware
from buffer_env import InputError, Line, MachineRule, load_line
from buffer_env.line import LineLike
from buffer_env.policies.compiled import INSPECT_EVERY, PM_AGE
from buffer_env.policies.rules import MemorylessRule

_PM, _INSPECTION = range(2)
_TRIALS = 16  # For each group and round.
_ROUNDS = (3, 1), (3, 5), (1.4, 1)  # A factor on chances, and into how many bands levels are cut.


def best_memoryless(line: LineLike) -> MemorylessRule:
    """Chances of PM and of inspection, for each group, level or shift, and thing that is shown.

    It is a local search by simulation, from the other tuned rules with their memory taken out.
    """
    line = load_line(line)
    if not line.hidden:
        raise InputError(
            f"The line '{line.name}' hides no condition, so memory is of no use on it. Use optimal "
            "or plan."
        )
    return _best(line)


@functools.lru_cache(maxsize=16)
def _best(line: Line) -> MemorylessRule:
    measure = simulated_measure(line)
    groups = line.groups.values()
    timed = [best_age(line)]
    if any(group.inspection != "never" for group in groups):
        timed.append(best_inspection(line))
    found = [_climb(max(map(_forgetful, timed), key=measure))]
    if any(may_wait(line)):  # The observation has the time.
        found.append(_climb(_forgetful(best_shift(line, measure))))
    if any(not group.hidden or group.sensor for group in groups):  # It may pause, or order crews.
        found.append(_forgetful(buffer_aware(line, measure)))
    return max(found, key=measure)


def _climb(start: MemorylessRule) -> MemorylessRule:
    def rule(settings: bytes) -> MemorylessRule:
        return MemorylessRule(start, np.frombuffer(settings).reshape(start.asks.shape), start.name)

    # A search needs settings that it can hash, so they are the bytes of `asks`.
    search = Search(rule, simulated_measure(start.line), start.asks.tobytes())
    for factor, bands in _ROUNDS:
        trials = len(search.measured) + _TRIALS * len(start.line.groups)
        search.climb(_moves(start, factor, bands), trials=trials)
    return rule(search.best)


def _forgetful(rule: MachineRule) -> MemorylessRule:
    """The rule on fresh readings. A time becomes a chance in each period, with the same mean."""
    asks = np.stack([rule.chances, np.zeros_like(rule.chances)])
    timetable = rule.line.timetable
    for g, timers in enumerate(rule.compiled().timers):
        # Times pass only in the stage's hours. PM is drawn in the hours for jobs.
        runs = timetable.runs[:, rule.layout.stage_of[g]].mean()
        periods = timers[:, [PM_AGE, INSPECT_EVERY]] * [timetable.jobs.mean(), 1] / runs
        for shown in np.flatnonzero(rule.layout.groups[g].works):
            asks[:, g, :, shown] = np.maximum(asks[:, g, :, shown], 1 / np.maximum(periods.T, 1))
    return MemorylessRule(rule, asks, "best-memoryless")


def _moves(rule: MemorylessRule, factor: float, bands: int) -> Iterator[Callable[[bytes], bytes]]:
    """Raise or lower one chance of a group in a band of levels or in a shift, or make it 0 or 1."""

    def move(cells: tuple[Any, ...], scale: float, least: float, settings: bytes) -> bytes:
        asks = np.frombuffer(settings).reshape(rule.asks.shape).copy()
        asks[cells] = np.clip(scale * asks[cells], least, 1)
        return asks.tobytes()

    layout = rule.layout
    for key, group in rule.line.groups.items():
        own = [g for g, name in enumerate(layout.names) if name == key]
        shown = [layout.groups[own[0]].unread_condition] * (group.hidden and not group.sensor)
        shown += range(group.grades * (group.inspection != "never"))
        kinds = [_PM, *[_INSPECTION] * bool(group.inspection_cost)] * group.has_pm
        stage = layout.stage_of[own[0]]
        edges = np.unique(np.linspace(0, rule.levels[stage], bands + 1, dtype=int))
        levels: list[Any] = list(itertools.starmap(np.arange, itertools.pairwise(edges)))
        if rule.by_time:
            runs = rule.line.timetable.runs[:, stage]
            levels = [runs, ~runs]
        steps = (factor, min(1, 1 / group.life)), (1 / factor, 0), (0, 0), (1, 1)
        for kind, sign, band, step in itertools.product(kinds, shown[::-1], levels, steps):
            yield functools.partial(move, np.ix_([kind], own, band, [sign]), *step)
