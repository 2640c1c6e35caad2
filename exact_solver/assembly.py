"""From the tables of a line's stages and groups to a factored process, its reward included."""

import itertools
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.physics import Physics
from exact_solver.factored.distinct import distinct_pairs
from exact_solver.factored.factors import Factor, Factors
from exact_solver.numerics import in_pieces


class RewardParts(NamedTuple):
    """Money in a period. Each part broadcasts to (levels, the decisions of a level)."""

    revenue: Floats
    maintenance: Floats
    operating: Floats
    holding: Floats

    def reward(self) -> Floats:
        """Revenue less the costs, by decision."""
        reward = self.revenue - self.holding
        reward -= self.maintenance
        reward -= self.operating
        return reward.ravel()


class Assembly:
    """All decisions of a line, as (levels, the decisions of a level), and what each brings about.

    What a period produces depends on the levels, the pauses and how many machines of each group
    run. `production` holds it by (level, *output*), where an output stands for the last two.

    Attributes:
        levels: each buffer's level (levels, 1).
        posts: (groups, the decisions of a level) each group's post-decision state.
        pattern: (the decisions of a level,) the pauses.
    """

    def __init__(self, physics: Physics) -> None:
        self.physics = physics
        layout = physics.layout
        self.levels = list(layout.every_level())
        self.posts = layout.configurations.repeat(layout.patterns, axis=1)
        self.pattern = np.arange(self.posts.shape[1]) % layout.patterns

        outputs = *(group.machines + 1 for group in layout.groups), layout.patterns
        *every_running, every_pattern = np.indices(outputs).reshape(len(outputs), -1)
        self.production = physics.produce(self.levels, every_running, every_pattern[None])
        running = (
            group.running[post] for group, post in zip(layout.groups, self.posts, strict=True)
        )
        self._output = np.ravel_multi_index((*running, self.pattern), outputs)
        self._cases = []  # The outputs and post-decision states that meet in each group.
        self._maintenance = physics.callout * (layout.jobs(self.posts) > 0)
        for group, post in zip(physics.groups, self.posts, strict=True):
            shape = len(every_pattern), group.layout.states
            self._cases.append(distinct_pairs(self._output, post, shape))
            self._maintenance = self._maintenance + group.maintenance[post]

    def by_decision(self, by_output: np.ndarray) -> np.ndarray:
        """From (levels, outputs) to (levels, the decisions of a level)."""
        return by_output.take(self._output, axis=1)

    def reward_parts(self, levels: slice = slice(None)) -> RewardParts:
        """At all levels, or at some."""
        physics = self.physics
        revenue = self.by_decision(physics.revenue * self.production.flow[-1][levels])
        operating = np.zeros(revenue.shape)
        for g, group in enumerate(physics.groups):
            output, post, case = self._cases[g]
            load = group.load[self._regime(g)[levels, output]]
            operating += (load * group.operating[post]).take(case, axis=1)
        holding = np.zeros((len(revenue), 1))
        for cost, level in zip(physics.holding, self.levels, strict=True):
            holding += cost * level[levels]
        return RewardParts(revenue, self._maintenance, operating, holding)

    def factors(self) -> Factors:
        layout = self.physics.layout
        reward = np.empty((layout.levels, len(self.pattern)))

        def fill(levels: slice) -> None:
            reward[levels].reshape(-1)[:] = self.reward_parts(levels).reward()

        def factors_of(groups: slice) -> list[tuple[Factor, Ints]]:
            return [self._factor(g) for g in range(groups.start, groups.stop)]

        in_pieces(fill, *reward.shape)
        found = in_pieces(factors_of, len(layout.groups), reward.size)
        groups, rows = zip(*itertools.chain(*found), strict=True)

        level_shape = layout.shape[: layout.buffers]
        next_level = np.zeros(self.production.flow.shape[1:], np.intp)
        for size, level in zip(level_shape, self.production.next_levels, strict=True):
            next_level = next_level * size + level
        every_combination = np.indices(layout.shape[layout.buffers :], sparse=True)
        return Factors(
            groups=groups,
            level_shape=level_shape,
            configuration=layout.configuration(every_combination),
            patterns=layout.patterns,
            reward=reward.ravel(),
            next_level=self.by_decision(
                next_level.astype(np.min_scalar_type(layout.levels))
            ).ravel(),
            row=np.stack(rows),
        )

    def _regime(self, g: int) -> Ints:
        """The regime (levels, outputs) of a group's stage."""
        return np.asarray(self.production.regime[self.physics.layout.stage_of[g]])

    def regimes_of_rows(self, g: int) -> Ints:
        """The regime of each row of a group's factor."""
        return np.asarray(self._rows(g)[0])

    def _factor(self, g: int) -> tuple[Factor, Ints]:
        """A row for each regime and post-decision state that meet, and each decision's row."""
        group = self.physics.groups[g]
        layout = group.layout
        regime, post, row = self._rows(g)
        row = row.astype(np.min_scalar_type(len(post))).take(self._cases[g][2], axis=1)
        one_more = layout.after[:, layout.action_for[1 << np.arange(layout.machines)]]
        return Factor(group.transitions(regime, post), post, layout.failed, one_more), row.ravel()

    def _rows(self, g: int) -> tuple[Ints, Ints, Ints]:
        """Each row's regime and post-decision state, and the row of each level and case."""
        group = self.physics.groups[g]
        output, post, _ = self._cases[g]
        regime = self._regime(g).take(output, axis=1)
        return distinct_pairs(regime, post, (len(group.load), group.layout.states))
