"""Average-reward policy iteration (Howard, 1960): improve, test, evaluate.

A policy with transitions P = S E is evaluated as a correction to the last bias:

    (I - c P) step = T h - h,        h <- h + step

It is solved on the decisions, which are fewer: (I - c S E)^-1 = I + c S (I - c E S)^-1 E.

With c = 1 that is exact. `_StepControl` chooses this artificial discount, and a solve's error.
Neither can affect the result, because the iteration ends on the certificate.

The artificial discount c keeps the system regular when an intermediate policy has several recurrent
classes (lambda-policy iteration, Bertsekas and Ioffe, 1996). Its *rate* 1 - c shrinks whenever the
bounds are the narrowest so far, the policy stays, or the bias only creeps.

The fewer states change their action, the more exactly the system is solved. One poor policy can
widen the bounds by 1 / rate, so the error allowed, and the estimate of g that is taken off the
right side, come from the best bounds so far.
"""

import functools

import numpy as np

from buffer_env.arrays import Floats, Ints
from exact_solver.algorithms.certificate import Certificate, Observer, Tolerance
from exact_solver.algorithms.krylov import gmres, norm, solve_linear
from exact_solver.algorithms.protocols import Chain, DecisionProcess, Greedy, Hints, Preconditioner
from exact_solver.numerics import minus, plus

MAX_ITERATIONS = 200
_LOOKAHEAD = 4  # The first policy looks this many periods ahead. A myopic one never maintains.
_LOOKAHEAD_OF_A_GUESS = 2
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


def policy_iteration(
    process: DecisionProcess,
    observe: Observer,
    tolerance: Tolerance,
    max_iterations: int = MAX_ITERATIONS,
    guess: Floats | None = None,
) -> Certificate:
    """The optimum of a process that is discounted, or has one optimal gain in every state.

    A good `guess` at the bias (states,) saves iterations.
    """
    discount = tolerance.discount
    control = _StepControl(process, tolerance, is_warm=guess is not None)

    def update(bias: Floats, choice: Ints | None) -> Greedy:
        return process.greedy(bias if discount == 1 else discount * bias, choice, tolerance.tie)

    bias = np.zeros(process.states) if guess is None else guess
    for _ in range(_LOOKAHEAD if guess is None else _LOOKAHEAD_OF_A_GUESS):
        bias, choice = update(bias, None)[:2]
    minus(bias, float(bias[process.start]), out=bias)
    chain = None

    iteration = 0
    while True:
        # Improve.
        iteration += 1
        best, improved, values = update(bias, choice)
        changes = int(np.count_nonzero(improved != choice))

        # Test.
        certificate = Certificate.of(bias, best, improved, iteration)
        observe(certificate)
        if tolerance.accepts(certificate.width, bias):
            return certificate
        if iteration >= max_iterations:
            raise certificate.not_converged("Policy iteration")
        control.adapt(certificate, changes)
        residual = certificate.residual

        # Improve further, where the process can see further than one period.
        if changes and chain:
            further = process.look_further(values, choice, discount, tolerance.tie)
            if further is not None and np.any(further != choice):
                improved = further
                residual = values.take(further) - bias
        del values, best, certificate  # Memory is what limits the size of a line.

        # Evaluate.
        if changes or not chain:
            choice = improved
            chain = process.chain(choice)
        minus(residual, control.gain, out=residual)
        expected = chain.expect(residual)
        bias = plus(residual, bias, out=residual)
        del residual
        plus(bias, chain.select(control.solve(chain, expected)), out=bias)
        minus(bias, float(bias[process.start]), out=bias)


class _StepControl:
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
            if self._discount < 1 and not norm(apply(solution) - expected) <= allowed:
                # A larger rate would only creep to this discount's values. See `long_run.System`.
                solution = gmres(apply, np.asarray, expected, self._reduction)[0]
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
