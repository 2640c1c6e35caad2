"""A line in the solver's terms."""

from typing import NamedTuple

import numpy as np

from exact_solver.adapter import (
    MAX_TABLE_ENTRIES,
    InputError,
    Line,
    LineLike,
    MachineRule,
    Physics,
    PolicyLike,
    PolicyTable,
    SubsystemPhysics,
    format_bytes,
    load_line,
    tabulate,
)
from exact_solver.coarse import band_bytes
from exact_solver.factored import Factor
from exact_solver.factored_chain import FactoredChain, certain_chain, independent_chain, mixed_chain
from exact_solver.factored_process import FactoredProcess
from exact_solver.krylov import BASIS_BYTES, MAX_DEPTH
from exact_solver.numerics import Floats, Ints

MAX_MEMORY = 8 * 2**30
_BYTES_PER_STATE = 130


class Pairs(NamedTuple):
    """The legal state-action pairs, sorted by state and action, and where each decision leads."""

    state: Ints
    action: Ints
    post_state: Ints


def check_size(line: Line) -> None:
    """Refuse a line whose solution would take more than MAX_MEMORY."""
    flows = [min(line.buffer.capacity, s.machines * s.max_rate) for s in line.subsystems]
    tables = sum(24 * (f + 1) * s.states**2 for f, s in zip(flows, line.subsystems, strict=True))
    groups = (line.upstream.machines + 1) * (line.downstream.machines + 1)
    need = tables + band_bytes(line.buffer.capacity + 1, groups, max(flows))
    need += line.states * _BYTES_PER_STATE + min(8 * MAX_DEPTH * line.states, BASIS_BYTES)
    if need > MAX_MEMORY:
        raise InputError(
            f"The line '{line.name}' has {line.states:,} states, and exact results would need "
            f"about {format_bytes(need)} of memory. The limit is {format_bytes(MAX_MEMORY)}. Use "
            "fewer machines, conditions or buffer places, or simulate the line instead."
        )


class LineModel:
    """A line's factored process, and the translation between its terms and the line's."""

    def __init__(self, line: LineLike) -> None:
        self.line = load_line(line)
        check_size(self.line)
        self.physics = physics = Physics(self.line)
        self.layout = physics.layout
        down = physics.downstream
        self.process = FactoredProcess(
            _factor(physics.upstream, -physics.holding[:, None]),
            _factor(down, physics.revenue[down.moved[:, down.layout.running]]),
        )

    def policy(self, choice: Ints, name: str) -> PolicyTable:
        """The policy that takes each state to the post-decision pair in `choice`."""
        layout, local = self.layout, []
        posts = np.divmod(choice.reshape(layout.shape), layout.downstream.states)
        for side, post, own in zip(layout.sides, posts, self._grid()[1:], strict=True):
            leading_to = np.zeros((side.states, side.states), np.int32)
            leading_to[own.reshape(-1, 1), side.after] = side.applied
            local.append(leading_to.take(own * side.states + post))
        return PolicyTable(self.line, layout.join_action(*local).ravel(), name)

    def chain(self, policy: PolicyLike) -> FactoredChain:
        """The line under any policy."""
        up, down = self.process.up, self.process.down
        if isinstance(policy, MachineRule) and policy.stochastic:
            policy.check_fits(self.line)
            return independent_chain(up, down, *(_decisions(policy, side) for side in (0, 1)))
        table = tabulate(self.line, policy).table
        if table.ndim == 1:
            pairs = self._post_pair(self._grid(), table.reshape(self.layout.shape))
            return certain_chain(up, down, pairs.ravel())
        state, action = np.nonzero(table)
        pairs = self._post_pair(np.unravel_index(state, self.layout.shape), action)
        return mixed_chain(up, down, state, pairs, table[state, action])

    def random_chain(self) -> FactoredChain:
        """A chain that goes wherever any policy can."""
        return self.chain(MachineRule(self.line, 0.5, 0.5))

    def post_states(self, state: Ints, action: Ints) -> Ints:
        """The post-decision state numbers for state numbers and actions, which broadcast."""
        located = np.unravel_index(state, self.layout.shape)
        pairs = self.layout.upstream.states * self.layout.downstream.states
        return located[0] * pairs + self._post_pair(located, action)

    def check_action_table(self) -> None:
        """Refuse to make an array (states, actions) that is too large."""
        entries = self.layout.states * self.layout.actions
        if entries > MAX_TABLE_ENTRIES:
            raise InputError(
                f"A value for every action in {self.layout.states:,} states would need "
                f"{format_bytes(8 * entries)}, and the limit is {MAX_TABLE_ENTRIES:,} values. "
                "Ask for one observation at a time."
            )

    def legal_pairs(self, most_probabilities: int) -> Pairs:
        """The rows of the explicit matrix, refused if it would hold too many probabilities."""
        counts = []
        for factor, side in zip(
            (self.process.up, self.process.down), self.layout.sides, strict=True
        ):
            uses = np.bincount(side.after[side.legal[side.kind]], minlength=side.states)
            entries = np.count_nonzero(factor.transitions, axis=2)
            counts.append(entries[factor.moved[:, side.running], np.arange(side.states)] @ uses)
        probabilities = int(np.sum(counts[0] * counts[1].astype(float)))
        if probabilities > most_probabilities:
            raise InputError(
                f"The line '{self.line.name}' has {self.line.states:,} states, and its explicit "
                f"matrix would hold {probabilities:,} probabilities in "
                f"{format_bytes(12 * probabilities)}. The limit here is {most_probabilities:,}. "
                "Use a smaller line; the default solver needs no such matrix."
            )
        pair, action = np.nonzero(
            self.layout.masks(*np.indices(self.layout.shape[1:]).reshape(2, -1))
        )
        levels = self.layout.levels
        state = (np.arange(levels)[:, None] * (self.layout.states // levels) + pair).ravel()
        action = np.tile(action, levels)
        return Pairs(state, action, self.post_states(state, action))

    def _grid(self) -> tuple[Ints, ...]:
        return np.indices(self.layout.shape, sparse=True)

    def _post_pair(self, located: tuple[Ints, ...], action: Ints) -> Ints:
        layout, (_, up, down) = self.layout, located
        up_action, down_action = layout.split_action(action)
        posts = layout.upstream.after[up, up_action], layout.downstream.after[down, down_action]
        return np.asarray(posts[0] * layout.downstream.states + posts[1])


def _factor(side: SubsystemPhysics, own_reward: Floats) -> Factor:
    """`own_reward` is the part of the buffer's or the customer's money that this side carries."""
    layout = side.layout
    one_machine = layout.action_for[1 << np.arange(layout.machines)]
    return Factor(
        transitions=side.transitions(),
        moved=side.moved,
        running=layout.running,
        failed=layout.failed,
        reward=np.ascontiguousarray(own_reward - side.maintenance - side.operating_by_level()),
        one_more=layout.after.take(one_machine, axis=1),
    )


def _decisions(rule: MachineRule, side: int) -> Floats:
    """The chance (levels or 1, S, S) that the rule takes a state to a post-decision state."""
    layout = rule.layout.sides[side]
    same_at_every_level = np.all(rule.chances[side] == rule.chances[side, 0])
    by_action = rule.local_probabilities(side, slice(1 if same_at_every_level else None))
    matrices = np.zeros((len(by_action), layout.states, layout.states))
    for action in range(layout.actions):
        matrices[:, np.arange(layout.states), layout.after[:, action]] += by_action[:, :, action]
    return matrices
