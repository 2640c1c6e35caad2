"""A table for each window, end to end in one vector, and linear maps between such vectors."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiling import threads
from buffer_env.compiling.kernels import kernel

Window = Sequence[int]  # Sites, in order.

_BLOCK = 1024
Matrices = Sequence[Floats | None]  # For each site: (new length, length), or None for no change.

_WORTH_THREADS = 2**17  # Entries, before and after a transform.


def widest_windows(sites: int, affordable: Callable[[range], bool], whole: bool) -> list[range]:
    """From each site, the longest affordable run of neighbours, unless an earlier one holds it.

    A single site always counts as affordable. Unless `whole`, no window holds all the sites.
    """
    longest = sites if whole else sites - 1
    windows: list[range] = []
    for first in range(sites):
        stop = first + 1
        while stop < min(first + longest, sites) and affordable(range(first, stop + 1)):
            stop += 1
        if not windows or stop > windows[-1].stop:
            windows.append(range(first, stop))
    return windows


class Tables:
    """The shape of one table for each window, given the length of each site's axis.

    The tables lie end to end in a vector of `size` entries. In each, the first site's axis varies
    fastest. A *place* is a position on a site's axis.

    Attributes:
        offsets: (windows + 1,) where each table begins.
        strides: (windows, sites), and 0 for a site outside the window.
    """

    def __init__(self, windows: Sequence[Window], sizes: Sequence[int]) -> None:
        self.windows = list(windows)
        self.sizes = list(sizes)
        self.shapes = [[sizes[site] for site in window] for window in windows]
        self.offsets: Ints = np.cumsum([0, *map(math.prod, self.shapes)])
        self.size = int(self.offsets[-1])
        self.strides: Ints = np.zeros((len(windows), len(sizes)), np.int64)
        for strides, window, shape in zip(self.strides, windows, self.shapes, strict=True):
            strides[list(window)] = np.cumprod([1, *shape[:-1]])

    def split(self, vector: Floats) -> list[Floats]:
        """A view of each window's table, with an axis for each of its sites."""
        pieces = np.split(vector[: self.size], self.offsets[1:-1])
        pairs = zip(pieces, self.shapes, strict=True)
        return [piece.reshape(shape, order="F") for piece, shape in pairs]

    def add_entries(self, vector: Floats, places: Ints, sums: Floats, sign: float = 1) -> None:
        """Add to `sums` (n,) every table's entry at the places (sites, n)."""
        _add_entries(self.offsets, self.strides, vector, places, float(sign), sums)

    def tally(self, places: Ints, amounts: Floats) -> Floats:
        """The transpose of `add_entries`: each entry's sum of the amounts (n,) at its places."""
        vector = np.zeros(self.size)
        _tally(self.offsets, self.strides, places, amounts, vector)
        return vector


@kernel(lean=True)
def _locate(offset: int, strides: Ints, places: Ints, first: int, entries: Ints) -> None:
    for i in range(len(entries)):
        entries[i] = offset
    for site in range(len(strides)):
        if strides[site]:
            stride = np.uint32(strides[site])
            of_site = places[site, first:]
            for i in range(len(entries)):
                entries[i] += stride * of_site[i]


@kernel
def _add_entries(
    offsets: Ints, strides: Ints, vector: Floats, places: Ints, sign: float, sums: Floats
) -> None:
    entries = np.empty(_BLOCK, np.uint32)
    for w in range(len(strides)):
        for first in range(0, len(sums), _BLOCK):
            block = sums[first : first + _BLOCK]
            _locate(offsets[w], strides[w], places, first, entries[: len(block)])
            for i in range(len(block)):
                block[i] += sign * vector[entries[i]]


@kernel
def _tally(offsets: Ints, strides: Ints, places: Ints, amounts: Floats, vector: Floats) -> None:
    entries = np.empty(_BLOCK, np.uint32)
    for w in range(len(strides)):
        for first in range(0, len(amounts), _BLOCK):
            block = amounts[first : first + _BLOCK]
            _locate(offsets[w], strides[w], places, first, entries[: len(block)])
            for i in range(len(block)):
                vector[entries[i]] += block[i]


class _Sparse(NamedTuple):
    rows: Ints
    columns: Ints
    weights: Floats


class Transform:
    """From `source` to `target`, with one matrix along each site's axis.

    Both have the same windows, of which it may do only a range.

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
    width = np.uint64(slices.shape[2])
    for s in range(len(slices)):
        for first in range(0, slices.shape[2], _BLOCK):  # A block of each row stays in the cache.
            start = np.uint64(first)
            stop = min(start + np.uint64(_BLOCK), width)
            for r in range(products.shape[1]):
                for i in range(start, stop):
                    products[s, r, i] = 0.0
            if width == 1:
                for e in range(len(rows)):
                    products[s, rows[e], 0] += weights[e] * slices[s, columns[e], 0]
                continue
            for e in range(len(rows)):
                row = rows[e]
                column = columns[e]
                weight = weights[e]
                for i in range(start, stop):
                    products[s, row, i] += weight * slices[s, column, i]
