"""Matrix-free GMRES (Saad and Schultz, 1986), preconditioned from the right.

SciPy's spends several times longer on an iteration's bookkeeping than a small line spends on its
matrix-vector product, so the bookkeeping here is compiled.
"""

import math

import numpy as np

from exact_solver.algorithms.protocols import Operator
from exact_solver.numerics import Floats, kernel

MAX_DEPTH = 500
BASIS_BYTES = 2**30


def gmres(
    apply: Operator, precondition: Operator, rhs: Floats, reduction: float, depth: int = MAX_DEPTH
) -> Floats:
    """An x with |rhs - apply(x)| <= reduction * |rhs|, or else the best one after `depth` steps.

    There is no restart: callers iterate on their own true residual.
    """
    depth = min(depth, len(rhs), max(8, BASIS_BYTES // rhs.nbytes))
    basis = np.empty((depth + 1, len(rhs)))
    triangle = np.empty((depth, depth + 1))  # Row j is column j of the rotated Hessenberg matrix.
    rotations, residual, weights = np.empty((depth, 2)), np.zeros(depth + 1), np.empty(depth)
    residual[0] = norm = math.sqrt(np.einsum("i,i", rhs, rhs))
    np.divide(rhs, norm or 1, out=basis[0])
    steps = 0
    while steps < depth and abs(residual[steps]) > reduction * norm:
        basis[steps + 1] = apply(precondition(basis[steps]))
        if not _extend(basis, triangle, rotations, residual, weights, steps):
            break
        steps += 1
    return precondition(np.einsum("j,ji", weights[:steps], basis[:steps]))


@kernel(lean=True, reorder=True)
def _extend(
    basis: Floats, triangle: Floats, rotations: Floats, residual: Floats, weights: Floats, step: int
) -> bool:
    """One step of Arnoldi by modified Gram-Schmidt, its Givens rotation, and the basis's weights.

    False if the system is singular.
    """
    new = step + 1
    for j in range(new + 1):  # The last turn takes the vector's own length.
        overlap = 0.0
        for i in range(basis.shape[1]):
            overlap += basis[new, i] * basis[j, i]
        if j < new:
            triangle[step, j] = overlap
            for i in range(basis.shape[1]):
                basis[new, i] -= overlap * basis[j, i]
    length = math.sqrt(overlap)
    for i in range(basis.shape[1] if length > 0 else 0):
        basis[new, i] *= 1 / length
    for j in range(step):
        cos, sin, one, other = (
            rotations[j, 0],
            rotations[j, 1],
            triangle[step, j],
            triangle[step, j + 1],
        )
        triangle[step, j], triangle[step, j + 1] = cos * one + sin * other, cos * other - sin * one
    pivot = math.hypot(triangle[step, step], length)
    if not pivot > 0:
        return False
    cos, sin = triangle[step, step] / pivot, length / pivot
    rotations[step, 0], rotations[step, 1], triangle[step, step] = cos, sin, pivot
    residual[step], residual[new] = cos * residual[step], -sin * residual[step]
    for j in range(step, -1, -1):
        total = residual[j]
        for i in range(j + 1, new):
            total -= weights[i] * triangle[i, j]
        weights[j] = total / triangle[j, j]
    return True
