"""The hidden phases that stand for a Weibull life.

A new machine is in phase 0. In a period at load 1 it leaves phase i with chance p_i, and then it
either fails or enters phase i + 1 (a Coxian distribution). With w_n the chance that it fails on
leaving phase n, and T_n the time at which it would leave that phase, it outlasts t periods with

    S(t) = sum over n of w_n P(T_n > t).

That is linear in w, so non-negative least squares fits w for given chances p. A search chooses
those, and as few phases as will do.

`standard_phases` match S at load 1. That is not always enough. A lower load makes every phase's
length more random, and where failures are dear, PM comes so early that only the first few in a
thousand count. So `fit_phases` checks the cost of PM by age, and if need be fits again.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.line.survival import chain_survival, mean_over_scale, weibull_survival

_TOLERANCE = 0.003  # Of a chance of survival.
_COST_TOLERANCE = 0.0075  # As a share of the cost. A second fit aims at half of it.
_NEARLY_BEST = 1.05  # PM at an age that costs more than this, and is too early, is of no interest.
_TAIL = 7.5  # The logarithm of the longest odds that are fitted.
_DENSITY = 32  # Ages in each doubling.
_PHASE_COUNTS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 32, 40, 48, 64, 80, 99)
_STEEP_RATIOS = (0.15, 0.2, 0.3, 0.45, 0.65, 1.0)
_POWERS = (0, 0.5, 1, 2, 4)  # In a second fit, phase i lasts in proportion to i ** power.
_MEAN_WEIGHT = 1e3  # Makes the mean life all but a constraint.


@dataclass(frozen=True)
class Phases:
    """K phases, and how closely they stand for the life.

    Attributes:
        wear: (K + 1, K + 1) a period at load 1. The last condition is failed.
        error: the most by which the chance of surviving to an age differs from that of the Weibull
            life, rounded to whole periods, at the machine's top load. The mean lives are equal.
    """

    wear: tuple[tuple[float, ...], ...]
    error: float

    @property
    def count(self) -> int:
        """K."""
        return len(self.wear) - 1

    def at(self, load: float) -> Floats:
        """`wear` for a period at this load."""
        return np.asarray(load * np.array(self.wear) + (1 - load) * np.eye(len(self.wear)))


class Duty(NamedTuple):
    """A Weibull life, and what decides how closely phases must match it."""

    shape: float
    mean: float  # Periods at load 1, and at least 1.
    load: float
    dearness: float  # A failure's cost, as a multiple of a PM's.


class _Life(NamedTuple):
    """What is to be fitted, in periods at a load: the mean, and the chance of outlasting ages."""

    shape: float
    mean: float
    load: float
    ages: Ints
    survival: Floats
    weights: Floats


class _Fit(NamedTuple):
    misfit: float
    leaving: Floats  # p, at the life's load.
    shares: Floats  # w


@functools.lru_cache(maxsize=256)
def fit_phases(duty: Duty) -> Phases:
    """The standard phases if they give the costs of the life itself, or else the nearest found."""
    best = standard_phases(duty.shape, duty.mean)
    least, survival_error = errors(best, duty)
    best = replace(best, error=survival_error)
    if least <= _COST_TOLERANCE or duty.shape == 1:
        return best
    life = _life(duty.shape, duty.mean / duty.load, _TAIL + math.log(duty.dearness))
    # An age weighs by what an error there does to the cost of PM at that age.
    life = life._replace(load=duty.load, weights=1 / (1 - life.survival + 1 / duty.dearness))
    for count in _counts(life):
        lengths = (np.arange(1.0, count + 1) ** power for power in _POWERS)
        phases = _phases(life, *min((_fit(life, each) for each in lengths), key=_misfit)[1:])
        if (error := errors(phases, duty)[0]) < 0.8 * least:  # Else it is not worth more phases.
            best, least = phases, error
        if least <= _COST_TOLERANCE / 2:
            break
    return best


@functools.lru_cache(maxsize=256)
def standard_phases(shape: float, mean: float) -> Phases:
    """The phases for a life of this shape, which lasts `mean` periods (1 or more) on average."""
    life = _life(shape, mean)
    best = _phases(life, leaving=np.array([1 / mean]), shares=np.ones(1))
    if shape == 1:  # One phase has its constant risk. More could only make PM seem to pay.
        return best
    for count in _counts(life):
        if best.error <= _TOLERANCE:
            break
        lengths = (ratio ** -np.arange(count, dtype=float) for ratio in _ratios(life, count))
        phases = _phases(life, *min((_fit(life, each) for each in lengths), key=_misfit)[1:])
        if phases.error < 0.8 * best.error:  # Else the gain is not worth more phases.
            best = phases
    return best


def errors(phases: Phases, duty: Duty) -> tuple[float, float]:
    """The most by which the phases miss the cost of PM at an age, as a share, and S at an age.

    The cost is the renewal formula's, for jobs of one period, at the best age and all later ones.
    """
    fitted = chain_survival(phases.at(duty.load), np.zeros(phases.count), _DENSITY)
    true = weibull_survival(duty.shape, duty.mean / duty.load, fitted.ages)
    fitted_cost, cost = (
        (each.chance + duty.dearness * (1 - each.chance)) / (each.running + 1)
        for each in (fitted, true)
    )
    first = np.argmax(np.minimum(fitted_cost, cost) <= _NEARLY_BEST * cost.min())
    return abs(fitted_cost / cost - 1)[first:].max(), abs(fitted.chance - true.chance).max()


def to_standard(duty: Duty) -> Floats | None:
    """M, such that b M is about the belief over the standard phases at the age at which it is b.

    None where the fitted phases are the standard ones.
    """
    both = fit_phases(duty), standard_phases(duty.shape, duty.mean)
    if both[0].wear == both[1].wear:
        return None
    ages = np.append(0, _life(duty.shape, duty.mean / duty.load, 3 * _TAIL).ages)
    wears = (each.at(duty.load)[:-1, :-1] for each in both)
    masses = (_in_phase(wear, ages) for wear in wears)
    fitted, standard = (mass / (mass.sum(axis=1, keepdims=True) + 1e-300) for mass in masses)
    return np.asarray(np.linalg.lstsq(fitted, standard, rcond=1e-4)[0])


def _life(shape: float, mean: float, depth: float = _TAIL) -> _Life:
    """At ages that are dense in both tails, from where the odds of a failure are exp(-depth)."""
    scale = mean / mean_over_scale(shape)
    failed = 1 / (1 + np.exp(-np.linspace(-depth, _TAIL, 151)))
    quantiles = scale * (-np.log1p(-failed)) ** (1 / shape)
    ages = np.unique(np.maximum(np.rint(quantiles), 1)).astype(np.int64)
    survival = np.exp(-(((ages + 0.5) / scale) ** shape))
    # Both tails weigh more than the middle: early failures decide when PM pays.
    return _Life(shape, mean, 1, ages, survival, 1 / np.sqrt(survival * (1 - survival) + 0.01))


def _counts(life: _Life) -> list[int]:
    """K phases have a variance of at least mean ** 2 (1 / K - 1 / mean)."""
    spread = math.gamma(1 + 2 / life.shape) / mean_over_scale(life.shape) ** 2 - 1
    return [count for count in _PHASE_COUNTS if count >= 1 / (spread + 1 / life.mean)]


def _ratios(life: _Life, count: int) -> tuple[float, ...]:
    """A risk that falls, or that rises fastest at first, needs quick phases before slow ones."""
    return _STEEP_RATIOS if life.shape < 2 and count <= 12 else (1.0,)


def _misfit(fit: _Fit) -> float:
    return fit.misfit


def _fit(life: _Life, lengths: Floats) -> _Fit:
    """The best fit with phases of these relative lengths. The search is over their sum."""
    from scipy.optimize import minimize_scalar  # Slow to import, and few lines need it.

    stays = lengths * (life.mean / lengths.sum())

    def stretched(log_stretch: float) -> _Fit:
        return _fit_shares(life, 1 / np.maximum(stays * math.exp(log_stretch), 1 / life.load))

    longest = 3.0 if life.shape < 1 else 1.0
    search = minimize_scalar(
        lambda log_stretch: stretched(log_stretch).misfit,
        bounds=(0, longest),
        options={"xatol": 2e-3},
    )
    return stretched(round(search.x, 3))


def _fit_shares(life: _Life, leaving: Floats) -> _Fit:
    from scipy.optimize import nnls

    weights = life.weights
    curves = _outlasting(leaving, life.ages) * weights[:, None]
    moments = np.array([np.ones(len(leaving)), np.cumsum(1 / leaving) / life.mean])
    shares, misfit = nnls(
        np.vstack([curves, _MEAN_WEIGHT * moments]),
        np.concatenate([life.survival * weights, [_MEAN_WEIGHT, _MEAN_WEIGHT]]),
        maxiter=100 * len(leaving),
    )
    return _Fit(misfit, leaving, shares / shares.sum())


def _outlasting(leaving: Floats, ages: Ints) -> Floats:
    """P(T_n > age), as (ages, K)."""
    return _in_phase(np.diag(1 - leaving) + np.diag(leaving[:-1], 1), ages).cumsum(axis=1)


def _in_phase(moves: Floats, ages: Ints) -> Floats:
    """The chance (ages, K) of each phase, by repeated squaring of one period's moves."""
    in_phase = np.zeros((len(ages), len(moves)))
    in_phase[:, 0] = 1
    for bit in range(int(ages[-1]).bit_length()):
        has_bit = ages >> bit & 1 == 1
        in_phase[has_bit] = in_phase[has_bit] @ moves
        moves = moves @ moves
        moves[moves < 1e-100] = 0  # Denormal numbers are slow.
    return in_phase


def _phases(life: _Life, leaving: Floats, shares: Floats) -> Phases:
    count = np.flatnonzero(shares)[-1] + 1
    leaving = leaving[:count]
    shares = shares[:count]
    fitted_mean = shares @ np.cumsum(1 / leaving)
    leaving = np.minimum(leaving * fitted_mean / life.mean, life.load)
    error = np.abs(_outlasting(leaving, life.ages) @ shares - life.survival).max()

    leaving = leaving / life.load
    reached = np.cumsum(shares[::-1])[::-1]
    failing = leaving * (shares / reached)
    wear = np.diag(np.append(1 - leaving, 1)) + np.diag(leaving - failing, 1)
    wear[:-1, -1] = failing
    return Phases(tuple(map(tuple, wear.tolist())), float(error))
