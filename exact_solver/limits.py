"""The best gain under a limit on a cost's long-run mean (Altman, 1999).

For a price p >= 0, let g_p be the optimal gain of the reward r - p c. A policy that meets the limit
has gain <= gain + p (limit - cost) <= g_p + p limit, so every price proves an upper bound.

The optima for all prices are the *corners* of the front of gain against cost, which is concave. The
search keeps a corner on each side of the limit, and tries the slope between them as the price. That
finds a new corner, or shows that the two are neighbours. Then they are mixed.
"""

import contextlib
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from buffer_env import InputError, Layout, Line, PolicyTable
from buffer_env.arrays import Floats
from buffer_env.caching import cached_property
from buffer_env.dynamics.rewards import ACCOUNTS
from buffer_env.policies import MAX_TABLE_ENTRIES, Policy
from exact_solver.algorithms.certificate import RELATIVE_TOLERANCE, Certificate
from exact_solver.algorithms.long_run import LongRun
from exact_solver.algorithms.protocols import NotConverged, Progress
from exact_solver.criteria import Limit
from exact_solver.evaluation import evaluate
from exact_solver.factored.chain import FactoredChain
from exact_solver.methods import METHODS, certify
from exact_solver.model import LineModel
from exact_solver.precision import precise_width
from exact_solver.values import ActionValues

_STEEP = 5  # The first price makes the cost this many times the gain. That meets most limits.
_LEAK = 1e-6  # See `Front._mixed`.
_FAR = 1e-3  # A mixture's cost misses by more than rounding, as a share of the corners' difference.
_SLOW_MARGINS = 100  # With a leak, the long-run figures are this many times less precise.
_OTHER_ROUNDINGS = 1000  # Of a term's chances and reward. Its sums add at most one for each state.


class Mixture(NamedTuple):
    """The `costs` and `gains` of the two policies that a table draws between, the dearer first.

    `overlap` is the share of their long-run distributions that they have in common. Near 0, the
    line follows each for very long spells, and only the mean over those meets the limit.
    """

    costs: tuple[float, float]
    gains: tuple[float, float]
    overlap: float


@dataclass(frozen=True, eq=False)
class LimitedSolution(ActionValues):
    """A table whose mean `cost` a period, from the start state, is at most `limit`.

    `gain` and `cost` are its own. It is proven that it earns at least `lower`, and that no policy
    within the limit earns more than `upper`. `price` is the slope of `upper` against the limit:
    what one more unit of the cost would earn, and 0 if the limit does not bind. `mixture` is
    None if the table leaves nothing to chance. `action_values` are the table's own, of the reward
    with no price on the cost, so the greatest may break the limit.
    """

    line: Line = field(repr=False)
    gain: float
    lower: float
    upper: float
    cost: float
    limit: float
    price: float
    policy: PolicyTable
    mixture: Mixture | None = field(repr=False)

    @property
    def falls_short(self) -> bool:
        """Whether the table earns clearly less than `upper`, which a policy with memory reaches."""
        return not math.isclose(
            self.gain, self.upper, rel_tol=1e-6, abs_tol=precise_width(self.line)
        )

    @cached_property
    def decision_values(self) -> Floats:
        values: Floats = evaluate(self.line, self.policy).decision_values
        return values

    @cached_property
    def _layout(self) -> Layout:
        return self.policy.layout


class _Corner(NamedTuple):
    """The optimum at a price, which is infinite for the least cost."""

    price: float
    optimum: Certificate
    gain: float
    cost: float
    chain: FactoredChain  # Its reward is the cost.
    spending: LongRun


class Front:
    """A line's best gain against its mean cost. `method` and `guess` are as in `certify`."""

    def __init__(
        self, model: LineModel, limit: Limit, method: str = METHODS[0], guess: Floats | None = None
    ) -> None:
        self._model = model
        self._limit = limit
        self._method = method
        unlimited = certify(model, method, guess=guess)
        self._costs = model.weighted({limit.cost: 1})
        self._dearest = self._corner(0, unlimited)

    def best(self, progress: Progress | None = None) -> LimitedSolution:
        """Within the limit. `progress` receives (step, lower, upper)."""
        limit = self._limit.mean
        dear = self._dearest
        if dear.cost <= limit:
            return self._certain(dear, 0.0, self._upper(0, dear.optimum))
        steep = _STEEP * abs(dear.gain) / dear.cost
        cheap = self._corner(steep, self._at(steep, dear))
        if cheap.cost > limit:
            dear, cheap = cheap, self._cheapest()
        if cheap.cost > limit:
            raise InputError(self._limit.out_of_reach(self._model.line, cheap.cost))
        step = 0
        while True:
            step += 1
            price, optimum, new = self._between(dear, cheap)
            if progress:
                progress(step, cheap.gain, self._upper(price, optimum))
            if not new:
                return self._mixed(dear, cheap, price, self._upper(price, optimum))
            dear, cheap = (new, cheap) if new.cost > limit else (dear, new)

    def corners(self, depth: int = 4) -> list[tuple[float, float]]:
        """The cost and gain of both ends, and of fewer than 2 ** depth between them, by cost."""

        def below(dear: _Corner, cheap: _Corner, depth: int) -> list[tuple[float, float]]:
            if dear.spending.lower <= cheap.spending.upper:
                return []
            if depth and (new := self._between(dear, cheap)[-1]):
                return below(new, cheap, depth - 1) + below(dear, new, depth - 1)
            return [(cheap.cost, cheap.gain)]

        dearest = self._dearest
        return [*below(dearest, self._cheapest(), depth), (dearest.cost, dearest.gain)]

    def _corner(self, price: float, optimum: Certificate) -> _Corner:
        chain = self._costs.process.chain(optimum.choice)
        spending = self._costs.long_run(chain)
        if price == math.inf:
            gain = self._model.long_run(self._model.process.chain(optimum.choice)).gain
        else:
            gain = (optimum.lower + optimum.upper) / 2 + price * spending.gain
        return _Corner(price, optimum, gain, self._limit.spent(spending), chain, spending)

    def _cheapest(self) -> _Corner:
        saving = self._model.weighted({self._limit.cost: -1})
        return self._corner(math.inf, certify(saving, self._method))

    def _at(self, price: float, near: _Corner) -> Certificate:
        """The optimum at a price, starting from the bias that a corner's policy has there."""
        name = self._limit.cost
        reward = self._model.process.factors.reward - price * self._costs.process.factors.reward
        priced = self._model.weighted(ACCOUNTS | {name: ACCOUNTS.get(name, 0) - price}, reward)
        guess = near.optimum.bias - (price - near.price) * near.chain.select(near.spending.values)
        return certify(priced, self._method, guess=guess)

    def _between(self, dear: _Corner, cheap: _Corner) -> tuple[float, Certificate, _Corner | None]:
        """The slope between two corners, the optimum at that price, and its corner if it is new."""
        price = max(0.0, (dear.gain - cheap.gain) / (dear.cost - cheap.cost))
        optimum = self._at(price, dear if price - dear.price < cheap.price - price else cheap)
        noise = dear.optimum.width + RELATIVE_TOLERANCE * (abs(dear.gain) + price * dear.cost)
        is_new = optimum.lower > dear.gain - price * dear.cost + noise
        return price, optimum, self._corner(price, optimum) if is_new else None

    def _upper(self, price: float, optimum: Certificate) -> float:
        """g_p + p limit, and the most that rounding can have taken off it."""
        limit = self._limit.mean
        rewards = self._model.process.reward_scale + price * self._costs.process.reward_scale
        magnitude = rewards + price * limit + 2 * float(np.abs(optimum.bias).max())
        roundings = self._model.layout.states + _OTHER_ROUNDINGS
        return optimum.upper + price * limit + roundings * 2.0**-53 * magnitude

    def _certain(self, corner: _Corner, price: float, upper: float) -> LimitedSolution:
        model = self._model
        choice = corner.optimum.choice
        run = model.long_run(model.process.chain(choice))
        return self._solution(model.actions(choice), run, corner.cost, price, upper)

    def _mixed(self, dear: _Corner, cheap: _Corner, price: float, upper: float) -> LimitedSolution:
        """A table that draws between two neighbours, so that its cost is just within the limit.

        With their long-run distributions m and n, the chance of the dear one's action is

            share m / (share m + (1 - share) n)

        That gives the same mixture of their gains and costs, if all their recurrent classes are
        joined by common states. If not, _LEAK is added to m and n, so that the table passes from
        each to the others. Each passage loses a little, and the share has to be searched.
        """
        model = self._model
        layout = model.layout
        margin = cheap.spending.upper - cheap.spending.lower
        limit = self._limit.mean
        if cheap.cost >= limit - 2 * margin or layout.states * layout.actions > MAX_TABLE_ENTRIES:
            return self._certain(cheap, price, upper)
        choices = np.stack([dear.optimum.choice, cheap.optimum.choice])
        masses = np.stack([each.chain.move(each.spending.distribution) for each in (dear, cheap)])
        overlap = float(masses.min(axis=0).sum())
        masses[:, ~masses.any(axis=0)] = 1
        differ = choices[0] != choices[1]
        masses[:, ~differ] = [[0], [1]]

        def chances(share: float) -> Floats:
            weights = masses * [[share], [1 - share]]
            return np.asarray(weights / weights.sum(axis=0))

        def run(of: LineModel, share: float) -> LongRun:
            table = chances(share)
            state, which = np.nonzero(table.T)
            entries = state, choices[which, state], table[which, state]
            return of.long_run(of.process.mixed_chain(*entries))

        costs = {0.0: cheap.cost, 1.0: dear.cost}
        uppers = {0.0: cheap.spending.upper, 1.0: dear.spending.upper}

        def miss(share: float) -> float:
            """Of the cost's upper bound, which is to lie within the margin below the limit."""
            if share not in costs:
                spending = run(self._costs, share)
                costs[share], uppers[share] = spending.gain, spending.upper
            excess = uppers[share] - limit
            return 0 if -margin <= excess <= 0 else excess + margin / 2

        span = dear.cost - cheap.cost
        first = (limit - margin - cheap.cost) / span
        with contextlib.suppress(NotConverged):  # The best share so far will do.
            if overlap < _LEAK or abs(miss(first)) > _FAR * span:
                masses += _LEAK * differ
                costs.pop(first, None)
                limit -= min(_SLOW_MARGINS * margin, (limit - cheap.cost) / 2)
            if miss(first):
                from scipy.optimize import brentq  # SciPy is slow to import.

                brentq(miss, 0, 1, disp=False)
        share = max((each for each in costs if miss(each) <= 0), key=costs.__getitem__)
        if not share or (earning := run(model, share)).gain < cheap.gain:
            return self._certain(cheap, price, upper)
        table = np.zeros((layout.states, layout.actions))
        for choice, chance in zip(choices, chances(share), strict=True):
            table[np.arange(layout.states), model.actions(choice)] += chance
        mixture = Mixture((dear.cost, cheap.cost), (dear.gain, cheap.gain), overlap)
        return self._solution(table, earning, costs[share], price, upper, mixture)

    def _solution(
        self,
        table: np.ndarray,
        run: LongRun,
        cost: float,
        price: float,
        upper: float,
        mixture: Mixture | None = None,
    ) -> LimitedSolution:
        policy = PolicyTable(self._model.layout, table, "optimal within a limit")
        bounds = run.gain, run.lower, max(upper, run.gain)
        return LimitedSolution(policy.line, *bounds, cost, self._limit.mean, price, policy, mixture)


def mean_cost(line: Line, policy: Policy, limit: Limit) -> float:
    """A stationary policy's exact long-run mean of the limit's cost, from the start state."""
    costs = LineModel(line).weighted({limit.cost: 1})
    return limit.spent(costs.long_run(costs.chain(policy)))
