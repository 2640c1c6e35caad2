"""`evaluate`: the exact gain and long-run figures of any stationary policy, or its value."""

import copy
import functools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from buffer_env import InputError, Layout, Line, MachineRule, Schedule
from buffer_env.arrays import Floats
from buffer_env.caching import cached_property
from buffer_env.line import LineLike
from buffer_env.policies import OfObservation, Policy, PolicyLike, adopt
from exact_solver.algorithms.certificate import RELATIVE_TOLERANCE
from exact_solver.algorithms.finite_horizon import Total, induce
from exact_solver.algorithms.long_run import relative_values
from exact_solver.algorithms.poisson import Poisson, occupancy, solve_poisson
from exact_solver.algorithms.protocols import Chain
from exact_solver.criteria import check_criterion
from exact_solver.figures import Figures, PeriodShares, figures_of
from exact_solver.model import LineModel
from exact_solver.precision import FINEST_TOLERANCE, narrowed
from exact_solver.values import ActionValues


@dataclass(frozen=True)
class Standstill:
    """A policy stops the line for good, and most likely in this `state`.

    `periods` is the mean time until it stops, or None if that is too long to work out. A simulation
    that is much shorter shows the gain of the line before it stops.
    """

    state: str
    observation: tuple[int, ...]
    periods: float | None


class Evaluation(ActionValues):
    """A policy's exact `gain`. The rest takes further solves, and is computed when asked for."""

    half_width = 0.0
    scores = "exact"

    def __init__(self, model: LineModel, policy: PolicyLike, start: int) -> None:
        self._model = model
        self._chain = model.chain(policy)
        self._layout = model.layout
        self._start = start
        # It may drop prices that are out of the start's reach, which the bias needs.
        self._long_run = model.long_run(copy.copy(self._chain), start)
        self.gain = self._long_run.gain

    def __repr__(self) -> str:
        return f"Evaluation(gain={self.gain!r})"

    @cached_property
    def distribution(self) -> Floats:
        """The long-run share of periods that start in each state, by state number."""
        return self._chain.move(self._long_run.distribution)

    @cached_property
    def bias(self) -> Floats:
        """How much more each state earns than the start, over all time, beyond its gain (states,).

        It is the critic's target under the average reward: h = r - g + P h.
        """
        bias = self._poisson.bias - float(self._poisson.bias[self._start])
        bias.flags.writeable = False
        return bias

    @cached_property
    def decision_values(self) -> Floats:
        return self._model.process.decision_values(self.bias - self._poisson.gains)

    @cached_property
    def standstill(self) -> Standstill | None:
        """None unless the line is sure to stop making items for good."""
        if self._long_run.lower > 0:  # Only items earn.
            return None
        assembly = self._model.assembly
        delivers = assembly.by_decision(assembly.production.flow[-1] > 0).ravel()
        if (trap := self._long_run.trapped(delivers[self._chain.decisions])) is None:
            return None
        layout = self._model.layout
        observation = layout.observation(trap[0])
        return Standstill(layout.describe_state(observation), tuple(observation.tolist()), trap[1])

    @cached_property
    def figures(self) -> Figures:
        """Where the money and the time go."""
        mass = np.zeros(self._model.process.factors.decisions)
        mass[self._chain.decisions] = self._long_run.distribution
        return figures_of(
            PeriodShares.of(self._model.assembly, mass.reshape(self._model.layout.blocks, -1))
        )

    @cached_property
    def _poisson(self) -> Poisson:
        run = functools.partial(solve_poisson, self._chain)
        return narrowed(self._model.line, run(RELATIVE_TOLERANCE), lambda: run(FINEST_TOLERANCE))


@dataclass(frozen=True, eq=False)
class Valuation(ActionValues):
    """A policy's total under a discount, a horizon or both. `lower <= value <= upper` is proven.

    `values` (states,) is the same from each state, by state number.
    """

    value: float
    lower: float
    upper: float
    values: Floats = field(repr=False)
    _line: Line = field(repr=False)
    _policy: Policy = field(repr=False)
    _start: int = field(repr=False)
    _discount: float = field(repr=False)
    _horizon: int | None = field(repr=False)

    @cached_property
    def distribution(self) -> Floats:
        """The discounted occupancy (states,) from the start: (1 - c) sum of c ** t * P(state at t).

        It sums to 1, and the mean reward under it is (1 - c) times the `value`.
        """
        if self._horizon:
            raise InputError("An occupancy is of a run without end. Leave out the horizon.")
        chain = LineModel(self._line).chain(self._policy)
        return occupancy(chain, self._start, self._discount)

    @cached_property
    def decision_values(self) -> Floats:
        return decision_totals(self._line, self._policy, self.values, self._discount, self._horizon)

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self._line)


def evaluate(
    line: LineLike,
    policy: PolicyLike,
    *,
    start: ArrayLike | None = None,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
    discount: float | None = None,
    horizon: int | None = None,
) -> Any:
    """A policy's exact `Evaluation`, from the start state or from the observation `start`.

    `observe` and `mask` are as in `buffer_env.tabulate`. A `discount`, a `horizon` or both are as
    in `solve`, and give a `Valuation`.
    """
    discount, horizon = check_criterion(discount, horizon)
    model = LineModel(line)
    state = model.layout.start_state if start is None else model.layout.index(start)
    policy = adopt(model.layout, policy, observe, mask)
    if discount is None and horizon is None:
        return Evaluation(model, policy, state)
    if not isinstance(policy, MachineRule | Schedule):
        policy = policy.to_table()  # A model may learn on before the rest is asked for.
    factor = 1 if discount is None else discount

    def valuation(relative: float) -> Valuation:
        if horizon:
            total = _over_a_horizon(model, policy, horizon, factor, relative)
        else:
            total = _discounted(model.chain(policy), factor, relative)
        own = float(total.relative[state])
        values = total.values
        values.flags.writeable = False
        bounded = float(values[state]), own + total.lower, own + total.upper
        return Valuation(*bounded, values, model.line, policy, state, factor, horizon)

    return narrowed(model.line, valuation(RELATIVE_TOLERANCE), lambda: valuation(FINEST_TOLERANCE))


def decision_totals(
    line: Line, policy: Policy, values: Floats, discount: float, horizon: int | None
) -> Floats:
    """r + c E v by decision, given a policy's `values`. Under a horizon, v has one period less."""
    if horizon == 1:
        values = np.zeros(len(values))
    elif horizon:
        if isinstance(policy, Schedule):
            later = policy.changes[:, policy.changes[0] < horizon]
            policy = Schedule(policy.layout, horizon - 1, later)
        values = evaluate(line, policy, discount=discount, horizon=horizon - 1).values
    return LineModel(line).process.decision_values(discount * values)


def _discounted(chain: Chain, discount: float, relative: float) -> Total:
    decisions = np.ones(len(chain.reward), bool)
    lower, upper, values = relative_values(chain, decisions, discount, relative)
    return Total(lower / (1 - discount), upper / (1 - discount), chain.select(values), 0)


def _over_a_horizon(
    model: LineModel, policy: PolicyLike, horizon: int, discount: float, relative: float
) -> Total:
    phases: Iterable[tuple[int, PolicyLike]] = [(horizon, policy)]
    if isinstance(policy, Schedule):
        phases = ((periods, policy.at(left)) for periods, left in reversed(policy.phases(horizon)))
    total = Total.nothing(model.layout.states)
    for periods, stationary in phases:  # From the end.
        chain = model.chain(stationary)
        update = functools.partial(_one_period, chain)
        total = induce(update, total, periods, discount, model.process, relative)
    return total


def _one_period(chain: Chain, values: Floats) -> Floats:
    return chain.select(chain.reward + chain.expect(values))
