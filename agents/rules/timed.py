"""Rules that go by running time: PM at an age, and inspections at an interval."""

import functools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.rules.renewal import age_curve, is_a_renewal
from agents.rules.simulated import simulated_measure
from buffer_env import InputError, Layout, Line, load_line
from buffer_env.line import LineLike, Stage
from buffer_env.line.units import check_unambiguous, read_duration
from buffer_env.policies.rules import TimedRule

_FACTORS = (2, 1.4, 1.15)  # By which a search changes a time, from coarse to fine.
_WORTHS = (1, 0.3, 0)  # Of a stopped machine's output. Buffers and neighbours make up for some.
_TRIALS = 24  # For each stage.


class Times(NamedTuple):
    """A stage's rule. Times are periods at load 1. Infinity means never."""

    pm_age: float = math.inf
    inspect_every: float = math.inf
    pm_from: float = math.inf  # A grade, in the paper's labels.


class StageTimesRule(TimedRule):
    """Every repair, and what each stage's `times` say."""

    def __init__(self, line: Line, times: Sequence[Times], name: str) -> None:
        layout = Layout(line)
        self.times = dict(zip((stage.name for stage in line.stages), times, strict=True))
        chances = {
            key: np.arange(1, group.grades + 1) >= stage_times.pm_from
            for stage, stage_times in zip(line.stages, times, strict=True)
            for key, group in stage.named_groups.items()
        }
        super().__init__(layout, [times[i][:2] for i in layout.stage_of], name, **chances)


def age(line: LineLike, *ages: float | str) -> StageTimesRule:
    """Every repair, and PM after this much running since the last job, for each stage.

    An age is in periods at load 1, or a time such as "300h". "D" means never.
    """
    line = load_line(line)
    if len(ages) != len(line.stages):
        example = (f"{_life(stage) / 2:.0f}" if _has_pm(stage) else "D" for stage in line.stages)
        raise InputError(
            f"An age rule needs an age for each stage ({', '.join(s.name for s in line.stages)}), "
            f"as in age:{','.join(example)}. Give periods at load 1, or a time such as 300h. D "
            "means never."
        )
    times = [Times(_read_age(line, *pair)) for pair in zip(line.stages, ages, strict=True)]
    return StageTimesRule(line, times, f"age:{','.join(map(str, ages))}")


def best_age(line: LineLike) -> StageTimesRule:
    """The best age of PM for each stage: by the renewal formula, and from there by simulation."""
    line = load_line(line)
    return StageTimesRule(line, _best_ages(line), "best-age")


def best_inspection(line: LineLike) -> StageTimesRule:
    """The best interval of inspection and grade of PM for each stage, found by simulation.

    A stage whose conditions are never seen goes by age instead.
    """
    line = load_line(line)
    if all(group.inspection == "never" for group in line.groups.values()) or not line.hidden:
        raise InputError(
            f"The line '{line.name}' has no readings to time. Give a group some, as in inspection "
            "= { cost = 5 }, or use best-age or best-threshold."
        )
    return StageTimesRule(line, _best_inspections(line), "best-inspection")


def _read_age(line: Line, stage: Stage, given: Any) -> float:
    if str(given).upper() == "D":
        return math.inf
    if not _has_pm(stage):
        raise InputError(
            f"{stage.name} has no PM (preventive), so it has no age of PM. Write D for it, or give "
            "it a preventive."
        )
    return read_running_time(line, given, f"The age of {stage.name} (or D for never)")


def read_running_time(line: Line, given: Any, what: str) -> float:
    """Periods at load 1, from a number of them or from a time such as '300h'."""
    check_unambiguous(given)
    if re.fullmatch(r"0+\s*[a-z]*", str(given)):
        return 0.0
    if re.fullmatch(r"\d{1,12}(\.\d+)?", str(given)):
        return float(given)
    try:
        time = read_duration(given)
    except InputError:
        raise InputError(
            f"{what} must be a number of periods or a time such as 300h, not {given!r:.60}."
        ) from None
    if line.period is None:
        raise InputError(
            f"{given} is a time, and the line has no period. Give a number of periods."
        )
    return time / line.period


@functools.lru_cache(maxsize=16)
def _best_ages(line: Line) -> tuple[Times, ...]:
    def by_renewal(stage: Stage, worth: float) -> Times:
        ages = [age_curve(line, group, worth).best_age for group in stage.groups if group.has_pm]
        return Times(min(ages, default=math.inf))

    starts = [tuple(by_renewal(stage, worth) for stage in line.stages) for worth in _WORTHS]
    return starts[0] if is_a_renewal(line) else _climb(line, starts, inspects=False)


@functools.lru_cache(maxsize=16)
def _best_inspections(line: Line) -> tuple[Times, ...]:
    def by_grade(stage: Stage, by_age: Times, share_of_life: float) -> Times:
        if not (_is_seen(stage) and _has_pm(stage)):
            return by_age
        interval = max(1, share_of_life * _life(stage)) if _is_inspected(stage) else math.inf
        return Times(math.inf, interval, _grades(stage) // 2 + 1)

    pairs = list(zip(line.stages, _best_ages(line), strict=True))
    starts = [tuple(by_grade(*pair, share) for pair in pairs) for share in (0.3, 0.1, 0.03)]
    return _climb(line, starts, inspects=True)


def _climb(line: Line, starts: list[tuple[Times, ...]], inspects: bool) -> tuple[Times, ...]:
    """From the best of the starts, change one stage at a time while that helps."""
    measure = simulated_measure(line)
    gains = {times: measure(StageTimesRule(line, times, "candidate")) for times in starts}
    best = max(gains, key=gains.__getitem__)
    for factor in _FACTORS:
        before = None
        while best != before and len(gains) < _TRIALS * len(line.stages) * (1 + inspects):
            before = best
            for i, stage in enumerate(line.stages):
                for changed in _neighbours(stage, best[i], factor, inspects):
                    times = (*best[:i], changed, *best[i + 1 :])
                    if times not in gains:
                        gains[times] = measure(StageTimesRule(line, times, "candidate"))
                best = max(gains, key=gains.__getitem__)
    return best


def _neighbours(stage: Stage, times: Times, factor: float, inspects: bool) -> Iterator[Times]:
    if not _has_pm(stage):
        return
    if inspects and _is_seen(stage):
        for grade in times.pm_from - 1, times.pm_from + 1:
            if 1 <= grade <= _grades(stage):
                yield times._replace(pm_from=grade)
        for scale in (factor, 1 / factor) if _is_inspected(stage) else ():
            yield times._replace(inspect_every=_rounded(max(1, times.inspect_every * scale)))
        if all(group.inspection != "never" for group in stage.groups):
            return
    around = _life(stage) if math.isinf(times.pm_age) else times.pm_age
    for pm_age in around * factor, around / factor, math.inf:
        yield times._replace(pm_age=_rounded(pm_age))


def _rounded(time: float) -> float:
    return float(f"{time:.3g}")


def _has_pm(stage: Stage) -> bool:
    return any(group.has_pm for group in stage.groups)


def _is_seen(stage: Stage) -> bool:
    return any(group.inspection != "never" for group in stage.groups)


def _is_inspected(stage: Stage) -> bool:
    return any(group.inspection_cost for group in stage.groups)


def _grades(stage: Stage) -> int:
    return max(group.grades for group in stage.groups)


def _life(stage: Stage) -> float:
    return min(1e9, *(group.life for group in stage.groups))
