"""A deterministic policy as one subsystem sees it: its decisions, tables and thresholds."""

import functools
from collections import Counter
from dataclasses import dataclass

import numpy as np

from buffer_env import InputError, PolicyTable
from buffer_env.arrays import Bools, Ints
from buffer_env.dynamics.group_layout import GroupLayout
from buffer_env.errors import whole_number
from buffer_env.two_stage import SIDES


@dataclass(frozen=True)
class ActionTable:
    """One level in the layout of the paper's Tables 3 to 6.

    A row is the subsystem's own state, and a column the other's state after its decision. A cell
    has a letter a machine (C corrective, P preventive, N none), or '-' if the pair never arises.
    """

    subsystem: str
    level: int
    columns: tuple[str, ...]
    cells: dict[str, dict[str, str]]


class Decisions:
    """Arrays here are indexed by level, own state and the other subsystem's state."""

    def __init__(self, policy: PolicyTable, subsystem: str) -> None:
        if policy.stochastic:
            raise InputError(f"The policy '{policy.name}' is stochastic. Give a deterministic one.")
        layout, side = policy.layout, SIDES.index(subsystem)
        self.name, self.other_name = subsystem, SIDES[1 - side]
        self.own, self.other = layout.sides[side], layout.sides[1 - side]
        _, up, down = np.indices(layout.shape, sparse=True)
        actions = layout.split_action(policy.table.reshape(layout.shape))
        posts = layout.upstream.after[up, actions[0]], layout.downstream.after[down, actions[1]]
        self.after: Ints = posts[side].swapaxes(1, 1 + side)
        self._other_after = posts[1 - side].swapaxes(1, 1 + side)

    def check_level(self, level: int) -> int:
        """The level, refused if the buffer has no such level."""
        return whole_number("level", level, 0, len(self.after) - 1)

    def table(self, level: int) -> ActionTable:
        """The decisions at one buffer level, for the states in which a machine works."""
        level = self.check_level(level)
        columns = {
            state: table_label(self.other, state)
            for state in table_order(self.other, np.unique(self._other_after[level]))
        }
        cells = {}
        for state in table_order(self.own, np.flatnonzero(self.own.running)):
            chosen, facing = self.after[level, state], self._other_after[level, state]
            cells[table_label(self.own, state)] = {
                label: "/".join(map(self.own.letters, np.unique(chosen[facing == other]))) or "-"
                for other, label in columns.items()
            }
        return ActionTable(self.name, level, tuple(columns.values()), cells)

    def started(self, condition: int, states: Ints | slice = slice(None)) -> Ints:
        """How many machines in this condition start PM."""
        count = (self.own.conditions == condition).sum(axis=1, dtype=np.int8)
        return np.asarray(count[states, None] - count[self.after[:, states]])

    @functools.cached_property
    def with_siblings(self) -> Ints:
        """The state (siblings, condition) of a machine and the rest of its subsystem."""
        return self.own.place[self.own.conditions[:, -1] == 0, : self.own.failed_condition]

    @functools.cached_property
    def maintained(self) -> Bools:
        """Whether a machine starts PM, by its condition, level, siblings and other subsystem."""
        return np.array([self.started(*pair) > 0 for pair in enumerate(self.with_siblings.T)])

    @functools.cached_property
    def thresholds(self) -> Ints:
        """The first condition (from 0) that starts PM, by level, siblings and other subsystem.

        Where no working condition does, it is the failed one.
        """
        first = self.maintained.argmax(axis=0)
        return np.where(self.maintained.any(axis=0), first, self.own.failed_condition)

    def starting(self, state: int, after: int) -> list[str]:
        """The conditions of the machines that start PM, if `state` becomes `after`."""
        before, left = (Counter(self.own.conditions[own].tolist()) for own in (state, after))
        return [self.own.labels[condition] for condition in (before - left).elements()]

    def describe(self, level: int, own: int, other: int) -> str:
        """One decision in words."""
        labels = " and ".join(self.starting(own, self.after[level, own, other]))
        return (
            f"at level {level} with {self.other_name} {self.other.describe(other)}, "
            f"{self.name} {self.own.describe(own)} starts "
            + (f"PM on {labels}" if labels else "no PM")
        )


def table_order(side: GroupLayout, states: Ints) -> list[int]:
    """The paper's order: states without maintenance first, and those with failures last."""
    return sorted(states.tolist(), key=lambda s: (side.failed[s], side.in_pm[s], s))


def table_label(side: GroupLayout, state: int) -> str:
    """A state as the paper's tables spell it, with D before PM."""
    return ",".join(sorted(side.describe(state).split(","), key=lambda label: label != "D"))
