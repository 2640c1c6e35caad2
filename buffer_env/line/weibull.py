"""The hidden phases that stand for a Weibull life.

A new machine is in phase 0. In a period at load 1 it leaves phase i with chance p_i, and then it
either fails or enters phase i + 1 (a Coxian distribution). With w_n the chance that it fails on
leaving phase n, and T_n the time at which it would leave that phase, it outlasts t periods with

    S(t) = sum over n of w_n P(T_n > t).

That is linear in w, so non-negative least squares fits w for given chances p_i = p_0 ratio ** i.
A search chooses p_0 and the ratio, and as few phases as come within TOLERANCE.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints

TOLERANCE = 0.003
_PHASE_COUNTS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 32, 40, 48, 64, 80, 99)
_STEEP_RATIOS = (0.15, 0.2, 0.3, 0.45, 0.65, 1.0)
_MEAN_WEIGHT = 1e3  # Makes the mean life all but a constraint.


@dataclass(frozen=True)
class Phases:
    """K phases, and how closely they stand for the life.

    Attributes:
        wear: (K + 1, K + 1) a period at load 1. The last condition is failed.
        error: the most by which the chance of surviving to an age differs from that of the Weibull
            life, rounded to whole periods. The mean lives are equal.
    """

    wear: tuple[tuple[float, ...], ...]
    error: float

    @property
    def count(self) -> int:
        """K."""
        return len(self.wear) - 1


class _Life(NamedTuple):
    """What is to be fitted: the mean, and the chance of outlasting each of some ages."""

    shape: float
    mean: float
    ages: Ints
    survival: Floats


class _Fit(NamedTuple):
    misfit: float
    leaving: Floats  # p
    shares: Floats  # w


def mean_over_scale(shape: float) -> float:
    """A Weibull life's mean, as a multiple of its scale."""
    return math.gamma(1 + 1 / shape)


@functools.lru_cache(maxsize=256)
def fit_phases(shape: float, mean: float) -> Phases:
    """The phases for a life of this shape, which lasts `mean` periods (1 or more) on average."""
    life = _life(shape, mean)
    best = _phases(life, leaving=np.array([1 / mean]), shares=np.ones(1))
    if shape == 1:  # One phase has its constant risk. More could only make PM seem to pay.
        return best
    for count in _PHASE_COUNTS:
        if best.error <= TOLERANCE:
            break
        if count < _fewest_phases(life):
            continue
        fit = min((_fit(life, count, ratio) for ratio in _ratios(life, count)), key=_misfit)
        phases = _phases(life, fit.leaving, fit.shares)
        if phases.error < 0.8 * best.error:  # Else the gain is not worth more phases.
            best = phases
    return best


def _life(shape: float, mean: float) -> _Life:
    scale = mean / mean_over_scale(shape)
    failed = 1 / (1 + np.exp(-np.linspace(-7.5, 7.5, 151)))  # Dense in both tails.
    quantiles = scale * (-np.log1p(-failed)) ** (1 / shape)
    ages = np.unique(np.maximum(np.rint(quantiles), 1)).astype(np.int64)
    return _Life(shape, mean, ages, np.exp(-(((ages + 0.5) / scale) ** shape)))


def _fewest_phases(life: _Life) -> float:
    """K phases have a variance of at least mean ** 2 (1 / K - 1 / mean)."""
    spread = math.gamma(1 + 2 / life.shape) / mean_over_scale(life.shape) ** 2 - 1
    return 1 / (spread + 1 / life.mean)


def _ratios(life: _Life, count: int) -> tuple[float, ...]:
    """A risk that falls, or that rises fastest at first, needs quick phases before slow ones."""
    return _STEEP_RATIOS if life.shape < 2 and count <= 12 else (1.0,)


def _misfit(fit: _Fit) -> float:
    return fit.misfit


def _fit(life: _Life, count: int, ratio: float) -> _Fit:
    """The best fit with this many phases. The search is over how long they last in all."""
    from scipy.optimize import minimize_scalar  # Slow to import, and few lines need it.

    stays = ratio ** -np.arange(count, dtype=float)
    stays *= life.mean / stays.sum()

    def stretched(log_stretch: float) -> _Fit:
        return _fit_shares(life, 1 / np.maximum(stays * math.exp(log_stretch), 1))

    longest = 3.0 if life.shape < 1 else 1.0
    search = minimize_scalar(
        lambda log_stretch: stretched(log_stretch).misfit,
        bounds=(0, longest),
        options={"xatol": 2e-3},
    )
    return stretched(round(search.x, 3))


def _fit_shares(life: _Life, leaving: Floats) -> _Fit:
    """Both tails weigh more than the middle: early failures decide when PM pays."""
    from scipy.optimize import nnls

    weights = 1 / np.sqrt(life.survival * (1 - life.survival) + 0.01)
    curves = _outlasting(leaving, life.ages) * weights[:, None]
    moments = np.array([np.ones(len(leaving)), np.cumsum(1 / leaving) / life.mean])
    shares, misfit = nnls(
        np.vstack([curves, _MEAN_WEIGHT * moments]),
        np.concatenate([life.survival * weights, [_MEAN_WEIGHT, _MEAN_WEIGHT]]),
        maxiter=100 * len(leaving),
    )
    return _Fit(misfit, leaving, shares / shares.sum())


def _outlasting(leaving: Floats, ages: Ints) -> Floats:
    """P(T_n > age), as (ages, K), by repeated squaring of one period's moves."""
    moves = np.diag(1 - leaving) + np.diag(leaving[:-1], 1)
    in_phase = np.zeros((len(ages), len(leaving)))
    in_phase[:, 0] = 1
    for bit in range(int(ages[-1]).bit_length()):
        has_bit = ages >> bit & 1 == 1
        in_phase[has_bit] = in_phase[has_bit] @ moves
        moves = moves @ moves
        moves[moves < 1e-100] = 0  # Denormal numbers are slow.
    return in_phase.cumsum(axis=1)


def _phases(life: _Life, leaving: Floats, shares: Floats) -> Phases:
    count = np.flatnonzero(shares)[-1] + 1
    leaving = leaving[:count]
    shares = shares[:count]
    fitted_mean = shares @ np.cumsum(1 / leaving)
    leaving = np.minimum(leaving * fitted_mean / life.mean, 1)
    reached = np.cumsum(shares[::-1])[::-1]
    failing = leaving * (shares / reached)

    wear = np.diag(np.append(1 - leaving, 1)) + np.diag(leaving - failing, 1)
    wear[:-1, -1] = failing
    error = np.abs(_outlasting(leaving, life.ages) @ shares - life.survival).max()
    return Phases(tuple(map(tuple, wear.tolist())), float(error))
