"""Rules that go by running time: PM at an age, and inspections at an interval."""

import functools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.rules.simulated import simulated_measure, without_inspections
from buffer_env import InputError, Layout, Line, load_line
from buffer_env.line import LineLike, Stage
from buffer_env.line.units import check_unambiguous, read_duration
from buffer_env.policies.calendars import PM_FROM, CalendarRule
from buffer_env.policies.compiled import INSPECT_EVERY, PM_AGE
from buffer_env.policies.rules import MachineRule, TimedRule
from exact_solver.hidden.one_by_one import are_apart
from exact_solver.hidden.renewal import age_curve, renews, time_scale

FACTORS = (2, 1.4, 1.15)  # By which a search changes a time, from coarse to fine.
_WORTHS = (1, 0.3, 0)  # Of a stopped machine's output. Buffers and neighbours make up for some.
_TRIALS = 24  # For each group.
_LEAST_SAVING = 2e-4  # Of the gain. A trial cannot tell a smaller one, so such PM is left out.
_TIMES_OF_RULES = {
    "age": ("age", "periods at load 1", "300h"),
    "every": ("interval", "periods", "6w"),
}


class Times(NamedTuple):
    """A group's rule. Times are periods at load 1. Infinity means never."""

    pm_age: float = math.inf
    inspect_every: float = math.inf
    pm_from: float = math.inf  # A grade, in the paper's labels.


class TimesRule(TimedRule):
    """Every repair, and what each group's `times` say."""

    def __init__(self, line: Line, times: Iterable[Times], name: str) -> None:
        layout = Layout(line)
        self.times = dict(zip(line.groups, times, strict=True))
        chances = {
            key: np.arange(1, group.grades + 1) >= self.times[key].pm_from
            for key, group in line.groups.items()
        }
        super().__init__(layout, [self.times[key][:2] for key in layout.names], name, **chances)


def times_of(rule: MachineRule) -> tuple[Times, ...]:
    """Each group's times, with the first grade in which it asks for PM at the lowest level.

    Of a rule with two sets of limits, they are the earlier ones, at which it does most of its PM.
    """
    if isinstance(rule, CalendarRule):
        earlier = rule.limits.min(axis=1)[:, [PM_AGE, INSPECT_EVERY, PM_FROM]]
        return tuple(Times(*own) for own in earlier.tolist())
    found = []
    for g, *_ in rule.layout.named_groups().values():
        grades = np.flatnonzero(rule.chances[g, 0, : rule.layout.parameters[g].grades]) + 1
        pm_age, interval = (
            rule.timers[g].tolist() if isinstance(rule, TimedRule) else [math.inf] * 2
        )
        found.append(Times(pm_age, interval, min(grades.tolist(), default=math.inf)))
    return tuple(found)


def age(line: LineLike, *ages: float | str) -> TimesRule:
    """Every repair, and PM after this much running since the last job, for each stage.

    An age is in periods at load 1, or a time such as "300h". "D" means never.
    """
    line = load_line(line)
    times = map(Times, read_times(line, "age", ages))
    return TimesRule(line, times, f"age:{','.join(map(str, ages))}")


def best_age(line: LineLike) -> TimesRule:
    """The best age of PM for each group: by the renewal formula, and from there by simulation."""
    line = load_line(line)
    return TimesRule(line, _best_ages(line), "best-age")


def best_inspection(line: LineLike) -> TimesRule:
    """The best interval of inspection and grade of PM for each group, found by simulation.

    A group whose conditions are never seen goes by age instead.
    """
    line = load_line(line)
    if all(group.inspection == "never" for group in line.groups.values()) or not line.hidden:
        raise InputError(
            f"The line '{line.name}' has no readings to time. Give a group some, as in inspection "
            "= { cost = 5 }, or use best-age or best-threshold."
        )
    return TimesRule(line, _best_inspections(line), "best-inspection")


def _example(line: Line, stage: Stage) -> str:
    ages = [
        time_scale(line, name) / 2 for name, group in stage.named_groups.items() if group.has_pm
    ]
    return f"{min(ages):.0f}" if ages else "D"


def read_times(line: Line, rule: str, words: Sequence[Any]) -> list[float]:
    """Each group's periods, from a word for each stage of the rule "age" or "every"."""
    noun, unit, time = _TIMES_OF_RULES[rule]
    if len(words) != len(line.stages):
        example = (_example(line, stage) for stage in line.stages)
        raise InputError(
            f"An {rule} rule needs an {noun} for each stage "
            f"({', '.join(stage.name for stage in line.stages)}), as in {rule}:"
            f"{','.join(example)}. Give {unit}, or a time such as {time}. D means never."
        )
    times = []
    for stage, word in zip(line.stages, words, strict=True):
        periods = math.inf
        if str(word).upper() != "D":
            if not any(group.has_pm for group in stage.groups):
                raise InputError(
                    f"{stage.name} has no PM (preventive), so it has no {noun} of PM. Write D for "
                    "it, or give it a preventive."
                )
            group = next(iter(stage.named_groups)) if rule == "age" else None
            what = f"The {noun} of {stage.name} (or D for never)"
            periods = read_running_time(line, word, what, group)
        times += [periods] * len(stage.groups)
    return times


def read_running_time(line: Line, given: Any, what: str, group: str | None) -> float:
    """Periods, from a number of them or from a time such as '300h'.

    It is the running time at load 1 of a `group`'s machines or, with no group, calendar time.
    """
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
    return (line.running_time(given, group, what) if group else time) / line.period


@functools.lru_cache(maxsize=16)
def _best_ages(line: Line) -> tuple[Times, ...]:
    if (blind := without_inspections(line)) != line:
        return _best_ages(blind)
    starts = [
        tuple(Times(age_curve(line, name, worth).best[0]) for name in line.groups)
        for worth in _WORTHS
    ]
    is_renewal = are_apart(line) and all(map(renews, line.groups.values()))
    return starts[0] if is_renewal else _climb(line, starts, inspects=False)


@functools.lru_cache(maxsize=16)
def _best_inspections(line: Line) -> tuple[Times, ...]:
    def by_grade(name: str, by_age: Times, share: float) -> Times:
        group = line.groups[name]
        if group.inspection == "never" or not group.has_pm:
            return by_age
        interval = max(1, share * time_scale(line, name)) if group.inspection_cost else math.inf
        return Times(math.inf, interval, group.grades // 2 + 1)

    pairs = list(zip(line.groups, _best_ages(line), strict=True))
    starts = [tuple(by_grade(*pair, share) for pair in pairs) for share in (0.3, 0.1, 0.03)]
    return _climb(line, starts, inspects=True)


def _climb(line: Line, starts: list[tuple[Times, ...]], inspects: bool) -> tuple[Times, ...]:
    """From the best of the starts, change one group at a time while that helps."""
    measure = simulated_measure(line)
    gains: dict[tuple[Times, ...], float] = {}

    def best_with(candidates: Iterable[tuple[Times, ...]]) -> tuple[Times, ...]:
        for times in candidates:
            if times not in gains:
                gains[times] = measure(TimesRule(line, times, "candidate"))
        return max(gains, key=gains.__getitem__)

    best = best_with(starts)
    for factor in FACTORS:
        before = None
        while best != before and len(gains) < _TRIALS * len(line.groups) * (1 + inspects):
            before = best
            for i, name in enumerate(line.groups):
                changes = _neighbours(line, name, best[i], factor, inspects)
                best = best_with([(*best[:i], times, *best[i + 1 :]) for times in changes])
    best = best_with([(Times(math.inf),) * len(best)])  # Poor readings may be worse than no PM.
    for i in range(len(best)):
        simpler = (*best[:i], best[i]._replace(pm_age=math.inf), *best[i + 1 :])
        top = gains[best_with([simpler])]
        best = simpler if gains[simpler] >= top - _LEAST_SAVING * abs(top) else best
    return best


def _neighbours(
    line: Line, name: str, times: Times, factor: float, inspects: bool
) -> Iterator[Times]:
    group = line.groups[name]
    if not group.has_pm:
        return
    if inspects and group.inspection != "never":
        for grade in times.pm_from - 1, times.pm_from + 1:
            if 1 <= grade <= group.grades:
                yield times._replace(pm_from=grade)
        for scale in (factor, 1 / factor) if group.inspection_cost else ():
            yield times._replace(inspect_every=rounded(max(1, times.inspect_every * scale)))
        return
    around = time_scale(line, name) if math.isinf(times.pm_age) else times.pm_age
    for pm_age in around * factor, around / factor, math.inf:
        yield times._replace(pm_age=rounded(pm_age))


def rounded(time: float) -> float:
    """To the digits that a search can tell apart."""
    return float(f"{time:.3g}")
