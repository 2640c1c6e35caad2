"""The physics of a line, written once, as small tables for each stage and group.

In one period, stage i can move c_i lots: the sum of max_rate over its running machines, or 0 if it
pauses or is outside its hours. Customers can move what they order. A stage moves f_i (see
`limit_flows`), and for each of its running machines

    load   = f_i * max_rate / (c_i * nominal_rate)
    wear   = load * wear_loaded + (1 - load) * wear_idle

A job succeeds with probability `success`, and leaves the machine as `restores` says. Outside the
hours for jobs it stands still. `rewards` has the period's money.

The environments, the simulator and the solver read these tables and add no rule of their own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints, Rows
from buffer_env.caching import cached_property
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics.group_layout import GroupLayout, group_layout
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.rewards import ACCOUNTS, MachineAmounts, RewardTables, reward_tables
from buffer_env.line import Group, Line

_ANY = 2**31 - 1  # Lots, where nothing limits them.


class Regimes(NamedTuple):
    """The pairs (c, f) that a stage can have. The number of a pair is first[c] + f.

    Where jobs can stand still, all come a second time for that, `standing` places further on.
    """

    first: Ints
    capacity: Ints
    flow: Ints
    standing: int


class Production(NamedTuple):
    """What the stages do in a period. The first axis is that of the stages, or of the buffers.

    Any customers have a capacity and a flow too.
    """

    capacity: Ints
    flow: Ints
    regime: Ints
    next_levels: Ints


class GroupPhysics:
    """One period of a group with S states and C true conditions, in a stage with R regimes.

    Attributes:
        layout: the group's states. For a hidden machine, they are what is seen of it.
        true_layout: the states as they would be if conditions were known.
        rate: lots that a running machine can move.
        load: (R,) each running machine's load.
        jobs_stand: (R,) whether jobs stand still.
        extremes: (2, C, C) one machine's next condition at load 1, and at load 0.
        readings: (N - 1, grades) the chance of each reading, or None if there are none.
    """

    def __init__(self, line: Line, group: Group, layout: GroupLayout, regimes: Regimes) -> None:
        self.layout = self.true_layout = layout
        if group.hidden:
            has_crews = bool(line.crews)
            # CM follows PM's place, which stays so that a state's number is its condition.
            with_pm = group.has_pm or has_crews
            self.true_layout = group_layout(1, group.conditions, has_crews, False, with_pm)
        self.rate = line.lots(group.max_rate)
        nominal = np.maximum(regimes.capacity, 1) * float(line.lots(group.nominal_rate))
        self.load = regimes.flow * float(self.rate) / nominal
        self.jobs_stand = np.arange(len(self.load)) >= (regimes.standing or np.inf)
        self.extremes = _extremes(group, self.true_layout)
        self.readings = _readings(group) if group.sensor or group.inspection_cost else None

    def wear(self) -> Floats:
        """One machine's next condition (R, C, C)."""
        wear = self.wear_at(self.load[:, None, None])
        if self.jobs_stand[-1]:
            stopped = slice(self.true_layout.failed_condition, None)
            wear[self.jobs_stand, stopped] = np.eye(wear.shape[-1])[stopped]
        return wear

    def wear_at(self, load: Floats | float) -> Floats:
        """The same (C, C) at one load, while jobs go on."""
        loaded, idle = self.extremes
        return np.asarray(load * loaded + (1 - load) * idle)

    def transitions(self, regime: Ints, post: Ints) -> Floats:
        """The next true state (n, S), for n pairs of a regime and a true post-decision state."""
        layout = self.true_layout
        return convolve_machines(layout, self.wear(), regime, layout.conditions[post])


def convolve_machines(layout: GroupLayout, wear: Floats, regime: Ints, rows: Ints) -> Floats:
    """A group's next state (n, S), where machine m moves by wear[regime, rows[:, m]]."""
    table = np.zeros((len(rows) + 1, layout.states))
    _add_machines(wear, regime, rows, layout.place, table)
    return table[:-1]


class Physics:
    """The tables of all stages and of the groups of `layout`."""

    def __init__(self, line: Line) -> None:
        self.layout = layout = Layout(line)
        self.regimes = [_regimes(layout, stage) for stage in range(len(line.stages))]
        self.groups = [
            GroupPhysics(line, layout.parameters[g], group, self.regimes[layout.stage_of[g]])
            for g, group in enumerate(layout.groups)
        ]
        self.room = np.array(layout.room, np.uint32)
        self.through = int(line.flow == "through")

    @cached_property
    def reward(self) -> list[RewardTables]:
        """Revenue less the costs, in each kind of period."""
        return reward_tables(self.layout, ACCOUNTS)

    @property
    def amounts(self) -> list[MachineAmounts]:
        """Each group's part of the reward, within the hours for jobs."""
        exogenous = self.layout.exogenous
        return self.reward[int(exogenous.kind[exogenous.jobs.argmax(), 0])].groups

    @cached_property
    def accounts(self) -> list[list[RewardTables]]:
        """For each of ACCOUNTS, the money that is booked to it in each kind of period."""
        return [reward_tables(self.layout, {account: 1}) for account in ACCOUNTS]

    @cached_property
    def limits(self) -> Ints:
        """The most that the hours or the orders let each stage move (kinds of period, stages)."""
        has_demand = bool(self.layout.line.demand)
        kinds = self.layout.exogenous.kinds
        rows = ([_ANY * runs for runs in own.runs] + [own.orders] * has_demand for own in kinds)
        return np.array(list(rows))

    @cached_property
    def regime_offsets(self) -> Ints:
        """What a period adds to the number of a stage's regime (kinds of period, stages)."""
        stands = [not kind.jobs for kind in self.layout.exogenous.kinds]
        return np.outer(stands, [regimes.standing for regimes in self.regimes])

    def produce(self, block: Rows, running: Sequence[Any], pattern: Any) -> Production:
        """Given the coordinates of a block, each group's running machines and the pauses."""
        layout = self.layout
        kind = layout.exogenous.kind_at(block)
        stages = layout.buffers + 1
        shape = np.broadcast(*block, *running, pattern).shape
        capacity = np.zeros((stages, *shape), int)
        capacity[len(self.regimes) :] = _ANY
        for group, machines, stage in zip(self.groups, running, layout.stage_of, strict=True):
            capacity[stage] += machines * group.rate
        for bit, stage in enumerate(layout.pausable):
            capacity[stage] *= ~pattern >> bit & 1
        for stage in np.flatnonzero(self.limits.min(axis=0) < _ANY).tolist():
            capacity[stage] = np.minimum(capacity[stage], self.limits[kind, stage])
        level = np.empty((stages - 1, *shape), np.uint32)
        for b in range(stages - 1):
            level[b] = block[layout.axes.levels.start + b]

        flow = capacity.astype(np.uint32)
        count = capacity[0].size
        flow_rows = flow.reshape(stages, count)
        limit_flows(flow_rows, level.reshape(stages - 1, count), self.room, self.through, count)
        regime = [
            regimes.first[capacity[i]] + flow[i] + self.regime_offsets[kind, i]
            for i, regimes in enumerate(self.regimes)
        ]
        return Production(capacity, flow, np.array(regime), level + flow[:-1] - flow[1:])


def _extremes(group: Group, layout: GroupLayout) -> Floats:
    failed = layout.failed_condition
    extremes = np.eye(len(layout.labels))[None].repeat(2, axis=0)
    extremes[:, : failed + 1, : failed + 1] = group.wear_loaded, group.wear_idle
    during = {"preventive": layout.pm_condition, "corrective": layout.repair_condition}
    for key, job in group.jobs.items():
        extremes[:, during[key], :failed] = job.success * np.array(group.restored(job))
        extremes[:, during[key], during[key]] = 1 - job.success
    return np.asarray(extremes / extremes.sum(axis=2, keepdims=True))  # Removes input rounding.


def _readings(group: Group) -> Floats:
    """A wrong reading is one grade off: either way alike, or the only way that there is."""
    if group.grades == 1:
        return np.ones((1, 1))
    neighbours = np.eye(group.grades, k=1) + np.eye(group.grades, k=-1)
    wrong = neighbours / neighbours.sum(axis=1, keepdims=True)
    return np.asarray((1 - group.misgrading) * np.eye(group.grades) + group.misgrading * wrong)


def _regimes(layout: Layout, stage: int) -> Regimes:
    line = layout.line
    capacities = np.array(line.capacities(stage))
    counts = np.minimum(capacities, line.most_flow(stage)) + 1
    first = np.zeros(capacities[-1] + 1, int)
    first[capacities] = counts.cumsum() - counts
    capacity = capacities.repeat(counts)
    flow = np.arange(len(capacity)) - first[capacity]
    if not layout.exogenous.jobs_stop:
        return Regimes(first, capacity, flow, standing=0)
    return Regimes(first, np.tile(capacity, 2), np.tile(flow, 2), standing=len(flow))


@kernel(lean=True)
def limit_flows(flow: Ints, level: Ints, room: Ints, through: int, count: int) -> None:
    """Lower `flow` (stages, count) from what the stages can move to what stock and room allow.

    With levels k and capacities K, the result is the largest f with

        f[i + 1] <= k[i] + through * f[i],        f[i] <= K[i] - k[i] + through * f[i + 1]
    """
    for b in range(len(room)):
        for i in range(count):
            flow[b + 1, i] = min(flow[b + 1, i], level[b, i] + through * flow[b, i])
    for b in range(len(room) - 1, -1, -1):
        for i in range(count):
            flow[b, i] = min(flow[b, i], room[b] - level[b, i] + through * flow[b + 1, i])


@kernel(lean=True)
def _add_machines(wear: Floats, regime: Ints, conditions: Ints, place: Ints, table: Floats) -> None:
    """Convolve the machines' outcomes one at a time: O(M S C) a row, rather than O(C ** M).

    The table's last row is scratch space.
    """
    scratch = len(regime)
    for row in range(scratch):
        table[row, 0] = 1.0
        for machine in range(conditions.shape[1]):
            for state in range(len(place)):
                table[scratch, state] = table[row, state]
                table[row, state] = 0.0
            for state in range(len(place)):
                if table[scratch, state] > 0:
                    for outcome in range(place.shape[1]):
                        chance = wear[regime[row], conditions[row, machine], outcome]
                        table[row, place[state, outcome]] += table[scratch, state] * chance
