"""From the tables of a line's stages and groups to a factored process, its reward included."""

from typing import NamedTuple

import numpy as np

from exact_solver.adapter import Physics
from exact_solver.factored.factors import Factor, Factors, distinct
from exact_solver.numerics import Floats, Ints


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

    def by_decision(self, by_output: np.ndarray) -> np.ndarray:
        """From (levels, outputs) to (levels, the decisions of a level)."""
        return by_output.take(self._output, axis=1)

    def reward_parts(self) -> RewardParts:
        physics = self.physics
        maintenance = physics.callout * (physics.layout.jobs(self.posts) > 0)
        operating = np.zeros((physics.layout.levels, len(self.pattern)))
        for g, (group, post) in enumerate(zip(physics.groups, self.posts, strict=True)):
            maintenance = maintenance + group.maintenance[post]
            operating += self.by_decision(group.load[self._regime(g)]) * group.operating[post]
        holding = np.zeros((physics.layout.levels, 1))
        for cost, level in zip(physics.holding, self.levels, strict=True):
            holding += cost * level
        revenue = self.by_decision(physics.revenue * self.production.flow[-1])
        return RewardParts(revenue, maintenance, operating, holding)

    def factors(self) -> Factors:
        layout = self.physics.layout
        reward = self.reward_parts().reward()
        groups = []
        row = np.empty((len(layout.groups), len(reward)), np.intp)
        for g in range(len(layout.groups)):
            factor, row[g] = self._factor(g)
            groups.append(factor)

        level_shape = layout.shape[: layout.buffers]
        next_level = np.zeros(self.production.flow.shape[1:], np.intp)
        for size, level in zip(level_shape, self.production.next_levels, strict=True):
            next_level = next_level * size + level
        every_combination = np.indices(layout.shape[layout.buffers :], sparse=True)
        return Factors(
            groups=tuple(groups),
            level_shape=level_shape,
            configuration=layout.configuration(every_combination),
            patterns=layout.patterns,
            reward=reward,
            next_level=self.by_decision(next_level).ravel(),
            row=row,
        )

    def _regime(self, g: int) -> Ints:
        """The regime (levels, outputs) of a group's stage."""
        return np.asarray(self.production.regime[self.physics.layout.stage_of[g]])

    def _factor(self, g: int) -> tuple[Factor, Ints]:
        """A row for each regime and post-decision state that meet, and each decision's row."""
        group = self.physics.groups[g]
        layout = group.layout
        keys = self.by_decision(self._regime(g) * layout.states) + self.posts[g]
        pairs, row = distinct(keys.ravel(), len(group.load) * layout.states)
        regime, post = np.divmod(pairs, layout.states)
        one_more = layout.after[:, layout.action_for[1 << np.arange(layout.machines)]]
        return Factor(group.transitions(regime, post), post, layout.failed, one_more), row
