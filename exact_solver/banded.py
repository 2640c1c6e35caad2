"""Direct solves with I - Q for a banded, substochastic Q, stored as band[i, reach + j - i].

Each pivot is computed as a sum of outflows, so nothing cancels however close I - Q is to singular
(Grassmann, Taksar and Heyman, 1985). LAPACK's banded LU lacks that property.
"""

import numpy as np

from exact_solver.numerics import Floats, kernel


@kernel(reorder=True)
def factorise(band: Floats, leak: Floats) -> None:
    """Overwrite Q with the LU factors of I - Q, given leak = 1 - Q 1. Signs are left implicit."""
    size, reach = len(band), band.shape[1] // 2
    for i in range(size):
        outflow = band[i, reach + 1 :]
        band[i, reach] = pivot = leak[i] + outflow.sum()
        for below in range(1, min(reach + 1, size - i)):
            if band[i + below, reach - below] > 0:
                band[i + below, reach - below] = factor = band[i + below, reach - below] / pivot
                leak[i + below] += factor * leak[i]
                _add_multiple(band[i + below, reach - below + 1 :], factor, outflow)


@kernel(reorder=True)
def solve_column(factors: Floats, rhs: Floats) -> Floats:
    """x with (I - Q) x = rhs."""
    size, reach = len(factors), factors.shape[1] // 2
    x = np.zeros(size + 2 * reach)  # Padded, so that every row of the band is whole.
    for i in range(size):
        x[reach + i] = rhs[i] + _dot(factors[i, :reach], x[i:])
    for i in range(size - 1, -1, -1):
        x[reach + i] += _dot(factors[i, reach + 1 :], x[reach + i + 1 :])
        x[reach + i] /= factors[i, reach]
    return x[reach : reach + size]


@kernel(reorder=True)
def solve_row(factors: Floats, rhs: Floats) -> Floats:
    """x with x (I - Q) = rhs."""
    size, reach = len(factors), factors.shape[1] // 2
    x = np.zeros(size + 2 * reach)
    for i in range(size):
        x[reach + i] = (x[reach + i] + rhs[i]) / factors[i, reach]
        _add_multiple(x[reach + i + 1 :], x[reach + i], factors[i, reach + 1 :])
    for i in range(size - 1, -1, -1):
        _add_multiple(x[i:], x[reach + i], factors[i, :reach])
    return x[reach : reach + size]


@kernel(reorder=True)
def _dot(short: Floats, long: Floats) -> float:
    total = 0.0
    for i in range(len(short)):
        total += short[i] * long[i]
    return total


@kernel(reorder=True)
def _add_multiple(long: Floats, factor: float, short: Floats) -> None:
    for i in range(len(short)):
        long[i] += factor * short[i]
