"""A simulated run, period by period, and the two tables that it can be written as."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiled import kernel
from buffer_env.files import PathLike, write_csv
from buffer_env.layout import Layout
from buffer_env.line import SIDES
from buffer_env.physics import Physics
from buffer_env.sampling import REWARD_PARTS

FORMAT_VERSION = 1
_ROWS_AT_ONCE = 65536


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Arrays with one row a period. `observations` are taken at the period's start.

    `actions` are the legal ones that were applied. `rewards` is `revenue` less the three costs.
    """

    layout: Layout
    observations: Ints
    actions: Ints
    items_in: Ints
    items_out: Ints
    rewards: Floats
    revenue: Floats
    maintenance: Floats
    operating: Floats
    holding: Floats
    _outcomes: Ints = field(repr=False)  # As `sampling.advance` writes them.

    def machine_histories(self, side: int) -> tuple[Ints, Ints]:
        """Each machine's condition before and after the decision, both (periods, machines).

        `side` is 0 upstream and 1 downstream. Unlike in an observation, a column is one machine.
        """
        layout = self.layout.sides[side]
        first = side * self.layout.upstream.machines
        own = slice(first, first + layout.machines)
        found = self.observations[:, own]
        applied = self.layout.split_action(self.actions)[side]
        asked = layout.asks[applied, None] >> np.arange(layout.machines) & 1
        decided = layout.start_pm(found, asked > 0)
        positions = _follow(decided, np.ascontiguousarray(self._outcomes[:, own]))
        return np.take_along_axis(found, positions, 1), np.take_along_axis(decided, positions, 1)

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each period, with conditions in the paper's labels, worst first."""
        header, labels = ["period"], []
        for name, side in zip(SIDES, self.layout.sides, strict=True):
            header += [f"{name}_{position + 1}" for position in range(side.machines)]
            labels += [np.array(side.labels)] * side.machines
        header += ["level", "action", "items_in", "items_out", *REWARD_PARTS, "reward"]
        numbers = [self.observations[:, -1], self.actions, self.items_in, self.items_out]
        numbers += [getattr(self, name) for name in (*REWARD_PARTS, "rewards")]

        def rows() -> Iterator[tuple[object, ...]]:
            for first in range(0, len(self.actions), _ROWS_AT_ONCE):
                part = slice(first, first + _ROWS_AT_ONCE)
                columns = [own[self.observations[part, i]] for i, own in enumerate(labels)]
                columns += [column[part] for column in numbers]
                values = zip(*(column.tolist() for column in columns), strict=True)
                for period, row in enumerate(values, start=first):
                    yield period, *row, FORMAT_VERSION

        write_csv(path, [*header, "format_version"], rows())

    def to_log(self, path: PathLike) -> None:
        """Write a row for each machine and period: the inspection log that `fit` reads."""
        physics = Physics(self.layout.line)
        sides = physics.upstream, physics.downstream
        histories = [self.machine_histories(side) for side in range(2)]
        stamp = "simulated", FORMAT_VERSION

        def rows() -> Iterator[tuple[object, ...]]:
            for period, moved in enumerate(zip(self.items_in, self.items_out, strict=True)):
                for name, side, items, history in zip(SIDES, sides, moved, histories, strict=True):
                    found, decided = history[0][period].tolist(), history[1][period].tolist()
                    labels = side.layout.labels
                    work = [_MAINTENANCE.get(labels[condition], "none") for condition in decided]
                    load = float(side.load[work.count("none"), items])
                    for i, done in enumerate(work):
                        machine, own_load = f"{name[0].upper()}{i + 1}", load * (done == "none")
                        yield period, name, machine, labels[found[i]], done, own_load, *stamp

        header = ["period", "subsystem", "machine", "condition", "maintenance", "load"]
        write_csv(path, [*header, "source", "format_version"], rows())


_MAINTENANCE = {"PM": "preventive", "D": "corrective"}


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
