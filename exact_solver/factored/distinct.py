"""Numbering what occurs, out of all that could: as `np.unique` does, but mostly without sorting."""

import numpy as np

from buffer_env.arrays import Ints
from buffer_env.compiling.kernels import kernel

_SORTING_COST = 64  # Of a key, in entries of a table.
_SHORT_TABLE = 2**15


def renumber(keys: Ints, size: int) -> Ints:
    """Replace each key by its position among the distinct ones, and give those in order.

    All keys are below `size`. It is quickest if they are of the type uint32.
    """
    if keys.dtype != np.uint32 or size > _SORTING_COST * len(keys) + _SHORT_TABLE:
        found, keys[:] = np.unique(keys, return_inverse=True)
        return found.astype(np.intp)
    found = np.empty(min(size, len(keys)) + 1, np.intp)
    return found[: _renumber(keys, np.zeros(size, np.uint32), found)]


def distinct_pairs(left: Ints, right: Ints, shape: tuple[int, int]) -> tuple[Ints, Ints, Ints]:
    """The left and the right of each distinct pair, in order, and each pair's position among them.

    The pairs index an array of this `shape`. `right` broadcasts to `left`.
    """
    height, width = map(int, shape)
    kind = np.uint32 if height * width < 2**32 else np.int64
    keys = np.multiply(left, width, dtype=kind, casting="unsafe", order="C")
    np.add(keys, right, out=keys, dtype=kind, casting="unsafe")
    found = renumber(keys.reshape(-1), height * width)
    lefts = found // width  # Far quicker than divmod.
    return lefts, found - lefts * width, keys


@kernel(lean=True)
def _renumber(keys: Ints, table: Ints, found: Ints) -> int:
    """Through a zeroed `table`, with an entry for each possible key. It gives how many it found."""
    for i in range(len(keys)):
        table[keys[i]] = 1
    count = np.uint64(0)
    for key in range(len(table)):
        occurs = table[key]
        table[key] = count
        found[count] = key  # Without a branch: the next key overwrites one that does not occur.
        count += occurs
    for i in range(len(keys)):
        keys[i] = table[keys[i]]
    return int(count)
