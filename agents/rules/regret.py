"""Threshold rules that imitate the optimum where it matters.

A rule loses sum_s mu(s) * regret(s, rule(s)) against the optimum, where mu is the rule's own
long-run distribution. With mu held fixed, that sum needs no solve, and falls apart by level.
"""

from collections.abc import Callable

import numpy as np

from agents.rules.search import Search, Settings, Space
from agents.rules.thresholds import ThresholdRule
from buffer_env.arrays import Floats, Ints

_MOST_STATES = 20_000  # The likeliest ones stand for all.


def least_regret(
    space: Space, values_of: Callable[[ThresholdRule, Ints], Floats], mu: Floats, settings: Settings
) -> Settings:
    """Better settings under the distribution `mu` (states,), one part of the rule at a time.

    `values_of` gives the optimum's Q for what a rule does in some states.
    """
    layout = space.layout
    mass = mu.reshape(layout.blocks, -1)
    # A trace of the other levels' conditions gives a sensible threshold where none ever applies.
    mass = np.ravel(mass + 1e-8 * mass.sum(axis=0))
    states = np.argsort(-mass, kind="stable")[:_MOST_STATES]
    mass = mass[states]
    levels = layout.coordinates(states)[layout.axes.levels]

    def values(rule: ThresholdRule) -> Floats:
        return mass * values_of(rule, states)

    search = Search(space.rule, lambda rule: float(values(rule).sum()), settings)
    search.climb(space.orders(), space.pauses())
    settings = search.best
    for i in space.stages:
        rule = space.rule(settings)
        count = space.levels[i]
        level = levels[rule.watched[i]] if layout.buffers else np.zeros_like(states)
        present = values(rule)
        row = np.array(settings.thresholds[i])
        most = np.zeros(count)
        for limit in range(space.never[i], 0, -1):
            trial = space.rule(settings.with_thresholds(i, [limit] * count))
            gained = np.bincount(level, values(trial) - present, count)
            row[gained > most], most = limit, np.maximum(most, gained)
        settings = settings.with_thresholds(i, row.tolist())
    return settings
