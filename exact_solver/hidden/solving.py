"""The revealed model's optimum as a bound, and the best of its policies on the true line."""

import contextlib
import functools

from buffer_env import InputError, Line
from buffer_env.dynamics.physics import Physics
from buffer_env.simulation.estimate import estimate_gain
from exact_solver.algorithms.certificate import Certificate
from exact_solver.algorithms.multichain import with_any_gains
from exact_solver.algorithms.policy_iteration import policy_iteration
from exact_solver.algorithms.protocols import NotConverged, Progress
from exact_solver.answers import Bound, Plan
from exact_solver.bounds.rounding import rounded_up
from exact_solver.hidden.revealed import RevealedModel, extra_points

_TOLERANCE = 1e-8  # Of the largest reward. The printed digits of the bound are then steady.
_PRICE_SHARES = (1, 0.55)
SELECTION = 2**32  # Added to the seed, for the trials that choose the policy.


def solve_hidden(
    line: Line, effort: float = 1, seed: int = 0, progress: Progress | None = None
) -> Plan:
    """`progress` receives the iteration and the bounds on the revealed model's gain."""
    model, optimum, bound = revealed_optimum(line, effort, progress)
    physics = Physics(line)
    shares = _PRICE_SHARES if physics.layout.inspectable else _PRICE_SHARES[:1]
    policies = [model.policy(optimum.bias, share) for share in shares]
    del model, optimum
    best = policies[0]
    if policies[1:]:
        trial = functools.partial(estimate_gain, physics, periods=2000, seed=seed + SELECTION)
        best = max(policies, key=lambda policy: trial(policy).gain)
    return Plan.simulated(best, estimate_gain(physics, best, seed=seed), bound)


def revealed_optimum(
    line: Line, effort: float, progress: Progress | None = None
) -> tuple[RevealedModel, Certificate, Bound]:
    """The model, its certificate with the lowest upper bound, and that as a bound on the line."""
    extra = extra_points(line, effort)
    if extra is None:
        raise InputError(
            f"The line '{line.name}' has too many machines or levels for the solver of hidden "
            "conditions. agents.plan(line) answers at any size, and so does 'buffer-line solve'."
        )
    model = RevealedModel(line, extra)
    best: list[Certificate] = []

    def observe(certificate: Certificate) -> None:
        best[:] = [min([certificate, *best], key=lambda each: each.upper)]
        if progress:
            progress(certificate.iterations, certificate.lower, best[0].upper)

    algorithm = functools.partial(policy_iteration, relative_tolerance=_TOLERANCE)
    with contextlib.suppress(NotConverged):  # Every certificate on the way is a proof too.
        with_any_gains(algorithm, model.process, observe)
    [optimum] = best
    magnitude = model.process.reward_scale + 2 * abs(optimum.bias).max()
    return model, optimum, Bound(rounded_up(optimum.upper, magnitude), "points")
