"""What is monitoring worth? The gain with less and more of it, and the cost of each age of PM."""

import math
from typing import NamedTuple

import numpy as np

from agents import rules
from agents.rules.timed import Times, TimesRule, times_of
from buffer_env import Line, load_line
from buffer_env.arrays import Floats
from buffer_env.policies import Policy
from buffer_env.policies.rules import TimedRule
from buffer_lab.runner import Runner
from buffer_lab.studies.gains import Scorer
from buffer_lab.studies.observed import mean_loads
from exact_solver.answers import Gain
from exact_solver.hidden.one_by_one import are_apart
from exact_solver.hidden.renewal import age_curve, time_scale

_SHARES = np.array([0.35, 0.5, 0.7, 1, 1.4, 2, 2.8])  # Of the age of PM.
_DRAWN = 300  # Ages of an exact curve.


class AgeCosts(NamedTuple):
    """Cost less revenue in a period, for each of some ages of PM in one group, and with no PM.

    Ages are periods switched on, as a meter counts them. `best_age` is that of the rule for the
    wall, and None where that has no PM.
    """

    line: Line
    stage: str
    ages: Floats
    costs: Floats
    half_widths: Floats
    without_pm: float
    best_age: float | None

    @property
    def saving(self) -> float:
        """What PM at the best age saves."""
        if self.best_age is None:
            return 0
        return self.without_pm - float(np.interp(self.best_age, self.ages, self.costs))


def gains_by_monitoring(line: Line, today: Gain, scorer: Scorer) -> dict[str, Gain]:
    """With no inspection, with the line's own, and with conditions known. Two may be one.

    A Weibull life has no conditions to know, so it stays as it is.
    """
    graded = [name for name, group in line.groups.items() if not group.phases]
    variants = {
        word: load_line(line, {f"{name}.inspection": word for name in graded})
        for word in ("never", "always")
    }
    others = {word: variant for word, variant in variants.items() if variant != line}
    gains: dict[str, Gain] = dict(zip(others, scorer.scores(list(others.values())), strict=True))
    return {
        "never": gains.get("never", today),
        "today": today,
        "always": gains.get("always", today),
    }


def age_costs(line: Line, runner: Runner, rule: Policy | None = None) -> list[AgeCosts]:
    """For each group with a Weibull life and PM. The others keep to the rule, or to best-age.

    With a calendar it is always best-age, since the curve is of one age for all hours.
    """
    names = [name for name, group in line.groups.items() if group.phases and group.has_pm]
    if not names:
        return []
    timed = rule if isinstance(rule, TimedRule) and not line.calendar else rules.best_age(line)
    times = dict(zip(line.groups, times_of(timed), strict=True))
    loads = mean_loads(timed)
    found = []
    for name in names:
        best = times[name].pm_age
        around = best if 0 < best < math.inf else time_scale(line, name)
        if are_apart(line):
            ages, costs, half_widths = _by_renewal(line, name, around)
        else:
            ages, costs, half_widths = _by_simulation(line, name, around, times, runner)
        curve = ages / loads[name], costs[:-1], half_widths[:-1]
        best_age = best / loads[name] if best < math.inf else None
        found.append(AgeCosts(line, name, *curve, float(costs[-1]), best_age))
    return found


def _by_renewal(line: Line, name: str, around: float) -> tuple[Floats, Floats, Floats]:
    """The ages at load 1, and the group's own costs and half-widths at those and with no PM."""
    curve = age_curve(line, name)
    ages = np.union1d(np.linspace(0, _SHARES[-1] * around, _DRAWN), around)
    costs = -np.append(np.interp(ages, curve.ages, curve.gains), curve.without_pm)
    return ages, line.groups[name].machines * costs, 0 * costs


def _by_simulation(
    line: Line, name: str, around: float, times: dict[str, Times], runner: Runner
) -> tuple[Floats, Floats, Floats]:
    """As `_by_renewal`, with the whole line's costs."""
    ages = _SHARES * around
    variants = ((times | {name: Times(age)}).values() for age in (*ages, math.inf))
    policies = [TimesRule(line, variant, "age") for variant in variants]
    scores = Scorer(runner).scores([line] * len(policies), policies)
    costs, half_widths = np.transpose([(-score.gain, score.half_width) for score in scores])
    return ages, costs, half_widths
