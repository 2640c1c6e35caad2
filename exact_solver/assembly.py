"""From the tables of a line's stages and groups to a factored process, its reward included."""

import itertools
from collections.abc import Sequence

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.exogenous import Exogenous
from buffer_env.dynamics.physics import Physics
from buffer_env.dynamics.rewards import RewardTables
from exact_solver.factored.distinct import distinct_pairs
from exact_solver.factored.factors import Clock, Factor, Factors
from exact_solver.numerics import in_pieces


class Assembly:
    """All decisions of a line, as (blocks, the decisions of a block), and what each brings about.

    What a period produces depends on the block, the pauses and how many machines of each group
    run. `production` holds it by (block, *output*), where an output stands for the last two.

    Attributes:
        levels: each buffer's level (blocks, 1).
        posts: (groups, the decisions of a block) each group's post-decision state.
        pattern: (the decisions of a block,) the pauses.
    """

    def __init__(self, physics: Physics) -> None:
        self.physics = physics
        layout = physics.layout
        self._blocks = layout.every_block()
        self.levels = list(self._blocks[layout.axes.levels])
        self.posts = layout.configurations.repeat(layout.patterns, axis=1)
        self.pattern = np.arange(self.posts.shape[1]) % layout.patterns

        outputs = *(group.machines + 1 for group in layout.groups), layout.patterns
        *every_running, every_pattern = np.indices(outputs).reshape(len(outputs), -1)
        self.production = physics.produce(self._blocks, every_running, every_pattern[None])
        running = (
            group.running[post] for group, post in zip(layout.groups, self.posts, strict=True)
        )
        self._output = np.ravel_multi_index((*running, self.pattern), outputs)
        self._cases = []  # The outputs and post-decision states that meet in each group.
        for group, post in zip(physics.groups, self.posts, strict=True):
            shape = len(every_pattern), group.layout.states
            self._cases.append(distinct_pairs(self._output, post, shape))

    def by_decision(self, by_output: np.ndarray) -> np.ndarray:
        """From (blocks, outputs) to (blocks, the decisions of a block)."""
        return by_output.take(self._output, axis=1)

    def money(self, by_kind: Sequence[RewardTables]) -> Floats:
        """The sum (blocks, the decisions of a block) of the tables of each kind of period."""
        layout = self.physics.layout
        flow = self.production.flow
        tables = by_kind[0]  # For the scopes that are alike in every kind.
        kind = layout.exogenous.kind_at(self._blocks)
        by_output = np.zeros(flow[0].shape)
        for i, lots in enumerate(flow):
            by_output += np.array([own.stages[i] for own in by_kind])[kind, lots]
        for b, level in enumerate(self.levels):
            by_output += tables.of_buffer(b, level, flow[b], flow[b + 1])
        fixed = np.array([own.jobs for own in by_kind])[:, layout.jobs(self.posts)]
        for g, (group, post) in enumerate(zip(layout.groups, self.posts, strict=True)):
            fixed += np.array([own.groups[g].fixed(group) for own in by_kind])[:, post]
        money = np.empty((layout.blocks, len(self.pattern)))

        def fill(blocks: slice) -> None:
            own = fixed[kind[blocks, 0]] if len(fixed) > 1 else fixed
            np.add(self.by_decision(by_output[blocks]), own, out=money[blocks])
            for g, group in enumerate(self.physics.groups):
                output, post, case = self._cases[g]
                load = group.load[self._regime(g)[blocks, output]]
                per_load = tables.groups[g].per_load(group.layout)[post]
                money[blocks] += (load * per_load).take(case, axis=1)

        in_pieces(fill, *money.shape)
        return money

    def factors(self, by_kind: Sequence[RewardTables]) -> Factors:
        """The process whose reward is the sum of these tables."""
        layout = self.physics.layout
        reward = self.money(by_kind)

        def factors_of(groups: slice) -> list[tuple[Factor, Ints]]:
            return [self._factor(g) for g in range(groups.start, groups.stop)]

        found = in_pieces(factors_of, len(layout.groups), reward.size)
        groups, rows = zip(*itertools.chain(*found), strict=True)

        next_block = np.empty(self.production.flow.shape[1:], np.min_scalar_type(layout.blocks))
        next_block[:] = layout.next_block(self._blocks, self.production.next_levels)
        every_combination = np.indices(layout.shape[layout.axes.groups], sparse=True)
        exogenous = layout.exogenous
        return Factors(
            groups=groups,
            level_shape=layout.shape[layout.axes.block],
            configuration=layout.configuration(every_combination),
            patterns=layout.patterns,
            reward=reward.ravel(),
            next_level=self.by_decision(next_block).ravel(),
            row=np.stack(rows),
            start=layout.start_state,
            clock=_clock(exogenous) if exogenous.times > 1 else None,
            redraw=exogenous.rate_moves if exogenous.rates > 1 else None,
        )

    def _regime(self, g: int) -> Ints:
        """The regime (blocks, outputs) of a group's stage."""
        return np.asarray(self.production.regime[self.physics.layout.stage_of[g]])

    def _factor(self, g: int) -> tuple[Factor, Ints]:
        """A row for each regime and post-decision state that meet, and each decision's row."""
        group = self.physics.groups[g]
        layout = group.layout
        regime, post, row = self.rows(g)
        row = row.astype(np.min_scalar_type(len(post))).take(self._cases[g][2], axis=1)
        one_more = layout.after[:, layout.action_for[1 << np.arange(layout.machines)]]
        return Factor(group.transitions(regime, post), post, layout.failed, one_more), row.ravel()

    def rows(self, g: int) -> tuple[Ints, Ints, Ints]:
        """Each row's regime and post-decision state, and the row of each block and case."""
        group = self.physics.groups[g]
        output, post, _ = self._cases[g]
        regime = self._regime(g).take(output, axis=1)
        return distinct_pairs(regime, post, (len(group.load), group.layout.states))


def _clock(exogenous: Exogenous) -> Clock:
    kinds = np.unique(exogenous.kind, axis=0, return_inverse=True)[1]
    return Clock(kinds.ravel(), exogenous.jobs)
