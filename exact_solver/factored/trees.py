"""The steps of an expectation, as a tree.

E h applies one row along each axis of h, one axis after the other. Decisions that share their next
level and their first rows share those steps, so the steps form a tree, with a layer for each axis.
A good policy uses a fraction of the decisions, and the tree shrinks with it.

Each step works on vectors of eight numbers. They lie along the last axis until that axis has its
turn. Then they are transposed, and lie across a *panel* of eight neighbouring steps, which mostly
need the same rows.
"""

import math
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Ints
from exact_solver.factored.axes import Axes, whole_vectors
from exact_solver.factored.distinct import distinct_pairs
from exact_solver.factored.lanes import LANES


class Tree(NamedTuple):
    """Step j applies row[j] to result parent[j] of the layer before, or to a level's grid.

    All results lie in one stretch of memory. A layer reads (parents, vectors, its axis, LANES), and
    writes (steps, vectors, LANES), or (panels, vectors, LANES, LANES) if the last layer is next.
    """

    first_level: int
    levels: int
    size: int  # Of the memory.
    layers: Ints  # (axes, 6) its first and last step, vectors, axis, and where it reads and writes.
    parent: Ints
    row: Ints
    decision: Ints  # The decisions that lead to these levels,
    position: Ints  # and where each one's result is.


def grow(axes: Axes, levels: slice, decisions: Ints, numbers: Ints) -> Tree:
    """The tree for the `decisions` of the process that lead to these levels."""
    last = len(axes.sizes) - 1
    parent = axes.next_level.take(decisions) - levels.start
    parents = level_count = levels.stop - levels.start
    layers = []
    steps = []
    first = reads = 0
    writes = level_count * len(axes.occupant)
    for a, size in enumerate(axes.sizes):
        if a == last:
            lane = parent & LANES - 1
            parent //= LANES
            parents //= LANES
        rows = axes.first_row[a + 1] - axes.first_row[a]
        above, row, parent = distinct_pairs(parent, axes.row[a].take(decisions), (parents, rows))
        parents = whole_vectors(len(row)) if a == last - 1 else len(row)
        layer = np.zeros((2, parents), np.uint32)
        layer[0, : len(row)] = above
        layer[1, : len(row)] = row
        layer[1] += axes.first_row[a]
        steps.append(layer)

        vectors = math.prod(axes.sizes[a + 1 :]) // LANES or 1
        layers.append((first, first + parents, vectors, size, reads, writes))
        first += parents
        reads = writes
        writes += parents * vectors * LANES
    parent *= LANES
    parent += lane
    parent += reads
    parents_and_rows = np.concatenate(steps, axis=1)
    return Tree(
        first_level=levels.start,
        levels=level_count,
        size=writes + LANES,  # With room to align the vectors.
        layers=np.array(layers),
        parent=parents_and_rows[0],
        row=parents_and_rows[1],
        decision=numbers.astype(np.uint32),
        position=parent.astype(np.uint32, copy=False),
    )
