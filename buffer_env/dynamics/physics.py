"""The physics of a line, written once, as small tables for each stage and group.

In one period, stage i can move c_i lots: the sum of max_rate over its running machines, or 0 if it
pauses. It moves f_i (see `limit_flows`), and for each of its running machines

    load   = f_i * max_rate / (c_i * nominal_rate)
    wear   = load * wear_loaded + (1 - load) * wear_idle
    reward = revenue_per_item * items from the last stage - operating - maintenance - holding

A job succeeds with probability `success`, and leaves the machine as `restores` says. Maintenance
includes the call-out cost. The environments, the simulator and the solver read these tables and add
no rule of their own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints, Rows
from buffer_env.compiled import kernel
from buffer_env.dynamics.group_layout import GroupLayout
from buffer_env.dynamics.layout import Layout
from buffer_env.line import Group, Line


class Regimes(NamedTuple):
    """The pairs (c, f) that a stage can have. The number of a pair is first[c] + f."""

    first: Ints
    capacity: Ints
    flow: Ints


class Production(NamedTuple):
    """What the stages do in a period. The first axis is that of the stages, or of the buffers."""

    capacity: Ints
    flow: Ints
    regime: Ints
    next_levels: Ints


class GroupPhysics:
    """One period of a group with S states and C conditions, in a stage with R regimes.

    Attributes:
        rate: lots that a running machine can move.
        load: (R,) each running machine's load.
        maintenance: (S,) the cost of the jobs in a post-decision state.
        operating: (S,) the operating cost in a post-decision state at load 1.
    """

    def __init__(self, line: Line, group: Group, layout: GroupLayout, regimes: Regimes) -> None:
        self.layout, self.rate = layout, line.lots(group.max_rate)
        nominal = np.maximum(regimes.capacity, 1) * float(line.lots(group.nominal_rate))
        self.load = regimes.flow * float(self.rate) / nominal

        failed, size = layout.failed_condition, len(layout.labels)
        extremes = np.zeros((2, size, size))
        extremes[:, : failed + 1, : failed + 1] = group.wear_loaded, group.wear_idle
        jobs = {layout.repair_condition: group.corrective, layout.pm_condition: group.preventive}
        for condition, kind in jobs.items():
            extremes[:, condition, :failed] = [kind.success * own for own in group.restored(kind)]
            extremes[:, condition, condition] = 1 - kind.success
        self._extremes = extremes / extremes.sum(axis=2, keepdims=True)  # Removes input rounding.

        self.maintenance = (
            layout.repairing * group.corrective.cost + layout.in_pm * group.preventive.cost
        )
        costs = np.array([*group.operating_cost, 0.0, 0.0, 0.0])
        self.operating = costs[layout.conditions].sum(axis=1)

    def wear(self) -> Floats:
        """One machine's next condition (R, C, C)."""
        load, (loaded, idle) = self.load[:, None, None], self._extremes
        return np.asarray(load * loaded + (1 - load) * idle)

    def transitions(self, regime: Ints, post: Ints) -> Floats:
        """The group's next state (n, S), for n pairs of a regime and a post-decision state."""
        layout = self.layout
        table = np.zeros((len(post) + 1, layout.states))
        _add_machines(self.wear(), regime, layout.conditions[post], layout.place, table)
        return table[:-1]


class Physics:
    """The tables of all stages and groups, and the prices of a lot."""

    def __init__(self, line: Line) -> None:
        self.layout = layout = Layout(line)
        self.regimes = [_regimes(line, stage) for stage in range(len(line.stages))]
        self.groups = [
            GroupPhysics(line, group, own, self.regimes[stage])
            for group, own, stage in zip(
                line.groups.values(), layout.groups, layout.stage_of, strict=True
            )
        ]
        self.room = np.array(layout.shape[: layout.buffers], np.uint32) - 1
        self.through = int(line.flow == "through")
        self.revenue = line.revenue_per_item * line.lot
        self.holding = [own.holding_cost * line.lot for own in line.buffers.values()]
        self.callout = line.callout_cost

    def produce(self, levels: Rows, running: Sequence[Any], pattern: Any) -> Production:
        """Given each buffer's level, each group's running machines and the pauses, as arrays."""
        layout, stages = self.layout, len(self.regimes)
        shape = np.broadcast(*levels, *running, pattern).shape
        capacity, level = np.zeros((stages, *shape), int), np.empty((stages - 1, *shape), np.uint32)
        for group, count, stage in zip(self.groups, running, layout.stage_of, strict=True):
            capacity[stage] += count * group.rate
        for bit, stage in enumerate(layout.pausable):
            capacity[stage] *= ~pattern >> bit & 1
        for b, own in enumerate(levels):
            level[b] = own
        flow, count = capacity.astype(np.uint32), capacity[0].size
        tables = flow.reshape(stages, count), level.reshape(stages - 1, count), self.room
        limit_flows(*tables, self.through, count)
        first = [own.first[c] for own, c in zip(self.regimes, capacity, strict=True)]
        return Production(capacity, flow, flow + np.array(first), level + flow[:-1] - flow[1:])


def _regimes(line: Line, stage: int) -> Regimes:
    capacities = np.array(line.capacities(stage))
    counts = np.minimum(capacities, line.most_flow(stage)) + 1
    first = np.zeros(capacities[-1] + 1, int)
    first[capacities] = counts.cumsum() - counts
    capacity = capacities.repeat(counts)
    return Regimes(first, capacity, np.arange(len(capacity)) - first[capacity])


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
                table[scratch, state], table[row, state] = table[row, state], 0.0
            for state in range(len(place)):
                if table[scratch, state] > 0:
                    for outcome in range(place.shape[1]):
                        chance = wear[regime[row], conditions[row, machine], outcome]
                        table[row, place[state, outcome]] += table[scratch, state] * chance
