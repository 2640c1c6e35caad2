"""Linear maps between tables, with one matrix along each site's axis."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from buffer_env.approximation.tables import Tables
from buffer_env.arrays import Floats, Ints
from buffer_env.compiling import threads
from buffer_env.compiling.kernels import kernel

Matrices = Sequence[Floats | None]  # For each site: (new length, length), or None for no change.

_WORTH_THREADS = 2**17  # Entries, before and after a transform.


class _Sparse(NamedTuple):
    rows: Ints
    columns: Ints
    weights: Floats


class Transform:
    """From `source` to `target`, which have the same windows. It may do only a range of those.

    Attributes:
        written: the entries of the target that it fills.
    """

    def __init__(
        self, source: Tables, target: Tables, matrices: Matrices, windows: range | None = None
    ) -> None:
        self.source = source
        self.target = target
        self._matrices = matrices
        sites = {site for window in source.windows for site in window}
        self._sparse = {site: _sparse(m) for site in sites if (m := matrices[site]) is not None}
        sizes = np.diff(source.offsets) + np.diff(target.offsets)
        self._windows = windows = range(len(sizes)) if windows is None else windows
        self._largest_first = sorted(windows, key=lambda w: -sizes[w])
        self._is_large = sizes[self._largest_first].sum() >= _WORTH_THREADS
        self.written = slice(target.offsets[windows.start], target.offsets[windows.stop])

    def within(self, windows: range) -> "Transform":
        """The same for these windows alone."""
        return Transform(self.source, self.target, self._matrices, windows)

    def transposed(self) -> "Transform":
        """The map from `target` to `source` that has each matrix's transpose."""
        matrices = [None if matrix is None else matrix.T for matrix in self._matrices]
        return Transform(self.target, self.source, matrices, self._windows)

    def __call__(self, vector: Floats, out: Floats | None = None) -> Floats:
        """The new tables. With `out`, they are at the start of that."""
        result = np.empty(self.target.size) if out is None else out

        def write(w: int) -> None:
            table = vector[self.source.offsets[w] : self.source.offsets[w + 1]]
            self._write(w, table, result[self.target.offsets[w] : self.target.offsets[w + 1]])

        if self._is_large:
            threads.each(write, self._largest_first)
        else:
            for w in self._largest_first:
                write(w)
        return result

    def _write(self, w: int, table: Floats, out: Floats) -> None:
        shape = list(self.source.shapes[w])
        window = enumerate(self.source.windows[w])
        steps = [(axis, self._sparse[site]) for axis, site in window if site in self._sparse]
        if len(out) < len(table):  # The first axis is the slow one, so it gets the smallest table.
            steps.reverse()
        if not steps:
            out[:] = table
        for done, (axis, matrix) in enumerate(steps, start=1):
            faster = math.prod(shape[:axis])
            slices = table.reshape(-1, shape[axis], faster)
            shape[axis] = self.target.shapes[w][axis]
            table = out if done == len(steps) else np.empty(math.prod(shape))
            _multiply(matrix, slices, table.reshape(-1, shape[axis], faster))


def _sparse(matrix: Floats) -> _Sparse:
    rows, columns = np.nonzero(matrix)
    return _Sparse(rows.astype(np.uint32), columns.astype(np.uint32), matrix[rows, columns])


@kernel(lean=True)
def _multiply(matrix: _Sparse, slices: Floats, products: Floats) -> None:
    """products = matrix @ slices. BLAS's own threads would crowd out ours."""
    rows, columns, weights = matrix
    for s in range(len(slices)):
        for r in range(products.shape[1]):
            for i in range(products.shape[2]):
                products[s, r, i] = 0.0
        if slices.shape[2] == 1:
            for e in range(len(rows)):
                products[s, rows[e], 0] += weights[e] * slices[s, columns[e], 0]
            continue
        for e in range(len(rows)):
            row = rows[e]
            column = columns[e]
            weight = weights[e]
            for i in range(slices.shape[2]):
                products[s, row, i] += weight * slices[s, column, i]
