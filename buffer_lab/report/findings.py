"""What a report says about a line. The larger the line, the less is computed."""

from dataclasses import dataclass

import numpy as np

from agents.rules import ThresholdRule, best_threshold, buffer_aware, run_to_failure
from buffer_env import InputError, Line, load_line
from buffer_lab.runner import Runner
from buffer_lab.studies.sensitivities import Sensitivity, sensitivity
from buffer_lab.studies.structure import PolicyStructure
from buffer_lab.studies.sweeps import CAPACITY, Row, Sweep, solve_all
from exact_solver import evaluate, solve
from exact_solver.model import check_size

# The most states for which each part is computed.
_BUFFER_AWARE, _EVERY_CAPACITY, _STUDIES = 100_000, 100_000, 1_000_000
_SEARCH_BUDGET = 8_000_000  # States solved in all, while looking for the best capacity.


@dataclass(frozen=True)
class Rule:
    """A simple rule and its exact gain."""

    policy: ThresholdRule
    gain: float


class Findings:
    """`left_out` says what was not computed. `rules` runs from the simplest to the best."""

    def __init__(self, line: Line, runner: Runner) -> None:
        self.line, self.solution = line, solve(line)
        self.structure = PolicyStructure(line, self.solution.policy)
        self.run_to_failure = evaluate(line, run_to_failure(line)).gain
        self.left_out: list[str] = []
        self.rules: list[Rule] = []
        self.capacities: Sweep | None = None
        self.sensitivity: Sensitivity | None = None
        if line.states > _STUDIES:
            self.left_out.append(
                "The simple rules, the best buffer size and the sensitivity ranking take dozens "
                "of solves each. The commands compare, sweep and sensitivity compute them."
            )
            return
        rules = [best_threshold(line)]
        if line.states <= _BUFFER_AWARE:
            rules.append(buffer_aware(line))
        else:
            self.left_out.append(
                "The rule with thresholds for each buffer level is not tuned here. The command "
                "evaluate --policy buffer-aware does that."
            )
        self.rules = [Rule(rule, evaluate(line, rule).gain) for rule in rules]
        self.capacities = self._search_capacity(runner)
        self.sensitivity = sensitivity(line, runner=runner)

    @property
    def best_capacity(self) -> Row | None:
        """The best row of `capacities`."""
        rows = self.capacities.rows if self.capacities else ()
        return next((row for row in rows if row["best_capacity"]), None)

    def _search_capacity(self, runner: Runner) -> Sweep:
        """A coarse grid, widened while the best is at its end, then refined around the best."""
        line, own = self.line, self.line.buffer.capacity
        per_level, small = line.states // (own + 1), line.states <= _EVERY_CAPACITY
        top = max(2 * own, 20) if small else own * 3 // 2 + 1
        wanted, optima = _spread(1, top, 20 if small else 5) | {own}, dict[int, Row]()
        budget, tried = _SEARCH_BUDGET, optima.keys()
        while new := {capacity for capacity in wanted - tried if _can_solve(line, capacity)}:
            budget -= per_level * sum(capacity + 1 for capacity in new)
            if tried and budget < 0:
                break
            lines = [load_line(line, {CAPACITY: capacity}) for capacity in new]
            optima |= zip(new, solve_all(lines, runner), strict=True)
            known = Sweep.of(line, [CAPACITY], [{CAPACITY: k} | optima[k] for k in sorted(tried)])
            best = next(row[CAPACITY] for row in known.rows if row["best_capacity"])
            below = max((other for other in tried if other < best), default=best)
            above = min((other for other in tried if other > best), default=2 * best)
            wanted = _spread(below, above, 7 if small else 5) if above <= 8 * top else set()
        if {best - 1, best + 1} - {0} - tried:
            self.left_out.append(
                f"Only {len(tried)} buffer sizes were tried, so the best one is approximate. The "
                "command sweep tries any others."
            )
        return known


def _spread(first: int, last: int, count: int) -> set[int]:
    return set(np.linspace(first, last, count).round().astype(int).tolist())


def _can_solve(line: Line, capacity: int) -> bool:
    try:
        check_size(load_line(line, {CAPACITY: capacity}))
    except InputError:
        return False
    return True
