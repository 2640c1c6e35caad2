"""Matrix-free GMRES (Saad and Schultz, 1986), preconditioned from the right.

SciPy's spends several times longer on an iteration's bookkeeping than a small line spends on its
matrix-vector product, so the bookkeeping here is compiled.

Most chains forget their start within some dozens of periods. Then a strong preconditioner takes
longer to build than the steps that it saves. So a chain may offer a light one first, and only when
that reaches its iteration limit does the run go over to the strong one, for good.

Modified Gram-Schmidt takes the basis V one vector at a time. With L for the lower triangle of V V',
its coefficients are also (I + L)^-1 V w (Swirydowicz and others, 2020). For vectors that do not fit
the cache, that takes two passes over the basis in all, and threads can share each.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats
from buffer_env.compiling.kernels import kernel
from exact_solver.algorithms.protocols import Hints, Operator, Preconditioner
from exact_solver.numerics import in_pieces

MAX_DEPTH = 500
BASIS_BYTES = 2**30
LONG = 2**14  # From here on, a few vectors fill the cache.
# Most solves need no more basis than this. Allocators reuse such a block, whereas a larger one
# comes fresh from the system each time, and is slow to touch.
_FIRST_BYTES = 24 * 2**20
_BLOCK = 1024  # Entries of the newest vectors that stay in the cache while the basis passes by.


def solve_linear(
    apply: Operator,
    prepare: Callable[[Hints], Preconditioner],
    hints: Hints,
    rhs: Floats,
    reduction: float,
    *,
    is_row: bool = False,
    depth: int = MAX_DEPTH,
) -> Floats:
    """As `gmres`, with the preconditioner that `prepare` gives for the `hints`."""
    column, row, limit = prepare(hints)
    steps = min(depth, limit or depth)
    solution, reached = gmres(apply, row if is_row else column, rhs, reduction, steps)
    if limit and reached > reduction:
        hints.converges_slowly = True
        left = rhs - apply(solution)
        column, row, _ = prepare(hints)
        solution += gmres(apply, row if is_row else column, left, reduction / reached, depth)[0]
    return solution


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
            problem.triangle[steps, :new] = _orthogonalise(basis, lower, new)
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


def _orthogonalise(basis: Floats, lower: Floats, count: int) -> Floats:
    """Take the first `count` vectors out of the next one, and give how much of each (count,).

    `lower` is L, which only rounding keeps from being 0. Each call fills in one more row.
    """

    def multiply(part: slice) -> Floats:
        products = np.zeros((2, count))
        _multiply(basis, part.start, part.stop, products)
        return products

    length = basis.shape[1]
    lower[count - 1, :count], amounts = np.sum(in_pieces(multiply, length, count + 1), axis=0)
    _substitute(lower, amounts)
    in_pieces(lambda part: _subtract(basis, part.start, part.stop, amounts), length, count + 1)
    return np.asarray(amounts)


@kernel(lean=True, reorder=True)
def _multiply(basis: Floats, first: int, last: int, products: Floats) -> None:
    """Add to `products` (2, n) those of the first n vectors with vectors n - 1 and n."""
    new = products.shape[1]
    for block in range(first, last, _BLOCK):
        end = min(block + _BLOCK, last)
        for j in range(new):
            with_latest = with_new = 0.0
            for i in range(np.uint64(block), np.uint64(end)):
                with_latest += basis[j, i] * basis[new - 1, i]
                with_new += basis[j, i] * basis[new, i]
            products[0, j] += with_latest
            products[1, j] += with_new


@kernel(lean=True)
def _substitute(lower: Floats, vector: Floats) -> None:
    """Apply (I + L)^-1 in place."""
    for j in range(len(vector)):
        for i in range(j):
            vector[j] -= lower[j, i] * vector[i]


@kernel(lean=True, reorder=True)
def _subtract(basis: Floats, first: int, last: int, amounts: Floats) -> None:
    new = len(amounts)
    for block in range(first, last, _BLOCK):
        end = min(block + _BLOCK, last)
        for j in range(new):
            amount = amounts[j]
            for i in range(np.uint64(block), np.uint64(end)):
                basis[new, i] -= amount * basis[j, i]
