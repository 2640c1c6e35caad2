"""What `solve` returns: the optimal policy, with its gain or value and the bounds on that."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from buffer_env import Layout, Line, PolicyTable, Schedule
from buffer_env.arrays import Floats
from buffer_env.caching import cached_property
from exact_solver.evaluation import decision_totals
from exact_solver.model import LineModel
from exact_solver.values import ActionValues


@dataclass(frozen=True, eq=False)
class Solution(ActionValues):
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
        values = np.append(self.decision_values, impossible).reshape(-1, layout.patterns)
        grid = np.indices(layout.shape, sparse=True)
        exists = layout.configuration(grid[layout.axes.groups]) >= 0
        values = values[np.where(exists, layout.number(grid), -1)]
        return values if layout.pausable else values[..., 0]

    @cached_property
    def decision_values(self) -> Floats:
        process = LineModel(self.line).process
        if self._by_state is None:
            return process.decision_values(self.bias) - self.gain
        return process.decision_values(self.bias - np.mean(self._by_state, axis=0))

    @cached_property
    def _layout(self) -> Layout:
        return self.policy.layout


@dataclass(frozen=True, eq=False)
class ValueSolution(ActionValues):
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
    discount: float

    @cached_property
    def decision_values(self) -> Floats:
        horizon = self.policy.horizon if isinstance(self.policy, Schedule) else None
        return decision_totals(self.line, self.policy, self.values, self.discount, horizon)

    @cached_property
    def _layout(self) -> Layout:
        return self.policy.layout
