"""How many states a line has, and how large its tables are."""

import functools
import math
from collections.abc import Collection, Iterable

import numpy as np

from buffer_env.line.parts import Group

MAX_DECISIONS = 24  # The bits of an action.
MAX_TABLE_BYTES = 2**30


def configurations(groups: Iterable[Group], crews: int | None) -> int:
    """The combinations of the groups' states that hold no more crews than there are."""
    ways = (np.array(_states_by_jobs(group, bool(crews)), object) for group in groups)
    return int(functools.reduce(np.convolve, ways)[: (crews or 0) + 1].sum())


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
        return [group.states(has_crews)]
    return [
        _multisets(jobs, job_kinds) * _multisets(machines - jobs, group.conditions)
        for jobs in range(machines + 1)
    ]


def _multisets(size: int, kinds: int) -> int:
    return math.comb(size + kinds - 1, size)


def table_bytes(groups: Collection[Group], has_crews: bool, regimes: int) -> int:
    """Roughly what the sampler's tables of states, decisions and wear take."""
    tables = sum(group.machines if group.hidden else 1 for group in groups)
    job_labels = 1 + has_crews
    labels = max(group.conditions for group in groups) + job_labels
    entries = 0
    for group in groups:
        machines = 1 if group.hidden else group.machines
        states = _multisets(machines, group.conditions + group.has_pm + has_crews)
        entries = max(entries, states * ((1 << machines) + labels + machines))
    return min(16 * tables * entries, 10**300) + 24 * tables * regimes * labels**2
