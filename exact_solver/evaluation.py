"""`evaluate`: the exact gain and long-run figures of any stationary policy, or its value."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from buffer_env import Schedule, tabulate
from buffer_env.arrays import Floats
from buffer_env.caching import cached_property
from buffer_env.line import LineLike
from buffer_env.policies import OfObservation, PolicyLike
from exact_solver.algorithms.certificate import RELATIVE_TOLERANCE
from exact_solver.algorithms.finite_horizon import Total, induce
from exact_solver.algorithms.long_run import relative_values
from exact_solver.algorithms.protocols import Chain
from exact_solver.criteria import check_criterion
from exact_solver.figures import Figures, PeriodShares, figures_of
from exact_solver.model import LineModel
from exact_solver.precision import FINEST_TOLERANCE, narrowed


@dataclass(frozen=True)
class Standstill:
    """A policy stops the line for good, and most likely in this `state`.

    `periods` is the mean time until it stops, or None if that is too long to work out. A simulation
    that is much shorter shows the gain of the line before it stops.
    """

    state: str
    observation: tuple[int, ...]
    periods: float | None


class Evaluation:
    """A policy's exact `gain`. The rest takes further solves, and is computed when asked for."""

    half_width = 0.0
    scores = "exact"

    def __init__(self, model: LineModel, policy: PolicyLike, start: int) -> None:
        self._model = model
        self._chain = model.chain(policy)
        self._long_run = model.long_run(self._chain, start)
        self.gain = self._long_run.gain

    def __repr__(self) -> str:
        return f"Evaluation(gain={self.gain!r})"

    @cached_property
    def distribution(self) -> Floats:
        """The long-run share of periods that start in each state, by state number."""
        return self._chain.move(self._long_run.distribution)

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


@dataclass(frozen=True, eq=False)
class Valuation:
    """A policy's total under a discount, a horizon or both. `lower <= value <= upper` is proven.

    `values` (states,) is the same from each state, by state number.
    """

    value: float
    lower: float
    upper: float
    values: Floats = field(repr=False)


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
    state = 0 if start is None else model.layout.index(start)
    if observe is not None or mask is not None:
        policy = tabulate(model.line, policy, observe=observe, mask=mask)
    if discount is None and horizon is None:
        return Evaluation(model, policy, state)

    def valuation(relative: float) -> Valuation:
        factor = 1 if discount is None else discount
        if horizon:
            total = _over_a_horizon(model, policy, horizon, factor, relative)
        else:
            total = _discounted(model.chain(policy), factor, relative)
        own = float(total.relative[state])
        values = total.values
        return Valuation(float(values[state]), own + total.lower, own + total.upper, values)

    return narrowed(model.line, valuation(RELATIVE_TOLERANCE), lambda: valuation(FINEST_TOLERANCE))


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
        total = induce(update, total, periods, discount, chain.reward_scale, relative)
    return total


def _one_period(chain: Chain, values: Floats) -> Floats:
    return chain.select(chain.reward + chain.expect(values))
