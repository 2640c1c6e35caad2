"""The fitted survival curve beside the Kaplan-Meier curve of the log's own lives."""

from dataclasses import dataclass

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.line import Group
from buffer_lab.fitting.estimating import chain
from buffer_lab.fitting.estimating.groups import Lives, Z

_POINTS = 400
_LEAST_AT_RISK = 10
_CLEAR_DISTANCE, _CLEAR_ERRORS = 0.08, 3


@dataclass(frozen=True, eq=False)
class Survival:
    """The share of machines that have not failed at each of `ages`, in periods since a job.

    `observed` is the Kaplan-Meier estimate, with a 95% band from `low` to `high`. PM that goes to
    worn machines takes away those about to fail, so that curve lies above a machine's own. Hence
    `fitted` is what the fitted group would show under the log's loads and PM, and `unattended` is
    its life from new at load 1 with no PM. `disagreement` is the position at which the first two
    are furthest apart, if they are clearly so.
    """

    ages: Ints
    observed: Floats
    low: Floats
    high: Floats
    fitted: Floats
    unattended: Floats
    lives: int
    failures: int
    disagreement: int | None


def survival(lives: Lives, group: Group) -> Survival:
    """Both curves of a fitted group, up to its longest life."""
    w, longest = group.conditions - 1, int(lives.length.max(initial=0))
    ages = np.unique(np.linspace(0, longest, _POINTS).round().astype(int))
    ordered = np.sort(lives.length)
    times, deaths = np.unique(lives.length[lives.failed], return_counts=True)
    exposed = len(ordered) - np.searchsorted(ordered, times)
    passed = np.searchsorted(times, ages, side="right")
    observed = np.append(1, np.cumprod(1 - deaths / exposed))[passed]
    # Greenwood's variance, on the scale log(-log S), which keeps the band within 0 and 1.
    variance = np.append(0, np.cumsum(deaths / exposed / np.maximum(exposed - deaths, 1)))[passed]
    power = np.exp(Z * np.sqrt(variance) / -np.log(np.clip(observed, 1e-9, 1 - 1e-9)))

    fitted = _as_logged(lives, group, ages)
    new, loaded = np.eye(w)[np.zeros_like(ages)], np.array(group.wear_loaded)[:w, :w]
    at_risk = len(ordered) - np.searchsorted(ordered, ages)
    return Survival(
        ages=ages,
        observed=observed,
        low=observed**power,
        high=observed ** (1 / power),
        fitted=fitted,
        unattended=chain.after_periods(new, loaded, ages).sum(axis=1),
        lives=len(ordered),
        failures=int(deaths.sum()),
        disagreement=_disagreement(ages, observed, fitted, at_risk, lives.slack),
    )


def _as_logged(lives: Lives, group: Group, ages: Ints) -> Floats:
    """The product of 1 - hazard, where the hazard is that of the machines which PM has left."""
    mix = np.bincount(lives.after, minlength=3) @ lives.starts(group)
    loaded, idle = (np.array(own)[:-1, :-1] for own in (group.wear_loaded, group.wear_idle))
    shares = [1.0]
    for age, periods in zip(ages[:-1], np.diff(ages), strict=True):
        band = np.searchsorted(lives.ages, age, side="right") - 1
        moves, left = idle + lives.load[band, :, None] * (loaded - idle), 1 - lives.serviced[band]
        left = np.maximum(left, 1e-9) / max(left.max(), 1e-9)
        # Over several periods, the hazard is taken as the mean of the first and the last.
        first = _normalised(mix * left)
        last = _normalised(first @ np.linalg.matrix_power(moves * left, periods - 1))
        failing = 1 - moves.sum(axis=1)
        shares.append(shares[-1] * max(1 - (first + last) @ failing / 2, 0) ** periods)
        mix = last @ moves
    return np.array(shares)


def _normalised(weights: Floats) -> Floats:
    return np.asarray(weights / max(weights.sum(), 1e-300))


def _disagreement(
    ages: Ints, observed: Floats, fitted: Floats, at_risk: Ints, slack: float
) -> int | None:
    """Clear means both large, and well beyond what chance gives if the fitted curve is true."""
    earlier, later = (np.interp(ages + own, ages, fitted) for own in (-slack, slack))
    distance = np.maximum(observed - earlier, later - observed)
    odds = np.append(0, fitted[:-1] / np.maximum(fitted[1:], 1e-12) - 1).clip(min=0)
    error = fitted * np.sqrt(np.cumsum(odds / np.maximum(at_risk, 1)))
    by_chance = _CLEAR_ERRORS * error + 1 / np.maximum(at_risk, 1)
    clear = (distance > np.maximum(_CLEAR_DISTANCE, by_chance)) & (at_risk >= _LEAST_AT_RISK)
    return int(np.argmax(distance * clear)) if clear.any() else None
