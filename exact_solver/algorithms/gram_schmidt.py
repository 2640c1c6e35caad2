"""Modified Gram-Schmidt for vectors that do not fit the cache.

Plainly it takes the basis V one vector at a time. With L for the lower triangle of V V', its
coefficients are also (I + L)^-1 V w (Swirydowicz and others, 2020). That takes two passes over the
basis in all, and threads can share each.
"""

import numpy as np

from buffer_env.arrays import Floats
from buffer_env.compiling.kernels import kernel
from exact_solver.numerics import in_pieces

_BLOCK = 1024  # Entries of the newest vectors that stay in the cache while the basis passes by.


def orthogonalise(basis: Floats, lower: Floats, count: int) -> Floats:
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
