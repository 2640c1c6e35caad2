"""The gain and the long-run distribution of any chain, periodic or with several classes.

From a start, the chain ends in recurrent class c with probability a_c, and then spends its time as
that class's stationary distribution nu_c says. So

    nu = sum_c a_c nu_c,        gain = sum_c a_c g_c

On a closed set of decisions, min(r + P w - w) <= gain <= max(r + P w - w) for any w. If those
bounds close over all decisions, as they usually do, the gain is certain without a look at the
classes. A chain too ill-conditioned for Krylov methods is solved by elimination.

A decision is recurrent if all that it reaches can reach it back (Xie and Beerel, 1998). The search
for classes looks only at which of the chain's products are zero, so rounding cannot mislead it.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.caching import cached_property
from exact_solver.algorithms import banded
from exact_solver.algorithms.certificate import RELATIVE_TOLERANCE, Tolerance
from exact_solver.algorithms.krylov import MAX_DEPTH, gmres, norm, solve_linear
from exact_solver.algorithms.policy_iteration import LEAST_RATE
from exact_solver.algorithms.protocols import Chain, Hints, NotConverged, Operator
from exact_solver.numerics import only

MAX_ELIMINATED_DECISIONS = 20_000
_DISCOUNT = 1 - LEAST_RATE
_MASS_TOLERANCE = 1e-13
_MOST_ASTRAY = 5e-8
_SHALLOW = 40  # GMRES steps. Most chains with one class need fewer.
_FINE = 1e-6  # How much one linear solve reduces an error,
_ROUGH = 1e-3  # and how much where rough bounds may do.


class LongRun:
    """A chain's behaviour from one start state. The distribution is computed when asked for.

    The `gain` lies between `lower` and `upper`, which are apart by a share of the largest reward.
    `values` are the relative values of the decisions, or of those in the last class looked at.
    """

    def __init__(self, chain: Chain, start: int = 0, relative: float = RELATIVE_TOLERANCE) -> None:
        self._chain = chain
        self._start = start
        self._relative = relative
        self._source = chain.decide(only(start, chain.states) * 1.0)
        self._width = relative * chain.reward_scale
        self.values: Floats = np.zeros(len(self._source))
        self._common_gain = common = self._gain_of_all()
        self.gain = float(np.sum(self.distribution * chain.reward)) if common is None else common
        self.lower = self.gain - self._width / 2
        self.upper = self.gain + self._width / 2

    @cached_property
    def distribution(self) -> Floats:
        """The long-run share of time at each decision."""
        chain = self._chain
        decisions = reachable(chain, self._source)
        try:
            classes = list(recurrent_classes(chain, decisions))
            distribution = np.zeros(len(decisions))
            for members, share in zip(classes, self._absorption(decisions, classes), strict=True):
                within = stationary(chain, members)
                # A small residual proves little if the class nearly falls apart. The gain does.
                gain = self._gain_of(members) if self._common_gain is None else self._common_gain
                error = abs(np.sum(within * chain.reward) - gain)
                if error > 100 * self._relative * chain.reward_scale:
                    raise NotConverged
                distribution += share * within
        except NotConverged:
            # nu is the limit of (1 - c) source (I - c P)^-1, which holds for any chain.
            visits = _eliminate(chain, decisions, self._source, np.full(len(decisions), 1e-250))
            return visits / float(visits.sum())
        return distribution

    def _gain_of_all(self) -> float | None:
        """The gain, if it is the same from every decision."""
        chain = self._chain
        decisions = np.ones(len(self._source), bool)
        with contextlib.suppress(NotConverged):
            return self._gain_of(decisions, _SHALLOW)
        # With several classes there is seldom one, and a deep search would be long in failing.
        if len(list(itertools.islice(recurrent_classes(chain, decisions), 2))) == 1:
            with contextlib.suppress(NotConverged):
                return self._gain_of(decisions)
        return None

    def _gain_of(self, members: Bools, depth: int = MAX_DEPTH) -> float:
        """The certified gain of a closed set of decisions, if it has just one."""
        lower, upper, self.values = relative_values(self._chain, members, 1, self._relative, depth)
        self._width = max(self._width, upper - lower)  # A very large bias rounds by more.
        return (lower + upper) / 2

    def trapped(self, active: Bools) -> tuple[int, float | None] | None:
        """If the chain is sure to leave the `active` decisions for good: where, and how soon.

        That is its likeliest first state from which it has no way back, and the mean periods until
        it is in any such state. Those are None if they are too many to resolve.
        """
        chain = self._chain
        may_return = leading_to(chain, active)
        transient = reachable(chain, self._source) & may_return
        if np.any(transient & ~leading_to(chain, ~may_return)):
            return None
        is_trap = chain.select(~may_return * 1.0)
        try:
            visits = self._visits(transient, _ROUGH)
        except NotConverged:
            if transient.sum() > MAX_ELIMINATED_DECISIONS:
                return int((chain.move(transient * 1.0) * is_trap).argmax()), None
            visits = _eliminate(chain, transient, self._source, backward(chain, ~may_return * 1.0))
        arrivals = chain.move(visits) + only(self._start, chain.states)
        return int((arrivals * is_trap).argmax()), float(visits.sum())

    def _absorption(self, decisions: Bools, classes: list[Bools]) -> list[float]:
        """a_c: the chance that the chain ends in each class."""
        if len(classes) == 1:
            return [1.0]
        visits = self._visits(decisions & ~functools.reduce(np.logical_or, classes), 1e-11)
        self._width = max(self._width, 2 * _rounding(visits) * self._chain.reward_scale)
        arrivals = self._source + forward(self._chain, visits)
        return [float(arrivals[members].sum()) for members in classes]

    def _visits(self, transient: Bools, tolerance: float) -> Floats:
        """The expected visits x to these decisions: x (I - P) = source, to within this mass."""
        chain = self._chain
        staying = np.clip(backward(chain, transient * 1.0), LEAST_RATE, _DISCOUNT) * transient
        visits = np.zeros(len(transient))
        system = System(chain, staying, lambda mass: mass - forward(chain, mass) * transient)
        while True:
            residual = (self._source + forward(chain, visits)) * transient - visits
            error = np.abs(residual).sum()
            if error <= max(tolerance, _rounding(visits)):
                return visits
            visits += system.correction(residual, error, _FINE, is_row=True)


class System:
    """A chain's linear system, which is solved for corrections as long as they narrow an error."""

    def __init__(self, chain: Chain, discounts: Floats, apply: Operator) -> None:
        prepare = functools.partial(chain.preconditioner, discounts)
        self._apply = apply
        self._hints = Hints()
        self._solve = functools.partial(solve_linear, apply, prepare, self._hints)
        self._least_error = np.inf
        self._failures = 0

    def correction(self, rhs: Floats, error: float, reduction: float, **options: Any) -> Floats:
        """As `solve_linear`, until the error has three times failed to halve the least before."""
        self._failures += not error < self._least_error / 2
        self._least_error = min(self._least_error, error)
        if self._failures == 3:
            raise NotConverged(
                "The policy's value did not converge. Probabilities or a discount very near 0 or 1 "
                "can cause this; try rounding them."
            )

        def left(step: Floats) -> float:
            return norm(rhs - self._apply(step))

        step = self._solve(rhs, reduction, **options)
        if not (self._hints.converges_slowly or left(step) < norm(rhs) / 2):
            # A light preconditioner can be singular: I + P + P^2 is, on a cycle of three periods.
            self._hints.converges_slowly = True
            step = self._solve(rhs, reduction, **options)
        # The strong one magnifies rounding, if the chain has classes that it does not tell apart.
        if self._failures and options.get("depth", MAX_DEPTH) == MAX_DEPTH:
            step = min(step, gmres(self._apply, np.asarray, rhs, reduction)[0], key=left)
        return step


def relative_values(
    chain: Chain, members: Bools, discount: float, relative: float, depth: int = MAX_DEPTH
) -> tuple[float, float, Floats]:
    """Closed bounds on r + c P w - w over a closed set of decisions, and the w that gives them."""
    *_, closed = _narrowing(chain, members, discount, relative, depth, _FINE)
    return closed


def earns_less(chain: Chain, gain: float) -> bool:
    """Whether bounds prove a lower gain from every start. That is quicker than closing them."""
    decisions = np.ones(len(chain.reward), bool)
    with contextlib.suppress(NotConverged):
        for lower, upper, _ in _narrowing(
            chain, decisions, 1, RELATIVE_TOLERANCE, _SHALLOW, _ROUGH
        ):
            if not lower < gain <= upper:
                return upper < gain
    return False


def _narrowing(
    chain: Chain, members: Bools, discount: float, relative: float, depth: int, reduction: float
) -> Iterator[tuple[float, float, Floats]]:
    """As `relative_values`, after each linear solve until the bounds close. All share one w."""
    tolerance = Tolerance(chain.reward_scale, discount, relative)
    discounts = min(discount, _DISCOUNT) * members
    values = np.zeros(len(members))
    system = System(chain, discounts, lambda step: step - discounts * backward(chain, step))
    while True:
        residual = chain.reward + discount * backward(chain, values) - values
        lower = float(residual[members].min())
        upper = float(residual[members].max())
        yield lower, upper, values
        if tolerance.accepts(upper - lower, values):
            return
        worthwhile = max(reduction, 0.1 * tolerance.tie / (upper - lower))
        centred = (residual - (lower + upper) / 2) * members
        step = system.correction(centred, upper - lower, worthwhile, depth=depth)
        values += (step - step[members.argmax()]) * members


def stationary(chain: Chain, members: Bools) -> Floats:
    """nu = nu P on a recurrent class."""
    mass: Floats = members / members.sum()
    system = System(chain, _DISCOUNT * members, lambda x: x - _DISCOUNT * forward(chain, x))
    while True:
        residual = forward(chain, mass) - mass
        error = np.abs(residual).sum()
        if error <= _MASS_TOLERANCE:
            return mass
        reduction = max(_FINE, 0.01 * _MASS_TOLERANCE / error)
        step = system.correction(residual, error, reduction, is_row=True)
        mass = np.maximum(mass + step, 0)
        mass /= mass.sum()


def _rounding(visits: Floats) -> float:
    """The mass that may go astray in a product with so many visits, as far as it is accepted."""
    return min(1e-15 * float(visits.sum()), _MOST_ASTRAY)


def _eliminate(chain: Chain, decisions: Bools, source: Floats, leaving: Floats) -> Floats:
    """The expected visits to these decisions, given each one's chance of `leaving` them."""
    numbers = np.flatnonzero(decisions)
    if len(numbers) > MAX_ELIMINATED_DECISIONS:
        raise NotConverged(
            "The policy's chain almost falls apart into separate classes, which iteration cannot "
            f"resolve, and its {len(numbers):,} decisions are more than the "
            f"{MAX_ELIMINATED_DECISIONS:,} that elimination takes. Round tiny probabilities to 0."
        )
    rows = []
    for i, decision in enumerate(numbers):
        row = forward(chain, only(int(decision), len(decisions)) * 1.0)[numbers]
        rows.append((np.flatnonzero(row) - i, row[row != 0]))
    reach = max(np.abs(offsets).max(initial=0) for offsets, _ in rows)
    band = np.zeros((len(numbers), 2 * reach + 1))
    for i, (offsets, probabilities) in enumerate(rows):
        band[i, reach + offsets] = probabilities
    banded.factorise(band, leaving[numbers])
    visits = np.zeros(len(decisions))
    visits[numbers] = banded.solve(band, source[numbers], is_row=True)
    return visits


def forward(chain: Chain, mass: Floats) -> Floats:
    """nu E S: a distribution over decisions, one period later."""
    return chain.decide(chain.move(mass))


def backward(chain: Chain, values: Floats) -> Floats:
    """E S w: the expected value of the next period's decision."""
    return chain.expect_next(values)


def reachable(chain: Chain, source: Floats) -> Bools:
    """The decisions that the distribution `source` can lead to, its own included."""
    return closure(lambda decisions: forward(chain, decisions * 1.0) > 0, source > 0)


def leading_to(chain: Chain, decisions: Bools) -> Bools:
    """The decisions that can lead to these, their own included."""
    return closure(lambda later: backward(chain, later * 1.0) > 0, decisions)


def closure(step: Callable[[Bools], Bools], seed: Bools) -> Bools:
    """All that any number of steps can lead to."""
    return _distances(lambda mass: step(mass > 0) * 1.0, seed, np.ones(len(seed), bool)) > 0


def recurrent_classes(chain: Chain, closed_set: Bools) -> Iterator[Bools]:
    """The recurrent classes within a set of decisions that the chain never leaves."""
    remaining = closed_set.copy()
    candidate = remaining.argmax()
    while remaining.any():
        seed = only(int(candidate), len(remaining))
        ahead = _distances(lambda mass: forward(chain, mass), seed, remaining)
        behind = _distances(lambda values: backward(chain, values), seed, remaining) > 0
        remaining &= ~behind
        beyond_return = ahead * remaining
        if beyond_return.any():
            candidate = beyond_return.argmax()  # The furthest is the likeliest to be recurrent.
        else:
            yield ahead > 0
            candidate = remaining.argmax()


def _distances(step: Operator, seed: Bools, within: Bools) -> Ints:
    """Breadth-first search: 1 on the seed, 2 a step away and so on, 0 where it never gets."""
    distances = np.zeros(len(seed), np.int32)
    frontier = seed
    distance = 1
    while frontier.any():
        distances[frontier] = distance
        frontier = (step(frontier.astype(float)) > 0) & (distances == 0) & within
        distance += 1
    return distances
