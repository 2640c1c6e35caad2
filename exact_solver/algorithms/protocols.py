"""What the algorithms need to know about a Markov decision process.

A period goes from a *state* to a *decision* (a post-decision state, or in a textbook process a
state-action pair), which earns a reward and leads to a random next state. Under a fixed policy,
S (states x decisions) is the choice and E (decisions x states) the random step. Neither has to
exist as a matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from buffer_env.arrays import Bools, Floats, Ints

Operator = Callable[[Floats], Floats]
Progress = Callable[[int, float, float], None]  # Iteration, lower bound, upper bound.


class NotConverged(RuntimeError):
    """An iteration did not reach its tolerance, so there is no answer to trust."""


class Preconditioner(NamedTuple):
    """An approximation to the inverse of I - discount * E S, applied from either side."""

    column: Operator
    row: Operator
    iteration_limit: int | None = None  # Of a light one. A strong one then takes over.


@dataclass
class Hints:
    """What one linear system teaches the preconditioner of the next. It affects only the speed.

    An algorithm makes one for its run, and each preconditioner updates it.
    """

    # Gives roughly the long-run distribution, by state. A large line need not store that.
    mass: Callable[[], Floats] | None = None
    converges_slowly: bool = False  # Whether a light preconditioner has proved too weak.


class Greedy(NamedTuple):
    """The best use of some values h of the next state."""

    best: Floats  # (states,) T h = max(r + E h).
    choice: Ints  # (states,) the decision that gives it.
    decision_values: Floats  # (decisions,) r + E h, or empty if `look_further` has no use for it.


class Chain(Protocol):
    """A process under a fixed policy. Every operator returns a new array."""

    states: int
    reward_scale: float  # The largest absolute reward of the process.
    select: Operator  # S w: the value of the policy's decision, for each state.
    decide: Operator  # mu S: a distribution over states, carried to the decisions.

    @property
    def reward(self) -> Floats:
        """r: the reward of each decision."""

    def expect(self, values: Floats, /) -> Floats:
        """E h: the expected value of the next state, for each decision."""

    def move(self, mass: Floats, /) -> Floats:
        """nu E: a distribution over decisions, carried to the next states."""

    def expect_next(self, values: Floats, /) -> Floats:
        """E S w, which is `expect` of `select`."""

    def preconditioner(self, discount: float | Floats, hints: Hints) -> Preconditioner:
        """For a discount, or one for each decision (0 on those that are left out)."""


class DecisionProcess(Protocol):
    """A process whose decisions are still open. A *choice* names a decision for each state."""

    states: int
    start: int  # The state whose bias is 0, and whose gain counts if gains differ.
    reward_scale: float
    holding_time: float  # Roughly the periods over which an error in one period adds up.

    def greedy(self, bias: Floats, current: Ints | None, tie: float) -> Greedy:
        """The Bellman update. The choice stays `current` where that is within `tie` of the best."""

    def look_further(
        self, decision_values: Floats, current: Ints, discount: float, tie: float
    ) -> Ints | None:
        """A choice that looks further ahead than the greedy one, if the process knows of one."""

    def relaxed(self, bias: Floats, residual: Floats, discount: float, step: float) -> Floats:
        """h + step * (T h - h), or a step of value iteration that goes further."""

    def chain(self, choice: Ints) -> Chain:
        """The process under this policy."""

    def successors(self, states: Bools) -> Bools:
        """The states that some decision can lead to in one period."""
