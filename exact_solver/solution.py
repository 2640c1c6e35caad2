"""`solve`: the optimal policy of a line, with its gain or value and a certificate."""

import contextlib
import functools
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from buffer_env import InputError, Line, PolicyTable, Schedule, load_line
from buffer_env.arrays import Floats, Ints
from buffer_env.caching import cached_property
from buffer_env.errors import check_choice, format_bytes
from buffer_env.line import LineLike
from buffer_env.policies import MAX_TABLE_ENTRIES
from exact_solver.algorithms.certificate import RELATIVE_TOLERANCE, Tolerance
from exact_solver.algorithms.finite_horizon import Total, induce
from exact_solver.algorithms.protocols import NotConverged, Progress
from exact_solver.criteria import check_criterion, periods_counted
from exact_solver.hidden.solving import solve_hidden
from exact_solver.methods import METHODS, certify
from exact_solver.model import LineModel
from exact_solver.precision import FINEST_TOLERANCE, narrowed, precise_width
from exact_solver.warm_start import carried_over, with_shorter_buffers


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


def solve(
    line: LineLike = "paper",
    *,
    method: str = METHODS[0],
    progress: Progress | None = None,
    discount: float | None = None,
    horizon: int | None = None,
    start: Solution | ValueSolution | None = None,
) -> Any:
    """The `Solution`: the policy with the largest long-run average reward from the start state.

    With a `discount` c, it maximises the sum of c ** t * reward from t = 0 instead, and with a
    `horizon` the sum over that many periods. Either or both give a `ValueSolution`.

    A line with hidden conditions gives a `Plan`: a policy, its simulated gain, and a proven bound.

    "value-iteration" and "paper" (explicit matrices, GMRES, incomplete LU) are cross-checks.
    `progress` receives (iteration, lower, upper). Raises `NotConverged` if the bounds stay apart.

    `start` is the solution of a similar line, with other prices, wear or capacities. It changes the
    time and not the proof. That of a line with other machines or crews is left unused.
    """
    check_choice("method", method, METHODS)
    discount, horizon = check_criterion(discount, horizon)
    if horizon and method != METHODS[0]:
        raise InputError("A horizon has one method, backward induction. Leave the method out.")
    if start is not None and not isinstance(start, Solution | ValueSolution):
        raise InputError(
            f"start must be what solve returned for a similar line, not {start!r:.60}. For a "
            "policy's gain from another state, use evaluate(line, policy, start=...)."
        )
    if start is not None and (horizon or method != METHODS[0]):
        raise InputError("Only policy iteration without a horizon takes a start. Leave it out.")
    line = load_line(line)
    if line.hidden and method == METHODS[0] and discount is None and horizon is None:
        return solve_hidden(line, progress=progress)
    model = LineModel(line)
    factor = 1 if discount is None else discount
    if horizon:
        run = functools.partial(_solve_backward, model, horizon, factor, progress)
        return narrowed(line, run(RELATIVE_TOLERANCE), lambda: run(FINEST_TOLERANCE))

    guess = _guess(start, model, discount) if method == METHODS[0] else None
    optimum = certify(model, method, factor, progress, guess)
    policy = PolicyTable(model.layout, model.actions(optimum.choice), "optimal")
    lower, upper = optimum.lower, optimum.upper
    if discount is not None:
        periods = periods_counted(discount, None)
        total = Total(periods * lower, periods * upper, optimum.bias, optimum.iterations)
        return _value_solution(total, policy)
    optimum.bias.flags.writeable = False
    gain = (lower + upper) / 2
    return Solution(
        line, gain, lower, upper, optimum.bias, policy, optimum.iterations, optimum.by_state
    )


def _guess(
    start: Solution | ValueSolution | None, model: LineModel, discount: float | None
) -> Floats | None:
    is_slow = model.process.holding_time > 1  # Or else the first iterations are cheap.
    if start is None and is_slow and (shorter := with_shorter_buffers(model.line)):
        with contextlib.suppress(NotConverged):
            start = solve(shorter, discount=discount)
    if start is None:
        return None
    bias = start.bias if isinstance(start, Solution) else start.values
    return carried_over(bias, start.policy.layout, model.layout)


def _solve_backward(
    model: LineModel, horizon: int, discount: float, progress: Progress | None, relative: float
) -> ValueSolution:
    process = model.process
    tie = Tolerance(process.reward_scale, relative=relative).tie
    choice: Ints | None = None
    actions = np.zeros(process.states, int)
    changes = []  # As `Schedule` takes them.
    periods_left = 0

    def update(values: Floats) -> Floats:
        nonlocal choice, periods_left
        periods_left += 1
        greedy = process.greedy(values, choice, tie)
        if choice is None or not np.array_equal(greedy.choice, choice):
            choice = greedy.choice
            best_actions = model.actions(choice)
            states = np.flatnonzero(best_actions != actions)
            actions[:] = best_actions
            changes.append(np.array([np.full(len(states), periods_left), states, actions[states]]))
        return greedy.best

    nothing = Total.nothing(process.states)
    total = induce(update, nothing, horizon, discount, process.reward_scale, relative, progress)
    return _value_solution(total, Schedule(model.layout, horizon, np.hstack(changes), "optimal"))


def _value_solution(total: Total, policy: PolicyTable | Schedule) -> ValueSolution:
    values = total.values
    values.flags.writeable = False
    value = float(values[0])
    return ValueSolution(
        policy.line, value, total.lower, total.upper, values, policy, total.iterations
    )


def gain_tolerance(line: LineLike) -> float:
    """How far apart the bounds on a gain of this line may be."""
    model = LineModel(line)
    return min(Tolerance(model.process.reward_scale).width, precise_width(model.line))
