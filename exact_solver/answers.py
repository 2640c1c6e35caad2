"""The one shape of an answer: a policy, what it earns, and what no policy can beat."""

from dataclasses import dataclass, field
from typing import Any, Self

from numpy.typing import ArrayLike

from buffer_env import Line, MachineRule
from buffer_env.arrays import Floats
from buffer_env.policies import Policy
from buffer_env.simulation.estimate import Difference, Estimate
from exact_solver.evaluation import evaluate
from exact_solver.solution import Solution

_PROOFS = {
    "optimum": "the exact optimum",
    "one-by-one": "the optimum of each machine by itself",
    "points": "the optimum of a model that reveals more than the line does",
    "windows": "tables over neighbouring stages",
    "machines": "each machine on its own",
}


@dataclass(frozen=True)
class Bound:
    """No policy's gain is above `upper`. That is proven, by one of these methods:

    - "optimum": the exact solver;
    - "one-by-one": that or the renewal formula, for each machine of a line with one stage;
    - "points": the exact solver, on a model that reveals a little of the hidden conditions;
    - "windows": the Bellman residual of a sum of tables;
    - "machines": that of a value for each machine, which ignores starving and blocking.

    With `assumes_known`, it is the bound of the same line with its hidden conditions in sight. For
    a Weibull life, "one-by-one" is of the life itself, and any other is of its phases.
    """

    upper: float
    method: str
    assumes_known: bool = False

    def or_lower(self, other: "Bound | None") -> "Bound":
        """The tighter of the two."""
        return other if other and other.upper < self.upper else self

    def describe(self) -> str:
        """What proves it, in words."""
        return _PROOFS[self.method] + ", with every condition in sight" * self.assumes_known


def _of_the_estimate(name: str) -> Any:
    meaning = "That of the simulation, and None where the gain is exact."
    return property(lambda gain: getattr(gain.estimate, name, None), doc=meaning)


@dataclass(frozen=True)
class Gain:
    """What a policy earns in a period in the long run: the part that plans and scores share.

    `estimate` is the simulation behind the gain, and None where that is exact.
    """

    line: Line = field(repr=False, compare=False)
    gain: float
    estimate: Estimate | None = field(default=None, repr=False, kw_only=True)

    copies = _of_the_estimate("copies")
    periods = _of_the_estimate("periods")
    warm_up = _of_the_estimate("warm_up")
    seed = _of_the_estimate("seed")
    doubt = _of_the_estimate("doubt")
    by_copy = _of_the_estimate("by_copy")

    @property
    def half_width(self) -> float | None:
        """That of the gain's 95% interval: 0 where it is exact, and None if it is not settled."""
        return self.estimate.half_width if self.estimate else 0.0

    @property
    def scores(self) -> str:
        """Either "exact" or "simulated"."""
        return "simulated" if self.estimate else "exact"

    @property
    def settled(self) -> bool:
        """False if the simulation was too short to tell the long-run gain."""
        return self.estimate.settled if self.estimate else True

    def minus(self, other: "Gain") -> Difference:
        """How much more this earns. Two simulations with one seed are paired."""
        if self.estimate and other.estimate:
            return self.estimate.minus(other.estimate)
        simulated = self if self.estimate else other
        return Difference(self.gain - other.gain, simulated.half_width)

    def to_dict(self) -> dict[str, Any]:
        """Plain data."""
        shown = {key: getattr(self, key) for key in ("gain", "half_width", "scores", "settled")}
        return shown | (self.estimate.to_dict() if self.estimate else {})


@dataclass(frozen=True)
class Plan(Gain):
    """A policy for a line of any size, its `gain`, and the `bound` that proves `upper`.

    Attributes:
        method: how it was found.
        optimum: the solver's solution, with its bias and action values, or None without one.
        rule: the best rule of thumb that was found on the way, if any. It may be the policy.
        rule_loss: what that earns less than the policy, where the policy is another.
    """

    policy: Policy
    bound: Bound
    method: str = "plan"
    optimum: Solution | None = field(default=None, repr=False)
    rule: MachineRule | None = field(default=None, repr=False)
    rule_loss: Difference | None = field(default=None, repr=False)

    @classmethod
    def exact(cls, optimum: Solution, method: str) -> Self:
        """From the solver."""
        bound = Bound(optimum.upper, "optimum")
        return cls(optimum.line, optimum.gain, optimum.policy, bound, method, optimum)

    @classmethod
    def simulated(cls, policy: Policy, estimate: Estimate, bound: Bound) -> Self:
        """From a simulation on random numbers that had no part in choosing the policy."""
        return cls(policy.line, estimate.gain, policy, bound, estimate=estimate)

    @property
    def lower(self) -> float | None:
        """A proven lower bound on g*, or None."""
        return self.optimum.lower if self.optimum else None

    @property
    def upper(self) -> float:
        """A proven bound on every policy's gain."""
        return self.bound.upper

    def action_values(self, observation: ArrayLike | None = None) -> Floats:
        """Those of the policy, as `evaluate` gives them. A large or hidden line is refused."""
        return (self.optimum or evaluate(self.line, self.policy)).action_values(observation)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, without the policy."""
        bounds = {"lower": self.lower, "upper": self.upper, "method": self.method}
        proof = {"bound": self.bound.method, "bound_assumes_known": self.bound.assumes_known}
        work = {"iterations": self.optimum.iterations} if self.optimum else {}
        return super().to_dict() | bounds | proof | work
