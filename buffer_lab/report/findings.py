"""What a report says about a line. Each gain is a `gains.Row`: exact, or with an interval."""

from dataclasses import dataclass

from agents.dispatch import best_threshold, buffer_aware
from agents.lookup import get_policy
from agents.rules import run_to_failure
from agents.rules.best import tuned_rules
from buffer_env import Line, load_line
from buffer_env.policies import Policy
from buffer_env.simulation.estimate import Difference
from buffer_lab.plans import kept_plan
from buffer_lab.runner import Runner
from buffer_lab.studies.gains import Row, best_gains, exact_row, lead, policy_gains, simulated_row
from buffer_lab.studies.monitoring import AgeCosts, age_costs, gains_by_monitoring
from buffer_lab.studies.observed import ObservedPolicy
from buffer_lab.studies.rule_cards import RuleCard, TimesCard, card_of
from buffer_lab.studies.sensitivities import Sensitivity, sensitivity
from buffer_lab.studies.sizing import SizeSearch, Sizing
from buffer_lab.studies.structure import PolicyStructure
from buffer_lab.studies.sweeps import Sweep
from exact_solver import Plan, evaluate
from exact_solver.model import is_solvable

# The most states for which each part of an exact report is computed.
_BUFFER_AWARE = 100_000
_UNASKED_CREWS = 250_000
_STUDIES = 1_000_000
_MOST_CREWS_SHOWN = 4
_SIZING_STATES = 8e6  # Solved in all, while looking for the best capacities.


@dataclass(frozen=True)
class Rule:
    """A simple rule and its gain."""

    card: RuleCard | TimesCard | None
    row: Row


class Findings:
    """Parts that were not computed are empty, and `left_out` says which.

    Attributes:
        policy: the plan's structure, or where it has no table, its habits.
        rules: from the simplest to the best.
        curves: the gain against each buffer's capacity, by its key.
        crews: the gain by the number of crews.
        monitoring: the gain with no inspection, today's, and conditions known.
    """

    def __init__(
        self, line: Line, runner: Runner, plan: Plan | None = None, effort: float = 1
    ) -> None:
        self.line = line
        self.plan = plan = plan or kept_plan(line, runner.store, effort)
        self._runner = runner
        self.is_exact = plan.estimate is None
        self._effort = 1 if self.is_exact else effort
        self.policy: PolicyStructure | ObservedPolicy
        if plan.estimate:
            self.best = simulated_row(plan.estimate, plan.upper)
            self.policy = ObservedPolicy(plan.policy)
            self.figures = self.policy.figures
        else:
            self.best = exact_row(plan.gain, plan.lower, plan.upper)
            self.policy = PolicyStructure(line, plan.policy)
            self.figures = self.policy.evaluation.figures
        self.run_to_failure = self._rule(run_to_failure(line)).row
        self.left_out: list[str] = []
        self.rules: list[Rule] = []
        self.sizing: Sizing | None = None
        self.curves: dict[str, Sweep] = {}
        self.sensitivity: Sensitivity | None = None
        self.crews = self._gains_by_crews()
        has_grades = not all(group.phases for group in line.groups.values())
        self.monitoring: dict[str, Row] = {}
        if line.hidden and has_grades:
            self.monitoring = gains_by_monitoring(line, self.best, runner, effort)
        self.age_costs: list[AgeCosts] = age_costs(line, runner)
        if self.is_exact and line.states > _STUDIES:
            self.left_out.append(
                "The simple rules, the best buffer size and the sensitivity ranking take dozens "
                "of solves each. The commands compare, size and sensitivity compute them."
            )
            return
        self.rules = sorted(map(self._rule, self._tuned_rules()), key=lambda rule: rule.row["gain"])
        if line.buffers:
            search = SizeSearch(line, None, self._effort, runner, _SIZING_STATES)
            self.curves = dict(zip(line.buffers, search.curves(), strict=True))
            self.sizing = search.sizing()
            if not self.sizing.settled:
                self.left_out.append(
                    f"The search for buffer sizes stopped after {self.sizing.tried:,} choices, so "
                    "a better one may exist. The command size tries more, with a higher --effort."
                )
        kept = None if self.is_exact else plan.policy
        self.sensitivity = sensitivity(line, runner=runner, policy=kept, effort=self._effort)

    def over(self, row: Row) -> Difference:
        """What the best policy earns more. Between exact gains the half-width is 0."""
        return self._lead(self.best, row)

    def under(self, row: Row) -> Difference:
        """What it earns less."""
        return self._lead(row, self.best)

    @property
    def one_more_crew(self) -> Difference | None:
        """What it adds, on a line that limits its crews."""
        if not (crews := self.line.crews):
            return None
        if crews >= sum(stage.machines for stage in self.line.stages):
            return Difference(0, 0)
        return self.under(self.crews[crews + 1]) if crews + 1 in self.crews else None

    @staticmethod
    def _lead(row: Row, other: Row) -> Difference:
        found = lead(row, other)
        return (
            found._replace(half_width=0) if row["scores"] == other["scores"] == "exact" else found
        )

    def _rule(self, rule: Policy) -> Rule:
        if self.is_exact:
            return Rule(card_of(rule), exact_row(evaluate(self.line, rule).gain))
        [row] = policy_gains([self.line], [rule], Runner(jobs=1))
        return Rule(card_of(rule), row)

    def _tuned_rules(self) -> list[Policy]:
        if not self.is_exact:
            return [get_policy(self.line, name) for name in reversed(tuned_rules(self.line))]
        if self.line.states <= _BUFFER_AWARE:
            return [best_threshold(self.line), buffer_aware(self.line)]
        self.left_out.append(
            "The rule with thresholds for each buffer level is not tuned here. The command "
            "evaluate --policy buffer-aware does that."
        )
        return [best_threshold(self.line)]

    def _gains_by_crews(self) -> dict[int, Row]:
        """One crew fewer up to two more, or the first few on a line without a limit."""
        line = self.line
        machines = sum(stage.machines for stage in line.stages)
        if not line.crews and machines > 1 and (line.states > _UNASKED_CREWS or not self.is_exact):
            self.left_out.append(
                "What a limit on crews would cost is not computed here. The command sweep --vary "
                "crews=1:3 does that."
            )
            return {}
        first = max(1, min(line.crews, machines) - 1) if line.crews else 1
        last = machines if line.crews else machines - 1
        last = last if self.is_exact else min(last, (line.crews or 0) + 1)
        counts = [
            count for count in range(first, last + 1)[:_MOST_CREWS_SHOWN] if count != line.crews
        ]
        lines = {count: load_line(line, {"crews": count}) for count in counts}
        lines = {count: each for count, each in lines.items() if is_solvable(each) == self.is_exact}
        rows = best_gains(list(lines.values()), self._runner, self._effort)
        gains = dict(zip(lines, rows, strict=True))
        return dict(sorted((gains | ({line.crews: self.best} if line.crews else {})).items()))
