"""A deterministic policy as one group sees it: its decisions, tables and thresholds."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.caching import cached_property
from buffer_env.dynamics.group_layout import GroupLayout
from buffer_lab.studies.choices import PolicyGrid, at_levels, level_items
from buffer_lab.text import Table, joined

Level = float | Sequence[float]  # Items in the buffer, or in each of them.

_MOST_COLUMNS = 12  # Of a table whose columns stand for several subsystems.


@dataclass(frozen=True)
class ActionTable:
    """One level in the layout of the paper's Tables 3 to 6.

    A row is the group's own state, and a column the others' after their decision. A cell has a
    letter a machine (C corrective, P preventive, W waits for a crew, S pauses, N none), or '-' if
    the pair never arises.
    """

    subsystem: str
    level: Level
    columns: tuple[str, ...]
    cells: dict[str, dict[str, str]]


class GroupPolicy:
    """Arrays here are indexed by the `grid`'s row, the group's own state and the others' states.

    The last index numbers the combinations in order, so 0 is all new.

    Attributes:
        after: the group's state after the decision.
        exists, free: (own, others) whether there are crews for its jobs, and for one more.
    """

    def __init__(self, grid: PolicyGrid, g: int) -> None:
        self.grid = grid
        self.layout = layout = grid.layout
        self.name = layout.names[g]
        self.local = layout.groups[g]
        self.stage = layout.stage_of[g]
        self.others = [other for other in range(len(layout.groups)) if other != g]
        self.other_shape = [layout.groups[other].states for other in self.others]
        states = np.indices(layout.shape[layout.axes.groups], sparse=True)
        self.configuration, jobs = (
            np.moveaxis(table, g, 0).reshape(self.local.states, -1)
            for table in (layout.configuration(states), layout.jobs(states))
        )
        self.exists = self.configuration >= 0
        self.free = jobs < (layout.line.crews or np.inf)
        unchanged = np.arange(self.local.states, dtype=np.int32)[:, None]
        self.after: Ints = np.where(self.exists, grid.posts[g][:, self.configuration], unchanged)

    @property
    def deciding(self) -> Ints:
        """The group's states in which one of its machines works or waits."""
        return np.flatnonzero((self.local.jobs < self.local.machines) & self.exists[:, 0])

    @cached_property
    def paused(self) -> Bools:
        """Whether the group's stage pauses."""
        return np.asarray(self.grid.paused(self.stage)[:, self.configuration] & self.exists)

    @cached_property
    def shares(self) -> Floats:
        """The long-run share of periods (own, others)."""
        shares = self.grid.evaluation.distribution.reshape(self.layout.blocks, -1).sum(axis=0)
        return np.asarray(shares[self.configuration] * self.exists)

    def usual_states(self, states: Ints, most: int) -> list[int]:
        """Up to `most` of these states of its own, the most frequent, in the paper's order."""
        if len(states) > most:
            states = _most_frequent(states, self.shares.sum(axis=1), most)
        return _in_table_order(self.local, states)

    def usual_others(self, most: int) -> list[int]:
        """The same of the others' states."""
        others: Ints = np.flatnonzero(self.exists[0])
        if len(others) > most:
            others = _most_frequent(others, self.shares.sum(axis=0), most)
        return self._in_table_order(others)

    def check_level(self, level: Level) -> int:
        """The row for these items and the grid's moment, refused if there are no such levels."""
        observation = self.layout.encode_state(level=level, **self.grid.when)
        return int(self.layout.block(self.layout.locate(observation)))

    def table(self, level: Level) -> ActionTable:
        """The decisions at one level of each buffer, in the states that leave a choice."""
        k = self.check_level(level)
        facing = np.where(self.exists, self._others_after(k)[self.configuration], -1)
        met = self._in_table_order(np.unique(facing[self.exists]))
        columns = {other: self._column_label(other) for other in met}
        cells = {}
        for state in _in_table_order(self.local, self.deciding):
            outcomes: dict[int, list[str]] = {}
            rows = np.unique([facing[state], self.after[k, state], self.paused[k, state]], axis=1)
            for other, post, paused in rows.T.tolist():
                letters = self.local.letters(post).replace("N", "S" if paused else "N")
                outcomes.setdefault(other, []).append(letters)
            cells[_table_label(self.local, state)] = {
                label: "/".join(dict.fromkeys(outcomes.get(other, "-")))
                for other, label in columns.items()
            }
        items = level_items(self.layout, k) or [0]
        shown = tuple(items) if items[1:] else items[0]
        return ActionTable(self.name, shown, tuple(columns.values()), cells)

    def shown(self, table: ActionTable) -> Table:
        """One of its tables for people. A wide one keeps the columns that arise most often."""
        level = self.check_level(table.level)
        columns = list(table.columns)
        place = at_levels(self.layout, level).strip()
        title = f"A{place[1:]}. " if place else ""
        if others := " | ".join(self.layout.names[g] for g in self.others):
            title += f"Columns: {others} after the decision."
        if self.others[1:] and len(columns) > _MOST_COLUMNS:
            title += f" These are the most frequent of {len(columns):,}, and --json gives all."
            facing = self._others_after(slice(None))
            shares = np.bincount(facing.ravel(), self.grid.evaluation.distribution)
            usual = _most_frequent(np.unique(facing[level]), shares, _MOST_COLUMNS)
            columns = list(map(self._column_label, self._in_table_order(usual)))
        rows = [[state, *map(cells.get, columns)] for state, cells in table.cells.items()]
        return Table([self.name, *columns], rows, title=title)

    def other_states(self, other: int) -> list[tuple[str, GroupLayout, int]]:
        """Each other group's name, layout and state, for a last index."""
        states = np.unravel_index(other, self.other_shape) if self.others else ()
        pairs = zip(self.others, states, strict=True)
        return [(self.layout.names[g], self.layout.groups[g], int(state)) for g, state in pairs]

    def started(self, condition: int, states: Ints | slice = slice(None)) -> Ints:
        """How many machines in this condition start a job."""
        count = (self.local.conditions == condition).sum(axis=1, dtype=np.int8)
        return np.asarray(count[states, None] - count[self.after[:, states]])

    @cached_property
    def with_siblings(self) -> Ints:
        """The state (siblings, condition) of a working machine and the rest of its group."""
        return self.local.place[self.local.conditions[:, -1] == 0, : self.local.failed_condition]

    @property
    def cases(self) -> Bools:
        """Whether a crew is free for such a machine, by siblings and others."""
        return np.asarray(self.free[self.with_siblings[:, 0]])

    @cached_property
    def maintained(self) -> Bools:
        """Whether a machine starts PM, by its condition, levels, siblings and others."""
        return np.array([self.started(*pair) > 0 for pair in enumerate(self.with_siblings.T)])

    @cached_property
    def thresholds(self) -> Ints:
        """The first condition (from 0) that starts PM, by levels, siblings and others.

        Where no working condition does, it is the failed one.
        """
        first = self.maintained.argmax(axis=0)
        return np.where(self.maintained.any(axis=0), first, self.local.failed_condition)

    def starting(self, state: int, after: int) -> list[str]:
        """The conditions of the machines that start a job, if `state` becomes `after`."""
        before, left = (Counter(self.local.conditions[each].tolist()) for each in (state, after))
        return [self.local.labels[condition] for condition in (before - left).elements()]

    def describe(self, level: int, state: int, other: int) -> str:
        """One decision in words."""
        starting = self.starting(state, self.after[level, state, other])
        worn = [label for label in starting if label != "D"]
        jobs = ["a repair"] * (len(worn) < len(starting))
        jobs.append(f"PM on {' and '.join(worn)}" if worn else "no PM")
        others = [f"{name} {group.describe(s)}" for name, group, s in self.other_states(other)]
        place = at_levels(self.layout, level) + (f"with {joined(others)}" if others else "")
        subject = f"{self.name} {self.local.describe(state)} starts {joined(jobs)}"
        return f"{place.strip()}, {subject}" if place else subject

    def _others_after(self, level: int | slice) -> Ints:
        """The others' states after the decision, by configuration."""
        number = np.zeros_like(self.grid.posts[0][level], int)
        for other, size in zip(self.others, self.other_shape, strict=True):
            number = number * size + self.grid.posts[other][level]
        return number

    def _column_label(self, other: int) -> str:
        labels = (_table_label(group, state) for _, group, state in self.other_states(other))
        return " | ".join(labels) or "action"

    def _in_table_order(self, others: Ints) -> list[int]:
        return sorted(
            others.tolist(),
            key=lambda other: [_rank(group, state) for _, group, state in self.other_states(other)],
        )


def _most_frequent(states: Ints, shares: Floats | Ints, most: int) -> Ints:
    return states[np.argsort(-shares[states], kind="stable")[:most]]


def _in_table_order(group: GroupLayout, states: Ints) -> list[int]:
    return sorted(states.tolist(), key=lambda state: _rank(group, state))


def _table_label(group: GroupLayout, state: int) -> str:
    """A state as the paper's tables spell it, with D before PM."""
    return ",".join(sorted(group.describe(state).split(","), key=lambda label: label != "D"))


def _rank(group: GroupLayout, state: int) -> tuple[int, int, int]:
    """The paper's order: states without maintenance first, and those with failures last."""
    return group.failed[state], group.in_pm[state], state
