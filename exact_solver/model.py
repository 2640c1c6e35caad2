"""A line as a factored process, and the translation between the solver's terms and the line's."""

import math
from typing import Any

import numpy as np

from exact_solver.adapter import (
    InputError,
    Line,
    LineLike,
    MachineRule,
    Physics,
    PolicyLike,
    PolicyTable,
    format_bytes,
    load_line,
    tabulate,
)
from exact_solver.algorithms.krylov import BASIS_BYTES, MAX_DEPTH
from exact_solver.factored.chain import FactoredChain, certain_chain, independent_chain, mixed_chain
from exact_solver.factored.factors import Factor, Factors, distinct
from exact_solver.factored.process import FactoredProcess
from exact_solver.numerics import Floats, Ints

MAX_MEMORY = 8 * 2**30
_BYTES_PER_STATE, _BYTES_PER_NODE, _BYTES_PER_NODE_AND_GROUP = 50, 32, 24


def memory_needed(line: Line) -> int:
    """Roughly the bytes that exact results take."""
    need, grid = 0, math.prod(line.lots(own.capacity) + 1 for own in line.buffers.values())
    for i, stage in enumerate(line.stages):
        for group in stage.groups:
            size = math.comb(group.machines + group.conditions + bool(line.crews), group.machines)
            need, grid = need + 16 * (line.most_flow(i) + 1) * size**2, grid * size
    nodes = line.states << sum(stage.can_pause for stage in line.stages)
    need += nodes * (_BYTES_PER_NODE + _BYTES_PER_NODE_AND_GROUP * len(line.groups))
    need += line.states * _BYTES_PER_STATE + (grid - line.states) * _BYTES_PER_NODE
    return need + min(8 * MAX_DEPTH * line.states, BASIS_BYTES)


def is_solvable(line: Line) -> bool:
    """Whether exact results fit in MAX_MEMORY."""
    return memory_needed(line) <= MAX_MEMORY


def check_size(line: Line) -> None:
    """Refuse a line that is too large for exact results."""
    if not is_solvable(line):
        raise InputError(
            f"The line '{line.name}' has {line.states:,} states, and exact results would need "
            f"about {format_bytes(memory_needed(line))} of memory. The limit is "
            f"{format_bytes(MAX_MEMORY)}. Use fewer machines, conditions or buffer places, or a "
            "larger lot_size. The environment and the simulator (simulate) still work on this line."
        )


class LineModel:
    """A line's factored process. Its nodes are the decisions of the line's `layout`.

    What a period produces depends on the levels, the pauses and how many machines of each group
    run. `production` holds it by (level, *output*), where an output stands for the last two.
    """

    def __init__(self, line: LineLike) -> None:
        self.line = load_line(line)
        check_size(self.line)
        self.physics = physics = Physics(self.line)
        self.layout = layout = physics.layout
        self.posts = layout.configurations.repeat(layout.patterns, axis=1)
        counts = [group.machines + 1 for group in layout.groups]
        running = [group.running[own] for group, own in zip(layout.groups, self.posts, strict=True)]
        pattern = np.arange(self.posts.shape[1]) % layout.patterns
        self.output = np.ravel_multi_index((*running, pattern), (*counts, layout.patterns))
        *every_running, every_pattern = np.indices((*counts, layout.patterns)).reshape(
            len(counts) + 1, -1
        )
        self.levels = list(layout.every_level())
        self.production = physics.produce(self.levels, every_running, every_pattern[None])
        self.process = FactoredProcess(self._factors())

    def by_node(self, values: Any) -> Any:
        """From (levels, outputs) to (levels, the nodes of a level)."""
        return values.take(self.output, axis=1)

    def maintenance(self) -> Floats:
        """The cost of maintenance for the nodes of a level."""
        costs = (g.maintenance[own] for g, own in zip(self.physics.groups, self.posts, strict=True))
        return np.asarray(sum(costs, self.physics.callout * (self.layout.jobs(self.posts) > 0)))

    def operating(self, g: int) -> Floats:
        """A group's operating cost (levels, the nodes of a level)."""
        group, regime = self.physics.groups[g], self.production.regime[self.layout.stage_of[g]]
        return np.asarray(self.by_node(group.load[regime]) * group.operating[self.posts[g]])

    def holding(self) -> Any:
        """The holding cost (levels, 1)."""
        return sum(cost * own for cost, own in zip(self.physics.holding, self.levels, strict=True))

    def actions(self, choice: Ints) -> Ints:
        """The action that takes each state to its node in `choice`."""
        layout, local = self.layout, []
        within = choice.reshape(layout.levels, -1) - self._first_nodes()
        for group, own, post in zip(layout.groups, layout.configurations, self.posts, strict=True):
            leading_to = np.zeros((group.states, group.states), np.int32)
            leading_to[np.arange(group.states)[:, None], group.after] = group.applied
            local.append(leading_to.take(own * group.states + post.take(within)))
        return np.ravel(layout.join_action(*local, pattern=within & layout.patterns - 1))

    def policy(self, choice: Ints, name: str) -> PolicyTable:
        """The policy that takes each state to its node in `choice`."""
        return PolicyTable(self.layout, self.actions(choice), name)

    def chain(self, policy: PolicyLike) -> FactoredChain:
        """The line under any stationary policy."""
        layout, shared = self.layout, self.process.shared
        if isinstance(policy, MachineRule) and policy.stochastic and not self.line.crews:
            policy.check_fits(self.line)
            decisions = [policy.decision_matrices(g) for g in range(len(layout.groups))]
            return independent_chain(shared, decisions, policy.pattern_probabilities())
        table = tabulate(self.line, policy).table
        if table.ndim == 1:
            choice = layout.decision(layout.every_state(), table.reshape(layout.levels, -1))
            return certain_chain(shared, choice.ravel())
        state, action = np.nonzero(table)
        nodes = layout.decision(layout.coordinates(state), action)
        return mixed_chain(shared, state, nodes, table[state, action])

    def _first_nodes(self) -> Ints:
        return np.arange(self.layout.levels)[:, None] * len(self.output)

    def _factors(self) -> Factors:
        layout, physics, made = self.layout, self.physics, self.production
        level_shape = layout.shape[: layout.buffers]
        reward = self.by_node(physics.revenue * made.flow[-1] - self.holding()) - self.maintenance()
        factors, rows = [], np.empty((len(layout.groups), reward.size), np.intp)
        for g, (group, own) in enumerate(zip(physics.groups, layout.groups, strict=True)):
            reward -= self.operating(g)
            keys = self.by_node(made.regime[layout.stage_of[g]] * own.states) + self.posts[g]
            pairs, rows[g] = distinct(keys.ravel(), len(group.load) * own.states)
            regime, post = np.divmod(pairs, own.states)
            one_more = own.after[:, own.action_for[1 << np.arange(own.machines)]]
            factors.append(Factor(group.transitions(regime, post), post, own.failed, one_more))
        next_level = np.zeros(made.flow.shape[1:], np.intp)
        for size, own_level in zip(level_shape, made.next_levels, strict=True):
            next_level = next_level * size + own_level
        return Factors(
            groups=tuple(factors),
            level_shape=level_shape,
            configuration=layout.configuration(
                np.indices(layout.shape[layout.buffers :], sparse=True)
            ),
            patterns=layout.patterns,
            reward=reward.ravel(),
            next_level=self.by_node(next_level).ravel(),
            row=rows,
        )
