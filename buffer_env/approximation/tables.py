"""One table for each window, end to end in one flat vector."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiling.kernels import kernel

Window = Sequence[int]  # Sites, in order.

_BLOCK = 1024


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
