"""What the algorithms need to know about a Markov decision process.

A period goes from a *state*, through a decision, to a *node* (a post-decision state, or in a
textbook process a state-action pair), which earns a reward and leads to a random next state. Under
a fixed policy, S (states x nodes) is the decision and E (nodes x states) the random step. Neither
has to exist as a matrix. State 0 is the start.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from exact_solver.numerics import Bools, Floats, Ints

Operator = Callable[[Floats], Floats]
Progress = Callable[[int, float, float], None]  # Iteration, lower bound, upper bound.


class NotConverged(RuntimeError):
    """An iteration did not reach its tolerance, so there is no answer to trust."""


class Preconditioner(NamedTuple):
    """An approximation to the inverse of I - discount * E S, applied from either side."""

    column: Operator
    row: Operator


class Chain(Protocol):
    """A process under a fixed policy. Every operator returns a new array."""

    @property
    def states(self) -> int:
        """How many there are."""

    @property
    def reward_scale(self) -> float:
        """The largest absolute reward of the process."""

    @property
    def reward(self) -> Floats:
        """r: the reward of each node."""

    @property
    def expect(self) -> Operator:
        """E h: the expected value of the next state, for each node."""

    @property
    def select(self) -> Operator:
        """S w: the value of the node that the policy chooses, for each state."""

    @property
    def decide(self) -> Operator:
        """mu S: a distribution over states, carried to the nodes."""

    @property
    def move(self) -> Operator:
        """nu E: a distribution over nodes, carried to the next states."""

    def preconditioner(self, discount: float | Floats) -> Preconditioner:
        """For a discount, or one for each node (0 on nodes that are left out)."""


class DecisionProcess(Protocol):
    """A process whose decisions are still open. A *choice* names a node for each state."""

    states: int
    reward_scale: float
    holding_time: float  # Roughly the periods over which an error in one period adds up.

    def greedy(self, bias: Floats, current: Ints | None, tie: float) -> tuple[Floats, Ints]:
        """T h = max(r + E h) by state, and its choice: `current`, where that is within `tie`."""

    def foresee(self, current: Ints, discount: float, tie: float) -> tuple[Floats, Ints] | None:
        """After `greedy`: r + E h and the choice of a policy that looks further ahead, if any."""

    def chain(self, choice: Ints) -> Chain:
        """The process under this policy."""

    def successors(self, states: Bools) -> Bools:
        """The states that some decision can lead to in one period."""
