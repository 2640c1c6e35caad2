"""The measure of a rule on a line that has exact gains."""

import math

from agents.rules.decisions import RuleDecisions
from agents.rules.thresholds import ThresholdRule
from buffer_env import Line
from buffer_env.arrays import Floats, Ints
from buffer_env.caching import cached_property
from buffer_env.policies import Policy
from buffer_env.policies.calendars import CalendarRule
from exact_solver import NotConverged, solve
from exact_solver.algorithms.long_run import earns_less
from exact_solver.evaluation import Evaluation
from exact_solver.model import LineModel
from exact_solver.solution import Solution


class ExactMeasure:
    """A rule's gain, for one search. One that cannot beat an earlier rule may get -inf instead."""

    def __init__(self, line: Line) -> None:
        self._model = LineModel(line)
        self._decisions = RuleDecisions(self._model.layout)
        self._best = -math.inf

    def __call__(self, rule: ThresholdRule | CalendarRule) -> float:
        chain = self._model.process.chain(self._decisions(rule))
        if earns_less(chain, self._best):
            return -math.inf
        try:
            gain = self._model.long_run(chain).gain
        except NotConverged:  # A rule whose gain cannot be proven is no candidate.
            return -math.inf
        self._best = max(self._best, gain)
        return gain

    @cached_property
    def optimum(self) -> Solution:
        optimum: Solution = solve(self._model.line)
        return optimum

    def distribution(self, policy: Policy) -> Floats:
        """The long-run share of each state."""
        return Evaluation(self._model, policy, self._model.layout.start_state).distribution

    def action_values(self, rule: ThresholdRule, states: Ints) -> Floats:
        """The optimum's Q for what the rule does in these states."""
        return self._by_decision.take(self._decisions(rule).take(states))

    @cached_property
    def _by_decision(self) -> Floats:
        return self._model.process.decision_values(self.optimum.bias) - self.optimum.gain
