"""What a report says about a line. Each gain is exact, or has an interval."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from agents import get_policy, score
from agents.dispatch import expected_seconds, policy_for_variants, scoring_seconds
from agents.rules.best import tuned_rules
from buffer_env import Line, load_line
from buffer_env.simulation.estimate import Difference
from buffer_lab.plans import kept_plan
from buffer_lab.runner import Runner
from buffer_lab.studies.gains import Scorer, built_buffers
from buffer_lab.studies.monitoring import age_costs, gains_by_monitoring
from buffer_lab.studies.ranges import ranges
from buffer_lab.studies.rule_cards import Card, card_of
from buffer_lab.studies.sensitivities import Sensitivity, sensitivity
from buffer_lab.studies.sizing import SizeSearch, Sizing, no_store
from buffer_lab.studies.structure import structure_of
from buffer_lab.studies.sweeps import Sweep
from exact_solver import Plan
from exact_solver.answers import Gain

# The expected seconds up to which a report waits
_UNASKED_PLAN_SECONDS = 0.4  # for a plan with a number of crews that is far from today's,
_VARIANT_SECONDS = 2  # and for each of the dozens of variants in a study.
_MOST_CREWS_SHOWN = 4
_SIZING_BUDGET = 8e6


class Rule(NamedTuple):
    """A simple rule and what it earns."""

    card: Card
    score: Gain
    is_the_plans: bool


class Findings:
    """Parts that were not computed are empty, and `left_out` says which.

    Attributes:
        policy: what the plan does.
        by_calendar: the best PM at fixed intervals, on a line with a calendar or demand.
        ranges: how far the doubt of a fitted line reaches.
        rules: from the worst to the best, which is the plan's if that has one.
        curves: the gain against each buffer's capacity, by its key.
        crews: the gain by the number of crews.
        crews_by_rule: whether a tuned rule stands in for the plan, with one more crew.
        monitoring: the gain with no inspection, today's, and conditions known.
    """

    def __init__(self, line: Line, runner: Runner, plan: Plan | None, effort: float) -> None:
        self.line = line
        self.plan = plan = plan or kept_plan(line, runner.store, effort=effort)
        self.policy = structure_of(line, plan.policy, plan.periods)
        self.run_to_failure = self._rule("run-to-failure").score
        is_scheduled = line.calendar or (line.demand and line.period)
        self.by_calendar = self._rule("best-every") if is_scheduled else None
        self.left_out: list[str] = []
        if line.demand and not line.stages[-1].buffer:
            self.left_out.append(no_store(line))
        self.ranges = ranges(line, plan, runner)
        # Simulated plans are few and use threads. A worker would have one, and none of our trials.
        scorer = Scorer(replace(runner, jobs=runner.jobs or 1) if plan.estimate else runner, effort)
        # If nothing beats the rule today, little will where fewer jobs compete for each crew.
        self.crews_by_rule = bool(plan.estimate) and plan.policy is plan.rule
        self.crews = self._gains_by_crews(scorer)
        has_grades = line.hidden and not all(group.phases for group in line.groups.values())
        self.monitoring = gains_by_monitoring(line, plan, scorer) if has_grades else {}
        self.age_costs = age_costs(line, runner, plan.rule)
        self.rules: list[Rule] = []
        self.sizing: Sizing | None = None
        self.curves: dict[str, Sweep] = {}
        self.sensitivity: Sensitivity | None = None
        if scoring_seconds(line) > _VARIANT_SECONDS:
            self.left_out.append(
                "The simple rules, the best buffer size and the sensitivity ranking take dozens "
                "of solves each. The commands compare, size and sensitivity compute them."
            )
            return
        rules = map(self._rule, reversed(tuned_rules(line)))
        self.rules = sorted(rules, key=lambda rule: (rule.is_the_plans, rule.score.gain))
        if buffers := built_buffers(line):
            search = SizeSearch(line, None, effort, runner, _SIZING_BUDGET)
            self.curves = dict(zip(buffers.values(), search.curves(), strict=True))
            self.sizing = search.sizing(replan=False)
            if not self.sizing.settled:
                self.left_out.append(
                    f"The search for buffer sizes stopped after {self.sizing.tried:,} choices, so "
                    "a better one may exist. The command size tries more, with a higher --effort."
                )
        kept = policy_for_variants(line, lambda: plan)
        self.sensitivity = sensitivity(line, runner=runner, policy=kept, effort=effort)

    @property
    def one_more_crew(self) -> Difference | None:
        """What it adds, on a line that limits its crews."""
        if not (crews := self.line.crews):
            return None
        more = self.crews.get(crews + 1)  # There is none once each machine has a crew.
        return more.minus(self.plan) if more else Difference(0, 0)

    def _rule(self, name: str) -> Rule:
        """The plan's own rule is the one that `solve` prints, so it is not tuned anew."""
        own = self.plan.rule if self.plan.rule and self.plan.rule.name == name else None
        rule = own or get_policy(self.line, name)
        like = {"at_least": self.plan.periods, "upper": self.plan.upper, "progress": False}
        # A search that gains nothing leaves the simpler rule under another name.
        ours: Any = rule.compiled()
        planned: Any = self.plan.policy.compiled()
        is_planned = ours and planned and all(map(np.array_equal, ours, planned))
        gain = self.plan if is_planned else score(self.line, rule, **like)
        return Rule(card_of(rule), gain, bool(own))

    def _gains_by_crews(self, scorer: Scorer) -> dict[int, Gain]:
        """One crew fewer and one more. Where plans are quick, a few more, even with no limit."""
        line = self.line
        machines = sum(stage.machines for stage in line.stages)
        is_quick = expected_seconds(line) <= _UNASKED_PLAN_SECONDS
        if not line.crews and machines > 1 and not is_quick:
            self.left_out.append(
                "What a limit on crews would cost is not computed here. The command sweep --vary "
                "crews=1:3 does that."
            )
        first = max(1, min(line.crews or 1, machines) - 1)
        near = range(first, machines + bool(line.crews))[:_MOST_CREWS_SHOWN]
        most = machines if is_quick else line.crews + 1 if line.crews else 0
        counts = [count for count in near if count != line.crews and count <= most]
        lines = {count: load_line(line, {"crews": count}) for count in counts}
        gains: dict[int, Gain] = {line.crews: self.plan} if line.crews else {}
        if self.crews_by_rule and line.crews and (more := lines.pop(line.crews + 1, None)):
            like = {"simulate": True, "at_least": self.plan.periods}
            [gains[line.crews + 1]] = scorer.scores([more], [self.plan.policy.name], **like)
        scores = scorer.scores(list(lines.values()), simulate=bool(self.plan.estimate))
        return dict(sorted((gains | dict(zip(lines, scores, strict=True))).items()))
