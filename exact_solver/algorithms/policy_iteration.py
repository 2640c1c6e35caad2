"""Average-reward policy iteration (Howard, 1960), written as Newton's method on g + h = T h.

Each iteration takes the greedy policy, with transitions P = S E, and corrects the bias:

    (I - (1 - leak) P) step = T h - h,        h <- h + step

With no leak this is exact policy evaluation. The leak keeps the system regular when an intermediate
policy has several recurrent classes (lambda-policy iteration, Bertsekas and Ioffe, 1996). It
shrinks whenever the bounds are the narrowest so far, the policy stays, or the bias only creeps.

The system is solved loosely while the policy still changes. One poor policy can widen the bounds by
1 / leak, so the error allowed, and the estimate of g that is taken off the right side, come from
the best bounds so far. None of this can affect the result: the iteration ends on the certificate.
"""

import numpy as np

from exact_solver.algorithms.certificate import Optimum, closed, not_converged, tie, tolerance_scale
from exact_solver.algorithms.krylov import gmres
from exact_solver.algorithms.protocols import Chain, DecisionProcess, Progress
from exact_solver.numerics import Floats

MAX_ITERATIONS = 200
LEAST_LEAK = 1e-9
_SAFE_LEAK, _SPOILT = 3e-6, 1e-3  # Below this leak, a solve with more than this error is redone.
_CREEP, _PATIENCE = 0.2, 3  # Bounds this narrow beside the bias, this often in a row, are creeping.
_LOOKAHEAD = 8  # The first policy looks this many periods ahead. A myopic one never maintains.
_SETTLED = 0.005  # The share of states whose action may change in a policy that is nearly final.
_LOOSE, _TIGHT = 0.03, 1e-4  # A solve's error relative to the bounds, before and after that.


def policy_iteration(
    process: DecisionProcess,
    progress: Progress | None = None,
    discount: float = 1,
    max_iterations: int = MAX_ITERATIONS,
) -> Optimum:
    """The optimum of a process that is discounted, or has one optimal gain in every state."""
    scale = tolerance_scale(process.reward_scale, discount)
    bias: Floats = np.zeros(process.states)
    for _ in range(_LOOKAHEAD):
        bias, choice = process.greedy(discount * bias, None, tie(scale))
    chain, leak, creeping = None, min(0.1, 4 / process.holding_time), 0
    narrowest, best_lower, best_upper = np.inf, -np.inf, np.inf
    for iteration in range(1, max_iterations + 1):
        bias -= bias[0]
        values, improved = process.greedy(discount * bias, choice, tie(scale))
        residual = values - bias
        lower, upper = float(residual.min()), float(residual.max())
        if progress:
            progress(iteration, lower, upper)
        if closed(lower, upper, scale, bias):
            return Optimum(lower, upper, bias, improved, iteration)

        changes = np.count_nonzero(improved != choice)
        further = process.foresee(choice, discount, tie(scale)) if changes and chain else None
        if further and np.any(further[1] != choice):
            residual, improved = further[0] - bias, further[1]
        if changes or chain is None:
            choice, chain = improved, process.chain(improved)
        width = upper - lower
        creeping = creeping + 1 if narrowest <= width < _CREEP * np.ptp(bias) else 0
        if width < narrowest or not changes or creeping == _PATIENCE:
            leak, creeping = max(leak / 10, LEAST_LEAK), 0
        narrowest = min(narrowest, width)
        best_lower, best_upper = max(best_lower, lower), min(best_upper, upper)
        share = _TIGHT if changes <= _SETTLED * process.states else _LOOSE
        error = max(min(share, _LOOSE / process.holding_time) * narrowest, 0.1 * tie(scale))
        residual -= (best_lower + best_upper) / 2
        reduction = max(error / width, 1e-10)
        while (step := _newton_step(chain, residual, min(discount, 1 - leak), reduction)) is None:
            leak = max(leak, 1 - discount) * 30
        bias += step
    raise not_converged("Policy iteration", max_iterations, lower, upper)


def _newton_step(
    chain: Chain, residual: Floats, discount: float, reduction: float
) -> Floats | None:
    """Solved on the nodes, which are fewer: (I - c S E)^-1 = I + c S (I - c E S)^-1 E.

    None if the leak is too small for a solution, as it can be with several recurrent classes.
    """

    def apply(values: Floats) -> Floats:
        return values - discount * chain.expect(chain.select(values))

    expected = chain.expect(residual)
    on_nodes = gmres(apply, chain.preconditioner(discount).column, expected, reduction)
    if discount > 1 - _SAFE_LEAK:
        allowed = max(10 * reduction, _SPOILT) * np.square(expected).sum() ** 0.5
        if not np.square(apply(on_nodes) - expected).sum() ** 0.5 <= allowed:
            return None
    step = chain.select(discount * (on_nodes - on_nodes[0]))
    step += residual
    return step
