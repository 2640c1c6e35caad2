"""The likelihood of a subsystem's steps, its maximum and its curvature.

The parameters are one array theta (2, S, S): a machine's moves in a period at full load and at
rest, over S = N + 2 states. These are the working conditions, under repair (N - 1), under PM (N),
and failed but not yet found (N + 1), which absorbs. Maintenance ignores the load, so its rows are
kept in theta[0] alone. With P = load * theta[0] + (1 - load) * theta[1], a step over g periods has
the probabilities P ** g, where both failed states are seen as D.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.line import Group
from buffer_lab.fitting.steps import Steps

_TOLERANCE = 1e-9
_MAX_ROUNDS = 2000
_ENTRIES_AT_ONCE = 2**18


def to_theta(side: Group) -> Floats:
    """A subsystem's probabilities as parameters."""
    n = side.conditions
    theta = np.zeros((2, n + 2, n + 2))
    theta[:, : n - 1, wear_columns(n)] = side.wear_loaded[:-1], side.wear_idle[:-1]
    for state, kind in (n - 1, side.corrective), (n, side.preventive):
        theta[0, state, [0, state]] = kind.success, 1 - kind.success
    theta[0, n + 1, n + 1] = 1
    return theta


def to_changes(theta: Floats) -> dict[str, Any]:
    """Parameters as the keys of a subsystem."""
    n = theta.shape[1] - 2
    loaded, idle = (np.vstack([own[: n - 1, wear_columns(n)], np.eye(n)[-1]]) for own in theta)
    return {
        "wear_loaded": loaded,
        "wear_idle": idle,
        "corrective": {"success": theta[0, n - 1, 0]},
        "preventive": {"success": theta[0, n, 0]},
    }


def wear_columns(conditions: int) -> list[int]:
    """The columns of theta that are those of a wear matrix."""
    return [*range(conditions - 1), conditions + 1]


def free_entries(free_rows: Bools) -> Bools:
    """The moves (2, S, S) that are possible from the rows (2, S) to be fitted."""
    n = free_rows.shape[1] - 2
    possible = np.zeros((n + 2, n + 2), bool)
    possible[: n - 1, wear_columns(n)] = np.triu(np.ones((n - 1, n), bool))
    possible[[n - 1, n - 1, n, n], [0, n - 1, 0, n]] = True
    return free_rows[:, :, None] & possible


def maximise(steps: Steps, base: Floats, free: Bools) -> Floats:
    """The maximum-likelihood theta, which is `base` outside the rows of the `free` entries.

    EM treats as hidden the path through a gap, and which matrix moved the machine. It is slow when
    loads are alike, so each two steps are extrapolated (SQUAREM: Varadhan and Roland, 2008).
    """

    def normalised(weights: Floats) -> Floats:
        totals = weights.sum(axis=2, keepdims=True)
        return np.asarray(np.divide(weights, totals, out=base.copy(), where=totals > 0))

    def em_step(theta: Floats) -> tuple[Floats, float]:
        value, gradient = log_likelihood(steps, theta)
        return normalised(theta * gradient * free), value

    theta = normalised(free * (1.0 + 10 * np.eye(base.shape[1])))
    for _ in range(_MAX_ROUNDS):
        once, _ = em_step(theta)
        twice, value = em_step(once)
        change, bend = once - theta, twice - 2 * once + theta
        if np.abs(change).max() < _TOLERANCE:
            return twice
        stride = min(float(np.linalg.norm(change) / (np.linalg.norm(bend) + 1e-300)), 1e4)
        start, theta = theta, twice
        while stride > 1:
            # An entry that reached 0 could never leave it again.
            leap = np.maximum(start + 2 * stride * change + stride**2 * bend, twice / 100)
            landed, reached = em_step(normalised(leap * free))
            if reached >= value:
                theta = landed
                break
            stride /= 4
    return theta


def log_likelihood(steps: Steps, theta: Floats) -> tuple[float, Floats]:
    """The log-likelihood and its gradient (2, S, S)."""
    value, gradient = 0.0, np.zeros_like(theta)
    seen_as = _seen_as(theta.shape[1])
    for part in _chunks(steps, theta):
        shares, counts = _shares(steps.load[part], theta.shape[1]), steps.counts[part]
        chances, pull_back = _over_gap((shares * theta).sum(axis=1), steps, part)
        chances = np.maximum(chances[:, :-1] @ seen_as, 1e-100)
        value += float(np.sum(counts * np.log(chances)))
        weights = np.pad(counts / chances @ seen_as.T, ((0, 0), (0, 1), (0, 0)))
        gradient += (shares * pull_back(weights)[:, None]).sum(axis=0)
    return value, gradient


def standard_errors(steps: Steps, theta: Floats, free: Bools) -> Floats:
    """The standard error (2, S, S) of each free entry, from the expected Fisher information."""
    # A direction moves probability from a row's first free entry to another of its entries.
    entries = np.argwhere(free & (free.cumsum(axis=2) > 1))
    directions = np.zeros((len(entries), *theta.shape))
    for direction, (matrix, row, column) in zip(directions, entries, strict=True):
        direction[matrix, row, [free[matrix, row].argmax(), column]] = -1, 1
    information = np.zeros((len(entries), len(entries)))
    seen_as = _seen_as(theta.shape[1])
    for part in _chunks(steps, theta):
        shares = _shares(steps.load[part], theta.shape[1])
        # The imaginary part of a tiny complex step is the derivative, free of rounding.
        tilted = [
            _over_gap((shares * (theta + 1e-30j * own)).sum(axis=1), steps, part)[0][:, :-1]
            @ seen_as
            for own in directions
        ]
        starts = steps.counts[part].sum(axis=2, keepdims=True)
        weights = np.sqrt(starts / np.maximum(np.real(tilted[0]), 1e-100))
        slopes = (np.imag(tilted) * 1e30 * weights).reshape(len(entries), -1)
        information += slopes @ slopes.T
    # The ridge gives a huge error, not an exception, where the data says nothing.
    covariance = np.linalg.inv(information + 1e-6 * np.eye(len(entries)))
    flat = directions.reshape(len(entries), -1)
    variances = np.sum(flat * (covariance @ flat), axis=0)
    return np.reshape(np.sqrt(np.abs(variances)), theta.shape)


def _chunks(steps: Steps, theta: Floats) -> list[slice]:
    size = max(1, _ENTRIES_AT_ONCE // theta.size)
    return [slice(first, first + size) for first in range(0, len(steps.gap), size)]


def _seen_as(size: int) -> Floats:
    """(S, N + 1): the condition that an inspection finds in each state."""
    return np.eye(size - 1)[[*range(size - 1), size - 3]]


def _shares(load: Floats, size: int) -> Floats:
    """(B, 2, S, 1): the weight of each matrix in each state's row."""
    loaded = np.where(np.arange(size) < size - 3, load[:, None], 1.0)
    return np.stack([loaded, 1 - loaded], axis=1)[..., None]


def _over_gap(moves: Any, steps: Steps, part: slice) -> tuple[Any, Callable[[Floats], Floats]]:
    """P (K P) ** (g - 1), where K drops the stopped states if every stop has a row.

    Also the function that carries a gradient by that product back to a gradient by P.
    """
    size = moves.shape[1]
    may_pass = (np.arange(size) < (size - 3 if steps.stops_logged else size))[:, None]
    later, exponents = moves * may_pass, steps.gap[part] - 1
    power = _powers(later, exponents)

    def pull_back(weights: Floats) -> Floats:
        # The corner of [[A, W], [0, A]] ** m is the sum of A ** k W A ** (m - 1 - k).
        block = np.block([[later.mT, moves.mT @ weights], [np.zeros_like(later), later.mT]])
        return np.asarray(
            weights @ power.mT + may_pass * _powers(block, exponents)[:, :size, size:]
        )

    return moves @ power, pull_back


def _powers(matrices: Any, exponents: Ints) -> Any:
    """Each matrix to its own power, by repeated squaring."""
    result = np.broadcast_to(np.eye(matrices.shape[1], dtype=matrices.dtype), matrices.shape).copy()
    open_ = np.flatnonzero(exponents)
    squares, left = matrices[open_], exponents[open_]
    while len(open_):
        odd, more = left % 2 == 1, left > 1
        result[open_[odd]] @= squares[odd]
        open_, left, squares = open_[more], left[more] // 2, squares[more] @ squares[more]
    return result
