"""Matrix-free GMRES (Saad and Schultz, 1986), preconditioned from the right.

SciPy's spends several times longer on an iteration's bookkeeping than a small line spends on its
matrix-vector product, so the bookkeeping here is compiled.
"""

import numpy as np

from exact_solver.numerics import Floats, kernel
from exact_solver.protocols import Operator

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
    rotations = np.empty((depth, 2))
    residual = np.zeros(depth + 1)
    basis[0] = rhs
    residual[0] = norm = _normalise(basis[0])
    steps = 0
    while steps < depth and abs(residual[steps]) > reduction * norm:
        basis[steps + 1] = apply(precondition(basis[steps]))
        if not _extend(basis, triangle[steps], rotations, residual, steps):
            break
        steps += 1
    return precondition(_combine(basis, triangle, residual, steps))


@kernel(reorder=True)
def _normalise(vector: Floats) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += vector[i] * vector[i]
    norm = float(np.sqrt(total))
    if norm > 0:
        for i in range(len(vector)):
            vector[i] /= norm
    return norm


@kernel(reorder=True)
def _extend(basis: Floats, column: Floats, rotations: Floats, residual: Floats, step: int) -> bool:
    """One step of Arnoldi by modified Gram-Schmidt, and its Givens rotation. False if singular."""
    new = basis[step + 1]
    for j in range(step + 1):
        old, overlap = basis[j], 0.0
        for i in range(len(new)):
            overlap += new[i] * old[i]
        for i in range(len(new)):
            new[i] -= overlap * old[i]
        column[j] = overlap
    column[step + 1] = _normalise(new)
    for j in range(step):
        cos, sin = rotations[j, 0], rotations[j, 1]
        column[j], column[j + 1] = (
            cos * column[j] + sin * column[j + 1],
            cos * column[j + 1] - sin * column[j],
        )
    pivot = np.hypot(column[step], column[step + 1])
    if not pivot > 0:
        return False
    cos, sin = column[step] / pivot, column[step + 1] / pivot
    rotations[step, 0], rotations[step, 1], column[step] = cos, sin, pivot
    residual[step], residual[step + 1] = cos * residual[step], -sin * residual[step]
    return True


@kernel(reorder=True)
def _combine(basis: Floats, triangle: Floats, residual: Floats, steps: int) -> Floats:
    """Solve the triangular system, and sum the basis with its solution as the weights."""
    result = np.zeros(basis.shape[1])
    for j in range(steps - 1, -1, -1):
        weight, vector = residual[j] / triangle[j, j], basis[j]
        for i in range(j):
            residual[i] -= weight * triangle[j, i]
        for i in range(len(result)):
            result[i] += weight * vector[i]
    return result
