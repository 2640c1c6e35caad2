"""What a report says about a line. The larger the line, the less is computed."""

from dataclasses import dataclass

from agents.rules import ThresholdRule, best_threshold, buffer_aware, run_to_failure
from buffer_env import Line
from buffer_lab.report.sizing import CapacitySearch, gains_by_crews, variant
from buffer_lab.runner import Runner
from buffer_lab.studies.rule_cards import RuleCard
from buffer_lab.studies.sensitivities import Sensitivity, sensitivity
from buffer_lab.studies.structure import PolicyStructure
from buffer_lab.studies.sweeps import solve_all
from exact_solver import evaluate, solve

# The most states for which each part is computed.
_BUFFER_AWARE, _UNASKED_CREWS, _STUDIES, _ALL_BUFFERS = 100_000, 250_000, 1_000_000, 3_000_000


@dataclass(frozen=True)
class Rule:
    """A simple rule and its exact gain."""

    card: RuleCard
    gain: float


class Findings:
    """Parts that were not computed are empty, and `left_out` says which.

    Attributes:
        rules: from the simplest to the best.
        capacities: a search for each buffer, by its key.
        together: g* with every buffer at its own best size, if several differ from today's.
        crews: g* by the number of crews.
    """

    def __init__(self, line: Line, runner: Runner) -> None:
        self.line, self.solution = line, solve(line)
        self.structure = PolicyStructure(line, self.solution.policy)
        self.run_to_failure = evaluate(line, run_to_failure(line)).gain
        self.left_out: list[str] = []
        self.rules: list[Rule] = []
        self.capacities: dict[str, CapacitySearch] = {}
        self.together: float | None = None
        self.crews: dict[int, float] = {}
        self.sensitivity: Sensitivity | None = None
        optimum = {key: getattr(self.solution, key) for key in ("gain", "lower", "upper")}
        if line.crews or line.states <= _UNASKED_CREWS:
            self.crews = gains_by_crews(line, optimum, runner)
        else:
            self.left_out.append(
                "What a limit on crews would cost is not computed here. The command sweep --vary "
                "crews=1:3 does that."
            )
        if line.states > _STUDIES:
            self.left_out.append(
                "The simple rules, the best buffer size and the sensitivity ranking take dozens "
                "of solves each. The commands compare, sweep and sensitivity compute them."
            )
            return
        self.rules = [Rule(RuleCard(own), evaluate(line, own).gain) for own in self._tuned_rules()]
        self.capacities = {key: CapacitySearch(line, key, optimum, runner) for key in line.buffers}
        self.together = self._with_all_best(runner)
        self.left_out += [
            f"Only {len(own.sweep.rows)} values of {own.key} were tried, so the best one is "
            "approximate. The command sweep tries any others."
            for own in self.capacities.values()
            if not own.settled
        ]
        self.sensitivity = sensitivity(line, runner=runner)

    @property
    def one_more_crew(self) -> float | None:
        """What it adds to g*, on a line that limits its crews."""
        if not (crews := self.line.crews):
            return None
        if crews >= sum(stage.machines for stage in self.line.stages):
            return 0.0
        return self.crews[crews + 1] - self.crews[crews] if crews + 1 in self.crews else None

    def _tuned_rules(self) -> list[ThresholdRule]:
        if self.line.states <= _BUFFER_AWARE:
            return [best_threshold(self.line), buffer_aware(self.line)]
        self.left_out.append(
            "The rule with thresholds for each buffer level is not tuned here. The command "
            "evaluate --policy buffer-aware does that."
        )
        return [best_threshold(self.line)]

    def _with_all_best(self, runner: Runner) -> float | None:
        sizes = {
            own.key: own.best[own.key]
            for own in self.capacities.values()
            if own.best[own.key] != own.capacity
        }
        line = variant(self.line, sizes) if len(sizes) > 1 else None
        if line is None or line.states > _ALL_BUFFERS:
            return None
        return float(solve_all([line], runner)[0]["gain"])
