"""The axes along which expectations are taken: one for each group, or for several small ones.

A step along an axis has a cost of its own, however short its rows are. And where groups share
crews, most combinations of their states cannot occur. So neighbouring groups are joined where that
is cheaper, into an axis that has only the combinations that can.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from buffer_env.arrays import Floats, Ints
from exact_solver.factored.distinct import distinct_pairs
from exact_solver.factored.factors import Factors
from exact_solver.factored.lanes import LANES, QUAD

# Costs, in products of a chance and a value. They were fitted to timings of random lines.
_STEP_COST = 12  # Of each result along an axis, besides its row.
_LAST_AXIS = 3  # A factor, because a panel's steps do not all need the same rows.
_LEAST_JOINED = 5000  # A smaller grid is not worth joining.
_SAMPLED_LEVELS = 6
_LARGEST_JOINED = 2000  # States.


class Rows(NamedTuple):
    """A sparse matrix. Row r is its entries start[r]:start[r + 1]."""

    start: Ints
    target: Ints
    chance: Floats

    @classmethod
    def of(cls, matrix: Floats) -> Self:
        """From a dense matrix."""
        height, width = matrix.shape
        entries = (matrix != 0).ravel().nonzero()[0]  # Far quicker than in two dimensions.
        start = entries.searchsorted(np.arange(height + 1) * width)
        return cls(start, entries - entries // width * width, matrix.take(entries))


class _Axis(NamedTuple):
    size: int
    rows: Rows
    row: Ints  # (decisions,)
    state: Ints  # (configurations,)


class Axes:
    """Two or more axes of a process, and its configurations laid out along them.

    Attributes:
        sizes: each axis's states. The last is rounded up to whole vectors.
        rows: those of all axes, one after the other, padded to quads. Targets count numbers.
        first_row: where each axis's rows begin, and where the last one's end.
        row: for each axis, each decision's row among those of the axis.
        place: (configurations,) in a grid whose first axis changes fastest but for the lanes, which
            are eight neighbours along the last axis.
        occupant: the inverse of `place`. No row leads to a gap, so any configuration will do there.
    """

    def __init__(self, factors: Factors) -> None:
        self.levels = factors.levels
        self.next_level = factors.next_level
        self.redraw = factors.redraw
        assert not factors.clock, "See cycle.process_of."
        states = np.unravel_index(factors.combination, factors.configuration.shape)
        of_groups = [
            _Axis(group.moves.shape[1], Rows.of(group.moves), row, state)
            for group, row, state in zip(factors.groups, factors.row, states, strict=True)
        ]
        cuts = _cheapest_cuts(factors, of_groups)
        axes = [functools.reduce(_join, of_groups[a:b]) for a, b in itertools.pairwise(cuts)]
        if len(axes) == 1:  # Its lanes have to come from somewhere: they are the levels.
            no_row = np.zeros(factors.decisions, np.uint8)
            axes.insert(0, _Axis(1, Rows.of(np.ones((1, 1))), no_row, np.zeros_like(states[0])))

        self.sizes = [*(axis.size for axis in axes[:-1]), whole_vectors(axes[-1].size)]
        self.rows = _stacked([axis.rows for axis in axes])
        self.first_row = [0, *itertools.accumulate(len(axis.rows.start) - 1 for axis in axes)]
        self.row = [axis.row for axis in axes]

        place, lane = np.divmod(axes[-1].state, LANES)
        for axis in reversed(axes[:-1]):
            place = place * axis.size + axis.state
        self.place = (place * LANES + lane).astype(np.uint32)
        self.occupant = np.zeros(math.prod(self.sizes), np.uint32)
        self.occupant[self.place] = np.arange(len(place))


def whole_vectors(count: int) -> int:
    """The next multiple of LANES."""
    return -(-count // LANES) * LANES


def _cheapest_cuts(factors: Factors, groups: list[_Axis]) -> list[int]:
    """The first group of each axis, and the end."""
    count = len(groups)
    occurs = factors.configuration >= 0
    if count <= 2 or factors.levels * occurs.size < _LEAST_JOINED:
        return list(range(count + 1))
    lengths = [len(group.rows.target) / (len(group.rows.start) - 1) for group in groups]
    steps = _count_steps(factors)

    @functools.cache
    def combinations(a: int, b: int) -> int:
        shape = math.prod(occurs.shape[:a]), math.prod(occurs.shape[a:b]), -1
        return int(np.count_nonzero(occurs.reshape(shape).max(axis=0).max(axis=1)))

    def choices(b: int, later: int) -> Iterator[tuple[float, list[int]]]:
        """The costs and cuts of groups 0:b, if the axes after them have `later` places in all."""
        if b == 0:
            yield _STEP_COST * factors.levels * later, [0]  # Filling the grid.
        for a in range(b - 1, 0 if b == count else -1, -1):
            size = combinations(a, b)
            if b - a > 1 and size > _LARGEST_JOINED:
                break
            length = math.prod(lengths[a:b])
            cost = steps[b - 1] * (length + _STEP_COST) * (_LAST_AXIS if b == count else later)
            cost += size * length if b - a > 1 else 0  # Listing the joined rows.
            for more, cuts in choices(a, whole_vectors(size) if b == count else later * size):
                yield cost + more, [*cuts, b]

    return min(choices(count, 1))[1]


def _count_steps(factors: Factors) -> list[float]:
    """For each group: about how many decisions differ in next level, or in a row up to its."""
    levels = (np.arange(_SAMPLED_LEVELS) + 0.5) * factors.levels // _SAMPLED_LEVELS
    sampled = np.zeros(factors.decisions, bool)
    for level in levels:
        sampled |= factors.next_level == int(level)
    sample = sampled.nonzero()[0]
    parent = factors.next_level.take(sample)
    parents = factors.levels
    counts = []
    for group, row in zip(factors.groups, factors.row, strict=True):
        above, _, parent = distinct_pairs(parent, row.take(sample), (parents, len(group.post)))
        parents = len(above)
        counts.append(parents * factors.decisions / max(len(sample), 1))
    return counts


def _join(left: _Axis, right: _Axis) -> _Axis:
    """The Kronecker product, with only the states and the rows that occur together."""
    sizes = left.size, right.size
    left_state, right_state, state = distinct_pairs(left.state, right.state, sizes)
    number = np.zeros(left.size * right.size, np.intp)
    number[left_state * right.size + right_state] = np.arange(len(left_state))

    left_lengths = np.diff(left.rows.start)
    right_lengths = np.diff(right.rows.start)
    heights = len(left_lengths), len(right_lengths)
    left_row, right_row, row = distinct_pairs(left.row, right.row, heights)

    lengths = left_lengths[left_row] * right_lengths[right_row]
    start = np.append(0, lengths.cumsum())
    within = np.arange(start[-1]) - start[:-1].repeat(lengths)
    left_entry, right_entry = np.divmod(within, right_lengths[right_row].repeat(lengths))
    left_entry += left.rows.start[left_row].repeat(lengths)
    right_entry += right.rows.start[right_row].repeat(lengths)
    target = number[left.rows.target[left_entry] * right.size + right.rows.target[right_entry]]
    chance = left.rows.chance[left_entry] * right.rows.chance[right_entry]
    row = row.astype(np.min_scalar_type(len(left_row)))
    return _Axis(len(left_state), Rows(start, target, chance), row, state.astype(np.intp))


def _stacked(matrices: list[Rows]) -> Rows:
    """As `lanes` takes them."""
    lengths = np.concatenate([rows.start[1:] - rows.start[:-1] for rows in matrices])
    padded = (lengths + QUAD - 1) // QUAD * QUAD
    start = np.zeros(len(lengths) + 1, np.uint32)
    padded.cumsum(out=start[1:])
    slot = np.arange(lengths.sum()) + (start[:-1] - lengths.cumsum() + lengths).repeat(lengths)
    stacked = Rows(start, np.zeros(start[-1], np.uint32), np.zeros(start[-1]))
    stacked.target[slot] = LANES * np.concatenate([rows.target for rows in matrices])
    stacked.chance[slot] = np.concatenate([rows.chance for rows in matrices])
    return stacked
