"""One table for each window, end to end in one flat vector."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from buffer_env import threads
from buffer_env.arrays import Floats, Ints
from buffer_env.compiled import kernel

Window = Sequence[int]  # Sites, in order.
Matrices = Sequence[Floats | None]  # For each site: (new length, length), or None for no change.

_BLOCK = 1024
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

    def transform(self, vector: Floats, matrices: Matrices, out: Floats) -> None:
        """Apply each site's matrix along its axis of every table, and write the new tables."""
        pairs = zip(self.sizes, matrices, strict=True)
        lengths = [size if matrix is None else len(matrix) for size, matrix in pairs]
        sizes = [math.prod(lengths[site] for site in window) for window in self.windows]
        ends = list(itertools.accumulate(sizes))

        def write(w: int) -> None:
            table = vector[self.offsets[w] : self.offsets[w + 1]]
            own = [matrices[site] for site in self.windows[w]]
            out[ends[w] - sizes[w] : ends[w]] = along_axes(table, self.shapes[w], own)

        largest_first = sorted(range(len(sizes)), key=lambda w: -sizes[w])
        if self.size + sum(sizes) < _WORTH_THREADS:
            for w in largest_first:
                write(w)
        else:
            threads.each(write, largest_first)

    def add_entries(self, vector: Floats, places: Ints, sums: Floats, sign: float = 1) -> None:
        """Add to `sums` (n,) every table's entry at the places (sites, n)."""
        _add_entries(self.offsets, self.strides, vector, places, float(sign), sums)

    def tally(self, places: Ints, amounts: Floats) -> Floats:
        """The transpose of `add_entries`: each entry's sum of the amounts (n,) at its places."""
        vector = np.zeros(self.size)
        _tally(self.offsets, self.strides, places, amounts, vector)
        return vector


def along_axes(table: Floats, shape: Sequence[int], matrices: Matrices) -> Floats:
    """A flat table with a matrix applied along each axis."""
    faster = 1  # The entries of the axes that vary faster than this one.
    for length, matrix in zip(shape, matrices, strict=True):
        if matrix is None:
            faster *= length
            continue
        slices = np.ascontiguousarray(table).reshape(-1, length, faster)
        table = _multiply(np.ascontiguousarray(matrix), slices)
        faster *= len(matrix)
    return table.ravel()


@kernel
def _multiply(matrix: Floats, slices: Floats) -> Floats:
    """matrix @ slices. The matrices are sparse, and BLAS's own threads would crowd out ours."""
    products = np.zeros((len(slices), len(matrix), slices.shape[2]))
    rows, columns = np.nonzero(matrix)
    weights = np.array([matrix[rows[e], columns[e]] for e in range(len(rows))])
    for s in range(len(slices)):
        if slices.shape[2] == 1:
            for e in range(len(rows)):
                products[s, np.uint32(rows[e]), 0] += (
                    weights[e] * slices[s, np.uint32(columns[e]), 0]
                )
            continue
        for e in range(len(rows)):
            row = np.uint32(rows[e])
            column = np.uint32(columns[e])
            for i in range(slices.shape[2]):
                products[s, row, i] += weights[e] * slices[s, column, i]
    return products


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
