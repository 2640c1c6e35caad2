"""Relative values h as a sum of tables, fitted to simulated periods.

With the *residual* d = reward + E h(next) - h(now), which uses the exact expectation, each round
fits the tables to the trace (Sutton, 1988)

    trace_t = (d_t - mean d) + decay * trace_(t + 1)

one window after the other, from single sites up. A larger window takes up only what the smaller
ones leave, and little of it where it has few samples. With a calendar, the mean of d is that of the
time's class. What depends on the time alone changes no decision, and no mean over whole cycles.
"""

import copy
import functools
import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from buffer_env.approximation.places import Places
from buffer_env.approximation.tables import Tables, Transform, Window, widest_windows
from buffer_env.arrays import Floats, Ints
from buffer_env.compiling.kernels import kernel

_MOST_ENTRIES = 2**16  # Of a window's table, as it is fitted,
_MOST_NEXT_ENTRIES = 2**21  # and of its table of E h(next).
_MOST_PAIR_ENTRIES = 2**18  # The latter, for a pair, or a window with the time or the rate.
_PAIR_REACH = 10  # Sites. Crews tie together stages that are far apart.
_MOST_PAIRS = 160
_PRIOR = 25.0  # Samples' worth of belief that an entry needs no change.


class Samples(NamedTuple):
    """Periods of some copies, period after period."""

    now: Ints  # (sites, periods * copies)
    after: Ints
    reward: Floats  # (periods, copies)
    goes_on: Floats | None = None  # 0 where the copy did not make the move of `after`, else 1.
    durations: Floats | None = None  # The periods that each lasts, where the copies leap.


def windows_for(places: Places) -> list[Window]:
    """The widest runs of neighbours that are affordable, and pairs of sites further apart.

    The time and the rate are neighbours to all, so each has runs of its own. With three stages or
    more no window holds them all, so a small line is treated as a large one.
    """
    sites = places.row
    fitted = [
        size if weights is None else weights.shape[1]
        for size, weights in zip(places.sizes, places.smoothing, strict=True)
    ]

    def entries(window: Window, sizes: Sequence[int]) -> int:
        return math.prod(sizes[site] for site in window)

    def affordable(run: range, beside: tuple[int, ...] = ()) -> bool:
        window = *run, *beside
        most = _MOST_PAIR_ENTRIES if beside else _MOST_NEXT_ENTRIES
        is_small = entries(window, fitted) <= _MOST_ENTRIES
        return is_small and entries(window, places.next_sizes) <= most

    whole = len(places.stage_sites) < 3
    runs = widest_windows(sites, affordable, whole)
    with_exogenous = [
        (*run, site)
        for site in range(sites, len(places.sizes))
        for run in widest_windows(sites, functools.partial(affordable, beside=(site,)), whole)
        if affordable(run, (site,))
    ]
    pairs = [
        (first, first + distance)
        for distance in range(2, _PAIR_REACH + 1)
        for first in range(sites - distance)
        if not any(first in run and first + distance in run for run in runs)
        and entries((first, first + distance), places.next_sizes) <= _MOST_PAIR_ENTRIES
    ]
    return [*map(tuple, runs), *pairs[:_MOST_PAIRS], *with_exogenous]


def check_windows(places: Places, given: Iterable[Iterable[int]]) -> list[Window]:
    """The windows of a file. ValueError unless they are sites in order, and affordable."""
    windows: list[Window] = [tuple(map(operator.index, window)) for window in given]
    for window in windows:
        if not window or list(window) != sorted(set(window) & set(range(len(places.sizes)))):
            raise ValueError("not sites")
        if len(window) > 1 and math.prod(places.next_sizes[s] for s in window) > _MOST_NEXT_ENTRIES:
            raise ValueError("too large")
    if not 0 < len(windows) <= places.row * (1 + len(places.sizes) - places.row) + _MOST_PAIRS:
        raise ValueError("too many")
    return windows


class Values:
    """h, which begins at 0. After a change to `h`, call `look_ahead` to renew `expected`."""

    def __init__(self, places: Places, windows: Sequence[Window] | None = None) -> None:
        self.places = places
        self.tables = Tables(windows or windows_for(places), places.sizes)
        self.next_tables = Tables(self.tables.windows, places.next_sizes)
        self.h = np.zeros(self.tables.size)
        self.expected = np.zeros(self.next_tables.size)
        self._to_expected = Transform(self.tables, self.next_tables, places.transitions)

    def look_ahead(self) -> None:
        """Find the tables of E h(next)."""
        self._to_expected(self.h, out=self.expected)

    def add(self, site: int, by_place: Floats) -> None:
        """Add to h a function of one site."""
        w, window = next(pair for pair in enumerate(self.tables.windows) if site in pair[1])
        shape = [-1 if each == site else 1 for each in window]
        self.tables.split(self.h)[w] += by_place.reshape(shape)
        self.look_ahead()

    def copy(self) -> "Values":
        """The same values, which can be changed apart."""
        return self.averaged_with(self)

    def averaged_with(self, other: "Values") -> "Values":
        """The mean of two fits on the same tables."""
        mean = copy.copy(self)
        mean.h = (self.h + other.h) / 2
        mean.expected = (self.expected + other.expected) / 2
        return mean

    def residuals(self, samples: Samples) -> Floats:
        """d (periods, copies). In the long run its mean is the gain, whatever h is."""
        residuals = samples.reward.flatten()
        self.next_tables.add_entries(self.expected, samples.after, residuals)
        self.tables.add_entries(self.h, samples.now, residuals, -1)
        return residuals.reshape(samples.reward.shape)

    def fit(self, samples: Samples, horizons: Iterable[float], step: float = 1) -> None:
        """A round for each horizon, which is 1 / (1 - decay) periods."""
        parts = [_Part(self, *pair, samples.now) for pair in self._parts()]
        goes_on = np.ones(samples.reward.shape) if samples.goes_on is None else samples.goes_on
        for horizon in horizons:
            traces = self.residuals(samples)
            traces -= self._mean(traces, samples)
            if samples.durations is not None:
                traces *= samples.durations
            _trace_back(traces, goes_on, 1 - 1 / horizon)
            unexplained = step * (traces - traces.mean()).ravel()
            for part in parts:
                part.take_up(unexplained)
            self.look_ahead()

    def _mean(self, residuals: Floats, samples: Samples) -> Floats:
        if self.places.sites.layout.exogenous.times == 1:
            return np.asarray(np.average(residuals, weights=samples.durations))
        classes = samples.now[self.places.row]
        means = np.bincount(classes, residuals.ravel()) / np.maximum(np.bincount(classes), 1)
        return np.reshape(means[classes], residuals.shape)

    def _parts(self) -> list[tuple[tuple[int, ...], int]]:
        """Each window, and its runs and pairs of sites, with the window whose table holds them."""
        host_of: dict[tuple[int, ...], int] = {}
        for w, window in enumerate(self.tables.windows):
            ends = itertools.combinations(range(len(window) + 1), 2)
            runs = (tuple(window[first:stop]) for first, stop in ends)
            host_of |= dict.fromkeys([*runs, *itertools.combinations(window, 2)], w)
        return sorted(host_of.items(), key=lambda part: (len(part[0]), part[0][-1] - part[0][0]))


class _Part:
    """Some sites of a window, whose table changes by the mean of what is unexplained there."""

    def __init__(self, values: Values, sites: tuple[int, ...], host: int, now: Ints) -> None:
        self._now = now
        self._tables = Tables([sites], values.places.sizes)
        self._host = values.tables.split(values.h)[host]
        sizes = values.places.sizes
        self._shape = [sizes[site] if site in sites else 1 for site in values.tables.windows[host]]
        smoothing = values.places.smoothing
        knots = [
            size if weights is None else weights.shape[1]
            for size, weights in zip(sizes, smoothing, strict=True)
        ]
        self._from_knots = Transform(Tables([sites], knots), self._tables, smoothing)
        self._to_knots = self._from_knots.transposed()
        self._counts = self._at_knots(np.ones(now.shape[1])) + _PRIOR

    def take_up(self, unexplained: Floats) -> None:
        means = self._at_knots(unexplained) / self._counts
        change = self._from_knots(means)
        self._tables.add_entries(change, self._now, unexplained, -1)
        self._host += change.reshape(self._shape, order="F")

    def _at_knots(self, amounts: Floats) -> Floats:
        return self._to_knots(self._tables.tally(self._now, amounts))


@kernel(lean=True)
def _trace_back(traces: Floats, goes_on: Floats, decay: float) -> None:
    for t in range(len(traces) - 2, -1, -1):
        for i in range(traces.shape[1]):
            traces[t, i] += decay * goes_on[t, i] * traces[t + 1, i]
