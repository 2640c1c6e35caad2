"""A machine as a Markov chain: its parameters, their maximum likelihood and their errors.

The parameters are one array theta (2, S, S): a machine's moves in a period at full load and at
rest, over S = N + 2 states. These are the working conditions, under repair (N - 1), under PM (N),
and failed but not yet found (N + 1), which absorbs. Maintenance ignores the load, so its rows are
kept in theta[0] alone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from buffer_lab.fitting.groups import Changes, NamedGroup, restores

NEVER = 1e9  # Periods.
_EM_STEPS = 10
_STALL_STEPS = 25
_LEAST_GAIN = 0.01  # Of log L in so many steps. One standard error of a parameter is worth 0.5.


def job_states(working: int) -> dict[str, int]:
    """The state of a machine under each kind of job."""
    return {"preventive": working + 1, "corrective": working}


def wear_columns(working: int) -> list[int]:
    """The columns of theta that are those of a wear matrix."""
    return [*range(working), working + 2]


def to_theta(group: NamedGroup) -> Floats:
    """The base's probabilities as parameters."""
    base = group.base
    w = group.working
    theta = np.zeros((2, w + 3, w + 3))
    theta[:, :w, wear_columns(w)] = base.wear_loaded[:-1], base.wear_idle[:-1]
    for job, state in job_states(w).items():
        theta[0, state, :w] = group.success(job) * restores(base, job)
        theta[0, state, state] = 1 - group.success(job)
    theta[0, -1, -1] = 1
    return theta


def to_changes(theta: Floats, free: Bools, group: NamedGroup) -> Changes:
    """The keys of the group that have `free` entries, rounded for a readable file."""
    w = group.working
    fitted_rows = np.asarray(free.any(axis=2))
    changes: Changes = {}
    for key, matrix, fitted in zip(("wear_loaded", "wear_idle"), theta, fitted_rows, strict=False):
        if fitted[:w].any():
            rows = zip(matrix[:w, wear_columns(w)], fitted, strict=False)
            changes[key] = np.array([*(rounded(r) if f else r for r, f in rows), np.eye(w + 1)[w]])
    for job, state in job_states(w).items():
        if fitted_rows[0, state] and job in group.base.jobs:
            ends = np.maximum(theta[0, state, :w], np.eye(w)[0] * 1e-12)
            # A line needs maintenance that can succeed.
            changes[job] = {"success": max(round(float(ends.sum()), 6), 1e-6)}
            if group.is_imperfect(job):
                changes[job]["restores"] = rounded(ends / ends.sum())
    return changes


def rounded(row: Floats, decimals: int = 6) -> Floats:
    """Chances that still sum to 1: the largest takes up the difference."""
    row = row.round(decimals)
    row[row.argmax()] += 1 - row.sum()
    return row.round(decimals)


def possible_moves(group: NamedGroup) -> Bools:
    """(S, S): wear never improves a condition, and a job ends as new unless the base's may not."""
    w = group.working
    possible = np.zeros((w + 3, w + 3), bool)
    possible[:w, wear_columns(w)] = np.triu(np.ones((w, w + 1), bool))
    for job, state in job_states(w).items():
        possible[state, : w if group.is_imperfect(job) else 1] = possible[state, state] = True
    return possible


def visits(moves: Any) -> Any:
    """The mean periods in each working condition, from new. They are huge if it may never fail."""
    return np.linalg.inv((1 + 1e-13) * np.eye(len(moves)) - moves)[0]


def mean_life(moves: Floats) -> float | None:
    """The mean periods from new to failed, or None if the machine may never fail."""
    life = float(visits(moves).sum())
    return life if 0 < life < NEVER else None


def after_periods(start: Floats, moves: Floats, periods: Ints) -> Floats:
    """Each row of `start` (n, W), moved on by its own number of periods."""
    rows = np.array(start, float)
    for bit in range(int(periods.max(initial=0)).bit_length()):
        rows = np.where(periods[:, None] >> bit & 1, rows @ moves, rows)
        moves = moves @ moves
    return rows


def maximise(
    log_likelihood: Callable[[Floats], tuple[float, Floats]], base: Floats, free: Bools
) -> Floats:
    """The maximum-likelihood theta, which is `base` outside the rows of the `free` entries.

    EM comes near: it treats as hidden the path through a gap, and which matrix moved the machine.
    It crawls where gaps are long or loads alike, so L-BFGS ends the search. That works on the roots
    of the expected counts, in which all directions are about equally steep and 0 is no barrier.
    """
    from scipy.optimize import minimize

    def normalised(weights: Floats) -> Floats:
        totals = weights.sum(axis=2, keepdims=True)
        return np.asarray(np.divide(weights, totals, out=base.copy(), where=totals > 0))

    def descent(roots: Floats) -> tuple[float, Floats]:
        counts[free] = roots**2
        theta = normalised(counts)
        value, gradient = log_likelihood(theta)
        gradient -= (theta * gradient).sum(axis=2, keepdims=True)
        by_counts = gradient / np.maximum(counts.sum(axis=2, keepdims=True), 1e-100)
        return -value, -2 * roots * by_counts[free]

    def watch(intermediate_result: Any) -> None:
        values.append(intermediate_result.fun)
        if values[:-_STALL_STEPS] and values[-_STALL_STEPS] - values[-1] < _LEAST_GAIN:
            raise StopIteration

    values: list[float] = []
    counts = free * (1.0 + 10 * np.eye(base.shape[1]))
    for _ in range(_EM_STEPS):
        theta = normalised(counts)
        counts = theta * log_likelihood(theta)[1] * free
        if np.abs(normalised(counts) - theta).max() < 1e-9:
            return normalised(counts)
    options = {"maxcor": 30, "ftol": 1e-14}
    roots = np.sqrt(counts[free])
    found = minimize(descent, roots, method="L-BFGS-B", jac=True, options=options, callback=watch)
    counts[free] = found.x**2
    return normalised(counts)


def directions(theta: Floats, free: Bools) -> Floats:
    """(P, *theta.shape): each moves probability from a row's largest free entry to another."""
    largest = np.where(free, theta, -1).argmax(axis=2)
    entries = np.argwhere(free & (np.arange(theta.shape[2]) != largest[..., None]))
    found = np.zeros((len(entries), *theta.shape))
    for direction, (matrix, row, column) in zip(found, entries, strict=True):
        direction[matrix, row, [largest[matrix, row], column]] = -1, 1
    return found


class Errors:
    """Standard errors at `theta` by the delta method, from the information along `directions`."""

    def __init__(self, theta: Floats, directions: Floats, information: Floats) -> None:
        self._theta = theta
        self._directions = directions
        # The floor gives a huge error, not an exception, where the data says nothing.
        curvatures, axes = np.linalg.eigh((information + information.T) / 2)
        self._spread = axes / np.sqrt(np.abs(curvatures) + 1e-6)

    def of(self, function: Callable[[Any], Any]) -> Floats:
        """The errors of a function of theta, which must also take complex numbers."""
        tilted = [function(self._theta + 1e-30j * direction) for direction in self._directions]
        slopes = np.imag(tilted).reshape(-1, *np.shape(function(self._theta))) * 1e30
        return np.asarray(np.linalg.norm(np.tensordot(self._spread.T, slopes, 1), axis=0))

    def draws(self, uniform: Callable[[], Floats], free: Bools) -> Floats:
        """Thetas from the normal distribution with these errors, cut off at chances of 0."""
        from scipy.special import ndtri

        normal = ndtri([uniform() for _ in range(len(self._directions) + 1)])[1:]
        thetas = self._theta + np.tensordot((self._spread @ normal).T, self._directions, 1)
        thetas = np.where(free, np.maximum(thetas, 0), self._theta)
        totals = thetas.sum(axis=3, keepdims=True)
        return np.asarray(np.divide(thetas, totals, out=thetas, where=free & (totals > 0)))
