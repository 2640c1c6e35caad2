"""The six conclusions of the paper's section 4.2, each checked in every state of a policy."""

from dataclasses import dataclass

import numpy as np

from buffer_env.arrays import Bools, Ints
from buffer_lab.studies.decisions import Decisions

_Finding = tuple[bool | None, str]
_ONE_MACHINE: _Finding = None, "each subsystem has one machine"


@dataclass(frozen=True)
class Conclusion:
    """`holds` is None if the claim cannot apply. `evidence` is an example or a counter-example."""

    number: int
    claim: str
    holds: bool | None
    evidence: str


def check_conclusions(up: Decisions, down: Decisions) -> tuple[Conclusion, ...]:
    """The six conclusions, in the paper's order."""
    sides = [up, down]
    with_siblings = [side for side in sides if side.own.machines > 1]
    findings = {
        "A subsystem's action depends on the buffer level.": _depends(sides, axis=0),
        "A subsystem's action depends on the other subsystem's state.": _depends(sides, axis=2),
        "The downstream state matters more to the upstream action than the other way round.": (
            _downstream_leads(up, down)
        ),
        "A machine's PM threshold depends on the other machines of its subsystem.": (
            _siblings_matter(with_siblings) if with_siblings else _ONE_MACHINE
        ),
        "With all else fixed, PM starts from a threshold on (control-limit form).": (
            _control_limit(sides)
        ),
        "A better machine never starts PM while a worse one runs on.": (
            _worst_first(with_siblings) if with_siblings else _ONE_MACHINE
        ),
    }
    return tuple(
        Conclusion(number, claim, holds, f"{evidence[0].upper()}{evidence[1:]}.")
        for number, (claim, (holds, evidence)) in enumerate(findings.items(), start=1)
    )


def ignores_other_from(side: Decisions) -> int | None:
    """The level from which up the action ignores the other subsystem, if there is one."""
    heeding = np.flatnonzero(_varies(side.after, axis=2).any(axis=(1, 2)))
    level = int(heeding[-1]) + 1 if len(heeding) else 0
    return level if level < len(side.after) else None


def _varies(values: Ints, axis: int) -> Bools:
    return np.asarray(values != values.take([0], axis=axis))


def _first(found: Bools) -> list[int]:
    return [int(i) for i in np.unravel_index(found.argmax(), found.shape)]


def _depends(sides: list[Decisions], axis: int) -> _Finding:
    for side in sides:
        if (differs := _varies(side.after, axis)).any():
            there = _first(differs)
            here = [0 if i == axis else index for i, index in enumerate(there)]
            return True, f"{side.describe(*here)}; but {side.describe(*there)}"
    return False, "in no state does it change either subsystem's action"


def _downstream_leads(up: Decisions, down: Decisions) -> _Finding:
    up_share, down_share = (
        _varies(side.after[:, side.own.running > 0], axis=2).any(axis=2).mean()
        for side in (up, down)
    )
    evidence = (
        f"the other subsystem's state changes the upstream action in {up_share:.1%} of its "
        f"situations (own state and level), and the downstream action in {down_share:.1%}"
    )
    if (level := ignores_other_from(down)) is not None:
        evidence += f". The downstream action ignores the upstream state from level {level} up"
    if 0 < down_share >= up_share:
        evidence += f". For example, {_depends([down], axis=2)[1]}"
    return bool(up_share > down_share), evidence


def _siblings_matter(sides: list[Decisions]) -> _Finding:
    for side in sides:
        if (differs := _varies(side.thresholds, axis=1)).any():
            level, siblings, other = _first(differs)
            condition = side.thresholds[level, [0, siblings], other].min()
            here, there = (
                side.describe(level, state, other)
                for state in side.with_siblings[[0, siblings], condition]
            )
            return True, f"{here}; but {there}"
    return False, "in no state do they change a threshold"


def _control_limit(sides: list[Decisions]) -> _Finding:
    cases = sum(side.thresholds.size for side in sides)
    lapses = [side.maintained[:-1] > side.maintained[1:] for side in sides]
    for side, lapse in zip(sides, lapses, strict=True):
        if lapse.any():
            condition, level, siblings, other = _first(lapse)
            better, worse = (
                side.describe(level, state, other)
                for state in side.with_siblings[siblings, condition : condition + 2]
            )
            count = sum(np.count_nonzero(lapse.any(axis=0)) for lapse in lapses)
            return False, f"it fails in {count:,} of {cases:,} cases: {better}; but {worse}"
    return True, f"there is no exception in {cases:,} cases"


def _worst_first(sides: list[Decisions]) -> _Finding:
    for side in sides:
        failed, conditions = side.own.failed_condition, side.own.conditions
        worst_running = np.where(conditions < failed, conditions, 0).max(axis=1)[side.after]
        for condition in range(failed):
            if (skipped := (side.started(condition) > 0) & (worst_running > condition)).any():
                return False, side.describe(*_first(skipped))
    return True, f"there is no exception in {sides[0].after.size:,} states"
