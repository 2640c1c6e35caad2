"""Two subsystems that move independently, coupled by a level: the factored process.

A state is (level k, upstream u, downstream d), and a node is the same after the decision. Given k
and the two counts of running machines, the next level k' is fixed, so for that block of nodes

    (E h)[k] = T_up @ h[k'] @ T_down.T

and the joint matrix is never needed. A node's reward is up.reward[k, u] + down.reward[k, d].
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from exact_solver.numerics import Floats, Ints, kernel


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


class Expectation:
    """E and its transpose, for the nodes (levels, used upstream states, used downstream states).

    A good policy uses a fraction of the post-decision states, and the work shrinks with it.
    """

    def __init__(self, up: Factor, down: Factor, used_up: Ints, used_down: Ints) -> None:
        self.up, self.down = (
            Rows(*_gather_rows(side.transitions, side.running, side.moved.shape[1], used))
            for side, used in ((up, used_up), (down, used_down))
        )
        self.state_shape = (len(up.moved), len(up.running), len(down.running))
        self.node_shape = (len(up.moved), len(self.up.states), len(self.down.states))
        self.blocks = _blocks(up.moved, down.moved, self.up.bounds, self.down.bounds)
        self._tables = self.blocks, self.up.transitions, self.down.transitions

    def of_values(self, state_values: Floats) -> Floats:
        """E h, from (states,) to (nodes,)."""
        return _expect(*self._tables, state_values.reshape(self.state_shape))

    def of_mass(self, node_mass: Floats) -> Floats:
        """nu E, from (nodes,) to (states,)."""
        return _move(*self._tables, node_mass.reshape(self.node_shape))


@kernel
def _gather_rows(
    transitions: Floats, running: Ints, counts: int, used: Ints
) -> tuple[Ints, Ints, Ints, Floats]:
    states = np.empty(len(used), np.int64)
    position = np.zeros(len(running), np.int64)
    bounds = np.zeros(counts + 1, np.int64)
    rows = np.empty((len(transitions), len(used), len(running)))
    row = 0
    for count in range(counts):
        for state in used:
            if running[state] == count:
                states[row], position[state] = state, row
                for items in range(len(transitions)):
                    for following in range(len(running)):
                        rows[items, row, following] = transitions[items, state, following]
                row += 1
        bounds[count + 1] = row
    return states, position, bounds, rows


@kernel
def _blocks(up_moved: Ints, down_moved: Ints, up_bounds: Ints, down_bounds: Ints) -> Ints:
    """A row for each block: k', items out, downstream rows, k, items in, upstream rows.

    Neighbours that agree in the first four columns share the product T_down @ h[k'].T, so the
    blocks are ordered by those columns.
    """
    levels, up_counts = up_moved.shape
    blocks = np.empty((levels * up_counts * down_moved.shape[1], 8), np.int64)
    most_in, most_out, count = up_moved[0, -1], down_moved[-1, -1], 0
    for target in range(levels):
        for nd in range(down_moved.shape[1]):
            d0, d1 = down_bounds[nd], down_bounds[nd + 1]
            for k in range(max(0, target - most_in), min(levels, target + most_out + 1)):
                for nu in range(up_counts):
                    u0, u1 = up_bounds[nu], up_bounds[nu + 1]
                    items_in, items_out = up_moved[k, nu], down_moved[k, nd]
                    if k + items_in - items_out == target and u0 < u1 and d0 < d1:
                        for i, entry in enumerate((target, items_out, d0, d1, k, items_in, u0, u1)):
                            blocks[count, i] = entry
                        count += 1
    return blocks[:count]


@kernel
def _shares_product(blocks: Ints, a: int, b: int) -> bool:
    return bool(
        0 <= b < len(blocks)
        and blocks[a, 0] == blocks[b, 0]
        and blocks[a, 1] == blocks[b, 1]
        and blocks[a, 2] == blocks[b, 2]
    )


@kernel
def _expect(blocks: Ints, up: Floats, down: Floats, values: Floats) -> Floats:
    result = np.empty((len(values), up.shape[1], down.shape[1]))
    half = np.empty((down.shape[1], up.shape[2]))
    scratch = np.empty(up.shape[1] * down.shape[1])
    for b in range(len(blocks)):
        target, items_out, d0, d1, k, items_in, u0, u1 = blocks[b]
        if not _shares_product(blocks, b, b - 1):
            np.dot(down[items_out, d0:d1], values[target].T, half[d0:d1])
        block = scratch[: (u1 - u0) * (d1 - d0)].reshape(u1 - u0, d1 - d0)
        np.dot(up[items_in, u0:u1], half[d0:d1].T, block)
        for u in range(u1 - u0):
            for d in range(d1 - d0):
                result[k, u0 + u, d0 + d] = block[u, d]
    return result.reshape(-1)


@kernel
def _move(blocks: Ints, up: Floats, down: Floats, mass: Floats) -> Floats:
    result = np.zeros((len(mass), up.shape[2] * down.shape[2]))
    half, part = np.zeros((down.shape[1], up.shape[2])), np.empty((down.shape[1], up.shape[2]))
    whole = np.empty((up.shape[2], down.shape[2]))
    scratch = np.empty(up.shape[1] * down.shape[1])
    for b in range(len(blocks)):
        target, items_out, d0, d1, k, items_in, u0, u1 = blocks[b]
        block = scratch[: (u1 - u0) * (d1 - d0)].reshape(u1 - u0, d1 - d0)
        for u in range(u1 - u0):
            for d in range(d1 - d0):
                block[u, d] = mass[k, u0 + u, d0 + d]
        np.dot(block.T, up[items_in, u0:u1], part[d0:d1])
        _add(half[d0:d1].reshape(-1), part[d0:d1].reshape(-1))
        if not _shares_product(blocks, b, b + 1):
            np.dot(half[d0:d1].T, down[items_out, d0:d1], whole)
            _add(result[target], whole.reshape(-1))
            half[d0:d1] = 0.0
    return result.reshape(-1)


@kernel
def _add(total: Floats, part: Floats) -> None:
    for i in range(len(total)):
        total[i] += part[i]
