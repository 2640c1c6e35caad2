"""Claims on a policy, each checked in every state: the six conclusions of the paper's section 4.2,
and others on whom the crews serve.

The paper's subsystem is a group here. Only states in which a job can start count: those with a free
crew, within the hours for jobs.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from buffer_env.arrays import Bools, Ints
from buffer_lab.studies.choices import PolicyGrid
from buffer_lab.studies.decisions import GroupPolicy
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


def check_claims(grid: PolicyGrid, groups: list[GroupPolicy]) -> tuple[Conclusion, ...]:
    """The paper's six, in its order, and then those on crews if the line limits them."""
    findings = _of_the_paper(groups)
    if grid.layout.line.crews:
        findings |= _of_crews(grid)
    names = tuple(f"{group.name} " for group in groups)
    conclusions = []
    for number, (claim, (holds, text)) in enumerate(findings.items(), start=1):
        opening = text[0] if text.startswith(names) else text[0].upper()
        conclusions.append(Conclusion(number, claim, holds, f"{opening}{text[1:]}."))
    return tuple(conclusions)


def _of_the_paper(groups: list[GroupPolicy]) -> dict[str, Finding]:
    with_siblings = [group for group in groups if group.local.machines > 1]
    others = "other subsystems' states" if groups[2:] else "other subsystem's state"
    return {
        "A subsystem's action depends on the buffer level.": (
            _depends(groups, _LEVELS) if any(groups[0].layout.room) else (None, "there is no stock")
        ),
        f"A subsystem's action depends on the {others}.": (
            _depends(groups, _OTHERS) if groups[1:] else (None, "there is no other")
        ),
        "The downstream state matters more to the upstream action than the other way round.": (
            _second_leads(*groups)
            if [group.stage for group in groups] == [0, 1]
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


def _first(found: Bools) -> list[int]:
    """The index of the first true entry."""
    return [int(i) for i in np.unravel_index(found.argmax(), found.shape)]


def _varies(values: Ints, axis: int, counted: Bools, firsts: Ints | None = None) -> Bools:
    """Whether each entry differs from the first along an axis, or from its own of `firsts`."""
    return np.asarray((values != values.take([0] if firsts is None else firsts, axis)) & counted)


def _in_hours(group: GroupPolicy) -> Bools:
    """Whether a job can start, by row."""
    return np.broadcast_to(np.ravel(group.grid.in_hours), len(group.after))


def _depends(groups: list[GroupPolicy], axis: int) -> Finding:
    for group in groups:
        size = group.after.shape[axis]
        run = group.grid.levels_in_a_moment if axis == _LEVELS else size
        firsts = np.arange(size) // run * run
        if (differs := _varies(group.after, axis, group.free, firsts)).any():
            there = _first(differs)
            here = [firsts[index] if i == axis else index for i, index in enumerate(there)]
            return True, f"{group.describe(*here)}; but {group.describe(*there)}"
    return False, "in no state does it change the jobs that a subsystem starts"


def _second_leads(up: GroupPolicy, down: GroupPolicy) -> Finding:
    heeds = [_varies(group.after, _OTHERS, group.free)[:, group.deciding] for group in (up, down)]
    up_share, down_share = (each[_in_hours(up)].any(axis=_OTHERS).mean() for each in heeds)
    evidence = (
        f"the other subsystem's state changes the {up.name} action in {up_share:.1%} of its "
        f"situations (own state and level), and the {down.name} action in {down_share:.1%}"
    )
    by_level = up.grid.by_level(up.stage, heeds[1])
    if not by_level[-1].any():
        lots = int(np.nonzero(by_level)[_LEVELS].max(initial=-1)) + 1
        level = quantity(down.layout.items(lots))
        evidence += f". The {down.name} action ignores the {up.name} state from level {level} up"
    if 0 < down_share >= up_share:
        evidence += f". For example, {_depends([down], _OTHERS)[1]}"
    return bool(up_share > down_share), evidence


def _siblings_matter(groups: list[GroupPolicy]) -> Finding:
    for group in groups:
        if (differs := _varies(group.thresholds, _SIBLINGS, group.cases)).any():
            level, siblings, other = _first(differs)
            condition = group.thresholds[level, [0, siblings], other].min()
            here, there = (
                group.describe(level, state, other)
                for state in group.with_siblings[[0, siblings], condition]
            )
            return True, f"{here}; but {there}"
    return False, "in no state do they change a threshold"


def _control_limit(groups: list[GroupPolicy]) -> Finding:
    cases = sum(_in_hours(group).sum() * np.count_nonzero(group.cases) for group in groups)
    lapses = [group.maintained[:-1] > group.maintained[1:] for group in groups]
    for group, lapse in zip(groups, lapses, strict=True):
        if lapse.any():
            condition, level, siblings, other = _first(lapse)
            better, worse = (
                group.describe(level, state, other)
                for state in group.with_siblings[siblings, condition : condition + 2]
            )
            count = sum(np.count_nonzero(lapse.any(axis=0)) for lapse in lapses)
            return False, f"it fails in {count:,} of {cases:,} cases: {better}; but {worse}"
    return True, f"there is no exception in {counted(int(cases), 'case')}"


def _worst_first(groups: list[GroupPolicy]) -> Finding:
    for group in groups:
        failed = group.local.failed_condition
        conditions = group.local.conditions
        worst_running = np.where(conditions < failed, conditions, 0).max(axis=1)[group.after]
        for condition in range(failed):
            if (skipped := (group.started(condition) > 0) & (worst_running > condition)).any():
                return False, group.describe(*_first(skipped))
    return True, f"there is no exception in {groups[0].layout.states:,} states"


def _of_crews(grid: PolicyGrid) -> dict[str, Finding]:
    crews = grid.layout.line.crews
    waited = grid.count("waiting", after=False)
    waits = grid.count("waiting")
    could_start = waited.any(axis=0) & grid.can_start
    idle = (grid.count("jobs").sum(axis=0) < crews) & grid.in_hours
    starts_pm = (grid.count("in_pm") > grid.count("in_pm", after=False)).any(axis=0)
    cases = np.count_nonzero(np.broadcast_to(could_start, idle.shape))
    total = f"{cases:,} states with a failed machine and a free crew"

    def never_waits(when: Bools | np.bool_) -> Finding:
        if not (lapses := np.asarray(waits.any(axis=0) & when)).any():
            return True, f"there is no exception in {total}"
        example = grid.describe(*_first(lapses))
        return False, f"it fails in {np.count_nonzero(lapses):,} of {total}, as {example}"

    return {
        "A failed machine never waits while a crew stays free.": never_waits(idle),
        "No PM starts while a failed machine waits.": never_waits(starts_pm),
        "Of two subsystems with failed machines, the same one is always repaired first.": (
            _order_of_repairs(grid, waits < waited, waited > 0)
        ),
    }


def _order_of_repairs(grid: PolicyGrid, served: Bools, failed: Bools) -> Finding:
    """Both arguments are by group, then state."""
    names = grid.layout.names
    sentences = []
    fixed = True
    for pair in itertools.combinations(range(len(names)), 2):
        wins = {
            (a, b): np.count_nonzero(served[a] & failed[b] & ~served[b])
            for a, b in (pair, pair[::-1])
        }
        if contests := sum(wins.values()):
            (a, b), most = max(wins.items(), key=lambda pair: pair[1])
            fixed &= bool(most == contests)
            sentences.append(f"{names[a]} before {names[b]} in {most:,} of {contests:,} states")
    if not sentences:
        return None, "they never compete for a crew"
    return fixed, f"the crews repair {'; '.join(sentences)}"
