"""A policy, its gain with an interval, and a proven bound, without the optimum."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agents import rules
from agents.planning.improvement import improvements
from agents.rules.best import best_rule
from agents.rules.simulated import simulated_measure
from buffer_env import Line, MachineRule
from buffer_env.approximation.cycle import kind_shares
from buffer_env.approximation.places import Places
from buffer_env.approximation.sites import sites_of
from buffer_env.dynamics.physics import Physics
from buffer_env.policies import Policy
from buffer_env.simulation.estimate import (
    Difference,
    Estimate,
    TooSlowError,
    estimate_gain,
    estimate_gains,
)
from exact_solver import Bound, Plan, bound
from exact_solver.bounds.machines import bound_by_machines
from exact_solver.hidden.one_by_one import solve_one_by_one
from exact_solver.hidden.renewal import check_phases
from exact_solver.hidden.revealed import extra_points
from exact_solver.hidden.solving import SELECTION, revealed_policy

_ROUNDS = 18
_TRIAL_PERIODS = 2000


class PlanProgress(NamedTuple):
    """What is being done, the share of it that is done, and the best figures so far.

    Until the end, the gain is that of the trials which choose the policy, and so runs a bit high.
    """

    activity: str
    share: float | None
    gain: float | None
    upper: float


class PlanningInterrupted(KeyboardInterrupt):
    """Ctrl-C during `plan`. `plan` holds the best policy and bound so far."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.plan = plan


def approximate(
    line: Line,
    effort: float,
    seed: int,
    tighten: bool,
    may_solve: bool,
    progress: Callable[[PlanProgress], None] | None,
) -> Plan:
    """`agents.plan` by simulation. With `may_solve`, the exact solver may give the bound."""
    planner = _Planner(line, effort, seed, progress)
    try:
        planner.run(tighten, may_solve)
    except KeyboardInterrupt:
        raise PlanningInterrupted(planner.result()) from None
    return planner.result()


def _gain_at_rest(physics: Physics) -> float:
    """That of a line which stands empty for good, and so loses any orders."""
    tables = ([*own.stages, *own.buffers] for own in physics.reward)
    by_kind = np.sum([[table.flat[0] for table in own] for own in tables], axis=1)
    return float(kind_shares(physics.layout.exogenous) @ by_kind)


class _Planner:
    """It always has a policy and a bound, which `run` improves."""

    def __init__(
        self, line: Line, effort: float, seed: int, progress: Callable[[PlanProgress], None] | None
    ) -> None:
        self._line = line
        self._effort = effort
        self._seed = seed
        self._progress = progress
        self._policy: Policy | None = None
        self._estimate: Estimate | None = None
        self._bound: Bound | None = None
        self._gain: float | None = None
        self._rule: MachineRule | None = None
        self._lead: Difference | None = None  # Of the last rival over the rule.

    def run(self, tighten: bool, may_solve: bool) -> None:
        line = self._line
        self._report("tuning rules")
        check_phases(line)
        self._policy = self._rule = best_rule(line, self._measure)
        if not line.hidden:
            self._improve()
        elif extra_points(line, self._effort):
            self._reveal()
            tighten = False
        self._gain = self._final_estimate().gain
        if tighten:
            report = self._report_bound
            self._bound = bound(line, effort=self._effort, exact=may_solve, progress=report)

    def result(self) -> Plan:
        proven = self._bound or bound_by_machines(self._line)
        estimate = self._final_estimate(proven.upper)
        assert self._policy
        plan = Plan.simulated(self._policy, estimate, proven)
        loss = None if self._policy is self._rule else self._lead
        return dataclasses.replace(plan, rule=self._rule, rule_loss=loss)

    def _report_iteration(self, iteration: int, _: float, upper: float) -> None:
        if self._progress:
            self._progress(PlanProgress(f"iteration {iteration}", None, self._gain, upper))

    def _measure(self, rule: MachineRule) -> float:
        gain = simulated_measure(self._line)(rule)
        if self._gain is None or gain > self._gain:
            self._policy = rule
            self._gain = gain
        self._report("tuning rules")
        return gain

    def _improve(self) -> None:
        sites = sites_of(Physics(self._line))
        if sites is None:
            return
        assert self._policy
        assert self._gain is not None
        rule = self._policy
        rule_gain = self._gain
        rounds = max(3, round(_ROUNDS * self._effort))
        seed = np.random.SeedSequence(self._seed, spawn_key=(3,))
        is_profitable = rule_gain > _gain_at_rest(sites.physics)
        candidates = improvements(Places(sites), rule, is_profitable, seed, rounds)
        for done, best in enumerate(candidates, start=1):
            if best.gain > rule_gain + 0.003 * abs(rule_gain):  # Only for Ctrl-C.
                self._policy = best.policy
            self._gain = max(rule_gain, best.gain)
            self._report("improving the policy", done / rounds)
        self._policy = rule
        if self._is_better(best.policy):
            self._policy = best.policy

    def _reveal(self) -> None:
        if exact := solve_one_by_one(self._line):
            rival, self._bound = exact.policy, exact.bound
        else:
            report = self._report_iteration
            rival, self._bound = revealed_policy(self._line, self._effort, self._seed, report)
        if self._is_better(rival):
            self._policy = rival

    def _is_better(self, rival: Policy) -> bool:
        """On random numbers that neither was tuned on, and by more than the noise."""
        assert self._policy
        physics = Physics(self._line)
        seed = self._seed + 2 * SELECTION
        policies = self._policy, rival
        try:
            held, offered = estimate_gains(physics, policies, at_least=_TRIAL_PERIODS, seed=seed)
        except TooSlowError:
            return False
        self._lead = lead = offered.minus(held)
        return lead.half_width is not None and lead.mean > lead.half_width

    def _final_estimate(self, upper: float = math.inf) -> Estimate:
        """It is made anew if its interval lies above the bound `upper`."""
        self._policy = self._policy or rules.run_to_failure(self._line)
        if self._estimate is None or self._estimate.exceeds(upper):
            self._estimate = estimate_gain(
                Physics(self._line),
                self._policy,
                upper=upper,
                seed=self._seed,
                progress=lambda done, due: self._report("simulating", done / due),
            )
        return self._estimate

    def _report_bound(self, share: float, best: Bound) -> None:
        self._bound = best
        self._report("lowering the bound", share)

    def _report(self, activity: str, share: float | None = None) -> None:
        if self._progress:
            self._bound = self._bound or bound_by_machines(self._line)
            upper = self._bound.upper
            self._progress(
                PlanProgress(activity, share, self._gain and min(self._gain, upper), upper)
            )
