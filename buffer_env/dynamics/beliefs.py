"""What is known of machines beyond the observation, and how a period changes that.

The *belief* b of a hidden machine is the chance of each working condition, given all that was seen.
With W the wear among working conditions at the period's load, and L the chance of a reading,

    b' ~ b W             if it ran on and did not fail,
    b' = restores        if a job ended,
    b' ~ b' * L[:, r]    after the reading r,

each scaled to sum to 1. It is 0 while the machine is failed or under maintenance.
"""

from typing import NamedTuple, Self

import numpy as np

from buffer_env.arrays import Floats, Ints, stack_padded
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.physics import Physics

# The columns of `Filter.groups`. CONDITIONS, which counts working ones, is 0 where they are known.
CONDITIONS, FIRST_BELIEF, GRADES, INSPECTION_BIT, SENSOR, _FIRST_MOVE, _END_MOVE = range(7)
UNREAD_AFTER_FAILED = 3  # In an observation, D is followed by PM, CM and "no reading".


class Knowledge(NamedTuple):
    """What a planner knows of some copies. Machines are in the observation's order.

    Running time counts periods at load 1.

    Attributes:
        beliefs: (conditions, copies) those of all hidden machines, end to end. See `belief_rows`.
        ages: (machines, copies) running time since the last job.
        readings: (machines, copies) the latest grade read since that job, or else 0.
        unread_for: (machines, copies) running time since that reading, or else since the job.
    """

    beliefs: Floats
    ages: Floats
    readings: Ints
    unread_for: Floats

    @classmethod
    def of(cls, layout: Layout, coordinates: Ints) -> Self:
        """At the start of a run from coordinates (axes, copies).

        A grade that is shown is certain, a machine with no reading is new, and all ages are 0.
        """
        rows = belief_rows(layout)
        copies = coordinates.shape[1]
        beliefs = np.zeros((sum(map(len, rows.values())), copies))
        ages = np.zeros((layout.machines, copies))
        readings = np.zeros(ages.shape, np.uint32)
        for g, conditions in rows.items():
            group = layout.groups[g]
            shown = group.conditions[coordinates[layout.axes.groups][g], 0]
            grade = np.where(shown < group.failed_condition, shown, 0)
            beliefs[conditions.start + grade, np.arange(copies)] = group.works[shown]
            readings[layout.first[g]] = grade
        return cls(beliefs, ages, readings, ages.copy())


def belief_rows(layout: Layout) -> dict[int, range]:
    """For each hidden machine, by its number in `layout.groups`: its rows of the beliefs."""
    rows = {}
    first = 0
    for g, group in enumerate(layout.parameters):
        if group.hidden:
            rows[g] = range(first, first + group.conditions - 1)
            first = rows[g].stop
    return rows


class Filter(NamedTuple):
    """The `Knowledge` of some copies, and the tables that move it on, for compiled code."""

    beliefs: Floats
    ages: Floats
    readings: Ints
    unread_for: Floats
    since_pm: Floats  # (machines or 0, copies) all periods since the last PM ended.
    scratch: Floats  # (the most conditions or machines + 1, copies)
    groups: Ints
    moves: Ints  # (n, 2) from and to: the entries of W that are not always 0.
    move_chances: Floats  # (n, 2) at load 0, and what load 1 adds.
    restores: Floats  # By group, job (PM, repair) and condition.
    likelihood: Floats  # By group, condition and reading.
    amounts: Floats  # By group, account and condition, at load 1. The last is for an inspection.

    @classmethod
    def of(cls, physics: Physics, copies: int, counts_since_pm: bool = False) -> Self:
        """For copies in the start state. Only a rule of PM by the calendar needs `since_pm`."""
        layout = physics.layout
        rows = belief_rows(layout)
        widest = max(map(len, rows.values()), default=0)
        groups = np.zeros((len(layout.groups), _END_MOVE + 1), np.uint32)
        groups[:, GRADES] = [group.failed_condition for group in layout.groups]
        amounts = np.zeros((len(groups), len(physics.accounts), widest + 1))
        restores = np.zeros((len(groups), 2, widest))
        moves: list[Ints] = []
        move_chances: list[Floats] = []
        for g, conditions in rows.items():
            keys = layout.parameters[g]
            count = len(conditions)
            loaded, idle = physics.groups[g].extremes[:, :count, :count]
            occurs = (loaded > 0) | (idle > 0)
            groups[g, [CONDITIONS, FIRST_BELIEF, SENSOR]] = count, conditions.start, keys.sensor
            groups[g, _FIRST_MOVE] = len(moves)
            moves += list(np.argwhere(occurs))
            move_chances += list(np.column_stack([idle[occurs], (loaded - idle)[occurs]]))
            groups[g, _END_MOVE] = len(moves)
            for account, (tables, *_) in enumerate(physics.accounts):  # Alike in every kind.
                amounts[g, account, :count] = tables.groups[g].at_full_load
                amounts[g, account, -1] = tables.groups[g].inspection
            for kind, job in enumerate([keys.preventive or keys.corrective, keys.corrective]):
                restores[g, kind, :count] = keys.restored(job)
        for bit, g in enumerate(layout.inspectable, start=layout.first_inspection):
            groups[g, INSPECTION_BIT] = 1 << bit
        readings = [group.readings for group in physics.groups]
        return cls(
            *Knowledge.of(layout, np.zeros((len(layout.shape), copies), int)),
            since_pm=np.zeros((layout.machines * counts_since_pm, copies)),
            scratch=np.zeros((max(widest, layout.machines) + 1, copies)),
            groups=groups,
            moves=np.array(moves, np.uint32).reshape(-1, 2),
            move_chances=np.array(move_chances, float).reshape(-1, 2),
            restores=restores,
            likelihood=stack_padded([np.ones((1, 1)) if L is None else L for L in readings]),
            amounts=amounts,
        )

    @property
    def knowledge(self) -> Knowledge:
        """The live arrays."""
        return Knowledge(self.beliefs, self.ages, self.readings, self.unread_for)


@kernel(inner=True)
def charge(filter_: Filter, g: int, count: int, money: Floats) -> None:
    """Add b's mean amounts to the accounts. The last row of the scratch is the load."""
    beliefs = filter_.beliefs[filter_.groups[g, FIRST_BELIEF] :]
    load = filter_.scratch[-1]
    for account in range(filter_.amounts.shape[1]):
        for condition in range(filter_.groups[g, CONDITIONS]):
            amount = filter_.amounts[g, account, condition]
            for i in range(count if amount else 0):
                money[account, i] += amount * load[i] * beliefs[condition, i]


@kernel(lean=True)
def predict(filter_: Filter, g: int, count: int) -> None:
    """Put b W in the scratch, whose last row is the load."""
    beliefs = filter_.beliefs[filter_.groups[g, FIRST_BELIEF] :]
    worn = filter_.scratch
    load = worn[-1]
    for condition in range(filter_.groups[g, CONDITIONS]):
        for i in range(count):
            worn[condition, i] = 0.0
    for move in range(filter_.groups[g, _FIRST_MOVE], filter_.groups[g, _END_MOVE]):
        before = filter_.moves[move, 0]
        after = filter_.moves[move, 1]
        idle = filter_.move_chances[move, 0]
        slope = filter_.move_chances[move, 1]
        for i in range(count):
            worn[after, i] += beliefs[before, i] * (idle + slope * load[i])


@kernel(inner=True)
def update(filter_: Filter, g: int, copy: int, condition: int, uniform: float) -> int:
    """Draw a reading of the true condition, and weigh the scratch with its likelihood."""
    reading = np.uint32(0)
    below = 0.0
    for grade in range(np.uint32(filter_.groups[g, GRADES] - 1)):
        below += filter_.likelihood[g, condition, grade]
        reading = np.uint32(reading + (uniform >= below))
    for other in range(filter_.groups[g, CONDITIONS]):
        # A trace of every condition stays, in case a very unlikely one has underflowed.
        prior = filter_.scratch[other, copy] + 1e-300
        filter_.scratch[other, copy] = prior * filter_.likelihood[g, other, reading]
    return reading  # type: ignore[return-value]


@kernel(inner=True)
def normalise(filter_: Filter, g: int, count: int, truth: Ints) -> None:
    """Scale the scratch into the new belief, which is 0 where the machine has stopped."""
    beliefs = filter_.beliefs[filter_.groups[g, FIRST_BELIEF] :]
    conditions = filter_.groups[g, CONDITIONS]
    scale = filter_.scratch[-1]
    for i in range(count):
        scale[i] = 1e-305
    for condition in range(conditions):
        for i in range(count):
            scale[i] += filter_.scratch[condition, i]
    for i in range(count):
        scale[i] = (truth[i] < conditions) / scale[i]
    for condition in range(conditions):
        for i in range(count):
            belief = filter_.scratch[condition, i] * scale[i]
            beliefs[condition, i] = belief if belief > 1e-200 else 0.0  # Denormals are slow.


@kernel(inner=True)
def forget(filter_: Filter, copy: int) -> None:
    """Put a copy back to the start, where every machine is new."""
    for row in range(len(filter_.beliefs)):
        filter_.beliefs[row, copy] = 0.0
    for g in range(len(filter_.groups)):
        if filter_.groups[g, CONDITIONS]:
            filter_.beliefs[filter_.groups[g, FIRST_BELIEF], copy] = 1.0
    for machine in range(len(filter_.ages)):
        filter_.ages[machine, copy] = filter_.unread_for[machine, copy] = 0.0
        filter_.readings[machine, copy] = 0
