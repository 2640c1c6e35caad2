"""The calendar's cycle and the demand rates, as tables and simulations need them.

A *spell* is a run of times that are of one kind. Time 0 begins one.
"""

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.exogenous import Exogenous
from buffer_env.line import Line


def whole_cycles(line: Line, periods: int) -> int:
    """The periods, cut to whole cycles of the calendar, and at least one."""
    cycle = line.timetable.periods
    return max(periods // cycle, 1) * cycle


def rate_shares(exogenous: Exogenous) -> Floats:
    """The share (R,) of the long run in which each rate holds, from any start."""
    return np.asarray(exogenous.redraws / exogenous.redraws.sum())


def kind_shares(exogenous: Exogenous) -> Floats:
    """The same for each kind of period."""
    shares = np.tile(rate_shares(exogenous) / exogenous.times, exogenous.times)
    return np.asarray(np.bincount(exogenous.kind.ravel(), shares), float)


def spell_edges(exogenous: Exogenous) -> Ints:
    """The times at which the spells begin, and then T."""
    changes = np.diff(exogenous.kind, axis=0, prepend=-1, append=-1)
    return np.flatnonzero(changes.any(axis=1))


def time_classes(exogenous: Exogenous) -> Ints:
    """A number (T,) that times share if their near future is alike, as most weekday mornings' is.

    That future is the wait for each kind of period, and the length of the next spell, each to
    within a factor of the root of 2. Policy files rest on these numbers.
    """
    times = np.arange(exogenous.times)
    edges = spell_edges(exogenous)
    lengths = np.diff(edges)
    spans = [np.roll(lengths, -1).repeat(lengths)]
    for kind in np.unique(exogenous.kind, axis=0):
        own = np.flatnonzero((exogenous.kind == kind).all(axis=1))
        spans.append(np.append(own, own[0] + len(times))[own.searchsorted(times)] - times)
    _, exponents = np.frexp(np.square(spans))
    return np.unique(exponents, axis=1, return_inverse=True)[1].ravel()
