"""The physics of a line, written once, as small tables for each subsystem.

With n machines running and the buffer at level k, in one period:

    items moved = min(room, n * max_rate),  room = capacity - k upstream and k downstream
    load        = items / (n * nominal_rate)
    wear        = load * wear_loaded + (1 - load) * wear_idle, for each running machine
    reward      = revenue_per_item * items moved downstream - operating - maintenance - holding

A machine under maintenance becomes new with probability `success`. The environments, the simulator
and the solver read these tables and add no rule of their own.
"""

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiled import kernel
from buffer_env.layout import Layout
from buffer_env.line import Line, Subsystem
from buffer_env.subsystem_layout import SubsystemLayout


class SubsystemPhysics:
    """One period of M machines with N conditions and S states, which move at most F items.

    Attributes:
        most: (M + 1,) items that the running machines could move, given room.
        moved: (levels, M + 1) items moved, by buffer level and machines running.
        load: (M + 1, F + 1) each running machine's load, by machines running and items moved.
        wear: (M + 1, F + 1, N + 1, N + 1) one machine's next condition, indexed like `load`.
        maintenance: (S,) the cost of maintenance in a post-decision state.
        operating: (S,) the operating cost in a post-decision state at load 1.
    """

    def __init__(self, side: Subsystem, layout: SubsystemLayout, room: Ints) -> None:
        self.layout = layout
        running = np.arange(side.machines + 1)
        self.most = running * side.max_rate
        self.moved = np.minimum(room[:, None], self.most)
        items = np.arange(self.moved.max() + 1)
        self.load = np.minimum(items / (np.maximum(running, 1)[:, None] * side.nominal_rate), 1.0)

        failed, pm = layout.failed_condition, layout.pm_condition
        extremes = np.zeros((2, pm + 1, pm + 1))
        extremes[:, :failed, :pm] = side.wear_loaded[:failed], side.wear_idle[:failed]
        for condition, kind in (failed, side.corrective), (pm, side.preventive):
            extremes[:, condition, 0] = kind.success
            extremes[:, condition, condition] = 1 - kind.success
        loaded, idle = extremes / extremes.sum(axis=2, keepdims=True)  # Removes input rounding.
        load = self.load[:, :, None, None]
        self.wear = load * loaded + (1 - load) * idle

        self.maintenance = (
            layout.failed * side.corrective.cost + layout.in_pm * side.preventive.cost
        )
        self.operating = np.array([*side.operating_cost, 0.0, 0.0])[layout.conditions].sum(axis=1)

    def operating_by_level(self) -> Floats:
        """The operating cost (levels, S) of each post-decision state."""
        running = self.layout.running
        return np.asarray(self.operating * self.load[running, self.moved[:, running]])

    def transitions(self) -> Floats:
        """T[items moved, post-decision state, next state], of shape (F + 1, S, S).

        A row is zero where the state's running machines cannot move that many items.
        """
        layout = self.layout
        most = self.moved.max(axis=0)
        return _add_machines(self.wear, layout.conditions, layout.running, layout.place, most)


class Physics:
    """Both subsystems' tables, `revenue` by items moved downstream and `holding` by level."""

    def __init__(self, line: Line) -> None:
        self.layout = layout = Layout(line)
        level = np.arange(layout.levels)
        self.upstream = SubsystemPhysics(line.upstream, layout.upstream, level[-1] - level)
        self.downstream = SubsystemPhysics(line.downstream, layout.downstream, level)
        self.revenue = line.revenue_per_item * np.arange(self.downstream.load.shape[1])
        self.holding = line.buffer.holding_cost * level


@kernel
def _add_machines(wear: Floats, conditions: Ints, running: Ints, place: Ints, most: Ints) -> Floats:
    """Convolve the machines' outcomes one at a time: O(M S N) a row, rather than O(N ** M)."""
    states, machines = conditions.shape
    table = np.zeros((wear.shape[1], states, states))
    partial = np.empty(states)
    for post in range(states):
        for items in range(most[running[post]] + 1):
            row = table[items, post]
            row[0] = 1.0
            for i in range(machines):
                outcomes = wear[running[post], items, conditions[post, i]]
                for state in range(states):
                    partial[state], row[state] = row[state], 0.0
                for state in range(states):
                    if partial[state] > 0:
                        for condition in range(len(outcomes)):
                            row[place[state, condition]] += partial[state] * outcomes[condition]
    return table
