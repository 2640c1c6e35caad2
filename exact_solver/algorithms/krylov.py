"""Matrix-free GMRES (Saad and Schultz, 1986), preconditioned from the right.

SciPy's spends several times longer on an iteration's bookkeeping than a small line spends on its
matrix-vector product, so the bookkeeping here is compiled.
"""

import math
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats
from buffer_env.compiling.kernels import kernel
from exact_solver.algorithms.gram_schmidt import orthogonalise
from exact_solver.algorithms.protocols import Operator

MAX_DEPTH = 500
BASIS_BYTES = 2**30
LONG = 2**14  # From here on, a few vectors fill the cache.
# Most solves need no more basis than this. Allocators reuse such a block, whereas a larger one
# comes fresh from the system each time, and is slow to touch.
_FIRST_BYTES = 24 * 2**20


class _LeastSquares(NamedTuple):
    """The small problem whose solution weighs the basis, kept triangular by Givens rotations."""

    triangle: Floats  # (depth, depth + 1) row j is column j of the rotated Hessenberg matrix.
    rotations: Floats  # (depth, 2) cosines and sines.
    residual: Floats  # (depth + 1,) the rotated right side.
    weights: Floats  # (depth,)


def norm(vector: Floats) -> float:
    """The Euclidean length, without BLAS and its threads."""
    return math.sqrt(np.einsum("i,i", vector, vector))


def gmres(
    apply: Operator, precondition: Operator, rhs: Floats, reduction: float, depth: int = MAX_DEPTH
) -> tuple[Floats, float]:
    """An x with |rhs - apply(x)| <= reduction * |rhs|, or else the best one after `depth` steps.

    It comes with the reduction that it reaches. There is no restart: callers iterate on their own
    true residual.
    """
    depth = min(depth, len(rhs), max(8, BASIS_BYTES // rhs.nbytes))
    basis = np.empty((min(depth, max(8, _FIRST_BYTES // rhs.nbytes)) + 1, len(rhs)))
    lower = np.empty((depth, depth)) if len(rhs) >= LONG else None
    problem = _LeastSquares(
        np.empty((depth, depth + 1)), np.empty((depth, 2)), np.zeros(depth + 1), np.empty(depth)
    )
    problem.residual[0] = length = norm(rhs)
    np.divide(rhs, length or 1, out=basis[0])
    steps = 0
    while steps < depth and abs(problem.residual[steps]) > reduction * length:
        new = steps + 1
        if new == len(basis):
            full = np.empty((depth + 1, len(rhs)))
            full[:new] = basis
            basis = full
        basis[new] = apply(precondition(basis[steps]))
        if lower is not None:
            problem.triangle[steps, :new] = orthogonalise(basis, lower, new)
        if not _extend(basis, problem, steps, lower is not None):
            break
        steps += 1
    solution = precondition(np.einsum("j,ji", problem.weights[:steps], basis[:steps]))
    return solution, abs(problem.residual[steps]) / (length or 1)


@kernel(lean=True, reorder=True)
def _extend(basis: Floats, problem: _LeastSquares, step: int, is_orthogonal: bool) -> bool:
    """Take in the basis's next vector, and find new weights. False if the system is singular."""
    triangle, rotations, residual, weights = problem
    new = step + 1

    # Arnoldi's step, by modified Gram-Schmidt. The last turn takes the vector's own length.
    for j in range(new if is_orthogonal else 0, new + 1):
        overlap = 0.0
        for i in range(basis.shape[1]):
            overlap += basis[new, i] * basis[j, i]
        if j < new:
            triangle[step, j] = overlap
            for i in range(basis.shape[1]):
                basis[new, i] -= overlap * basis[j, i]
    length = math.sqrt(overlap)
    if length > 0:
        for i in range(basis.shape[1]):
            basis[new, i] *= 1 / length

    # The earlier rotations, and a new one that clears the entry below the diagonal.
    for j in range(step):
        cos = rotations[j, 0]
        sin = rotations[j, 1]
        above = triangle[step, j]
        triangle[step, j] = cos * above + sin * triangle[step, j + 1]
        triangle[step, j + 1] = cos * triangle[step, j + 1] - sin * above
    pivot = math.hypot(triangle[step, step], length)
    if not pivot > 0:
        return False
    rotations[step, 0] = cos = triangle[step, step] / pivot
    rotations[step, 1] = sin = length / pivot
    triangle[step, step] = pivot
    residual[new] = -sin * residual[step]
    residual[step] *= cos

    for j in range(step, -1, -1):
        total = residual[j]
        for i in range(j + 1, new):
            total -= weights[i] * triangle[i, j]
        weights[j] = total / triangle[j, j]
    return True
