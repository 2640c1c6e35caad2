"""Writing a belief b as a mixture of points that reveals as little as it can:

    minimise sum_k w_k cost_k,   where   sum_k w_k p_k = b   and   w >= 0.

With a convex cost, that takes the points nearest around b. The corners (the certain conditions) are
among the points, so the simplex method starts from w = b.
"""

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiling.kernels import kernel

_TINY = 1e-11


@kernel
def mixtures(beliefs: Floats, points: Floats, costs: Floats, corners: Ints) -> Floats:
    """The weights (n, P) for beliefs (n, K) and points (P, K). `corners` (K,) are their numbers."""
    weights = np.zeros((len(beliefs), len(points)))
    tableau = np.empty((points.shape[1], len(points) + 1))
    basis = corners.copy()
    for i in range(len(beliefs)):
        same = _matching_point(beliefs[i], points)
        if same >= 0:
            weights[i, same] = 1
        else:
            for j in range(len(corners)):
                basis[j] = corners[j]
                tableau[j, -1] = beliefs[i, j]
                for k in range(len(points)):
                    tableau[j, k] = points[k, j]
            _simplex(tableau, basis, costs)
            for j in range(len(basis)):
                weights[i, basis[j]] = tableau[j, -1] if tableau[j, -1] > _TINY else 0.0
        _make_exact(weights[i], beliefs[i], points, corners)
    return weights


@kernel(lean=True)
def _matching_point(belief: Floats, points: Floats) -> int:
    for k in range(len(points)):
        distance = 0.0
        for j in range(len(belief)):
            distance += abs(points[k, j] - belief[j])
        if distance < 1e-13:
            return k
    return -1


@kernel(lean=True)
def _simplex(tableau: Floats, basis: Ints, costs: Floats) -> None:
    rows, columns = tableau.shape
    for _ in range(4 * columns):
        entering = -1
        steepest = -_TINY
        for k in range(columns - 1):
            reduced = costs[k]
            for j in range(rows):
                reduced -= costs[basis[j]] * tableau[j, k]
            if reduced < steepest:
                entering = k
                steepest = reduced
        if entering < 0:
            return
        leaving = -1
        shortest = np.inf
        for j in range(rows):
            if tableau[j, entering] > 1e-9 and tableau[j, -1] / tableau[j, entering] < shortest:
                leaving = j
                shortest = tableau[j, -1] / tableau[j, entering]
        if leaving < 0:
            return
        pivot = tableau[leaving, entering]
        for k in range(columns):
            tableau[leaving, k] /= pivot
        for j in range(rows):
            factor = tableau[j, entering]
            for k in range(columns if j != leaving else 0):
                tableau[j, k] -= factor * tableau[leaving, k]
        basis[leaving] = entering


@kernel(lean=True)
def _make_exact(weights: Floats, belief: Floats, points: Floats, corners: Ints) -> None:
    """Whatever the simplex method left: shrink it to fit under b, and put the rest on corners."""
    shrink = 1.0
    for j in range(len(belief)):
        mean = 0.0
        for k in range(len(points)):
            mean += weights[k] * points[k, j]
        if mean > belief[j] + 1e-15:
            shrink = min(shrink, belief[j] / mean)
    for k in range(len(points)):
        weights[k] *= shrink
    for j in range(len(belief)):
        rest = belief[j]
        for k in range(len(points)):
            rest -= weights[k] * points[k, j]
        weights[corners[j]] += rest if rest > 1e-15 else 0.0
