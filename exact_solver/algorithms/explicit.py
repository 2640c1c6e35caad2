"""A process as one sparse matrix, and the paper's way to solve it."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from buffer_env.arrays import Bools, Floats, Ints
from exact_solver.algorithms.certificate import Certificate, Observer, Tolerance
from exact_solver.algorithms.policy_iteration import LEAST_RATE
from exact_solver.algorithms.protocols import Greedy, Hints, Operator, Preconditioner

_MAX_ITERATIONS = 50


class ExplicitProcess:
    """A `DecisionProcess` whose decisions are state-action pairs, sorted by state.

    `transitions` is (pairs, states), `reward` is (pairs,) and `state` (pairs,) tells whose each is.
    """

    holding_time = 1.0

    def __init__(
        self, transitions: sparse.csr_array, reward: Floats, state: Ints, start: int = 0
    ) -> None:
        self.start = start
        self.transitions = transitions
        self.reward = reward
        self.state = state
        self.states: int = transitions.shape[1]
        self.reward_scale = float(np.abs(reward).max())
        self._first = np.searchsorted(state, np.arange(self.states))

    def greedy(self, bias: Floats, current: Ints | None, tie: float) -> Greedy:
        values = self.reward + self.transitions @ bias
        best = np.maximum.reduceat(values, self._first)
        good_enough = values >= best[self.state] - tie
        pairs = np.where(good_enough, np.arange(len(values)), len(values))
        choice = np.minimum.reduceat(pairs, self._first)
        if current is not None:
            choice = np.where(good_enough[current], current, choice)
        return Greedy(best, choice, values)

    def look_further(
        self, decision_values: Floats, current: Ints, discount: float, tie: float
    ) -> None:
        return None

    def relaxed(self, bias: Floats, residual: Floats, discount: float, step: float) -> Floats:
        return bias + step * residual

    def chain(self, choice: Ints) -> "ExplicitChain":
        return ExplicitChain(self, choice)

    def successors(self, states: Bools) -> Bools:
        return np.asarray(states[self.state] * 1.0 @ self.transitions > 0)


class ExplicitChain:
    """A `Chain` with one decision for each state."""

    def __init__(self, process: ExplicitProcess, choice: Ints) -> None:
        self.transitions = process.transitions[choice]
        self.reward: Floats = process.reward[choice]
        self.reward_scale = process.reward_scale
        self.states = process.states
        self.expect: Operator = self.transitions.dot
        self.move: Operator = self.transitions.T.dot
        self.select: Operator = np.copy
        self.decide: Operator = np.copy

    def expect_next(self, values: Floats) -> Floats:
        return self.expect(values)

    def preconditioner(self, discount: float | Floats, hints: Hints) -> Preconditioner:
        """Incomplete LU."""
        discounts = sparse.diags_array(np.full(self.states, discount))
        system = sparse.eye_array(self.states) - discounts @ self.transitions
        factors = linalg.spilu(system.tocsc(), diag_pivot_thresh=0)
        return Preconditioner(factors.solve, lambda vector: factors.solve(vector, "T"))


def papers_method(process: ExplicitProcess, observe: Observer, tolerance: Tolerance) -> Certificate:
    """Table 1 of Zhou and Zhang: policy iteration, each policy solved in full by SciPy's GMRES.

    The paper assumes one recurrent class. An artificial discount of 1 - 1e-9 keeps the system
    regular where a policy has more.
    """
    discount = tolerance.discount
    bias: Floats = np.zeros(process.states)
    choice = None
    for iteration in range(1, _MAX_ITERATIONS + 1):
        best, choice, _ = process.greedy(discount * bias, choice, tolerance.tie)  # Steps 1, 3, 4.
        certificate = Certificate.of(bias, best, choice, iteration)
        observe(certificate)
        if tolerance.accepts(certificate.width, bias):  # Step 5.
            return certificate
        residual = certificate.residual - certificate.lower
        bias = bias + _solve_for_step(process.chain(choice), residual, discount)  # Step 2.
        bias -= bias[process.start]
    raise certificate.not_converged("The paper's method")


def _solve_for_step(chain: ExplicitChain, residual: Floats, discount: float) -> Floats:
    """The change in the bias. Entry 0, where the bias is fixed, stands for the gain instead."""
    shape = chain.states, chain.states
    damping = min(discount, 1 - LEAST_RATE)
    system = linalg.LinearOperator(
        shape, lambda x: x - damping * chain.expect(x) + x[0], dtype=float
    )
    # The factors of a slightly discounted matrix exist for every policy.
    factors = chain.preconditioner(min(discount, 0.999), Hints())
    ilu = linalg.LinearOperator(shape, factors.column, dtype=float)
    step: Floats = linalg.gmres(system, residual, rtol=1e-9, restart=80, maxiter=3, M=ilu)[0]
    return step - float(step[0])
