"""The revealed model's optimum as a bound, and the best of its policies on the true line."""

import functools

from buffer_env import Line
from buffer_env.dynamics.physics import Physics
from buffer_env.policies import Policy
from buffer_env.simulation.estimate import estimate_gain
from exact_solver.algorithms.protocols import Progress
from exact_solver.answers import Bound, Plan
from exact_solver.hidden.one_by_one import bound_one_by_one, solve_one_by_one
from exact_solver.hidden.renewal import check_phases
from exact_solver.hidden.revealed import revealed_optimum

_PRICE_SHARES = (1, 0.55)
SELECTION = 2**32  # Added to the seed, for the trials that choose the policy.


def solve_hidden(
    line: Line, effort: float = 1, seed: int = 0, progress: Progress | None = None
) -> Plan:
    """`progress` receives the iteration and the bounds on the revealed model's gain."""
    if exact := solve_one_by_one(line):
        return exact
    policy, bound = revealed_policy(line, effort, seed, progress)
    return Plan.simulated(policy, estimate_gain(Physics(line), policy, seed=seed), bound)


def revealed_policy(
    line: Line, effort: float, seed: int, progress: Progress | None
) -> tuple[Policy, Bound]:
    """The policy and the bound, without the policy's gain."""
    check_phases(line)
    model, optimum, bound = revealed_optimum(line, effort, progress)
    if line.stages[0].machines > 1:
        bound = bound.or_lower(bound_one_by_one(line, effort))
    physics = Physics(line)
    shares = _PRICE_SHARES if physics.layout.inspectable else _PRICE_SHARES[:1]
    policies = [model.policy(optimum.bias, share) for share in shares]
    del model, optimum
    best = policies[0]
    if policies[1:]:
        trial = functools.partial(estimate_gain, physics, at_least=2000, seed=seed + SELECTION)
        best = max(policies, key=lambda policy: trial(policy).gain)
    return best, bound
