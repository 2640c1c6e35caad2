"""`solve`: the optimal policy of a line, with its gain or value and a certificate."""

import contextlib
import functools
from typing import Any

import numpy as np

from buffer_env import InputError, PolicyTable, Schedule, load_line
from buffer_env.arrays import Floats, Ints
from buffer_env.errors import check_choice
from buffer_env.line import LineLike
from exact_solver.algorithms.certificate import RELATIVE_TOLERANCE, Tolerance
from exact_solver.algorithms.finite_horizon import Total, induce
from exact_solver.algorithms.protocols import NotConverged, Progress
from exact_solver.criteria import Limit, check_criterion, check_limit, periods_counted
from exact_solver.hidden.solving import solve_hidden
from exact_solver.limits import Front
from exact_solver.methods import METHODS, certify
from exact_solver.model import LineModel
from exact_solver.precision import FINEST_TOLERANCE, narrowed, precise_width
from exact_solver.solution import Solution, ValueSolution
from exact_solver.warm_start import carried_over, with_shorter_buffers


def solve(
    line: LineLike = "paper",
    *,
    method: str = METHODS[0],
    progress: Progress | None = None,
    discount: float | None = None,
    horizon: int | None = None,
    start: Solution | ValueSolution | None = None,
    cost: str | None = None,
    limit: float | str | Limit | None = None,
) -> Any:
    """The `Solution`: the policy with the largest long-run average reward from the start state.

    With a `discount` c, it maximises the sum of c ** t * reward from t = 0 instead, and with a
    `horizon` the sum over that many periods. Either or both give a `ValueSolution`.

    With a `cost` ("failed" or "maintenance"), it keeps that one's long-run mean to the `limit`,
    and gives a `LimitedSolution`. The limit is for a period, or for a span as in "90000/year".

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
    within = check_limit(line, cost, limit, discount, horizon)
    if line.hidden and method == METHODS[0] and discount is None and horizon is None:
        return solve_hidden(line, progress=progress)
    model = LineModel(line)
    factor = 1 if discount is None else discount
    if horizon:
        run = functools.partial(_solve_backward, model, horizon, factor, progress)
        return narrowed(line, run(RELATIVE_TOLERANCE), lambda: run(FINEST_TOLERANCE))

    guess = _guess(start, model, discount) if method == METHODS[0] else None
    if within:
        return Front(model, within, method, guess).best(progress)
    optimum = certify(model, method, factor, progress, guess)
    policy = PolicyTable(model.layout, model.actions(optimum.choice), "optimal")
    lower, upper = optimum.lower, optimum.upper
    if discount is not None:
        periods = periods_counted(discount, None)
        total = Total(periods * lower, periods * upper, optimum.bias, optimum.iterations)
        return _value_solution(total, policy, discount)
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
    total = induce(update, nothing, horizon, discount, process, relative, progress)
    schedule = Schedule(model.layout, horizon, np.hstack(changes), "optimal")
    return _value_solution(total, schedule, discount)


def _value_solution(total: Total, policy: PolicyTable | Schedule, discount: float) -> ValueSolution:
    values = total.values
    values.flags.writeable = False
    value = float(values[policy.layout.start_state])
    return ValueSolution(
        policy.line, value, total.lower, total.upper, values, policy, total.iterations, discount
    )


def gain_tolerance(line: LineLike) -> float:
    """How far apart the bounds on a gain of this line may be."""
    model = LineModel(line)
    return min(Tolerance(model.process.reward_scale).width, precise_width(model.line))
