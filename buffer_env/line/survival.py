"""How long a machine runs if it is left alone: what the renewal formula needs, at every age.

The ages are every whole period at first, and then a fixed number in each doubling. So one table
covers hours and centuries alike, and no scale has to be guessed.
"""

import math
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats

_NEGLIGIBLE = 1e-18  # A chance of running on, at which a table ends.
_LAST_AGE = 2**50


class Survival(NamedTuple):
    """By age T, from 0 on, in periods since the last job.

    Attributes:
        chance: S(T), that of outlasting T periods.
        running: the mean periods of running until then, the sum of S(t) over t < T.
        wear_cost: what those periods cost more than if all were in the cheapest condition.
    """

    ages: Floats
    chance: Floats
    running: Floats
    wear_cost: Floats


def mean_over_scale(shape: float) -> float:
    """A Weibull life's mean, as a multiple of its scale."""
    return math.gamma(1 + 1 / shape)


def weibull_ages(shape: float, mean: float, density: int) -> Floats:
    """From 0 to the end of a Weibull life, with about `density` in a doubling."""
    last = 2 + mean / mean_over_scale(shape) * (-math.log(_NEGLIGIBLE)) ** (1 / shape)
    return np.unique(np.rint(np.geomspace(0.25, last, round(density * math.log2(4 * last)))))


def weibull_survival(shape: float, mean: float, ages: Floats) -> Survival:
    """Of a Weibull life that is rounded to the nearest whole period, and lasts at least one.

    The scale allows for the rounding, so that the mean is kept. Between ages that are far apart,
    the sum is the midpoint rule's.
    """
    scale = mean / mean_over_scale(shape)
    for _ in range(30):
        times = np.array([ages[1:] + 0.5, (ages[:-1] + ages[1:]) / 2])
        chance, midway = np.exp(-((times / scale) ** shape))
        running = np.cumsum([0, 1, *(np.diff(ages) * midway)[1:]])
        if math.isclose(running[-1], mean, rel_tol=1e-4):
            break
        scale *= mean / running[-1]
    return Survival(ages, np.append(1, chance), running, np.zeros(len(ages)))


def chain_survival(wear: Floats, costs: Floats, density: int) -> Survival:
    """Of a machine that moves by `wear` (N, N), from new.

    `costs` (N - 1,) are a period's. `density`, a power of 2, is the most ages in a doubling.
    """
    size = len(wear)
    leap = np.eye(size + 2)  # Two more columns add up the periods and their cost.
    leap[:size, :size] = wear
    leap[: size - 1, size:] = np.column_stack([np.ones(size - 1), costs - costs.min()])
    rows = np.eye(1, size + 2)
    ages = np.zeros(1)
    found = [np.array([[0, 1, 0, 0]])]
    span = 1
    while found[-1][-1, 1] > _NEGLIGIBLE and span < _LAST_AGE:
        later = rows @ leap
        found.append(np.column_stack([ages + span, later[:, : size - 1].sum(1), later[:, size:]]))
        step = 1 + (len(rows) == density)
        rows = np.vstack([rows, later])[::step]
        ages = np.append(ages, ages + span)[::step]
        leap = leap @ leap
        leap[leap < 1e-100] = 0  # Denormal numbers are slow.
        leap[:size, :size] /= leap[:size, :size].sum(axis=1, keepdims=True)  # Or rounding grows.
        span *= 2
    return Survival(*np.vstack(found).T)
