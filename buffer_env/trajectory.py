"""A simulated run, period by period, and the two tables that it can be written as."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiled import kernel
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.physics import Physics
from buffer_env.dynamics.sampling import REWARD, REWARD_PARTS
from buffer_env.files import PathLike, write_csv
from buffer_env.rollout import Record

_ROWS_AT_ONCE = 65536


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Arrays with one row a period. `observations` are taken at the period's start.

    `actions` are the legal ones that were applied. `rewards` is `revenue` less the three costs.
    """

    layout: Layout
    observations: Ints
    actions: Ints
    items_in: Ints | Floats
    items_out: Ints | Floats
    rewards: Floats
    revenue: Floats
    maintenance: Floats
    operating: Floats
    holding: Floats
    _outcomes: Ints = field(repr=False)  # As `sampling.advance` writes them.

    @classmethod
    def of(cls, layout: Layout, record: Record) -> Self:
        """From the record of one copy."""
        actions, lots_in, lots_out = record.counts[..., 0].T
        money = record.money[..., 0].T.copy()
        return cls(
            layout=layout,
            observations=layout.observe(*record.coordinates[..., 0].T),
            actions=actions.copy(),
            items_in=lots_in * layout.line.lot,
            items_out=lots_out * layout.line.lot,
            rewards=money[REWARD],
            **dict(zip(REWARD_PARTS, money, strict=False)),
            _outcomes=record.outcomes[:, 0],
        )

    def machine_histories(self, side: int) -> tuple[Ints, Ints]:
        """Each machine's condition before and after the decision, both (periods, machines).

        `side` is the number of a group. Unlike in an observation, a column is one machine.
        """
        group, first = self.layout.groups[side], self.layout.first[side]
        own = slice(first, first + group.machines)
        found = self.observations[:, own]
        applied = self.layout.split_action(self.actions)[side]
        asked = group.asks[applied, None] >> np.arange(group.machines) & 1
        decided = group.start(found, asked > 0)
        positions = _follow(decided, np.ascontiguousarray(self._outcomes[:, own]))
        return np.take_along_axis(found, positions, 1), np.take_along_axis(decided, positions, 1)

    @functools.cached_property
    def loads(self) -> Floats:
        """The load (periods, groups) of each group's running machines."""
        layout, physics = self.layout, Physics(self.layout.line)
        coordinates = layout.split(self.observations)
        posts = layout.after(coordinates[layout.buffers :], self.actions)
        running = [group.running[own] for group, own in zip(layout.groups, posts, strict=True)]
        made = physics.produce(coordinates[: layout.buffers], running, layout.pattern(self.actions))
        pairs = zip(physics.groups, layout.stage_of, strict=True)
        return np.transpose([group.load[made.regime[stage]] for group, stage in pairs])

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each period, with conditions as labels and levels in items."""
        layout, line = self.layout, self.layout.line
        columns: dict[str, Any] = {"period": np.arange(len(self.actions))}
        for name, group, first in zip(layout.names, layout.groups, layout.first, strict=True):
            for i in range(group.machines):
                columns[f"{name}_{i + 1}"] = np.take(group.labels, self.observations[:, first + i])
        for position, key in enumerate(line.buffers, start=layout.machines):
            columns[key.removesuffix("buffer") + "level"] = (
                self.observations[:, position] * line.lot
            )
        columns["action"] = self.actions
        for bit, stage in enumerate(layout.pausable):
            columns[f"{line.stages[stage].name}.paused"] = layout.pattern(self.actions) >> bit & 1
        columns |= {key: getattr(self, key) for key in ("items_in", "items_out", *REWARD_PARTS)}
        columns["reward"] = self.rewards
        columns["format_version"] = np.broadcast_to(line.format_version, len(self.actions))

        def rows() -> Iterator[tuple[object, ...]]:
            for first in range(0, len(self.actions), _ROWS_AT_ONCE):
                part = slice(first, first + _ROWS_AT_ONCE)
                yield from zip(*(own[part].tolist() for own in columns.values()), strict=True)

        write_csv(path, list(columns), rows())

    def to_log(self, path: PathLike) -> None:
        """Write a row for each machine and period: the inspection log that `fit` reads."""
        layout, stamp = self.layout, ("simulated", self.layout.line.format_version)
        histories = [self.machine_histories(g) for g in range(len(layout.groups))]

        def rows() -> Iterator[tuple[object, ...]]:
            for period, loads in enumerate(self.loads):
                for g, (name, group) in enumerate(zip(layout.names, layout.groups, strict=True)):
                    jobs = {group.pm_condition: "preventive", group.repair_condition: "corrective"}
                    found, decided = (own[period].tolist() for own in histories[g])
                    for i, (before, after) in enumerate(zip(found, decided, strict=True), start=1):
                        machine, work = f"{name[0].upper()}{i}", jobs.get(after, "none")
                        load = float(loads[g]) * (after < group.failed_condition)
                        yield period, name, machine, group.labels[before], work, load, *stamp

        header = ["period", "subsystem", "machine", "condition", "maintenance", "load"]
        write_csv(path, [*header, "source", "format_version"], rows())


@kernel
def _follow(decided: Ints, outcomes: Ints) -> Ints:
    """Each machine's position (periods, machines) in the observation, through both re-sortings."""
    positions = np.empty(decided.shape, np.int64)
    for machine in range(decided.shape[1]):
        position = machine
        for period in range(len(decided)):
            positions[period, machine] = position
            position = _rank(outcomes[period], _rank(decided[period], position))
    return positions


@kernel
def _rank(conditions: Ints, position: int) -> int:
    """Where a stable sort, worst first, puts the entry at this position."""
    own, rank = conditions[position], 0
    for i in range(len(conditions)):
        rank += conditions[i] > own or (conditions[i] == own and i < position)
    return rank
