"""A line of one stage, machine by machine.

With no buffer, a machine that works runs flat out. Only crews, call-outs and pauses then join the
machines, and a bound may drop those. Give each machine a crew of its own, a pause of its own, and
an equal share of the call-out: no policy earns less for it. To wait or to pause changes nothing, so
a machine's gain is at most the greater of what it earns at rest and its optimum with no rest.
Where its states have unequal gains, it could rest in the poor ones alone, so the best one counts.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from buffer_env import Layout, Line
from buffer_env.arrays import Floats
from buffer_env.dynamics.rewards import ACCOUNTS, chord, reward_tables
from buffer_env.line import Group, spelling
from buffer_env.policies.rules import MachineRule, TimedRule
from exact_solver.answers import Bound, Plan
from exact_solver.hidden.renewal import age_curve, renews
from exact_solver.hidden.revealed import extra_points, revealed_optimum
from exact_solver.methods import certify
from exact_solver.model import LineModel

_MOST_SLACK = 0.009  # The share of a machine's upkeep that a bound gives up to hold for its phases.


class _Optimum(NamedTuple):
    """One machine's: a bound, and the gain of PM at an age or in some conditions (grades,)."""

    upper: float
    gain: float
    pm_age: float
    pm_in: Floats


class _Parts(NamedTuple):
    """A line as one machine of each group.

    Attributes:
        at_rest: what each can earn by a pause or a wait, or minus infinity.
        remainder: the least and the most that a period earns beyond the machines' own rewards.
    """

    alone: list[Line]
    machines: list[int]
    at_rest: list[float]
    remainder: Floats


def are_apart(line: Line) -> bool:
    """Whether no machine's fortunes touch another's."""
    parts = _parts(line)
    if not parts or (line.crews or math.inf) < sum(parts.machines):
        return False
    return math.isclose(*parts.remainder, abs_tol=1e-9)


def solve_one_by_one(line: Line) -> Plan | None:
    """The exact optimum, where the machines are apart, none needs a belief and all should run."""
    if not (all(map(_has_a_rule, line.groups.values())) and are_apart(line)):
        return None
    parts = _parts(line)
    assert parts
    uppers, gains, ages, chances = zip(*map(_optimum, parts.alone, parts.at_rest), strict=True)
    if np.less(gains, parts.at_rest).any():
        return None
    layout = Layout(line)
    by_group: dict[str, Any] = dict(zip(line.groups, chances, strict=True))
    rule = MachineRule(layout, name="optimal", **by_group)
    if line.hidden:
        timers = [(ages[list(line.groups).index(name)], math.inf) for name in layout.names]
        rule = TimedRule(layout, timers, "best-age", **by_group)
    gain, upper = (np.dot([gains, uppers], parts.machines) + parts.remainder).tolist()
    return Plan(line, gain, rule, Bound(upper, "one-by-one"), "one-by-one", rule=rule)


def bound_one_by_one(line: Line, effort: float) -> Bound | None:
    """For a line of one stage, whatever joins its machines."""
    if not (parts := _parts(line)):
        return None
    uppers = []
    for alone, at_rest, group in zip(parts.alone, parts.at_rest, line.groups.values(), strict=True):
        if _has_a_rule(group):
            uppers.append(_optimum(alone, at_rest).upper)
        elif extra_points(alone, effort):
            uppers.append(revealed_optimum(alone, effort, from_new=math.isinf(at_rest))[2].upper)
        else:
            return None
    upper = np.maximum(uppers, parts.at_rest) @ parts.machines + parts.remainder[1]
    return Bound(float(upper), "one-by-one")


def _has_a_rule(group: Group) -> bool:
    """Whether its best policy goes by its condition, or by its age."""
    return not group.hidden or (group.inspection == "never" and renews(group))


def _parts(line: Line) -> _Parts | None:
    """None if the state has more than machines, or if they wear in a pause."""
    layout = Layout(line)
    stage = line.stages[0]
    wears_idle = any(np.diagonal(group.wear_idle).min() < 1 for group in stage.groups)
    if len(layout.shape) > len(layout.groups) or (stage.can_pause and wears_idle):
        return None
    data = spelling.overlay({}, line.to_dict())
    data |= {"crews": None, "lot_size": line.lot, "callout_cost": line.callout_cost / layout.crews}
    stages = (
        {"name": stage.name, "groups": [g | {"machines": 1}]} for g in spelling.groups_of(data)
    )
    alone = [Line.model_validate(data | {"stages": [each]}) for each in stages]
    machines = [group.machines for group in stage.groups]

    whole, *own = (reward_tables(Layout(each), ACCOUNTS)[0] for each in (line, *alone))
    fixed = [each.stages[0][0] + each.jobs[0] for each in own]
    remainder = np.full(2, -np.dot(fixed, machines))
    for table, *owns in zip(*((t.stages[0], t.jobs) for t in (whole, *own)), strict=True):
        beyond = table - np.outer(list(map(chord, owns)), np.arange(len(table)))
        remainder += beyond.min(), beyond.max()
    at_rest = [
        base + max([-math.inf] + [0] * stage.can_pause + [t.groups[0].waiting] * bool(line.crews))
        for base, t in zip(fixed, own, strict=True)
    ]
    return _Parts(alone, machines, at_rest, remainder)


def _optimum(alone: Line, at_rest: float) -> _Optimum:
    [(name, group)] = alone.groups.items()
    if not group.hidden:
        model = LineModel(alone)
        optimum = certify(model)
        starts = model.actions(optimum.choice)[: group.grades].astype(float)
        if optimum.by_state and optimum.by_state[0].min() < at_rest:
            return _Optimum(optimum.by_state[1].max(), -math.inf, math.inf, starts)
        return _Optimum(optimum.upper, (optimum.lower + optimum.upper) / 2, math.inf, starts)
    curve = age_curve(alone, name)
    age, gain = curve.best
    upper = curve.upper
    if group.phases:  # Simulations run on them, and should stay under the bound too.
        most = upper + _MOST_SLACK * abs(curve.ideal - gain)
        upper = np.clip(age_curve(alone, name, phases=True).upper, upper, most)
    return _Optimum(upper, gain, age, np.zeros(group.grades))
