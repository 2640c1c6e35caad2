"""Groups that move independently, coupled by levels: the numbers of a factored process.

A state is (level, configuration), where the level stands for all buffers and the configuration for
all groups' states. A decision is a post-decision state with a pattern of pauses. Given the
decision, the next level is fixed and each group moves by one row of its own small matrix:

    P(next_level, s_1, ..., s_G | decision) = T_1[row_1, s_1] * ... * T_G[row_G, s_G]

Two kinds of level may come first. One is a clock. The next is drawn afresh after each period: it
stays as it is in `next_level`, and then moves by a matrix of its own.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.caching import cached_property
from exact_solver.numerics import in_pieces

_SLOW = 0.85  # The chance that a machine keeps its condition for a period at full load.


class Clock(NamedTuple):
    """By time. Times of one kind have the same rewards, rows and changes of level."""

    kinds: Ints
    may_start: Bools  # Whether a job can.


@dataclass(frozen=True, eq=False)
class Factor:
    """One group with S states, and the R ways in which it can move."""

    moves: Floats  # (R, S) T.
    post: Ints  # (R,) the post-decision state that each row starts from.
    failed: Ints  # (S,) a count that no decision changes.
    one_more: Ints  # (S, M) the state after one more machine starts a job: higher, or the same.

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
    next_level: Ints  # (decisions,) of any integer type, as `row` is.
    row: Ints  # (G, decisions)
    start: int = 0  # The state.
    clock: Clock | None = None
    redraw: Floats | None = None  # The matrix of the level that is drawn afresh.

    def at(self, time: int) -> Self:
        """One time of the clock by itself. Its next levels are those within the next time."""
        assert self.clock
        times, *level_shape = self.level_shape
        own = slice(time * self.decisions // times, (time + 1) * self.decisions // times)
        groups = self.groups
        if not self.clock.may_start[time]:
            groups = tuple(replace(g, one_more=np.arange(len(g.failed))[:, None]) for g in groups)
        return replace(
            self,
            groups=groups,
            level_shape=tuple(level_shape),
            reward=self.reward[own],
            next_level=self.next_level[own] % math.prod(level_shape),
            row=self.row[:, own],
            clock=None,
        )

    @property
    def exogenous(self) -> int:
        """How many of the first levels no decision moves."""
        return (self.clock is not None) + (self.redraw is not None)

    @cached_property
    def levels(self) -> int:
        return math.prod(self.level_shape)

    @property
    def decisions(self) -> int:
        return len(self.reward)

    @cached_property
    def states(self) -> int:
        return self.decisions // self.patterns

    @cached_property
    def reward_scale(self) -> float:
        """The largest absolute reward of any decision."""
        return float(max(-self.reward.min(), self.reward.max()))

    @cached_property
    def combination(self) -> Ints:
        """The inverse of `configuration`, by flat index."""
        return np.flatnonzero(self.configuration >= 0)

    @cached_property
    def upgrades(self) -> Ints:
        """For each configuration from the highest down: those with one more job, and then a 0."""
        machines = sum(group.one_more.shape[1] for group in self.groups)
        return np.concatenate(in_pieces(self._upgrades, len(self.combination), 4 * machines)[::-1])

    def _upgrades(self, configurations: slice) -> Ints:
        sizes = self.configuration.shape
        combination = self.combination[configurations][::-1]
        every_state = np.unravel_index(combination, sizes)
        columns = []
        for g, (group, state) in enumerate(zip(self.groups, every_state, strict=True)):
            more = group.one_more
            states = np.arange(len(more))[:, None]
            is_new = more != np.hstack([states, more[:, :-1]])
            leaps = is_new * (more - states) * math.prod(sizes[g + 1 :])
            columns += [self.configuration.take(combination + leap[state]) for leap in leaps.T]
        found = np.zeros((len(combination), len(columns) + 1), np.int32)
        for i, column in enumerate(columns):
            found[:, i] = column
        listed = found > self.configuration.take(combination)[:, None].astype(np.int32)
        listed[:, -1] = True
        return found.take(listed.ravel().nonzero()[0]).view(np.uint32)
