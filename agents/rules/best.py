"""The tuned rules that suit a line, and the best of them."""

from collections.abc import Callable

from agents.rules.simulated import simulated_measure
from agents.rules.timed import best_age, best_inspection
from agents.rules.tuning import best_threshold, buffer_aware
from buffer_env import Line, MachineRule


def tuned_rules(line: Line) -> dict[str, Callable[[Line], MachineRule]]:
    """By name, from the most elaborate down. Thresholds need conditions that show by themselves."""
    groups = line.groups.values()
    found: dict[str, Callable[[Line], MachineRule]] = {}
    if any(group.hidden and group.inspection != "never" for group in groups):
        found["best-inspection"] = best_inspection
    if any(not group.hidden or group.sensor for group in groups):
        found |= {"buffer-aware": buffer_aware, "best-threshold": best_threshold}
    return found | ({"best-age": best_age} if line.hidden else {})


def best_rule(line: Line, measure: Callable[[MachineRule], float] | None = None) -> MachineRule:
    """The best by simulation. `measure` may watch `simulated_measure` at work."""
    measure = measure or simulated_measure(line)
    if not line.hidden:
        return buffer_aware(line, measure)
    return max((tune(line) for tune in tuned_rules(line).values()), key=measure)
