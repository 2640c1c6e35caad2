"""Average-reward policy iteration (Howard, 1960): improve, test, evaluate.

A policy with transitions P = S E is evaluated as a correction to the last bias:

    (I - c P) step = T h - h,        h <- h + step

It is solved on the decisions, which are fewer: (I - c S E)^-1 = I + c S (I - c E S)^-1 E.

With c = 1 that is exact. `step_control` chooses this artificial discount, and how exactly to solve.
Neither can affect the result, because the iteration ends on the certificate.
"""

import numpy as np

from buffer_env.arrays import Floats, Ints
from exact_solver.algorithms.certificate import Certificate, Observer, Tolerance
from exact_solver.algorithms.protocols import DecisionProcess, Greedy
from exact_solver.algorithms.step_control import StepControl
from exact_solver.numerics import minus, plus

MAX_ITERATIONS = 200
_LOOKAHEAD = 4  # The first policy looks this many periods ahead. A myopic one never maintains.
_LOOKAHEAD_OF_A_GUESS = 2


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
    control = StepControl(process, tolerance, is_warm=guess is not None)

    def update(bias: Floats, choice: Ints | None) -> Greedy:
        return process.greedy(bias if discount == 1 else discount * bias, choice, tolerance.tie)

    bias = np.zeros(process.states) if guess is None else guess
    for _ in range(_LOOKAHEAD if guess is None else _LOOKAHEAD_OF_A_GUESS):
        bias, choice = update(bias, None)[:2]
    minus(bias, float(bias[0]), out=bias)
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
        minus(bias, float(bias[0]), out=bias)
