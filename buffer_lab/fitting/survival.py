"""The fitted survival curve beside the Kaplan-Meier curve of the records' own lives."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.line import Group
from buffer_lab.fitting import chain
from buffer_lab.fitting.groups import LifeData, Lives, Z
from buffer_lab.fitting.weibull import Weibull

_POINTS = 400
_MOST_ROUNDS = 40
_LEAST_AT_RISK = 10
_CLEAR_DISTANCE = 0.08
_CLEAR_ERRORS = 3
_CLEAR_CHANCE = 0.005
_CLEAR_FACTOR = 1.25
_MOST_BANDS = 10
_FAILURES_A_BAND = 6


class Misfit(NamedTuple):
    """The band of ages whose failures are furthest from the number that the fit expects."""

    start: float
    end: float
    failures: int
    expected: float


@dataclass(frozen=True, eq=False)
class Survival:
    """The share of machines that have not failed at each of `ages`, in periods since a job.

    `observed` is the Kaplan-Meier estimate, with a 95% band from `low` to `high`. PM that goes to
    worn machines takes away those about to fail, so that curve lies above a machine's own. Hence
    `fitted` is what the fitted group would show under the log's loads and PM, and `unattended` is
    its life from new at load 1 with no PM. `disagreement` is the position at which the first two
    are furthest apart, if they are clearly so.

    Where too few units have entered yet, `observed` falls as `fitted` does, and is `borrowed`. It
    falls by the records at the ages that `has_failure` marks. A poor Weibull fit has a `misfit`.
    """

    ages: Ints | Floats
    observed: Floats
    low: Floats
    high: Floats
    fitted: Floats
    unattended: Floats
    lives: int
    failures: int
    has_failure: Bools
    borrowed: bool
    disagreement: int | None = None
    misfit: Misfit | None = None


def survival(lives: Lives, group: Group) -> Survival:
    """Both curves of a group that was fitted by grades, up to its longest life."""
    w = group.conditions - 1
    ages = np.unique(np.linspace(0, lives.data.age.max(initial=0), _POINTS).round().astype(int))
    fitted = _as_logged(lives, group, ages)
    new = np.eye(w)[np.zeros_like(ages)]
    unattended = chain.after_periods(new, np.array(group.wear_loaded)[:w, :w], ages).sum(axis=1)
    curves, at_risk = _turnbull(lives.data, ages, fitted, unattended)
    furthest = _disagreement(ages, curves.observed, fitted, at_risk, lives.slack)
    return replace(curves, disagreement=furthest)


def weibull_survival(lives: Lives, life: Weibull) -> Survival:
    """The same for a Weibull life. One that could not be fitted is NaN, as are its curves."""
    data = lives.data
    failures = np.union1d(data.age[data.failed], data.lower[data.in_interval])
    # A probability plot stretches the first failures, so more of those are shown.
    ranks = np.geomspace(1, max(len(failures), 1), _POINTS).round().astype(int) - 1
    shown = failures if len(failures) <= _POINTS else failures[ranks]
    ages = np.union1d(np.linspace(0, data.age.max(initial=0), _POINTS), shown)
    logged = Weibull(life.shape, life.scale / float(lives.load.max()))
    fitted, unattended = (np.exp(-each.hazard_until(ages)) for each in (logged, life))
    curves, _ = _turnbull(data, ages, fitted, unattended)
    if np.isnan(life.shape) or not (misfit := _misfit(_spread(data, ages, fitted), logged)):
        return curves
    furthest = int(np.abs(curves.observed - fitted).argmax())
    return replace(curves, disagreement=furthest, misfit=misfit)


def _turnbull(
    data: LifeData, ages: Ints | Floats, fitted: Floats, unattended: Floats
) -> tuple[Survival, Floats]:
    """The Kaplan-Meier estimate, with each failure in an interval spread by that estimate itself.

    This is Turnbull's (1976) algorithm. Records tell nothing of the curve within an interval that
    no other cuts, so there it keeps the shape of the fitted one. It has no band.
    """
    if not data.in_interval.any():
        return _kaplan_meier(data, ages, fitted, unattended)
    # Rows whose ages lie in the same steps become one, so that a round costs little.
    steps = [np.searchsorted(ages, each) for each in (data.entry, data.lower, data.upper)]
    size = len(ages) + 1
    kinds, kind = np.unique(np.ravel_multi_index(steps, (size,) * 3), return_inverse=True)
    entry, lower, upper = np.append(ages, np.inf)[np.array(np.unravel_index(kinds, (size,) * 3))]
    lives = int(data.count.sum())
    data = LifeData(entry, lower, upper, np.bincount(kind, data.count) * 1.0)
    share = np.where(np.isnan(fitted), 1 - ages / ages[-1] / 2, fitted)
    for _ in range(_MOST_ROUNDS):
        curves, at_risk = _kaplan_meier(_spread(data, ages, share), ages, fitted, unattended)
        if np.abs(curves.observed - share).max() < 1e-3:
            break
        share = curves.observed
    shown = curves.has_failure & np.isin(ages, [lower, upper]) & (share < 1 - 0.5 / lives)
    return replace(
        curves, observed=share, low=share, high=share, lives=lives, has_failure=shown
    ), at_risk


def _spread(data: LifeData, ages: Ints | Floats, share: Floats) -> LifeData:
    """The data with each failure in an interval shared among the `ages` in it, as `share` falls."""
    if not (within := data.in_interval).any():
        return data
    falls = np.maximum(-np.diff(share, prepend=1), 1e-12)
    last = np.searchsorted(ages, data.upper[within])
    first = np.minimum(np.searchsorted(ages, data.lower[within], side="right"), last)
    so_far = np.append(0, np.cumsum(falls))
    weights = data.count[within] / (so_far[last + 1] - so_far[first])
    begun, ended = (np.bincount(at, weights, len(ages) + 1) for at in (first, last + 1))
    failures = falls * np.cumsum(begun - ended)[:-1]
    ends = ages[failures > 1e-6]
    # The new rows count from age 0, so an old one takes its units away until their entry.
    return LifeData(
        entry=np.append(data.entry * ~within, 0 * ends),
        lower=np.append(np.where(within, data.entry, data.lower), ends),
        upper=np.append(np.where(within, np.inf, data.upper), ends),
        count=np.append(np.where(within, -data.count, data.count), failures[failures > 1e-6]),
    )


def _kaplan_meier(
    data: LifeData, ages: Ints | Floats, fitted: Floats, unattended: Floats
) -> tuple[Survival, Floats]:
    """The curves, and the units at risk at each age."""
    times, time = np.unique(data.age[data.failed], return_inverse=True)
    deaths = np.bincount(time, data.count[data.failed])
    from_new = data.entry == 0
    entered = data.count[from_new].sum() + _below(
        data, data.entry, ~from_new, np.append(times, ages)
    )
    at_risk = entered - _below(data, data.age, slice(None), np.append(times, ages))
    exposed = np.maximum(at_risk[: len(times)], deaths)
    at_risk = at_risk[len(times) :]

    # Each failure counts in the step that leads up to the first of `ages` at or after it.
    step = np.searchsorted(ages, times)
    falls = np.bincount(step, np.log(np.maximum(1 - deaths / exposed, 1e-300)), len(ages))
    # Greenwood's variance, on the scale log(-log S), which keeps the band within 0 and 1.
    spreads = np.bincount(step, deaths / exposed / np.maximum(exposed - deaths, 1), len(ages))
    is_thin = np.minimum(at_risk, np.roll(at_risk, 1)) < min(_LEAST_AT_RISK, at_risk.max() / 2)
    borrows = is_thin & (np.roll(ages, 1) < data.entry.max(initial=0)) & ~np.isnan(fitted)
    fitted_falls = np.diff(np.log(np.maximum(fitted, 1e-300)), prepend=0)
    share = np.exp(np.cumsum(np.where(borrows, fitted_falls, falls)))
    share[share < 1e-200] = 0
    variance = np.cumsum(spreads * ~borrows)
    power = np.exp(np.minimum(Z * np.sqrt(variance) / -np.log(np.clip(share, 1e-9, 1 - 1e-9)), 30))
    curves = Survival(
        ages=ages,
        observed=share,
        low=share**power,
        high=share ** (1 / power),
        fitted=fitted,
        unattended=unattended,
        lives=int(data.count.sum()),
        failures=data.failures,
        has_failure=(falls < 0) & ~borrows,
        borrowed=bool(fitted_falls[borrows].sum() < -1e-3),
    )
    return curves, at_risk


def _below(data: LifeData, values: Floats, rows: Bools | slice, limits: Floats) -> Floats:
    """For each limit, the units in these rows whose value is below it."""
    order = np.argsort(values[rows])
    units = np.append(0, np.cumsum(data.count[rows][order]))
    return np.asarray(units[np.searchsorted(values[rows][order], limits)])


def _misfit(data: LifeData, life: Weibull) -> Misfit | None:
    """Compare the failures in bands of age with the hazard that the units met there.

    That holds under any suspensions and entries. Clear means both large, and well beyond chance by
    the deviance. Two parameters were fitted to the ages and not to the bands, so it is taken to
    have one degree of freedom less than there are bands, which errs towards saying nothing.
    """
    from scipy.special import chdtrc, xlogy

    times, time = np.unique(data.age[data.failed], return_inverse=True)
    so_far = np.cumsum(np.bincount(time, data.count[data.failed]))
    bands = min(data.failures // _FAILURES_A_BAND, _MOST_BANDS)
    lasts = np.unique(np.searchsorted(so_far, np.arange(1, bands) * data.failures / bands))
    lasts = lasts[lasts < len(times) - 1]
    if len(lasts) < 2:
        return None
    edges = np.concatenate([[0], (times[lasts] + times[lasts + 1]) / 2, [data.age.max()]])
    failures = np.diff(so_far[lasts], prepend=0, append=so_far[-1])
    leaving = life.hazard_until(data.age)
    entering = life.hazard_until(data.entry)
    met = [
        data.count @ (np.minimum(leaving, top) - np.minimum(entering, top))
        for top in life.hazard_until(edges)
    ]
    expected = np.maximum(np.diff(met), 1e-12)
    deviances = 2 * (xlogy(failures, failures / expected) - failures + expected)
    large = np.abs(np.log(failures / expected)) > np.log(_CLEAR_FACTOR)
    if not large.any() or chdtrc(len(lasts), deviances.sum()) > _CLEAR_CHANCE:
        return None
    worst = int(np.argmax(deviances * large))
    start, end = edges[worst : worst + 2].tolist()
    return Misfit(start, end, round(failures[worst]), float(expected[worst]))


def _as_logged(lives: Lives, group: Group, ages: Ints) -> Floats:
    """The product of 1 - hazard, where the hazard is that of the machines which PM has left."""
    mix = np.bincount(lives.after, lives.data.count, minlength=3) @ lives.starts(group)
    loaded, idle = (np.array(wear)[:-1, :-1] for wear in (group.wear_loaded, group.wear_idle))
    shares = [1.0]
    for age, periods in zip(ages[:-1], np.diff(ages), strict=True):
        band = np.searchsorted(lives.ages, age, side="right") - 1
        moves = idle + lives.load[band, :, None] * (loaded - idle)
        left = 1 - lives.serviced[band]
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
    ages: Ints, observed: Floats, fitted: Floats, at_risk: Floats, slack: float
) -> int | None:
    """Clear means both large, and well beyond what chance gives if the fitted curve is true."""
    earlier, later = (np.interp(ages + shift, ages, fitted) for shift in (-slack, slack))
    distance = np.maximum(observed - earlier, later - observed)
    odds = np.append(0, fitted[:-1] / np.maximum(fitted[1:], 1e-12) - 1).clip(min=0)
    error = fitted * np.sqrt(np.cumsum(odds / np.maximum(at_risk, 1)))
    by_chance = _CLEAR_ERRORS * error + 1 / np.maximum(at_risk, 1)
    clear = (distance > np.maximum(_CLEAR_DISTANCE, by_chance)) & (at_risk >= _LEAST_AT_RISK)
    return int(np.argmax(distance * clear)) if clear.any() else None
