"""Groups that move independently, coupled by levels: the numbers of a factored process.

A state is (level, configuration), where the level stands for all buffers and the configuration for
all groups' states. A decision is a post-decision state with a pattern of pauses. Given the
decision, the next level is fixed and each group moves by one row of its own small matrix:

    P(next_level, s_1, ..., s_G | decision) = T_1[row_1, s_1] * ... * T_G[row_G, s_G]
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from exact_solver.numerics import Floats, Ints

QUAD = 4
_SLOW = 0.85  # The chance that a machine keeps its condition for a period at full load.


class Rows(NamedTuple):
    """A sparse matrix T whose rows are padded with zeros to whole quads, so that loops unroll."""

    start: Ints  # (R + 1,) row r is the quads start[r]:start[r + 1].
    target: Ints  # (quads, 4)
    chance: Floats  # (quads, 4)

    @classmethod
    def of(cls, matrix: Floats) -> Self:
        """From a dense matrix (R, S)."""
        row, target = np.nonzero(matrix)
        counts = np.bincount(row)
        start = np.zeros(len(counts) + 1, np.uint32)
        ((counts + QUAD - 1) // QUAD).cumsum(out=start[1:])
        slot = np.arange(len(row)) + (QUAD * start[:-1] - counts.cumsum() + counts)[row]
        rows = cls(start, np.zeros((start[-1], QUAD), np.uint32), np.zeros((start[-1], QUAD)))
        rows.target.put(slot, target)
        rows.chance.put(slot, matrix[row, target])
        return rows


@dataclass(frozen=True, eq=False)
class Factor:
    """One group with S states, and the R ways in which it can move."""

    moves: Floats  # (R, S) T.
    post: Ints  # (R,) the post-decision state that each row starts from.
    failed: Ints  # (S,) a count that no decision changes.
    one_more: Ints  # (S, M) the state after one more machine starts a job: higher, or the same.

    @functools.cached_property
    def rows(self) -> Rows:
        """`moves` without its zeros."""
        return Rows.of(self.moves)

    @property
    def holding_time(self) -> float:
        """The periods for which a machine stays new, or 1 if that is not slow."""
        machines = self.one_more.shape[1]
        staying = float(self.moves[self.post == 0, 0].min() ** (1 / machines))
        return 1 / max(1 - staying, 1e-3) if staying > _SLOW else 1


@dataclass(frozen=True, eq=False)
class Factors:
    """The whole process. Decisions are numbered state * patterns + pattern."""

    groups: tuple[Factor, ...]
    level_shape: tuple[int, ...]
    configuration: Ints  # (S_1, ..., S_G) each combination's number, or -1 if it cannot occur.
    patterns: int
    reward: Floats  # (decisions,)
    next_level: Ints  # (decisions,)
    row: Ints  # (G, decisions)

    @functools.cached_property
    def levels(self) -> int:
        return math.prod(self.level_shape)

    @property
    def decisions(self) -> int:
        return len(self.reward)

    @functools.cached_property
    def states(self) -> int:
        return self.decisions // self.patterns

    @functools.cached_property
    def reward_scale(self) -> float:
        """The largest absolute reward of any decision."""
        return float(max(-self.reward.min(), self.reward.max()))

    @functools.cached_property
    def combination(self) -> Ints:
        """The inverse of `configuration`, by flat index."""
        return np.flatnonzero(self.configuration >= 0)

    @functools.cached_property
    def upgrades(self) -> Ints:
        """Pairs (n, 2) of a configuration and one with one more job, group by group, descending."""
        pairs = []
        for g, group in enumerate(self.groups):
            more = group.one_more
            states = np.arange(len(more))[:, None]
            state, machine = np.nonzero(more != np.hstack([states, more[:, :-1]]))
            along = self.configuration.swapaxes(0, g).reshape(len(more), -1)
            pairs.append(np.stack([along[state], along[more[state, machine]]], axis=2)[::-1])
        found = np.concatenate(pairs, axis=None).reshape(-1, 2)
        return found[found[:, 1] > found[:, 0].clip(0)].astype(np.uint32)


def distinct(keys: Ints, size: int) -> tuple[Ints, Ints]:
    """The distinct keys in order, and each key's position among them. All are below `size`."""
    if size > 64 * keys.size + 2**20:
        return np.unique(keys, return_inverse=True)
    seen = np.zeros(size, bool)
    seen[keys] = True
    kept = seen.nonzero()[0]
    position = np.empty(size, np.intp)
    position[kept] = np.arange(len(kept))
    return kept, position.take(keys)
