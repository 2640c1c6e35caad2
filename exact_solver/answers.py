"""The one shape of an answer: a policy, what it earns, and what no policy can beat."""

from dataclasses import dataclass, field
from typing import Any, Self

from exact_solver.adapter import Estimate, Line, Policy

_PROOFS = {
    "optimum": "the exact optimum",
    "points": "the optimum of a model that reveals more than the line does",
    "windows": "tables over neighbouring stages",
    "machines": "each machine on its own",
}


@dataclass(frozen=True)
class Bound:
    """No policy's gain is above `upper`. That is proven, by one of these methods:

    - "optimum": the exact solver;
    - "points": the exact solver, on a model that reveals a little of the hidden conditions;
    - "windows": the Bellman residual of a sum of tables;
    - "machines": that of a value for each machine, which ignores starving and blocking.

    With `assumes_known`, it is the bound of the same line with its hidden conditions in sight. For
    a Weibull life, any bound is of the phases that stand for it.
    """

    upper: float
    method: str
    assumes_known: bool = False

    def describe(self) -> str:
        """What proves it, in words."""
        return _PROOFS[self.method] + ", with every condition in sight" * self.assumes_known


@dataclass(frozen=True, eq=False)
class Plan:
    """A policy for a line of any size.

    Attributes:
        gain: its long-run average reward.
        half_width: of the gain's 95% interval, and 0 where that is exact.
        lower: a proven lower bound on the best gain, or None.
        bound: what proves `upper`.
        estimate: the simulation behind the gain, or None where that is exact.
    """

    line: Line = field(repr=False)
    policy: Policy
    gain: float
    half_width: float
    lower: float | None
    bound: Bound
    estimate: Estimate | None = field(default=None, repr=False)

    @classmethod
    def simulated(cls, policy: Policy, estimate: Estimate, bound: Bound) -> Self:
        """From a simulation on random numbers that had no part in choosing the policy."""
        return cls(policy.line, policy, estimate.gain, estimate.half_width, None, bound, estimate)

    @property
    def upper(self) -> float:
        """A proven bound on every policy's gain."""
        return self.bound.upper

    @property
    def scores(self) -> str:
        """ "exact" or "simulated"."""
        return "simulated" if self.estimate else "exact"

    def to_dict(self) -> dict[str, Any]:
        """Plain data, without the policy."""
        shown = "gain", "half_width", "scores", "lower", "upper"
        proof = {"bound": self.bound.method, "bound_assumes_known": self.bound.assumes_known}
        simulation = self.estimate.to_dict() if self.estimate else {}
        return {key: getattr(self, key) for key in shown} | proof | simulation
