"""The six conclusions of the paper's section 4.2, each checked in every state of a policy.

The paper's subsystem is a group here. With crews, only states with a free crew count.
"""

from dataclasses import dataclass

import numpy as np

from buffer_env.arrays import Bools, Ints
from buffer_lab.studies.decisions import Decisions
from buffer_lab.text import counted, quantity

Finding = tuple[bool | None, str]
_ONE_MACHINE: Finding = None, "each subsystem has one machine"
_LEVELS, _SIBLINGS, _OTHERS = range(3)


@dataclass(frozen=True)
class Conclusion:
    """`holds` is None if the claim cannot apply. `evidence` is an example or a counter-example."""

    number: int
    claim: str
    holds: bool | None
    evidence: str


def papers_findings(groups: list[Decisions]) -> dict[str, Finding]:
    """The six claims, in the paper's order."""
    with_siblings = [group for group in groups if group.local.machines > 1]
    others = "other subsystems' states" if groups[2:] else "other subsystem's state"
    return {
        "A subsystem's action depends on the buffer level.": (
            _depends(groups, _LEVELS)
            if groups[0].layout.levels > 1
            else (None, "there is no stock")
        ),
        f"A subsystem's action depends on the {others}.": (
            _depends(groups, _OTHERS) if groups[1:] else (None, "there is no other")
        ),
        "The downstream state matters more to the upstream action than the other way round.": (
            _second_leads(*groups)
            if is_a_pair(groups)
            else (None, "the line is not two stages of one group each")
        ),
        "A machine's PM threshold depends on the other machines of its subsystem.": (
            _siblings_matter(with_siblings) if with_siblings else _ONE_MACHINE
        ),
        "With all else fixed, PM starts from a threshold on (control-limit form).": (
            _control_limit(groups)
        ),
        "A better machine never starts PM while a worse one runs on.": (
            _worst_first(with_siblings) if with_siblings else _ONE_MACHINE
        ),
    }


def is_a_pair(groups: list[Decisions]) -> bool:
    """Whether the line has the paper's shape: two stages of one group each."""
    return [group.stage for group in groups] == [0, 1]


def ignores_other_from(group: Decisions) -> float | None:
    """The items in the only buffer from which up the action ignores the others, if any."""
    heeding = np.flatnonzero(_varies(group.after, _OTHERS, group.free).any(axis=(1, 2)))
    level = int(heeding[-1]) + 1 if len(heeding) else 0
    return group.layout.items(level) if level < len(group.after) else None


def first(found: Bools) -> list[int]:
    """The index of the first true entry."""
    return [int(i) for i in np.unravel_index(found.argmax(), found.shape)]


def _varies(values: Ints, axis: int, counted: Bools) -> Bools:
    return np.asarray((values != values.take([0], axis=axis)) & counted)


def _depends(groups: list[Decisions], axis: int) -> Finding:
    for group in groups:
        if (differs := _varies(group.after, axis, group.free)).any():
            there = first(differs)
            here = [0 if i == axis else index for i, index in enumerate(there)]
            return True, f"{group.describe(*here)}; but {group.describe(*there)}"
    return False, "in no state does it change the jobs that a subsystem starts"


def _second_leads(up: Decisions, down: Decisions) -> Finding:
    up_share, down_share = (
        _varies(group.after, _OTHERS, group.free)[:, group.deciding].any(axis=_OTHERS).mean()
        for group in (up, down)
    )
    evidence = (
        f"the other subsystem's state changes the {up.name} action in {up_share:.1%} of its "
        f"situations (own state and level), and the {down.name} action in {down_share:.1%}"
    )
    if (level := ignores_other_from(down)) is not None:
        evidence += (
            f". The {down.name} action ignores the {up.name} state from level {quantity(level)} up"
        )
    if 0 < down_share >= up_share:
        evidence += f". For example, {_depends([down], _OTHERS)[1]}"
    return bool(up_share > down_share), evidence


def _siblings_matter(groups: list[Decisions]) -> Finding:
    for group in groups:
        if (differs := _varies(group.thresholds, _SIBLINGS, group.cases)).any():
            level, siblings, other = first(differs)
            condition = group.thresholds[level, [0, siblings], other].min()
            here, there = (
                group.describe(level, state, other)
                for state in group.with_siblings[[0, siblings], condition]
            )
            return True, f"{here}; but {there}"
    return False, "in no state do they change a threshold"


def _control_limit(groups: list[Decisions]) -> Finding:
    cases = sum(len(group.after) * np.count_nonzero(group.cases) for group in groups)
    lapses = [group.maintained[:-1] > group.maintained[1:] for group in groups]
    for group, lapse in zip(groups, lapses, strict=True):
        if lapse.any():
            condition, level, siblings, other = first(lapse)
            better, worse = (
                group.describe(level, state, other)
                for state in group.with_siblings[siblings, condition : condition + 2]
            )
            count = sum(np.count_nonzero(lapse.any(axis=0)) for lapse in lapses)
            return False, f"it fails in {count:,} of {cases:,} cases: {better}; but {worse}"
    return True, f"there is no exception in {counted(int(cases), 'case')}"


def _worst_first(groups: list[Decisions]) -> Finding:
    for group in groups:
        failed = group.local.failed_condition
        conditions = group.local.conditions
        worst_running = np.where(conditions < failed, conditions, 0).max(axis=1)[group.after]
        for condition in range(failed):
            if (skipped := (group.started(condition) > 0) & (worst_running > condition)).any():
                return False, group.describe(*first(skipped))
    return True, f"there is no exception in {groups[0].layout.states:,} states"
