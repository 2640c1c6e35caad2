"""Rules that need no tuning."""

from typing import Any

from agents.rules.thresholds import ThresholdRule, never
from buffer_env import InputError, MachineRule, load_line
from buffer_env.errors import whole_number
from buffer_env.line import LineLike
from buffer_env.policies import UniformPolicy


def threshold(line: LineLike, *limits: int | str) -> ThresholdRule:
    """Every repair, and PM from each stage's limit on, whatever the levels. "D" means never."""
    line = load_line(line)
    if len(limits) != len(line.stages):
        raise InputError(
            f"A threshold rule needs a condition for each stage "
            f"({', '.join(stage.name for stage in line.stages)}), as in "
            f"threshold:{','.join(str(max(1, last - 2)) for last in never(line))}. "
            "PM starts from that condition; D means never."
        )
    numbers = [
        whole_number(f"The {stage.name} threshold", last if limit == "D" else limit, 1, last)
        for stage, limit, last in zip(line.stages, limits, never(line), strict=True)
    ]
    name = f"threshold:{','.join(map(str, numbers))}"
    return ThresholdRule(line, [[number] for number in numbers], name)


def run_to_failure(line: LineLike) -> ThresholdRule:
    """Every repair, and nothing else."""
    line = load_line(line)
    return ThresholdRule(line, [[last] for last in never(line)], "run-to-failure")


def random(line: LineLike) -> MachineRule | UniformPolicy:
    """Uniform over the legal actions. Without crews, each job and pause has a chance of 1/2."""
    line = load_line(line)
    if line.crews or any(group.inspection_cost for group in line.groups.values()):
        return UniformPolicy(line, "random")
    pauses = {stage.name: 0.5 for stage in line.stages if stage.can_pause}
    chances: dict[str, Any] = dict.fromkeys(line.groups, 0.5)
    return MachineRule(line, name="random", pauses=pauses, **chances)
