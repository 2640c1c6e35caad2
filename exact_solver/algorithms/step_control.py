"""How policy iteration solves (I - c P) step = T h - h: with what c, and to what error.

The artificial discount c keeps the system regular when an intermediate policy has several recurrent
classes (lambda-policy iteration, Bertsekas and Ioffe, 1996). Its *rate* 1 - c shrinks whenever the
bounds are the narrowest so far, the policy stays, or the bias only creeps.

The fewer states change their action, the more exactly the system is solved. One poor policy can
widen the bounds by 1 / rate, so the error allowed, and the estimate of g that is taken off the
right side, come from the best bounds so far.
"""

import functools

import numpy as np

from buffer_env.arrays import Floats
from exact_solver.algorithms.certificate import Certificate, Tolerance
from exact_solver.algorithms.krylov import norm
from exact_solver.algorithms.linear import solve_linear
from exact_solver.algorithms.protocols import Chain, DecisionProcess, Hints, Preconditioner

LEAST_RATE = 1e-9
_MOST_RATE = 0.5
_MOST_WARM_RATE = 0.005  # The policy of a guess is good enough to be followed further.
_SLIGHT_RATE = 2e-4  # A preconditioner for less than this serves for a smaller rate too.
_SAFE_RATE = 3e-6  # Below this rate, a solve is checked.
_FAILED_CHECK = 1e-3  # With more than this relative error, it is redone with a larger rate.
_CREEP = 0.2  # The bias creeps if the bounds are this narrow beside it, and yet not the narrowest,
_MOST_CREEPS = 3  # this many times in a row.
# A solve's error relative to the bounds lies between these two. It is in proportion to the bounds'
# width, or to the share of the states whose action changed, whichever gives more.
_LOOSE = 0.03
_TIGHT = 1e-6
_PER_CHANGE = 0.3
_NEARLY = 10_000  # But one that would end within this factor of the tolerance goes all the way.


class StepControl:
    """For one run of policy iteration. Each iteration calls `adapt`, and then `solve`."""

    def __init__(self, process: DecisionProcess, tolerance: Tolerance, is_warm: bool) -> None:
        self._process = process
        self._discount = tolerance.discount
        self._least_error = tolerance.tie
        self._hints = Hints()
        self._spare: Preconditioner | None = None  # The last one, while it may serve again.
        self._rate = min(_MOST_WARM_RATE if is_warm else _MOST_RATE, 4 / process.holding_time)
        self._reduction = _LOOSE
        self._creeping = 0
        self._is_tame = process.holding_time == 1  # A slight rate is safe, until one fails.
        self._narrowest = np.inf
        self._best_lower = -np.inf
        self._best_upper = np.inf

    def adapt(self, certificate: Certificate, changes: int) -> None:
        """Set the rate and the error, from the bounds and the number of states that changed."""
        if changes:
            self._spare = None
        width = certificate.width
        creeps = self._narrowest <= width < _CREEP * np.ptp(certificate.bias)
        self._creeping = self._creeping + 1 if creeps else 0
        if width < self._narrowest or not changes or self._creeping == _MOST_CREEPS:
            self._rate = max(self._rate / 10, LEAST_RATE)
            self._creeping = 0

        self._narrowest = min(self._narrowest, width)
        self._best_lower = max(self._best_lower, certificate.lower)
        self._best_upper = min(self._best_upper, certificate.upper)

        # Few changes mean little before a policy was evaluated.
        share = _LOOSE if certificate.iterations == 1 else self._share(width, changes)
        if share < _LOOSE and self._is_tame:  # The rate is an error too.
            self._rate = max(min(self._rate, share / 10), LEAST_RATE)
        share = min(share, _LOOSE / self._process.holding_time)
        error = max(share * self._narrowest, self._least_error)
        self._reduction = max(error / width, 1e-10)

    def _share(self, width: float, changes: int) -> float:
        """The error that is worth reaching, relative to the bounds."""
        changed = changes / self._process.states
        share = max(_PER_CHANGE * changed, _LOOSE * width / self._process.reward_scale, _TIGHT)
        enough = self._least_error / width
        return enough if share < min(_LOOSE, _NEARLY * enough) else share

    @property
    def gain(self) -> float:
        """The best estimate of g so far."""
        return (self._best_lower + self._best_upper) / 2

    def solve(self, chain: Chain, expected: Floats) -> Floats:
        """c x on the decisions, up to a constant, where (I - c E S) x = `expected`."""
        while (solution := self._attempt(chain, expected)) is None:
            self._spare = None
            self._is_tame = False
            self._hints.converges_slowly = True  # Rounding may have undone a light preconditioner.
            self._rate = 30 * max(self._rate, 1 - self._discount)
        return solution

    def _attempt(self, chain: Chain, expected: Floats) -> Floats | None:
        """None if the rate is too small for a solution, as with several recurrent classes."""
        discount = min(self._discount, 1 - self._rate)

        def apply(values: Floats) -> Floats:
            result = chain.expect_next(values)
            result *= -discount
            result += values
            return result

        prepare = functools.partial(self._preconditioner, chain, discount)
        solution = solve_linear(apply, prepare, self._hints, expected, self._reduction)
        if discount > 1 - _SAFE_RATE:
            allowed = max(10 * self._reduction, _FAILED_CHECK) * norm(expected)
            if not norm(apply(solution) - expected) <= allowed:
                return None
        return discount * (solution - float(solution[0]))

    def _preconditioner(self, chain: Chain, discount: float, hints: Hints) -> Preconditioner:
        """A strong one serves twice for one policy, but on a slow line a new one is better."""
        if spare := self._spare:
            self._spare = None
            return spare
        new = chain.preconditioner(discount, hints)
        if (
            not new.iteration_limit
            and self._process.holding_time == 1
            and self._rate < _SLIGHT_RATE
        ):
            self._spare = new
        return new
