"""`solve`: the optimal policy of a line, with its gain or value and a certificate."""

import functools
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from exact_solver.adapter import (
    MAX_TABLE_ENTRIES,
    InputError,
    Line,
    LineLike,
    PolicyTable,
    Schedule,
    check_choice,
    format_bytes,
)
from exact_solver.algorithms.certificate import RELATIVE_TOLERANCE, Optimum, tie
from exact_solver.algorithms.finite_horizon import Total, induce
from exact_solver.algorithms.policy_iteration import policy_iteration
from exact_solver.algorithms.protocols import DecisionProcess, Progress
from exact_solver.algorithms.start_state import from_the_start
from exact_solver.algorithms.value_iteration import value_iteration
from exact_solver.criteria import check_criterion
from exact_solver.exports import explicit_process
from exact_solver.model import LineModel
from exact_solver.numerics import Floats, Ints

METHODS = ("policy-iteration", "value-iteration", "paper")
MAX_PAPER_PROBABILITIES = 20_000_000


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimum of a line. `lower <= g* <= upper` is proven, and `gain` is their midpoint.

    `bias` (states,) is by state number and 0 at the start. `policy` is a table, and callable.
    """

    line: Line = field(repr=False)
    gain: float
    lower: float
    upper: float
    bias: Floats = field(repr=False)
    policy: PolicyTable
    iterations: int

    @functools.cached_property
    def post_decision_values(self) -> Floats:
        """r - g* + E h by the coordinates of a post-decision state, such as (level, group, group).

        If stages can pause, a last axis is the pattern of pauses. More jobs than crews give -inf.
        """
        layout = self.policy.layout
        values = np.append(self._by_decision, [-np.inf] * layout.patterns).reshape(
            -1, layout.patterns
        )
        grid = np.indices(layout.shape, sparse=True)
        exists = layout.configuration(grid[layout.buffers :]) >= 0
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
        every = [own[..., None] for own in layout.every_state()]
        return self.values_of(every, np.arange(layout.actions)).reshape(layout.states, -1)

    def values_of(self, coordinates: Any, actions: Ints) -> Floats:
        """Q for the coordinates of states and for actions, which broadcast."""
        return self._by_decision[self.policy.layout.decision(coordinates, actions)]

    @functools.cached_property
    def _by_decision(self) -> Floats:
        return LineModel(self.line).process.node_values(self.bias) - self.gain


@dataclass(frozen=True, eq=False)
class ValueSolution:
    """The optimum under a discount or a horizon. `lower <= value <= upper` holds from the start.

    `values` (states,) is the same by state number. Under a horizon, `policy` is a `Schedule`.
    """

    line: Line = field(repr=False)
    value: float
    lower: float
    upper: float
    values: Floats = field(repr=False)
    policy: PolicyTable | Schedule
    iterations: int


@overload
def solve(
    line: LineLike = ..., *, method: str = ..., progress: Progress | None = ...
) -> Solution: ...
@overload
def solve(
    line: LineLike = ...,
    *,
    method: str = ...,
    progress: Progress | None = ...,
    discount: float | None = ...,
    horizon: int | None = ...,
) -> Any: ...
def solve(
    line: LineLike = "paper",
    *,
    method: str = METHODS[0],
    progress: Progress | None = None,
    discount: float | None = None,
    horizon: int | None = None,
) -> Solution | ValueSolution:
    """The policy with the largest long-run average reward from the start state.

    With a `discount` c, it maximises the sum of c ** t * reward from t = 0 instead, and with a
    `horizon` the total of that many periods. Those give a `ValueSolution`.

    "value-iteration" and "paper" (explicit matrices, GMRES, incomplete LU) are cross-checks.
    `progress` receives (iteration, lower, upper). Raises `NotConverged` if the bounds stay apart.
    """
    check_choice("method", method, METHODS)
    discount, horizon = check_criterion(discount, horizon)
    if horizon and method != METHODS[0]:
        raise InputError("A horizon has one method, backward induction. Leave the method out.")
    model = LineModel(line)
    if horizon:
        return _solve_backward(model, horizon, progress)
    lower, upper, bias, choice, iterations = _iterate(model, method, discount, progress)
    policy = model.policy(choice, "optimal")
    if discount is not None:
        total = Total(lower / (1 - discount), upper / (1 - discount), bias, iterations)
        return _value_solution(total, policy)
    bias.flags.writeable = False
    return Solution(model.line, (lower + upper) / 2, lower, upper, bias, policy, iterations)


def gain_tolerance(line: LineLike) -> float:
    """How far apart the bounds on a gain of this line may be."""
    return RELATIVE_TOLERANCE * LineModel(line).process.reward_scale


def _iterate(
    model: LineModel, method: str, discount: float | None, progress: Progress | None
) -> Optimum:
    process: DecisionProcess = model.process
    algorithm: Any = policy_iteration if method == METHODS[0] else value_iteration
    if method == "paper":
        from exact_solver.algorithms.explicit import papers_method  # SciPy is slow to import.

        algorithm, (process, pairs) = (
            papers_method,
            explicit_process(model, MAX_PAPER_PROBABILITIES),
        )
    if discount is None:
        optimum = from_the_start(lambda own: algorithm(own, progress), process)
    else:
        periods = 1 / (1 - discount)
        in_total = progress and (lambda i, low, high: progress(i, low * periods, high * periods))
        optimum = algorithm(process, in_total, discount)
    return optimum._replace(choice=pairs.node[optimum.choice]) if method == "paper" else optimum


def _solve_backward(model: LineModel, horizon: int, progress: Progress | None) -> ValueSolution:
    process, changes = model.process, list[Ints]()
    choice, actions = None, np.zeros(process.states, int)

    def update(values: Floats) -> Floats:
        nonlocal choice, actions
        before, (best, choice) = choice, process.greedy(values, choice, tie(process.reward_scale))
        same = before is not None and np.array_equal(before, choice)
        earlier, actions = actions, actions if same else model.actions(choice)
        states = np.flatnonzero(actions != earlier)
        changes.append(np.array([np.full(len(states), len(changes) + 1), states, actions[states]]))
        return best

    nothing = Total(0, 0, np.zeros(process.states), 0)
    total = induce(update, nothing, horizon, process.reward_scale, progress)
    return _value_solution(total, Schedule(model.layout, horizon, np.hstack(changes), "optimal"))


def _value_solution(total: Total, policy: PolicyTable | Schedule) -> ValueSolution:
    lower, upper, relative, iterations = total
    values = relative + (lower + upper) / 2
    values.flags.writeable = False
    return ValueSolution(policy.line, float(values[0]), lower, upper, values, policy, iterations)
