"""E and its transpose for a factored process, without the joint matrix.

E h applies one row along each axis of h, one axis after the other. Decisions that share their next
level and their first rows share those steps, so the steps form a tree, which is worked through a
layer at a time. A good policy uses a fraction of the decisions, and the tree shrinks with it.

Each step works on vectors of eight numbers. They lie along the last axis until that axis has its
turn. Then they are transposed, and lie across a *panel* of eight neighbouring steps, which mostly
need the same rows. Each range of next levels has a tree of its own, for one core and its cache.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from exact_solver.factored.axes import Axes, whole_vectors
from exact_solver.factored.distinct import distinct_pairs
from exact_solver.factored.lanes import LANES, combine, spread, transpose
from exact_solver.numerics import Floats, Ints, each, kernel, pieces

_WEIGHT = 4  # The work for a place in the grid, against that for an entry in a sum of vectors.
_TILE = 32  # Steps that use a stretch of their parents while it is in the cache.
_CACHED = 256  # Vectors in such a stretch.
_SQUARE = LANES * LANES
_BY_STATE = np.empty(0, np.uint32)

_Ends = tuple[Floats, Ints, Floats]  # The states' numbers, where they are, and the decisions'.


class _Tree(NamedTuple):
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


class Expectation:
    """For some `decisions` of a process, which it numbers from 0 in their order."""

    def __init__(self, axes: Axes, decisions: Ints | slice) -> None:
        self._axes = axes
        self._tables = *axes.rows, axes.place, axes.occupant
        next_level = axes.next_level[decisions]
        self.count = len(next_level)
        ranges = pieces(axes.levels, _WEIGHT * len(axes.occupant))

        def grow(levels: slice) -> _Tree:
            leads_here = (next_level >= levels.start) & (next_level <= levels.stop - 1)
            numbers = leads_here.nonzero()[0]
            chosen = numbers if isinstance(decisions, slice) else decisions.take(numbers)
            return _grow(axes, levels, chosen, numbers)

        if len(ranges) > 1 or isinstance(decisions, slice):
            # The largest go first, so that no core waits long for another at the end.
            self._trees = sorted(each(grow, ranges), key=lambda tree: -tree.size)
        else:
            self._trees = [_grow(axes, ranges[0], decisions, np.arange(self.count))]

    def of_values(self, values: Floats, decision_of: Ints = _BY_STATE) -> Floats:
        """E h, from (states,) to (decisions,). With `decision_of`, h is values[decision_of]."""
        result = np.empty(self.count)
        self._run((_writable(values), decision_of, result), is_transposed=False)
        return result

    def of_mass(self, mass: Floats) -> Floats:
        """nu E, from (decisions,) to (states,)."""
        result = np.empty(self._axes.levels * len(self._axes.place))
        self._run((result, _BY_STATE, _writable(mass)), is_transposed=True)
        return result

    def _run(self, ends: _Ends, is_transposed: bool) -> None:
        allocate = np.zeros if is_transposed else np.empty

        def apply(tree: _Tree) -> None:
            # Numba takes plain tuples in half the time, which a small line notices.
            _apply(self._tables, tree[:], ends, allocate(tree.size), is_transposed)

        each(apply, self._trees)


def _writable(vector: Floats) -> Floats:
    """One kernel serves both directions, so Numba wants to be able to write to either end."""
    return vector if vector.flags.writeable else vector.copy()


def _grow(axes: Axes, levels: slice, decisions: Ints, numbers: Ints) -> _Tree:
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
    return _Tree(
        first_level=levels.start,
        levels=level_count,
        size=writes + LANES,  # With room to align the vectors.
        layers=np.array(layers),
        parent=parents_and_rows[0],
        row=parents_and_rows[1],
        decision=numbers.astype(np.uint32),
        position=parent.astype(np.uint32, copy=False),
    )


@kernel(lean=True)
def _apply(
    tables: tuple[Any, ...], tree: tuple[Any, ...], ends: _Ends, memory: Floats, is_transposed: bool
) -> None:
    """From states to decisions. Transposed, it takes the same steps backward on a zeroed memory."""
    start, target, chance, place, occupant = tables
    first_level, levels, _, layers, parent, row, decision, position = tree
    by_state, decision_of, by_decision = ends
    origin: Any = -np.int64(memory.ctypes.data // 8) & LANES - 1  # Where a cache line begins.

    if is_transposed:
        for i in range(len(decision)):
            memory[np.uint64(origin) + position[i]] += by_decision[decision[i]]
    else:
        for k in range(levels):
            states = np.uint64((first_level + k) * len(place))
            places = np.uint64(origin + k * len(occupant))
            for i in range(len(occupant)):
                source = states + occupant[i]
                if len(decision_of):
                    source = np.uint64(decision_of[source])
                memory[places + np.uint64(i)] = by_state[source]

    last_axis = len(layers) - 1
    for turn in range(len(layers)):
        a = last_axis - turn if is_transposed else turn
        first = layers[a, 0]
        last = layers[a, 1]
        vectors = layers[a, 2]
        size = layers[a, 3]
        reads = origin + layers[a, 4]
        writes = origin + layers[a, 5]
        in_panel = LANES - 1 if a == last_axis - 1 else 0
        if turn == 1 if is_transposed else turn == last_axis:  # The lanes change their axis.
            for square in range(layers[last_axis, 4], layers[last_axis, 5], _SQUARE):
                transpose(memory, origin + square)
        stretch = max(1, _CACHED // size)
        for tile in range(first, last, _TILE):
            for first_v in range(0, vectors, stretch):
                for step in range(tile, tile + _TILE if tile + _TILE < last else last):
                    r = row[np.uint64(step)]
                    begin = start[r]
                    end = start[r + np.uint32(1)]
                    lane = step - first & in_panel
                    read = reads + (parent[np.uint64(step)] * vectors + first_v) * size * LANES
                    slot = (step - first - lane) * vectors + first_v * (in_panel + 1) + lane
                    write = writes + slot * LANES
                    for _ in range(min(stretch, vectors - first_v)):
                        if is_transposed:
                            spread(memory, target, chance, begin, end, read, write)
                        else:
                            combine(memory, target, chance, begin, end, read, write)
                        read += size * LANES
                        write += (in_panel + 1) * LANES

    if is_transposed:
        for k in range(levels):
            states = np.uint64((first_level + k) * len(place))
            places = np.uint64(origin + k * len(occupant))
            for c in range(len(place)):
                by_state[states + np.uint64(c)] = memory[places + place[c]]
    else:
        for i in range(len(decision)):
            by_decision[decision[i]] = memory[np.uint64(origin) + position[i]]
