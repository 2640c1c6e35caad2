"""`solve`: the optimal policy of a line, with its gain and certificate."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from exact_solver.adapter import Line, LineLike, PolicyTable, check_choice
from exact_solver.certificate import RELATIVE_TOLERANCE, Optimum
from exact_solver.classes import reachable
from exact_solver.exports import explicit_process
from exact_solver.model import LineModel
from exact_solver.numerics import Floats, Ints
from exact_solver.policy_iteration import policy_iteration
from exact_solver.protocols import Chain, DecisionProcess, NotConverged, Progress
from exact_solver.value_iteration import value_iteration

METHODS = ("policy-iteration", "value-iteration", "paper")
MAX_PAPER_PROBABILITIES = 20_000_000


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimum of a line. `lower <= g* <= upper` is proven, and `gain` is their midpoint.

    `bias` (states,) is by state number and 0 at the start. `policy` is a table, and callable.
    """

    line: Line = field(repr=False)
    gain: float
    lower: float
    upper: float
    bias: Floats = field(repr=False)
    policy: PolicyTable
    iterations: int

    @functools.cached_property
    def post_decision_values(self) -> Floats:
        """r - g* + E h by post-decision state, of shape (levels, upstream, downstream)."""
        return LineModel(self.line).process.node_values(self.bias) - self.gain

    def action_values(self, observation: ArrayLike | None = None) -> Floats:
        """Q = r - g* + E h, for one observation (actions,) or for all (states, actions).

        The best action's value is the state's bias. An illegal action has its legal twin's value.
        """
        model = LineModel(self.line)
        if observation is None:
            model.check_action_table()
            state = np.arange(model.layout.states)[:, None]
        else:
            state = np.array(model.layout.index(observation))
        post = model.post_states(state, np.arange(model.layout.actions))
        return self.post_decision_values.ravel()[post]


def solve(
    line: LineLike = "paper", *, method: str = METHODS[0], progress: Progress | None = None
) -> Solution:
    """The policy with the largest long-run average reward from the start state.

    "value-iteration" and "paper" (explicit matrices, GMRES, incomplete LU) are cross-checks.
    `progress` receives (iteration, lower, upper). Raises `NotConverged` if the bounds stay apart.
    """
    check_choice("method", method, METHODS)
    model = LineModel(line)
    if method == "paper":
        optimum = _solve_explicitly(model, progress)
    else:
        algorithm = policy_iteration if method == "policy-iteration" else value_iteration
        optimum = _run(algorithm, model.process, model, progress)
    lower, upper, bias, choice, iterations = optimum
    bias.flags.writeable = False
    policy = model.policy(choice, "optimal")
    return Solution(model.line, (lower + upper) / 2, lower, upper, bias, policy, iterations)


def gain_tolerance(line: LineLike) -> float:
    """How far apart the bounds on a gain of this line may be."""
    return RELATIVE_TOLERANCE * LineModel(line).process.reward_scale


def _solve_explicitly(model: LineModel, progress: Progress | None) -> Optimum:
    from exact_solver.explicit import papers_method

    pairs = model.legal_pairs(MAX_PAPER_PROBABILITIES)
    optimum = _run(papers_method, explicit_process(model, pairs), model, progress)
    pairs_per_level = model.layout.states // model.layout.levels
    return optimum._replace(choice=pairs.post_state[optimum.choice] % pairs_per_level)


def _run(
    algorithm: Callable[[DecisionProcess, Progress | None], Optimum],
    process: DecisionProcess,
    model: LineModel,
    progress: Progress | None,
) -> Optimum:
    """Run an algorithm that needs one optimal gain for all states.

    Every state can be led to the start, so all that the start reaches has the gain g*. A state that
    it cannot reach may do better (a cheap condition that nothing wears into or out of, say). Then
    the bounds stay apart, and a toll on such states removes their advantage.
    """
    try:
        return algorithm(process, progress)
    except NotConverged:
        chain = model.random_chain()
        start = (np.arange(chain.states) == 0).astype(float)
        reached = start + chain.move(reachable(chain, chain.decide(start)).astype(float)) > 0
        if reached.all():
            raise
    return algorithm(_Tolled(process, 3 * process.reward_scale * ~reached), progress)


class _Tolled:
    """A process that charges a toll for each period in some states."""

    def __init__(self, process: DecisionProcess, toll: Floats) -> None:
        self._process, self._toll = process, toll
        self.states, self.reward_scale = process.states, process.reward_scale

    def greedy(self, bias: Floats, current: Ints | None, tie: float) -> tuple[Floats, Ints]:
        best, choice = self._process.greedy(bias, current, tie)
        return best - self._toll, choice

    def chain(self, choice: Ints) -> Chain:
        return self._process.chain(choice)
