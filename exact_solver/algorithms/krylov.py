"""Matrix-free GMRES (Saad and Schultz, 1986), preconditioned from the right.

SciPy's spends several times longer on an iteration's bookkeeping than a small line spends on its
matrix-vector product, so the bookkeeping here is compiled.

Modified Gram-Schmidt takes the basis V one vector at a time. With L for the lower triangle of V V',
its coefficients are also (I + L)^-1 V w (Swirydowicz and others, 2020). That takes two passes over
the basis in all, and threads can share each.
"""

import math
from typing import NamedTuple

import numpy as np

from exact_solver.algorithms.protocols import Operator
from exact_solver.numerics import Floats, each, kernel, pieces

MAX_DEPTH = 500
BASIS_BYTES = 2**30
# Most solves need no more basis than this. Allocators reuse such a block, whereas a larger one
# comes fresh from the system each time, and is slow to touch.
_FIRST_BYTES = 24 * 2**20
_WEIGHT = 6  # About the vectors in a basis.
_BLOCK = 1024  # Entries of the newest vectors that stay in the cache while the basis passes by.


class _LeastSquares(NamedTuple):
    """The small problem whose solution weighs the basis, kept triangular by Givens rotations."""

    triangle: Floats  # (depth, depth + 1) row j is column j of the rotated Hessenberg matrix.
    rotations: Floats  # (depth, 2) cosines and sines.
    residual: Floats  # (depth + 1,) the rotated right side.
    weights: Floats  # (depth,)
    overlaps: Floats  # (depth, depth) L, which only rounding keeps from being 0.


def norm(vector: Floats) -> float:
    """The Euclidean length, without BLAS and its threads."""
    return math.sqrt(np.einsum("i,i", vector, vector))


def gmres(
    apply: Operator, precondition: Operator, rhs: Floats, reduction: float, depth: int = MAX_DEPTH
) -> Floats:
    """An x with |rhs - apply(x)| <= reduction * |rhs|, or else the best one after `depth` steps.

    There is no restart: callers iterate on their own true residual.
    """
    depth = min(depth, len(rhs), max(8, BASIS_BYTES // rhs.nbytes))
    basis = np.empty((min(depth, max(8, _FIRST_BYTES // rhs.nbytes)) + 1, len(rhs)))
    problem = _LeastSquares(
        np.empty((depth, depth + 1)),
        np.empty((depth, 2)),
        np.zeros(depth + 1),
        np.empty(depth),
        np.empty((depth, depth)),
    )
    problem.residual[0] = length = norm(rhs)
    np.divide(rhs, length or 1, out=basis[0])
    parts = pieces(len(rhs), _WEIGHT)
    steps = 0
    while steps < depth and abs(problem.residual[steps]) > reduction * length:
        if steps + 1 == len(basis):
            full = np.empty((depth + 1, len(rhs)))
            full[: len(basis)] = basis
            basis = full
        basis[steps + 1] = apply(precondition(basis[steps]))
        if not _extend(basis, parts, problem, steps):
            break
        steps += 1
    basis[steps] = 0
    _remove(basis, parts, -problem.weights[:steps])
    return precondition(basis[steps].copy())


def _extend(basis: Floats, parts: list[slice], problem: _LeastSquares, step: int) -> bool:
    """Take in the basis's next vector, and find new weights. False if the system is singular."""
    products = np.zeros((len(parts), 2, step + 1))
    each(lambda i: _multiply(basis, parts[i].start, parts[i].stop, products[i]), range(len(parts)))
    _find_coefficients(products, problem)
    length = _remove(basis, parts, problem.triangle[step, : step + 1])
    return _rotate(problem, basis[step + 1], step, length)


def _remove(basis: Floats, parts: list[slice], amounts: Floats) -> float:
    """Take these amounts of the first vectors off the next one, and give its new length."""
    return math.sqrt(
        sum(each(lambda part: _subtract(basis, part.start, part.stop, amounts), parts))
    )


@kernel(lean=True, reorder=True)
def _multiply(basis: Floats, first: int, last: int, products: Floats) -> None:
    """Add to `products` (2, n) those of the first n vectors with vectors n - 1 and n."""
    new = products.shape[1]
    for block in range(first, last, _BLOCK):
        end = block + _BLOCK if block + _BLOCK < last else last
        for j in range(new):
            with_latest = with_new = 0.0
            for i in range(np.uint64(block), np.uint64(end)):
                with_latest += basis[j, i] * basis[new - 1, i]
                with_new += basis[j, i] * basis[new, i]
            products[0, j] += with_latest
            products[1, j] += with_new


@kernel(lean=True, reorder=True)
def _subtract(basis: Floats, first: int, last: int, amounts: Floats) -> float:
    """`_remove` for some entries. It gives the sum of their squares."""
    new = len(amounts)
    squares = 0.0
    for block in range(first, last, _BLOCK):
        end = block + _BLOCK if block + _BLOCK < last else last
        for j in range(new):
            amount = amounts[j]
            for i in range(np.uint64(block), np.uint64(end)):
                basis[new, i] -= amount * basis[j, i]
        for i in range(np.uint64(block), np.uint64(end)):
            squares += basis[new, i] * basis[new, i]
    return squares


@kernel(lean=True)
def _find_coefficients(products: Floats, problem: _LeastSquares) -> None:
    """Fill the next row of L and of the triangle, from the products (pieces, 2, n)."""
    step = products.shape[2] - 1
    for j in range(step + 1):
        overlap = coefficient = 0.0
        for piece in range(len(products)):
            overlap += products[piece, 0, j]
            coefficient += products[piece, 1, j]
        problem.overlaps[step, j] = overlap
        for i in range(j):
            coefficient -= problem.overlaps[j, i] * problem.triangle[step, i]
        problem.triangle[step, j] = coefficient


@kernel(lean=True)
def _rotate(problem: _LeastSquares, vector: Floats, step: int, length: float) -> bool:
    """Give the new vector length 1, and solve the problem again. False if it is singular."""
    triangle, rotations, residual, weights, _ = problem
    new = step + 1
    if length > 0:
        for i in range(len(vector)):
            vector[i] *= 1 / length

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
