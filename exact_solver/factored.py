"""Two subsystems that move independently, coupled by a level: the factored process.

A state is (level k, upstream u, downstream d), and a node is the same after the decision. Given k
and the two counts of running machines, the next level k' is fixed, so for that block of nodes

    (E h)[k] = T_up @ h[k'] @ T_down.T

and the joint matrix is never needed. A node's reward is up.reward[k, u] + down.reward[k, d].

On a small line a block's products take less time than the calls to BLAS. But T depends on k only
near an empty or a full buffer, so the blocks of several levels are stacked and multiplied at once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from exact_solver.numerics import Floats, Ints, kernel

_STATES_AT_ONCE = 8000  # Levels are stacked up to this size, which fits the processor's cache.


@dataclass(frozen=True, eq=False)
class Factor:
    """One subsystem, with S states and M machines, which moves at most F items."""

    transitions: Floats  # (F + 1, S, S) by items moved, post-decision state and next state.
    moved: Ints  # (levels, M + 1) by level and machines running.
    running: Ints  # (S,)
    failed: Ints  # (S,) which no decision changes.
    reward: Floats  # (levels, S)
    one_more: Ints  # (S, M) the state after one more machine starts PM: higher, or the same.


def reward_scale(up: Factor, down: Factor) -> float:
    """The largest absolute reward of any node."""
    lowest = up.reward.min(axis=1) + down.reward.min(axis=1)
    highest = up.reward.max(axis=1) + down.reward.max(axis=1)
    return float(max(-lowest.min(), highest.max()))


class Rows(NamedTuple):
    """Some post-decision states of a factor, sorted by machines running."""

    states: Ints  # (R,)
    position: Ints  # (S,) the inverse of `states`.
    bounds: Ints  # (M + 2,) the rows with n running are bounds[n]:bounds[n + 1].
    transitions: Floats  # (F + 1, R, S)
    unhindered: Floats  # (R, S) each row at the most items that its machines move.


class Expectation:
    """E and its transpose, for the nodes (levels, used upstream states, used downstream states).

    A good policy uses a fraction of the post-decision states, and the work shrinks with it.
    """

    def __init__(self, up: Factor, down: Factor, used_up: Ints, used_down: Ints) -> None:
        self.up, self.down = (
            Rows(*_gather_rows(side.transitions, side.running, side.moved, used))
            for side, used in ((up, used_up), (down, used_down))
        )
        self.state_shape = (len(up.moved), len(up.running), len(down.running))
        self.node_shape = (len(up.moved), len(self.up.states), len(self.down.states))
        self.span = max(1, _STATES_AT_ONCE // (len(up.running) * len(down.running)))
        self.span = min(self.span, len(up.moved))
        self.blocks = _blocks(up.moved, down.moved, self.up.bounds, self.down.bounds, self.span)
        operators = self.up.transitions, self.down.transitions, self.down.unhindered
        self._tables = self.blocks, self.span, *operators

    def of_values(self, state_values: Floats) -> Floats:
        """E h, from (states,) to (nodes,)."""
        return _expect(*self._tables, state_values.reshape(self.state_shape))

    def of_mass(self, node_mass: Floats) -> Floats:
        """nu E, from (nodes,) to (states,)."""
        return _move(*self._tables, node_mass.reshape(self.node_shape))


@kernel(reorder=True)
def _gather_rows(
    transitions: Floats, running: Ints, moved: Ints, used: Ints
) -> tuple[Ints, Ints, Ints, Floats, Floats]:
    states = np.empty(len(used), np.int64)
    position = np.zeros(len(running), np.int64)
    bounds = np.zeros(moved.shape[1] + 1, np.int64)
    rows = np.empty((len(transitions), len(used), len(running)))
    unhindered = np.empty((len(used), len(running)))
    row = 0
    for count in range(moved.shape[1]):
        most = max(moved[0, count], moved[-1, count])
        for state in used:
            if running[state] == count:
                states[row], position[state] = state, row
                _copy(unhindered[row], transitions[most, state])
                for items in range(len(transitions)):
                    _copy(rows[items, row], transitions[items, state])
                row += 1
        bounds[count + 1] = row
    return states, position, bounds, rows, unhindered


@kernel(reorder=True)
def _blocks(
    up_moved: Ints, down_moved: Ints, up_bounds: Ints, down_bounds: Ints, span: int
) -> Ints:
    """A row for each block: k', items out, downstream rows, k, items in, upstream rows, starved.

    They are ordered by k' // span, and then so that blocks with the same T_up are neighbours.
    """
    levels, up_counts = up_moved.shape
    blocks = np.empty((levels * up_counts * down_moved.shape[1], 9), np.int64)
    most_in, most_out, count = up_moved[0, -1], down_moved[-1, -1], 0
    for first in range(0, levels, span):
        for nu in range(up_counts):
            u0, u1 = up_bounds[nu], up_bounds[nu + 1]
            for k in range(max(0, first - most_in), min(levels, first + span + most_out)):
                for nd in range(down_moved.shape[1]):
                    d0, d1 = down_bounds[nd], down_bounds[nd + 1]
                    items_in, items_out = up_moved[k, nu], down_moved[k, nd]
                    target, starved = k + items_in - items_out, int(items_out < down_moved[-1, nd])
                    if first <= target < first + span and u0 < u1 and d0 < d1:
                        row = target, items_out, d0, d1, k, items_in, u0, u1, starved
                        for i, entry in enumerate(row):
                            blocks[count, i] = entry
                        count += 1
    return blocks[:count]


@kernel(reorder=True)
def _stack_end(blocks: Ints, start: int, span: int) -> tuple[int, int]:
    """Where the run of blocks with one T_up and one span ends, and its downstream rows in all."""
    first, end, rows = blocks[start, 0] // span * span, start, 0
    while (
        end < len(blocks)
        and blocks[end, 0] < first + span
        and blocks[end, 5] == blocks[start, 5]
        and blocks[end, 6] == blocks[start, 6]
    ):
        end, rows = end + 1, rows + blocks[end, 3] - blocks[end, 2]
    return end, rows


@kernel(reorder=True)
def _expect(
    blocks: Ints, span: int, up: Floats, down: Floats, unhindered: Floats, values: Floats
) -> Floats:
    levels, ups, downs = values.shape
    result = np.empty((levels, up.shape[1], down.shape[1]))
    halves = np.empty((0, 0))  # T_down @ h[k'].T side by side, for the k' of a span from `first`.
    start, first = 0, -span
    while start < len(blocks):
        if blocks[start, 0] >= first + span:
            first = blocks[start, 0] // span * span
            halves = np.dot(unhindered, values[first : first + span].reshape(-1, downs).T)
        end, rows = _stack_end(blocks, start, span)
        stack, row = np.empty((rows, ups)), 0
        for b in range(start, end):
            target, items_out, d0, d1, _, items_in, u0, u1, starved = blocks[b]
            if starved:
                np.dot(down[items_out, d0:d1], values[target].T, stack[row : row + d1 - d0])
            else:
                for d in range(d1 - d0):
                    _copy(stack[row + d], halves[d0 + d, (target - first) * ups :])
            row += d1 - d0
        # OpenBLAS has a quick path for small matrices, but not with the second one transposed.
        product, row = np.dot(stack, up[items_in, u0:u1].T.copy()), 0
        for b in range(start, end):
            for d in range(blocks[b, 2], blocks[b, 3]):
                _copy(result[blocks[b, 4], u0:u1, d], product[row])
                row += 1
        start = end
    return result.reshape(-1)


@kernel(reorder=True)
def _move(
    blocks: Ints, span: int, up: Floats, down: Floats, unhindered: Floats, mass: Floats
) -> Floats:
    """The steps of `_expect` transposed, and in reverse."""
    levels, ups, downs = len(mass), up.shape[2], down.shape[2]
    result = np.zeros((levels, ups * downs))
    start = 0
    for first in range(0, levels, span):
        halves = np.zeros((len(unhindered), min(span, levels - first) * ups))
        while start < len(blocks) and blocks[start, 0] < first + span:
            end, rows = _stack_end(blocks, start, span)
            items_in, u0, u1 = blocks[start, 5:8]
            gathered, row = np.empty((rows, u1 - u0)), 0
            for b in range(start, end):
                for d in range(blocks[b, 2], blocks[b, 3]):
                    _copy(gathered[row], mass[blocks[b, 4], u0:u1, d])
                    row += 1
            stack, row = np.dot(gathered, up[items_in, u0:u1]), 0
            for b in range(start, end):
                target, items_out, d0, d1, _, _, _, _, starved = blocks[b]
                if starved:
                    part = np.dot(stack[row : row + d1 - d0].T, down[items_out, d0:d1])
                    _add(result[target], part.reshape(-1))
                else:
                    for d in range(d1 - d0):
                        _add(halves[d0 + d, (target - first) * ups :], stack[row + d])
                row += d1 - d0
            start = end
        _add(result[first:].reshape(-1), np.dot(halves.T, unhindered).reshape(-1))
    return result.reshape(-1)


@kernel(reorder=True)
def _add(total: Floats, part: Floats) -> None:
    for i in range(len(part)):
        total[i] += part[i]


@kernel(reorder=True)
def _copy(target: Floats, source: Floats) -> None:
    """Numba's own slice assignment is slow to compile, and to run on short rows."""
    for i in range(len(target)):
        target[i] = source[i]
