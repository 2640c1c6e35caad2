"""What is monitoring worth? The gain with less and more of it, and the cost of each age of PM."""

import math
from typing import NamedTuple

import numpy as np

from agents import rules
from agents.rules.renewal import age_curve, is_a_renewal
from agents.rules.timed import StageTimesRule, Times
from buffer_env import Line, load_line
from buffer_env.arrays import Floats
from buffer_lab.runner import Runner
from buffer_lab.studies.gains import Scorer
from exact_solver.answers import Gain

_SHARES_OF_LIFE = np.array([0.15, 0.25, 0.35, 0.5, 0.65, 0.8, 1, 1.3, 1.7])


class AgeCosts(NamedTuple):
    """Cost less revenue in a period, for each of some ages of PM at one stage, and with no PM.

    Ages are periods at load 1. `best_age` is None where PM never pays.
    """

    line: Line
    stage: str
    ages: Floats
    costs: Floats
    half_widths: Floats
    without_pm: float
    best_age: float | None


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


def age_costs(line: Line, runner: Runner) -> list[AgeCosts]:
    """For each stage with a Weibull life and PM. The other stages keep their best ages."""
    stages = [stage for stage in line.stages if any(g.phases and g.has_pm for g in stage.groups)]
    if stages and is_a_renewal(line):
        return [_by_renewal(line)]
    return [_by_simulation(line, stage.name, runner) for stage in stages]


def _by_renewal(line: Line) -> AgeCosts:
    [stage] = line.stages
    curve = age_curve(line, stage.groups[0])
    best = curve.best_age if math.isfinite(curve.best_age) else None
    shown = curve.ages <= max(2 * stage.groups[0].life, 1.3 * (best or 0))
    costs = -curve.gains[shown]
    return AgeCosts(line, stage.name, curve.ages[shown], costs, 0 * costs, -curve.without_pm, best)


def _by_simulation(line: Line, name: str, runner: Runner) -> AgeCosts:
    best = rules.best_age(line).times
    [stage] = (each for each in line.stages if each.name == name)
    ages = _SHARES_OF_LIFE * min(group.life for group in stage.groups)
    policies = [
        StageTimesRule(line, list((best | {name: Times(age)}).values()), "age")
        for age in (*ages, math.inf)
    ]
    *scores, without_pm = Scorer(runner).scores([line] * len(policies), policies)
    top = max(scores, key=lambda score: score.gain)
    saving = top.minus(without_pm)
    best_age = float(ages[scores.index(top)]) if saving.mean > 1.5 * saving.half_width else None
    costs, half_widths = np.transpose([(-score.gain, score.half_width) for score in scores])
    return AgeCosts(line, name, ages, costs, half_widths, -without_pm.gain, best_age)
