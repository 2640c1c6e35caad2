"""How many states a line has, and whether its tables fit."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING

from buffer_env.errors import format_bytes
from buffer_env.line.parts import Group

if TYPE_CHECKING:
    from buffer_env.line.parameters import Line

MAX_DECISIONS = 24  # The bits of an action.
MAX_TABLE_BYTES = 2**30


def configurations(groups: Iterable[Group], crews: int | None) -> int:
    """The combinations of the groups' states that hold no more crews than there are."""
    by_jobs = Counter({0: 1})
    for group in groups:
        ways = _states_by_jobs(group, bool(crews))
        combined: Counter[int] = Counter()
        for jobs, count in by_jobs.items():
            combined.update({jobs + more: count * states for more, states in enumerate(ways)})
        by_jobs = combined
    return sum(count for jobs, count in by_jobs.items() if jobs <= (crews or 0))


def _states_by_jobs(group: Group, has_crews: bool) -> list[int]:
    """A group's states, by the crews that they hold."""
    machines = group.machines
    job_kinds = len(group.jobs)
    if group.hidden:  # Each keeps its place, and shows a grade, no reading, D or a job.
        idle = group.grades + 2
        if not has_crews:
            return [(idle + group.has_pm) ** machines]
        return [
            math.comb(machines, jobs) * job_kinds**jobs * idle ** (machines - jobs)
            for jobs in range(machines + 1)
        ]
    if not has_crews:
        return [group.states]
    return [
        _multisets(jobs, job_kinds) * _multisets(machines - jobs, group.conditions)
        for jobs in range(machines + 1)
    ]


def _multisets(size: int, kinds: int) -> int:
    return math.comb(size + kinds - 1, size)


def check_size(line: "Line") -> None:
    """Refuse a line whose actions have too many bits, or whose tables take too much memory."""
    groups = line.groups.values()
    machines = sum(group.machines for group in groups)
    inspections = sum(group.machines for group in groups if group.inspection_cost)
    decisions = machines + inspections + sum(stage.can_pause for stage in line.stages)
    need = _table_bytes(line, with_wear=decisions <= MAX_DECISIONS)
    if need > MAX_TABLE_BYTES or decisions > MAX_DECISIONS:
        states = f"{line.states:,}" if machines <= 1000 and line.states < 10**100 else "too many"
        twice = ", where a machine with paid inspections counts twice" * bool(inspections)
        raise ValueError(
            f"the line has {states} states and {machines} machines, and its tables would need "
            f"{format_bytes(need)} of memory. The limits are {format_bytes(MAX_TABLE_BYTES)}, and "
            f"{MAX_DECISIONS} machines and stages that can pause{twice}. Use fewer machines or "
            "conditions, or a larger lot_size."
        )


def _table_bytes(line: "Line", with_wear: bool) -> int:
    """Roughly what the sampler's tables of states, decisions and wear take."""
    groups = line.groups.values()
    tables = sum(group.machines if group.hidden else 1 for group in groups)
    job_labels = 1 + bool(line.crews)
    labels = max(group.conditions for group in groups) + job_labels
    entries = 0
    for group in groups:
        machines = 1 if group.hidden else group.machines
        states = _multisets(machines, group.conditions + group.has_pm + bool(line.crews))
        entries = max(entries, states * ((1 << machines) + labels + machines))
    need = min(16 * tables * entries, 10**300)
    if with_wear:
        regimes = max(_regimes(line, stage) for stage in range(len(line.stages)))
        need += 24 * tables * regimes * labels**2
    return need


def _regimes(line: "Line", stage: int) -> int:
    most = line.most_flow(stage)
    return sum(min(capacity, most) + 1 for capacity in line.capacities(stage))
