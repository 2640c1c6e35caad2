"""The maximum-likelihood Weibull life, S(t) = exp(-(t / scale) ** shape), and its intervals.

Each unit is watched from its entry e. With H(t) = rate * t ** shape, it adds to log L

    H(e) - H(lower)                          for having worked until `lower`, and
    log H'(lower)                            if it failed there, or
    log(1 - exp(H(lower) - H(upper)))        if it failed at some age up to `upper`.

For a given shape that is concave in log(rate), so Newton's method finds the best rate, and all
searches are over the shape alone. The intervals are those of the profile likelihood.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats
from buffer_lab.fitting.groups import Interval, LifeData, Z, argmax, quantiles

_LOG_SHAPES = math.log(0.05), math.log(200)  # An interval that reaches these gives no estimate.
_EDGE_POINTS = 41
_MOST_STEPS = 60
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
    """The best `life`, its figures with 95% intervals, and a life for each two uniform numbers."""

    life: Weibull
    shape: Interval
    scale: Interval
    mean: Interval
    draw: Callable[[Floats, Floats], list[Weibull]]


def fit_weibull(data: LifeData) -> WeibullFit | None:
    """The life with its intervals, or None if the shape's has no end. No failure is at 0."""
    if not (data.failures and data.running_time):
        return None
    likelihood = _Likelihood(data)
    best = argmax(likelihood.profile, *_LOG_SHAPES, 1e-7)
    if not (edge := likelihood.edge(best)):
        return None
    life = _AtShape(likelihood, best).life()

    def interval(figure: str) -> Interval:
        values = [getattr(each, figure) for each in edge]
        return Interval(getattr(life, figure), min(values), max(values))

    shape = interval("shape")
    draw = functools.partial(likelihood.draws, best, math.log((shape.high or 1) / (shape.low or 1)))
    return WeibullFit(life, shape, interval("scale"), interval("mean"), draw)


class _Likelihood:
    """Ages are taken as shares of the oldest, so that no power overflows."""

    def __init__(self, data: LifeData) -> None:
        self.oldest = float(data.age.max())
        exact = data.failed & ~data.in_interval
        self.exact_failures = float(data.count @ exact)
        self.log_ages = float(data.count[exact] @ np.log(data.age[exact] / self.oldest))
        ends = (data.lower + 1j * data.age)[data.in_interval]
        ends, alike = np.unique(ends, return_inverse=True)
        self.counts = np.bincount(alike, data.count[data.in_interval])
        self.log_uppers = np.log(ends.imag / self.oldest)
        self.log_shares = np.log(np.maximum(ends.real / ends.imag, 1e-300))
        # The exposure is a sum of exp(shape * log age) over the units that leave, less those that
        # enter. Close logarithms share one power series, so its cost does not grow with the rows.
        counted = data.lower > 0
        late = data.entry > 0
        logs = np.log(np.append(data.lower[counted], data.entry[late]) / self.oldest)
        steps = np.round(-logs / _SPACING).astype(int)
        offsets = logs + steps * _SPACING
        used = np.flatnonzero(np.bincount(steps))
        self._logs = -used * _SPACING
        self._series = np.zeros((_TERMS, len(used)))
        terms = np.append(data.count[counted], -data.count[late])
        for power in range(_TERMS):
            self._series[power] = np.bincount(steps, terms)[used]
            terms *= offsets / (power + 1)

    def edge(self, best: float) -> list[Weibull]:
        """Lives round the region whose extent in any figure is its 95% interval, if it closes."""
        from scipy.optimize import brentq

        top = self.profile(best)
        level = top - Z**2 / 2

        @functools.cache
        def errors_beyond(log_shape: float) -> float:
            """It is nearly linear on each side, so its roots take few steps."""
            return math.sqrt(2 * max(top - self.profile(log_shape), 0)) - Z

        if min(map(errors_beyond, _LOG_SHAPES)) <= 0:
            return []
        low, high = (brentq(errors_beyond, best, end, xtol=1e-6) for end in _LOG_SHAPES)
        log_shapes = (low + high + (high - low) * np.cos(np.linspace(0, np.pi, _EDGE_POINTS))) / 2
        slices = (_AtShape(self, log_shape) for log_shape in log_shapes.tolist())
        return [at.life(at.falls_to(level, side)) for at in slices for side in (-1, 1)]

    def draws(
        self, best: float, reach: float, for_shape: Floats, for_rate: Floats
    ) -> list[Weibull]:
        """From the posterior under a flat prior on log(shape) and log(scale).

        For lives that all ended, its quantiles of the shape and of any share of failures are exact
        confidence limits, however few the lives. Given the shape, the rate has a gamma
        distribution: exactly so without intervals, and else one with its mode and curvature.
        """
        from scipy.special import gammaincinv

        low, high = np.clip([best - 1.2 * reach, best + reach], *_LOG_SHAPES)
        grid = np.linspace(low, high, 25)
        slices = [_AtShape(self, log_shape) for log_shape in grid.tolist()]
        values, curvatures = np.transpose([(at.value, at.curvature) for at in slices])
        log_shapes = quantiles(grid, values - np.log(curvatures) / 2 - grid, for_shape)
        orders = np.interp(log_shapes, grid, curvatures)
        scales = np.exp(np.interp(log_shapes, grid, [math.log(at.life().scale) for at in slices]))
        shapes = np.exp(log_shapes)
        scales *= np.clip(gammaincinv(orders, for_rate) / orders, 1e-9, None) ** (-1 / shapes)
        return list(map(Weibull, shapes.tolist(), scales.tolist()))

    def exposure(self, shape: float) -> float:
        """The sum of lower ** shape - entry ** shape."""
        powers = np.exp(np.maximum(shape * self._logs, -600))
        return max(float(shape ** np.arange(_TERMS) @ (self._series @ powers)), 1e-300)

    def profile(self, log_shape: float) -> float:
        return _AtShape(self, log_shape).value


class _AtShape:
    """log L by log(rate), up to a constant: its greatest `value`, and its `curvature` there."""

    def __init__(self, of: _Likelihood, log_shape: float) -> None:
        self._of = of
        self._shape = shape = math.exp(log_shape)
        self._exposure = of.exposure(shape)
        self._constant = of.exact_failures * log_shape + shape * of.log_ages
        self._widths = np.exp(np.maximum(shape * of.log_uppers, -600))
        self._widths *= -np.expm1(shape * of.log_shares)
        failures = of.exact_failures + of.counts.sum()
        self._best = math.log(failures / (self._exposure + of.counts @ self._widths / 2))
        for _ in range(_MOST_STEPS):
            self.value, slope, self.curvature = self._at(self._best)
            self._best += min(max(slope / self.curvature, -3), 3)
            if (still_to_gain := slope**2 / self.curvature / 2) < 1e-5:
                self.value += still_to_gain
                break

    def life(self, offset: float = 0) -> Weibull:
        """At this distance from the best log(rate)."""
        log_share = -(self._best + offset) / self._shape
        return Weibull(self._shape, self._of.oldest * math.exp(min(log_share, 300)))

    def falls_to(self, level: float, side: int) -> float:
        """The distance, on this side of the best log(rate), at which log L is down to `level`."""
        offset = side * min(math.sqrt(2 * max(self.value - level, 0) / self.curvature), 30)
        for _ in range(_MOST_STEPS):
            value, slope, _ = self._at(self._best + offset)
            if slope * side < -0.1 * math.sqrt(self.curvature):  # Near the top, the guess holds.
                offset = min(offset - (value - level) / slope, 30)
            if abs(value - level) < 0.02:
                break
        return offset

    def _at(self, log_rate: float) -> tuple[float, float, float]:
        """The value, its slope, and how fast that falls."""
        of = self._of
        rate = math.exp(min(log_rate, 650))
        met = rate * self._exposure
        value = self._constant + of.exact_failures * log_rate - met
        if not len(of.counts):
            return value, of.exact_failures - met, met
        hazards = np.clip(rate * self._widths, 1e-300, 600)
        chances = -np.expm1(-hazards)
        slopes = hazards / chances - hazards
        return (
            value + of.counts @ np.log(chances),
            of.exact_failures - met + of.counts @ slopes,
            met + of.counts @ (slopes * (hazards + slopes - 1)) + 1e-12,
        )
