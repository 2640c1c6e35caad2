"""What a plan is worth on lines that are drawn from a fit, and what would be best on each.

Where the plan is exact, so is each draw's outcome. Elsewhere the best simple rule stands for the
plan: it is simulated on each drawn line, and on the same random numbers beside other such rules.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agents.dispatch import best_threshold
from agents.rules.best import best_rule
from agents.rules.simulated import simulated_measure
from agents.rules.timed import Times, TimesRule, times_of
from buffer_env import Line, MachineRule, load_line
from buffer_env.arrays import Floats
from buffer_env.line.doubt import Draw
from buffer_env.line.parts import LEAST_SHAPE, MOST_SHAPE, SHORTEST_WEIBULL_LIFE
from buffer_env.line.survival import mean_over_scale
from buffer_env.line.units import format_duration
from buffer_env.policies.calendars import PM_FROM, CalendarRule
from buffer_env.policies.compiled import INSPECT_EVERY, PM_AGE
from exact_solver import Plan, evaluate, solve
from exact_solver.hidden.renewal import age_curve

Rule = dict[str, Times]  # By the group's name, as are the draws of a line.


class Outcome(NamedTuple):
    """On a drawn line: the plan's gain, how far that is below the best, and the best rule."""

    gain: float
    loss: float
    rule: Rule


def scorer(plan: Plan) -> Callable[[Mapping[str, Draw]], Outcome]:
    """The function from a draw to its outcome."""
    line = plan.line
    simple = (plan.rule or best_rule(line)) if line.hidden else best_threshold(line)
    rule = dict(zip(line.groups, times_of(simple), strict=True))
    if plan.optimum:
        return partial(_solved, plan, rule)
    if plan.method == "one-by-one" and all(group.phases for group in line.groups.values()):
        fitted = {name: age_curve(line, name).at(rule[name].pm_age) for name in rule}
        return partial(_by_renewals, plan, rule, fitted)
    limits = simple.limits if isinstance(simple, CalendarRule) else None
    gain_of = partial(_simulated_gain, limits)
    return partial(_simulated, line, rule, gain_of, plan.gain - gain_of(line, rule))


def _by_renewals(
    plan: Plan, rule: Rule, fitted: dict[str, float], draw: Mapping[str, Draw]
) -> Outcome:
    gain, loss, best = plan.gain, 0.0, dict(rule)
    for name, values in draw.items():
        curve = age_curve(plan.line, name, draw=values)
        machines = plan.line.groups[name].machines
        gain += machines * (curve.at(rule[name].pm_age) - fitted[name])
        loss += machines * (curve.gains.max() - curve.at(rule[name].pm_age))
        best[name] = Times(curve.best[0])
    return Outcome(gain, float(loss), best)


def _solved(plan: Plan, rule: Rule, draw: Mapping[str, Draw]) -> Outcome:
    line = _drawn_line(plan.line, draw)
    gain = evaluate(line, plan.policy).gain

    def measure(candidate: Rule) -> float:
        chances: dict[str, Any] = {
            name: np.arange(1, group.grades + 1) >= candidate[name].pm_from
            for name, group in line.groups.items()
        }
        return float(evaluate(line, MachineRule(line, **chances)).gain)

    best, _ = _best_grades(line, rule, draw, measure)
    return Outcome(gain, max(solve(line, start=plan.optimum).gain - gain, 0), best)


def _simulated(
    fitted: Line,
    rule: Rule,
    gain_of: Callable[[Line, Rule], float],
    ahead: float,
    draw: Mapping[str, Draw],
) -> Outcome:
    """An age moves as it would for the machine alone. The plan stays `ahead` of its rule."""
    line = _drawn_line(fitted, draw)
    measure = partial(gain_of, line)
    moved = dict(rule)
    for name in (name for name in draw if line.groups[name].phases):
        before, after = (age_curve(fitted, name, draw=each).best[0] for each in ({}, draw[name]))
        share = rule[name].pm_age / before
        moved[name] = Times(after * share if 0 < share < math.inf else after)
    best, most = _best_grades(line, moved, draw, measure)
    gain = measure(rule)
    return Outcome(gain + ahead, max(most - gain, 0), best)


def _simulated_gain(limits: Floats | None, line: Line, rule: Rule) -> float:
    """With the `limits` of a rule by shift, the times stand for the earlier of each two."""
    if limits is None:
        return simulated_measure(line)(TimesRule(line, rule.values(), "candidate"))
    moved = limits.copy()
    moved[..., [PM_AGE, INSPECT_EVERY, PM_FROM]] = np.array(list(rule.values()))[:, None]
    limits = np.where(limits == limits.min(axis=1, keepdims=True), moved, limits)
    return simulated_measure(line)(CalendarRule(line, limits, "candidate"))


def _best_grades(
    line: Line, rule: Rule, draw: Mapping[str, Draw], measure: Callable[[Rule], float]
) -> tuple[Rule, float]:
    """Each drawn group's grade of PM is moved while that helps. Also the gain of the result."""
    most = measure(rule)
    for name in draw:
        group = line.groups[name]
        grades = [*range(1, group.grades + 1), math.inf]
        for step in (-1, 1) if group.has_pm and group.inspection != "never" else ():
            while 0 <= (place := grades.index(rule[name].pm_from) + step) < len(grades):
                other = rule | {name: rule[name]._replace(pm_from=grades[place])}
                if (gain := measure(other)) <= most:
                    break
                rule, most = other, gain
    return rule, most


def _drawn_line(line: Line, draw: Mapping[str, Draw]) -> Line:
    changes: dict[str, Any] = {}
    for name, values in draw.items():
        keys = line.groups[name].doubtable | values
        changes[f"{name}.doubt"] = None
        if "shape" in keys and line.period:
            mean = max(keys["scale"] * mean_over_scale(keys["shape"]), SHORTEST_WEIBULL_LIFE * 1.01)
            shape = min(max(keys["shape"], LEAST_SHAPE), MOST_SHAPE)
            life = line.period * min(mean, 1000 * line.groups[name].life)
            mtbf = format_duration(life, 5, days=not line.calendar)
            changes[f"{name}.wear"] = {"mtbf": mtbf, "shape": shape}
        # A new wear_loaded needs its wear_idle beside it.
        for key in {*values, *["wear_idle"] * ("wear_loaded" in values)} - {"shape", "scale"}:
            value = np.array(keys[key])
            value = value / value.sum(axis=-1, keepdims=True) if value.ndim else value
            changes[f"{name}.{key.replace('ive_', 'ive.')}"] = value
    return load_line(line, changes)
