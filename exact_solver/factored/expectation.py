"""E and its transpose for a factored process, without the joint matrix.

E h applies one row along each axis of h, one axis after the other. Decisions that share their next
level and their first rows share those steps, so the steps form a tree, with a layer for each axis.
A good policy uses a fraction of the decisions, and the tree shrinks with it.

Each step works on vectors of eight numbers. They lie along the last axis until that axis has its
turn. Then they are transposed, and lie across a *panel* of eight neighbouring steps, which mostly
need the same rows.

Each range of next levels has a tree of steps, for one core and its cache. The values of those
levels are laid out as a grid, and the tree is worked through a layer at a time.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiling.kernels import kernel
from exact_solver.factored.axes import Axes, whole_vectors
from exact_solver.factored.distinct import distinct_pairs
from exact_solver.factored.lanes import BLOCK, LANES, combine, combine_block, spread, transpose
from exact_solver.numerics import each, pieces

_WEIGHT = 4  # The work for a place in the grid, against that for an entry in a sum of vectors.
_TILE = 32  # Steps that use a stretch of their parents while it is in the cache.
_CACHED = 256  # Vectors in such a stretch.
_SQUARE = LANES * LANES
_BY_STATE: Ints = np.empty(0, np.uint32)

# The states' numbers; where each place of the grid finds its own, unless they are by state; and
# the decisions' numbers.
_Ends = tuple[Floats, Ints, Floats]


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


class Expectation:
    """For some `decisions` of a process, which it numbers from 0 in their order."""

    def __init__(self, axes: Axes, decisions: Ints | slice) -> None:
        self._axes = axes
        self._tables = *axes.rows, axes.place, axes.occupant
        next_level = axes.next_level[decisions]
        self.count = len(next_level)
        ranges = pieces(axes.levels, _WEIGHT * len(axes.occupant))

        def tree_for(levels: slice) -> Tree:
            leads_here = (next_level >= levels.start) & (next_level <= levels.stop - 1)
            numbers = leads_here.nonzero()[0]
            chosen = numbers if isinstance(decisions, slice) else decisions.take(numbers)
            return grow(axes, levels, chosen, numbers)

        if len(ranges) > 1 or isinstance(decisions, slice):
            # The largest go first, so that no core waits long for another at the end.
            self._trees = sorted(each(tree_for, ranges), key=lambda tree: -tree.size)
        else:
            self._trees = [grow(axes, ranges[0], decisions, np.arange(self.count))]
        self._by_state = [(tree, _BY_STATE) for tree in self._trees]

    def of_values(self, values: Floats) -> Floats:
        """E h, from (states,) to (decisions,)."""
        return self._forward(self._by_state, _along_first(self._axes.redraw, values))

    def of_selected(self, selection: Ints) -> Callable[[Floats], Floats]:
        """The function w -> E w[selection], for a `selection` (states,) of the type uint32."""
        if self._axes.redraw is not None:
            return lambda values: self.of_values(values.take(selection))
        by_level = selection.reshape(self._axes.levels, -1)

        def with_sources(tree: Tree) -> tuple[Tree, Ints]:
            own = by_level[tree.first_level : tree.first_level + tree.levels]
            return tree, own.take(self._axes.occupant, axis=1, mode="clip").ravel()

        trees = each(with_sources, self._trees)
        return lambda values: self._forward(trees, values)

    def of_mass(self, mass: Floats) -> Floats:
        """nu E, from (decisions,) to (states,)."""
        result = np.empty(self._axes.levels * len(self._axes.place))
        ends = result, _BY_STATE, _writable(mass)
        each(
            lambda tree: _apply(self._tables, tree[:], ends, np.zeros(tree.size), True), self._trees
        )
        return result if self._axes.redraw is None else _along_first(self._axes.redraw.T, result)

    def _forward(self, trees: list[tuple[Tree, Ints]], values: Floats) -> Floats:
        values = _writable(values)
        result = np.empty(self.count)

        def apply(with_sources: tuple[Tree, Ints]) -> None:
            tree, sources = with_sources
            # Numba takes plain tuples in half the time, which a small line notices.
            _apply(self._tables, tree[:], (values, sources, result), np.empty(tree.size), False)

        each(apply, trees)
        return result


def _along_first(matrix: Floats | None, vector: Floats) -> Floats:
    """Apply it along the first level, without BLAS and its threads."""
    if matrix is None:
        return vector
    return np.ravel(np.einsum("ij,jk", matrix, vector.reshape(len(matrix), -1)))


def _writable(vector: Floats) -> Floats:
    """One kernel serves both directions, so Numba wants to be able to write to either end."""
    return vector if vector.flags.writeable else vector.copy()


@kernel(lean=True)
def _apply(
    tables: tuple[Any, ...], tree: tuple[Any, ...], ends: _Ends, memory: Floats, is_transposed: bool
) -> None:
    """From states to decisions. Transposed, it takes the same steps backward on a zeroed memory."""
    start, target, chance, place, occupant = tables
    first_level, levels, _, layers, parent, row, decision, position = tree
    by_state, sources, by_decision = ends
    origin: Any = -np.int64(memory.ctypes.data // 8) & LANES - 1  # Where a cache line begins.

    if is_transposed:
        for i in range(len(decision)):
            memory[np.uint64(origin) + position[i]] += by_decision[decision[i]]
    elif len(sources):
        for i in range(len(sources)):
            memory[np.uint64(origin + i)] = by_state[sources[i]]
    else:
        for k in range(levels):
            states = np.uint64((first_level + k) * len(place))
            places = np.uint64(origin + k * len(occupant))
            for i in range(len(occupant)):
                memory[places + np.uint64(i)] = by_state[states + occupant[i]]

    last_axis = len(layers) - 1
    for turn in range(len(layers)):
        a = last_axis - turn if is_transposed else turn
        if turn == 1 if is_transposed else turn == last_axis:  # The lanes change their axis.
            for square in range(layers[last_axis, 4], layers[last_axis, 5], _SQUARE):
                transpose(memory, origin + square)
        _take_steps(
            (start, target, chance), (layers, parent, row), a, memory, origin, is_transposed
        )

    if is_transposed:
        for k in range(levels):
            states = np.uint64((first_level + k) * len(place))
            places = np.uint64(origin + k * len(occupant))
            for c in range(len(place)):
                by_state[states + np.uint64(c)] = memory[places + place[c]]
    else:
        for i in range(len(decision)):
            by_decision[decision[i]] = memory[np.uint64(origin) + position[i]]


@kernel(inner=True)
def _take_steps(
    rows: tuple[Ints, Ints, Floats],
    steps: tuple[Ints, Ints, Ints],
    axis: int,
    memory: Floats,
    origin: int,
    is_transposed: bool,
) -> None:
    """Those of one layer, whose positions count from the `origin`."""
    start, target, chance = rows
    layers, parent, row = steps
    first = layers[axis, 0]
    last = layers[axis, 1]
    vectors = layers[axis, 2]
    size = layers[axis, 3]
    reads = origin + layers[axis, 4]
    writes = origin + layers[axis, 5]
    read_stride = size * LANES

    if vectors == 1 and not is_transposed:  # Such steps are many and short: tiles would only cost.
        for step in range(np.uint64(first), np.uint64(last)):
            r = row[step]
            read = reads + parent[step] * read_stride
            combine(memory, target, chance, start[r], start[r + np.uint32(1)], read, writes)
            writes += LANES
        return

    panel = LANES if axis == len(layers) - 2 else 1
    write_stride = panel * LANES
    strides = read_stride, write_stride
    stretch = max(1, _CACHED // size // BLOCK) * BLOCK
    for tile in range(first, last, _TILE):
        for first_v in range(0, vectors, stretch):
            for step in range(tile, tile + _TILE if tile + _TILE < last else last):
                r = row[np.uint64(step)]
                begin = start[r]
                end = start[r + np.uint32(1)]
                lane = step - first & panel - 1
                read = reads + (parent[np.uint64(step)] * vectors + first_v) * read_stride
                write = writes + ((step - first - lane) * vectors + first_v * panel + lane) * LANES
                left = min(stretch, vectors - first_v)
                while left:
                    done = 1
                    if is_transposed:
                        spread(memory, target, chance, begin, end, read, write)
                    elif left < BLOCK:
                        combine(memory, target, chance, begin, end, read, write)
                    else:
                        combine_block(memory, target, chance, begin, end, read, write, *strides)
                        done = BLOCK
                    read += done * read_stride
                    write += done * write_stride
                    left -= done
