"""Direct solves with I - Q for a banded, substochastic Q, stored as band[i, reach + j - i].

Each pivot is computed as a sum of outflows, so nothing cancels however close I - Q is to singular
(Grassmann, Taksar and Heyman, 1985). LAPACK's banded LU lacks that property.
"""

import numpy as np

from buffer_env.arrays import Floats
from buffer_env.compiling.kernels import kernel


@kernel(lean=True, reorder=True)
def factorise(band: Floats, deficit: Floats) -> None:
    """Overwrite Q with the LU factors of I - Q, given deficit = 1 - Q 1. Signs are implicit."""
    size = len(band)
    reach = band.shape[1] // 2
    for i in range(size):
        within = reach if i + reach < size else size - 1 - i
        ahead = within
        while ahead and band[i, reach + ahead] == 0:
            ahead -= 1
        pivot = deficit[i]
        for j in range(ahead):
            pivot += band[i, np.uint64(reach + 1 + j)]
        band[i, reach] = pivot
        for below in range(1, within + 1):
            if band[i + below, reach - below] > 0:
                band[i + below, reach - below] = factor = band[i + below, reach - below] / pivot
                deficit[i + below] += factor * deficit[i]
                for j in range(ahead):
                    column = np.uint64(reach + 1 + j)
                    shifted = column - np.uint64(below)
                    band[np.uint64(i + below), shifted] += factor * band[i, column]


def solve(factors: Floats, rhs: Floats, is_row: bool = False) -> Floats:
    """x with (I - Q) x = rhs, or with x (I - Q) = rhs."""
    reach = factors.shape[1] // 2
    padded = np.zeros(len(rhs) + 2 * reach)  # So that every row of the band is whole.
    substitute = _solve_row if is_row else _solve_column
    substitute(factors, rhs, padded)
    return padded[reach : reach + len(rhs)]


@kernel(lean=True, reorder=True)
def _solve_column(factors: Floats, rhs: Floats, x: Floats) -> None:
    size = len(factors)
    reach = factors.shape[1] // 2
    for i in range(size):
        total = rhs[i]
        for j in range(reach):
            total += factors[i, j] * x[np.uint64(i + j)]
        x[reach + i] = total
    for i in range(size - 1, -1, -1):
        total = x[reach + i]
        for j in range(reach + 1, 2 * reach + 1):
            total += factors[i, np.uint64(j)] * x[np.uint64(i + j)]
        x[reach + i] = total / factors[i, reach]


@kernel(lean=True, reorder=True)
def _solve_row(factors: Floats, rhs: Floats, x: Floats) -> None:
    size = len(factors)
    reach = factors.shape[1] // 2
    for i in range(size):
        x[reach + i] = known = (x[reach + i] + rhs[i]) / factors[i, reach]
        for j in range(reach + 1, 2 * reach + 1):
            x[np.uint64(i + j)] += known * factors[i, np.uint64(j)]
    for i in range(size - 1, -1, -1):
        known = x[reach + i]
        for j in range(reach):
            x[np.uint64(i + j)] += known * factors[i, j]
