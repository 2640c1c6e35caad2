"""A line as a factored process, and the translation between the solver's terms and the line's."""

import copy
import functools
from collections.abc import Mapping

import numpy as np

from buffer_env import InputError, Line, MachineRule, load_line
from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.physics import Physics
from buffer_env.dynamics.rewards import ACCOUNTS, reward_tables
from buffer_env.errors import format_bytes
from buffer_env.line import LineLike, sizes
from buffer_env.policies import PolicyLike, adopt
from exact_solver.algorithms.krylov import BASIS_BYTES, MAX_DEPTH
from exact_solver.algorithms.long_run import LongRun, reachable
from exact_solver.assembly import Assembly
from exact_solver.factored.chain import FactoredChain, independent_chain
from exact_solver.factored.cycle import process_of
from exact_solver.numerics import in_pieces, only
from exact_solver.precision import FINEST_TOLERANCE, narrowed

MAX_MEMORY = 8 * 2**30
_BYTES_PER_STATE = 50
_BYTES_PER_DECISION = 32
_BYTES_PER_DECISION_AND_GROUP = 24


def memory_needed(line: Line) -> int:
    """Roughly the bytes that exact results take."""
    need = 0
    grid = line.states // sizes.configurations(line.groups.values(), line.crews)
    for i, stage in enumerate(line.stages):
        for group in stage.groups:
            size = group.states(bool(line.crews))
            need += 16 * (line.most_flow(i) + 1) * size**2
            grid *= size
    decisions = line.states << sum(stage.can_pause for stage in line.stages)
    need += decisions * (_BYTES_PER_DECISION + _BYTES_PER_DECISION_AND_GROUP * len(line.groups))
    need += line.states * _BYTES_PER_STATE + (grid - line.states) * _BYTES_PER_DECISION
    return need + min(8 * MAX_DEPTH * line.states, BASIS_BYTES)


def is_solvable(line: Line) -> bool:
    """Whether the line has exact results: its conditions are known, and it fits in MAX_MEMORY."""
    return not line.hidden and memory_needed(line) <= MAX_MEMORY


def why_not_exact(line: Line) -> str:
    """What a line that is not solvable has too much of."""
    return (
        "hidden conditions" if line.hidden else f"{line.states:,} states, too many for the memory"
    )


def check_limit_in_reach(line: Line) -> None:
    """Refuse a limit on a line that has no exact results."""
    if not is_solvable(line):
        raise InputError(
            f"A limit needs exact results, and the line '{line.name}' has {why_not_exact(line)}. "
            "Leave out the limit, or use a smaller line with known conditions."
        )


def check_size(line: Line) -> None:
    """Refuse a line that has no exact results."""
    if line.hidden:
        raise InputError(
            f"The line '{line.name}' has hidden conditions, so its states are beliefs, which have "
            "no finite table. Exact values, totals and exports need one. solve, evaluate and "
            "compare "
            'give long-run gains there by simulation. Or set inspection = "always".'
        )
    if not is_solvable(line):
        raise InputError(
            f"The line '{line.name}' has {line.states:,} states, and exact results would need "
            f"about {format_bytes(memory_needed(line))} of memory. The limit is "
            f"{format_bytes(MAX_MEMORY)}. Use fewer machines, conditions or buffer places, or a "
            "larger lot_size. For the long-run gain, agents.plan and 'buffer-line solve' answer "
            "at any size, and the environment and the simulator (simulate) work too."
        )


class LineModel:
    """A line's factored process, whose states and decisions are those of the line's `layout`."""

    weights: Mapping[str, float] = ACCOUNTS  # Of the accounts in the reward.

    def __init__(self, line: LineLike) -> None:
        self.line = load_line(line)
        check_size(self.line)
        self.assembly = Assembly(Physics(self.line))
        self.layout = self.assembly.physics.layout
        self.process = process_of(self.assembly.factors(self.assembly.physics.reward))

    def weighted(self, weights: Mapping[str, float], reward: Floats | None = None) -> "LineModel":
        """The same line, whose `reward` (decisions,) is this sum of accounts. Give it if known."""
        if reward is None:
            reward = self.assembly.money(reward_tables(self.layout, weights)).ravel()
        other = copy.copy(self)
        other.weights = weights
        other.process = self.process.with_reward(reward)
        return other

    def actions(self, choice: Ints) -> Ints:
        """The action that takes each state to its decision in `choice`."""
        layout = self.layout
        first_decisions = np.arange(layout.blocks)[:, None] * len(self.assembly.pattern)
        pauses = (self.assembly.pattern << layout.machines).astype(np.int32)
        # Each group's part of an action, by its state and its post-decision state.
        parts = [np.zeros((group.states, group.states), np.int32) for group in layout.groups]
        for part, group, stride in zip(parts, layout.groups, layout.action_strides, strict=True):
            part[np.arange(group.states)[:, None], group.after] = group.applied * stride

        actions = np.empty((layout.blocks, layout.states // layout.blocks), np.int32)

        def fill(blocks: slice) -> None:
            within_block = choice.reshape(layout.blocks, -1)[blocks] - first_decisions[blocks]
            actions[blocks] = pauses.take(within_block)
            for g, part in enumerate(parts):
                entry = self.assembly.posts[g].take(within_block)
                entry += layout.configurations[g] * len(part)
                actions[blocks] += part.take(entry)

        in_pieces(fill, layout.blocks, len(self.assembly.pattern))
        return actions.ravel()

    def chain(self, policy: PolicyLike) -> FactoredChain:
        """The line under any stationary policy."""
        layout = self.layout
        policy = adopt(layout, policy)
        are_independent = not self.line.crews and self.process.cycle == 1
        if isinstance(policy, MachineRule) and policy.stochastic and are_independent:
            matrices = [policy.decision_matrices(g) for g in range(len(layout.groups))]
            return independent_chain(
                self.process.structure, matrices, policy.pattern_probabilities()
            )
        table = policy.to_table().table
        if table.ndim == 1:
            choice = layout.decision(layout.every_state(), table.reshape(layout.blocks, -1))
            return self.process.chain(choice.ravel())
        state, action = np.nonzero(table)
        decisions = layout.decision(layout.coordinates(state), action)
        return self.process.mixed_chain(state, decisions, table[state, action])

    def long_run(self, chain: FactoredChain, start: int | None = None) -> LongRun:
        """From a state number. A huge price that is never paid from there may leave the chain."""
        start = self.layout.start_state if start is None else start
        run = functools.partial(LongRun, chain, start)
        finest = functools.partial(run, FINEST_TOLERANCE)

        def within_reach() -> LongRun:
            source = chain.decide(only(start, chain.states) * 1.0)
            chain.reward = chain.reward * reachable(chain, source)
            chain.reward_scale = float(np.abs(chain.reward).max())
            return run()

        return narrowed(self.line, run(), finest, within_reach, finest)
