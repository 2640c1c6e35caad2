"""The maximum-likelihood Weibull life, S(t) = exp(-(t / scale) ** shape), and its intervals.

With d failures at ages t, and every unit watched from its entry e to its age a,

    log L = d log(shape) - d shape log(scale) + (shape - 1) sum log t - A / scale ** shape,
    A = sum of (a ** shape - e ** shape).

Suspensions are thus right-censored, and entries left-truncated. For a given shape the best scale
has scale ** shape = A / d, and at u = A / (d scale ** shape) the likelihood is d (u - 1 - log u)
lower. So all searches are over the shape alone. The intervals are those of the profile likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats
from buffer_lab.fitting.estimating.groups import Interval, LifeData, Z

_LOG_SHAPES = math.log(0.05), math.log(200)  # A best shape outside these is no estimate.
_EDGE_POINTS = 41
_SPACING = 2**-10
_TERMS = 9  # At the largest shape, the next one is under 1e-14 of the first.


class Weibull(NamedTuple):
    """A life, with its scale in periods."""

    shape: float
    scale: float

    @property
    def mean(self) -> float:
        """The mean life."""
        return self.scale * math.gamma(1 + 1 / self.shape)

    def hazard_until(self, ages: Floats) -> Floats:
        """The cumulative hazard, -log S."""
        with np.errstate(over="ignore"):
            return np.asarray(np.minimum((ages / self.scale) ** self.shape, 1e100))


class WeibullFit(NamedTuple):
    """The best `life`, and its figures with 95% intervals."""

    life: Weibull
    shape: Interval
    scale: Interval
    mean: Interval


def best_weibull(data: LifeData) -> Weibull | None:
    """The most likely life, or None if the data do not tell its shape."""
    if not (data.failures and data.running_time):
        return None
    likelihood = _Likelihood(data)
    best = likelihood.best_log_shape()
    return None if best is None else likelihood.life(best)


def fit_weibull(data: LifeData) -> WeibullFit | None:
    """The life with its intervals, or None if the shape's has no end. No failure is at 0."""
    if not (data.failures and data.running_time):
        return None
    likelihood = _Likelihood(data)
    best = likelihood.best_log_shape()
    if best is None or not (edge := likelihood.edge(best)):
        return None
    life = likelihood.life(best)

    def interval(figure: str) -> Interval:
        values = [getattr(each, figure) for each in edge]
        return Interval(getattr(life, figure), min(values), max(values))

    return WeibullFit(life, interval("shape"), interval("scale"), interval("mean"))


class _Likelihood:
    """Ages are taken as shares of the oldest, so that no power overflows."""

    def __init__(self, data: LifeData) -> None:
        counted = (data.count > 0) & (data.age > 0)
        self._oldest = float(data.age[counted].max())
        self._failures = data.failures
        failed = counted & data.failed
        self._log_ages = float(data.count[failed] @ np.log(data.age[failed] / self._oldest))
        # A is a sum of exp(shape * log age) over the units that leave, less those that enter.
        # Close logarithms share one power series, so that its cost does not grow with the rows.
        late = counted & (data.entry > 0)
        logs = np.log(np.append(data.age[counted], data.entry[late]) / self._oldest)
        steps = np.round(-logs / _SPACING).astype(int)
        offsets = logs + steps * _SPACING
        used = np.flatnonzero(np.bincount(steps))
        self._logs = -used * _SPACING
        self._series = np.zeros((_TERMS, len(used)))
        terms = np.append(data.count[counted], -data.count[late])
        for power in range(_TERMS):
            self._series[power] = np.bincount(steps, terms)[used]
            terms *= offsets / (power + 1)

    def best_log_shape(self) -> float | None:
        from scipy.optimize import minimize_scalar

        search = minimize_scalar(
            lambda log_shape: -self._profile(log_shape), bounds=_LOG_SHAPES, options={"xatol": 1e-8}
        )
        is_inside = _LOG_SHAPES[0] + 1e-3 < search.x < _LOG_SHAPES[1] - 1e-3
        return float(search.x) if is_inside else None

    def life(self, log_shape: float, u: float = 1) -> Weibull:
        shape = math.exp(log_shape)
        log_share = math.log(self._exposure(log_shape) / (self._failures * u)) / shape
        return Weibull(shape, self._oldest * math.exp(min(log_share, 300)))

    def edge(self, best: float) -> list[Weibull]:
        """Lives round the region whose extent in any figure is its 95% interval, if it closes."""
        from scipy.optimize import brentq
        from scipy.special import lambertw

        level = self._profile(best) - Z**2 / 2
        if max(map(self._profile, _LOG_SHAPES)) >= level:
            return []
        low, high = (
            brentq(lambda x: self._profile(x) - level, best, end, xtol=1e-7) for end in _LOG_SHAPES
        )
        lives = []
        for angle in np.linspace(0, np.pi, _EDGE_POINTS).tolist():
            log_shape = (low + high) / 2 + (high - low) / 2 * math.cos(angle)
            spare = max(self._profile(log_shape) - level, 0) / self._failures
            if spare < 1e-6:  # Lambert's function loses its digits where its branches meet.
                roots = [math.exp(sign * math.sqrt(2 * spare)) for sign in (-1, 1)]
            else:
                roots = [-lambertw(-math.exp(-1 - spare), branch).real for branch in (0, -1)]
            lives += [self.life(log_shape, u) for u in roots]
        return lives

    def _exposure(self, log_shape: float) -> float:
        """A."""
        shape = math.exp(log_shape)
        powers = np.exp(np.maximum(shape * self._logs, -600))
        return max(float(shape ** np.arange(_TERMS) @ (self._series @ powers)), 1e-300)

    def _profile(self, log_shape: float) -> float:
        """log L at the best scale, up to a constant."""
        fit = log_shape - math.log(self._exposure(log_shape))
        return self._failures * fit + math.exp(log_shape) * self._log_ages
