"""What `solve` returns: the optimal policy, with its gain or value and the bounds on that."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from buffer_env import InputError, Line, PolicyTable, Schedule
from buffer_env.arrays import Floats, Ints
from buffer_env.caching import cached_property
from buffer_env.errors import format_bytes
from buffer_env.policies import MAX_TABLE_ENTRIES
from exact_solver.model import LineModel


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimum of a line. `lower <= g* <= upper` is proven, and `gain` is their midpoint.

    `bias` (states,) is by state number and 0 at the start. `policy` is a table, and callable. It
    is optimal from every state, also where states have unequal gains: see `bounds_from`.
    """

    line: Line = field(repr=False)
    gain: float
    lower: float
    upper: float
    bias: Floats = field(repr=False)
    policy: PolicyTable
    iterations: int
    _by_state: tuple[Floats, Floats] | None = field(default=None, repr=False)
    half_width: ClassVar[float] = 0.0
    scores: ClassVar[str] = "exact"

    def bounds_from(self, observation: ArrayLike | None = None) -> tuple[float, float]:
        """`lower` and `upper` for a line that starts in this state, or in any state at all."""
        if self._by_state is None:
            return self.lower, self.upper
        states = slice(None) if observation is None else self.policy.layout.index(observation)
        lower, upper = self._by_state
        return float(lower[states].min()), float(upper[states].max())

    @cached_property
    def post_decision_values(self) -> Floats:
        """r - g* + E h by the coordinates of a post-decision state, such as (level, group, group).

        If stages can pause, a last axis is the pattern of pauses. More jobs than crews give -inf.
        """
        layout = self.policy.layout
        impossible = np.full(layout.patterns, -np.inf)
        values = np.append(self._by_decision, impossible).reshape(-1, layout.patterns)
        grid = np.indices(layout.shape, sparse=True)
        exists = layout.configuration(grid[layout.axes.groups]) >= 0
        values = values[np.where(exists, layout.number(grid), -1)]
        return values if layout.pausable else values[..., 0]

    def action_values(self, observation: ArrayLike | None = None) -> Floats:
        """Q = r - g* + E h, for one observation (actions,) or for all (states, actions).

        The best action's value is the state's bias. An illegal action has its legal twin's value.
        """
        layout = self.policy.layout
        if observation is not None:
            return self.values_of(layout.locate(observation), np.arange(layout.actions))
        if (entries := layout.states * layout.actions) > MAX_TABLE_ENTRIES:
            raise InputError(
                f"A value for every action in {layout.states:,} states would need "
                f"{format_bytes(8 * entries)}, and the limit is {MAX_TABLE_ENTRIES:,} values. "
                "Ask for one observation at a time."
            )
        every = [axis[..., None] for axis in layout.every_state()]
        return self.values_of(every, np.arange(layout.actions)).reshape(layout.states, -1)

    def values_of(self, coordinates: Any, actions: Ints) -> Floats:
        """Q for the coordinates of states and for actions, which broadcast."""
        return self._by_decision[self.policy.layout.decision(coordinates, actions)]

    @cached_property
    def _by_decision(self) -> Floats:
        process = LineModel(self.line).process
        if self._by_state is None:
            return process.decision_values(self.bias) - self.gain
        return process.decision_values(self.bias - np.mean(self._by_state, axis=0))


@dataclass(frozen=True, eq=False)
class ValueSolution:
    """The optimum under a discount, a horizon or both. `lower <= value <= upper` is proven.

    That is from the start, and `values` (states,) has every state's. Under a horizon, `policy` is
    a `Schedule`.
    """

    line: Line = field(repr=False)
    value: float
    lower: float
    upper: float
    values: Floats = field(repr=False)
    policy: PolicyTable | Schedule
    iterations: int
