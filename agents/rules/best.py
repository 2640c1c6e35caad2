"""The tuned rules that suit a line, and the best of them."""

from collections.abc import Callable

from agents.rules.shifts import best_shift, may_wait
from agents.rules.simulated import simulated_measure
from agents.rules.timed import best_age, best_inspection
from agents.rules.tuning import buffer_aware
from buffer_env import Line, MachineRule


def tuned_rules(line: Line) -> list[str]:
    """Their names, from the most elaborate down. Thresholds need conditions that show unasked."""
    groups = line.groups.values()
    is_read = line.hidden and any(group.inspection != "never" for group in groups)
    shows = any(not group.hidden or group.sensor for group in groups)
    names = ["best-shift"] * any(may_wait(line))
    names += ["best-inspection"] * is_read + ["buffer-aware", "best-threshold"] * shows
    return names + ["best-age"] * line.hidden


def best_rule(line: Line, measure: Callable[[MachineRule], float] | None = None) -> MachineRule:
    """The best by simulation. `measure` may watch `simulated_measure` at work."""
    measure = measure or simulated_measure(line)
    searches: dict[str, Callable[[], MachineRule]] = {
        "best-shift": lambda: best_shift(line, measure),
        "best-inspection": lambda: best_inspection(line),
        "buffer-aware": lambda: buffer_aware(line, measure),  # It starts from best-threshold.
        "best-age": lambda: best_age(line),
    }
    found = [searches[name]() for name in tuned_rules(line) if name in searches]
    return simulated_measure(line).best_of(found)
