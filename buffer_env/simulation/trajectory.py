"""A simulated run, period by period, and the two tables that it can be written as."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.caching import cached_property
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics.group_layout import UNREAD
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.packing import REWARD, REWARD_PARTS
from buffer_env.dynamics.physics import Physics
from buffer_env.files import PathLike, write_csv, writing_csv

_ROWS_AT_ONCE = 65536
_LOG_HEADER = (
    *("subsystem", "machine", "condition", "maintenance", "load"),
    *("source", "format_version"),
)
_A_MONDAY = np.datetime64("2001-01-01")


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
    _first_period: int = field(default=0, repr=False)
    _first_positions: tuple[Ints, ...] = field(default=(), repr=False)  # Of each group's machines.

    @classmethod
    def of(
        cls,
        layout: Layout,
        observations: Ints,
        actions: Ints,
        lots: Sequence[Ints],
        money: Sequence[Floats],
        outcomes: Ints,
    ) -> Self:
        """From the lots in and out, and from the reward's parts and the reward."""
        parts: dict[str, Any] = dict(zip(REWARD_PARTS, money, strict=False))
        return cls(
            layout=layout,
            observations=observations,
            actions=actions,
            items_in=lots[0] * layout.line.lot,
            items_out=lots[1] * layout.line.lot,
            rewards=money[REWARD],
            **parts,
            _outcomes=outcomes,
        )

    def _after(self, earlier: Self) -> Self:
        """As the piece of a run that follows `earlier`: its periods and machines carry on."""
        positions = tuple(earlier._machines(g)[2][-1] for g in range(len(self.layout.groups)))
        first = earlier._first_period + len(earlier.actions)
        return replace(self, _first_period=first, _first_positions=positions)

    def machine_histories(self, side: int) -> tuple[Ints, Ints]:
        """Each machine's condition before and after the decision, both (periods, machines).

        `side` is the number of a group. Unlike in an observation, a column is one machine.
        """
        found, decided, positions = self._machines(side)
        places = positions[:-1]
        return np.take_along_axis(found, places, 1), np.take_along_axis(decided, places, 1)

    def _machines(self, side: int) -> tuple[Ints, Ints, Ints]:
        """Conditions before and after the decision as they are observed, and `_follow` of them."""
        group = self.layout.groups[side]
        machines = slice(self.layout.first[side], self.layout.first[side] + group.machines)
        found = self.observations[:, machines]
        applied = self.layout.split_action(self.actions)[side]
        asked = group.asks[applied, None] >> np.arange(group.machines) & 1
        decided = group.start(found, asked > 0)
        first = self._first_positions[side] if self._first_positions else np.arange(group.machines)
        outcomes = np.ascontiguousarray(self._outcomes[:, machines])
        return found, decided, _follow(decided, outcomes, first)

    @cached_property
    def loads(self) -> Floats:
        """The load (periods, groups) of each group's running machines."""
        layout = self.layout
        physics = Physics(layout.line)
        coordinates = layout.split(self.observations)
        posts = layout.after(coordinates, self.actions)
        running = [group.running[post] for group, post in zip(layout.groups, posts, strict=True)]
        made = physics.produce(
            coordinates[layout.axes.block], running, layout.pattern(self.actions)
        )
        pairs = zip(physics.groups, layout.stage_of, strict=True)
        return np.transpose([group.load[made.regime[stage]] for group, stage in pairs])

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each period, with conditions as labels and levels in items."""
        write_csv(path, self._run_rows())

    def to_log(self, path: PathLike) -> None:
        """Write a row for each machine and period: the inspection log that `fit` reads.

        On a line with a calendar, periods go by dates, from the week of Monday 2001-01-01 on.
        """
        write_csv(path, self._log_rows())

    def _run_rows(self) -> Iterator[Sequence[object]]:
        layout = self.layout
        line = layout.line
        columns: dict[str, Any] = {"period": self._first_period + np.arange(len(self.actions))}
        for name, groups in layout.named_groups().items():
            labels = layout.groups[groups[0]].labels
            for i in range(line.groups[name].machines):
                shown = self.observations[:, layout.first[groups[0]] + i]
                columns[f"{name}_{i + 1}"] = np.take(labels, shown)
        levels = self.observations[:, layout.entries.levels].T
        for b, key in enumerate(line.buffers):
            columns[key.removesuffix("buffer") + "level"] = layout.stock(b, levels[b]) * line.lot
        time, rate = layout.exogenous.split(self.observations[:, layout.entries.exogenous].T)
        if layout.exogenous.times > 1:
            times = list(map(line.timetable.label, range(layout.exogenous.times)))
            columns["time"] = np.take(times, time)
        if line.demand and layout.exogenous.rates > 1:
            columns["demand"] = np.take(line.demand.rates, rate)
        columns["action"] = self.actions
        for bit, stage in enumerate(layout.pausable):
            columns[f"{line.stages[stage].name}.paused"] = layout.pattern(self.actions) >> bit & 1
        columns |= {key: getattr(self, key) for key in ("items_in", "items_out", *REWARD_PARTS)}
        columns["reward"] = self.rewards
        columns["format_version"] = np.broadcast_to(line.format_version, len(self.actions))
        if not self._first_period:
            yield list(columns)
        for first in range(0, len(self.actions), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            yield from zip(*(column[part].tolist() for column in columns.values()), strict=True)

    def _log_rows(self) -> Iterator[Sequence[object]]:
        layout = self.layout
        stamp = "simulated", layout.line.format_version
        histories = [self.machine_histories(g) for g in range(len(layout.groups))]
        if not self._first_period:
            yield "date" if layout.line.calendar else "period", *_LOG_HEADER
        periods = self._log_times()
        for row, g in np.ndindex(self.loads.shape):
            name = layout.names[g]
            group = layout.groups[g]
            jobs = {group.pm_condition: "preventive", group.repair_condition: "corrective"}
            found, decided = (history[row].tolist() for history in histories[g])
            first = 1 + g - layout.names.index(name)
            for number, (before, after) in enumerate(zip(found, decided, strict=True), first):
                label = group.labels[before].replace(UNREAD, "")
                load = float(self.loads[row, g] * group.works[after])
                machine = f"{name[0].upper()}{number}"
                yield periods[row], name, machine, label, jobs.get(after, "none"), load, *stamp

    def _log_times(self) -> list[Any]:
        periods = self._first_period + np.arange(len(self.actions))
        layout = self.layout
        timetable = layout.line.timetable
        if not timetable.period:
            return list(periods.tolist())
        times, _ = layout.exogenous.split(self.observations[:, layout.entries.exogenous].T)
        periods += (times - periods) % timetable.periods  # The run may start at any time.
        since = periods * np.timedelta64(timetable.period) + np.timedelta64(timetable.start)
        dates = _A_MONDAY + since
        return [date.replace("T", " ") for date in np.datetime_as_string(dates, "s")]


@contextmanager
def writing_run(
    run: PathLike | None, log: PathLike | None
) -> Iterator[Callable[[Trajectory], None]]:
    """Yield a function that adds a run's next piece to the files of `to_csv` and `to_log`."""
    last: Trajectory | None = None

    def add(piece: Trajectory) -> None:
        nonlocal last
        last = piece._after(last) if last else piece
        for write, rows in tables:
            write(rows(last))

    with ExitStack() as files:
        wanted = (run, Trajectory._run_rows), (log, Trajectory._log_rows)
        tables = [(files.enter_context(writing_csv(path)), rows) for path, rows in wanted if path]
        yield add


@kernel
def _follow(decided: Ints, outcomes: Ints, first: Ints) -> Ints:
    """Each machine's position (periods + 1, machines) in the observation, through its sortings."""
    positions = np.empty((len(decided) + 1, len(first)), np.int64)
    for machine, position in enumerate(first):
        positions[0, machine] = position
        for period in range(len(decided)):
            position = _rank(outcomes[period], _rank(decided[period], position))
            positions[period + 1, machine] = position
    return positions


@kernel
def _rank(conditions: Ints, position: int) -> int:
    """Where a stable sort, worst first, puts the entry at this position."""
    condition = conditions[position]
    rank = 0
    for i in range(len(conditions)):
        rank += conditions[i] > condition or (conditions[i] == condition and i < position)
    return rank
