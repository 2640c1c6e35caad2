"""What a policy does where it has no table: read from a long simulation."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from buffer_env import InputError, Line
from buffer_env.approximation.cycle import whole_cycles
from buffer_env.arrays import Bools
from buffer_env.caching import cached_property
from buffer_env.dynamics.packing import ACTION, REWARD
from buffer_env.dynamics.physics import Physics
from buffer_env.policies import Policy
from buffer_env.simulation.estimate import PERIODS, settled_periods
from buffer_env.simulation.replications import horizon_of, warmed_up
from buffer_env.simulation.rollout import Record
from buffer_lab.studies.choices import Behaviour, inspects, watched_buffer, watched_items
from buffer_lab.studies.decisions import Level
from buffer_lab.studies.week import Week
from buffer_lab.text import Table, Text, running_time, span
from exact_solver.figures import Figures, PeriodShares, figures_of

_COPIES = 64
_LEAST_PERIODS = 4000
_MOST_LENGTHENING = 3  # Every period is kept in memory.
_MOST_BANDS = 12
_LEAST_CASES = 20


@dataclass(frozen=True)
class ActionFrequency:
    """At these levels of the buffer that a group watches: what it does when it has the choice.

    `pm_chances` is by condition, or for a hidden group by the grade just read: the share of periods
    that allow a job in which such a machine starts PM. None marks a case that is too rare to tell.
    `pauses` is the share of its stage's hours in which that pauses.
    """

    subsystem: str
    buffer: str | None
    first_level: float
    last_level: float
    pm_chances: tuple[float | None, ...]
    pauses: float


@dataclass(frozen=True)
class Cycle:
    """A hidden group's life from job to job. Running times are periods at load 1.

    `pm_ages` are the 10th, 50th and 90th percentiles of the running time at PM, if there is any.
    """

    subsystem: str
    ended_by_pm: float | None
    pm_ages: tuple[float, ...]
    running_between_inspections: float | None


def mean_loads(policy: Policy) -> dict[str, float]:
    """Each group's load while it is switched on. An hour meter shows running time over this."""
    line = policy.line
    return ObservedPolicy(policy, PERIODS).loads if line.buffers else _top_loads(line)


def _top_loads(line: Line) -> dict[str, float]:
    groups = line.groups.items()
    return {name: line.lots(own.max_rate) / line.lots(own.nominal_rate) for name, own in groups}


class ObservedPolicy:
    """All its figures are simulated, over `periods` periods in all.

    `settled` is the periods of a score of the policy, if known. The usual ones do for mean output.
    """

    def __init__(self, policy: Policy, settled: int | None = None) -> None:
        self.policy = policy
        self.line = line = policy.line
        physics = Physics(line)
        self._layout = layout = physics.layout
        settled = settled or settled_periods(physics, policy)
        periods = round(max(_LEAST_PERIODS, 12 * horizon_of(line)))
        warm_up = (settled if settled > PERIODS else periods) // 4
        periods *= min(math.ceil(settled / PERIODS), _MOST_LENGTHENING)
        periods = whole_cycles(line, periods)
        rollout = warmed_up(physics, policy, _COPIES, warm_up)
        record = Record.for_people(layout, periods, _COPIES, with_ages=line.hidden)
        rollout.play(periods, record)
        self.periods = periods * _COPIES

        def flat(by_period: np.ndarray) -> np.ndarray:
            return np.moveaxis(by_period, 1, 0).reshape(by_period.shape[1], self.periods)

        coordinates = flat(record.states[:-1]).astype(int)
        self._seen = Behaviour(physics, coordinates, flat(record.counts)[ACTION])
        self._money = flat(record.money)[:REWARD].mean(axis=1).tolist()
        self._ages = flat(record.ages[:-1])
        self._running = np.maximum(flat(record.ages[1:]) - self._ages, 0)

    @cached_property
    def figures(self) -> Figures:
        """Where the money and the time go."""
        seen = self._seen
        pattern = self._layout.pattern(seen.actions)
        made = seen.production(pattern)
        mass = np.full(self.periods, 1 / self.periods)
        parts = mass, seen.levels, seen.posts, pattern, made.capacity, made.flow
        columns: list[Any] = [np.asarray(part)[..., None] for part in parts]
        return figures_of(PeriodShares._make([seen.physics, *columns, self._money]))

    @cached_property
    def loads(self) -> dict[str, float]:
        """Each group's mean load while it is switched on, or its top load if it never has any."""
        seen = self._seen
        regimes = seen.production(seen.pauses).regime
        running = seen.count("running")
        loads = _top_loads(self.line)
        for name, groups in self._layout.named_groups().items():
            stage = self._layout.stage_of[groups[0]]
            load = seen.physics.groups[groups[0]].load[regimes[stage]]
            is_on = self.line.timetable.runs[seen.time, stage]
            if load @ (machines := running[groups].sum(axis=0) * is_on):
                loads[name] = float(np.average(load, weights=machines))
        return loads

    @cached_property
    def week(self) -> Week:
        """When PM starts."""
        hidden = {g: self._known(g) for g, group in enumerate(self._layout.groups) if group.hidden}
        mass = np.full(self.periods, 1 / self.periods)
        return Week.of(self._seen, mass, _LEAST_CASES / self.periods, hidden)

    @cached_property
    def frequencies(self) -> tuple[ActionFrequency, ...]:
        """For each group whose conditions show at times, and each band of levels."""
        layout = self._layout
        seen = self._seen
        can_start = seen.can_start
        frequencies = []
        for name, groups in layout.named_groups().items():
            stage = layout.stage_of[groups[0]]
            if self.line.groups[name].inspection == "never" and stage not in layout.pausable:
                continue
            before, after = seen.by_grade(groups, after=False), seen.by_grade(groups)
            is_on = self.line.timetable.runs[seen.time, stage]
            buffer = watched_buffer(self.line, stage)
            for first, last, within in self._bands(stage):
                cases = before[:, within & can_start].sum(axis=1)
                starts = cases - after[:, within & can_start].sum(axis=1)
                chances = tuple(map(_mean, starts, cases))
                pauses = _mean(seen.paused(stage)[within].sum(), (within & is_on).sum())
                if pauses is not None:
                    frequencies.append(ActionFrequency(name, buffer, first, last, chances, pauses))
        return tuple(frequencies)

    @cached_property
    def cycles(self) -> tuple[Cycle, ...]:
        """For each hidden group."""
        return tuple(self._cycle(name) for name, group in self.line.groups.items() if group.hidden)

    def to_dict(self, subsystems: Sequence[str] = (), level: Level = ()) -> dict[str, Any]:
        """Plain data, of all subsystems or of these."""
        frequencies, cycles = (list(map(asdict, part)) for part in self._of(subsystems, level))
        facts = {"policy": self.policy.name, "scores": "simulated", "periods": self.periods}
        facts |= {"pm_starts": self.week.to_dict()} if self.line.timetable.periods > 1 else {}
        return facts | {"habits": frequencies, "cycles": cycles}

    def describe(self, subsystems: Sequence[str] = (), level: Level = ()) -> Text:
        """The same for people."""
        frequencies, cycles = self._of(subsystems, level)
        text: Text = [
            f"What the policy '{self.policy.name}' did in {self.periods:,} simulated periods."
            + " A percentage is how often a machine in that condition starts PM when a job can "
            "start, by the items in the buffer that its stage watches. A dash is a case too rare "
            "to tell." * bool(frequencies)
        ]
        for name, bands in itertools.groupby(frequencies, lambda band: band.subsystem):
            text.append(Table.of(list(map(self._band_cells, bands)), name))
        if cycles:
            title = "Hidden machines. Times are those of an hour meter."
            text.append(Table.of(list(map(self._cycle_cells, cycles)), title))
        return text + (self.week.describe() if self.line.calendar else [])

    def _of(self, names: Sequence[str], level: Level) -> tuple[list[ActionFrequency], list[Cycle]]:
        if level != ():
            raise InputError(
                f"The policy '{self.policy.name}' has no table of states to print at a level. "
                "Leave out --level, or ask advise for one state."
            )
        names = names or self._layout.names
        frequencies = [band for band in self.frequencies if band.subsystem in names]
        return frequencies, [cycle for cycle in self.cycles if cycle.subsystem in names]

    def _band_cells(self, band: ActionFrequency) -> dict[str, object]:
        group = self.line.groups[band.subsystem]
        [stage] = (each for each in self.line.stages if band.subsystem in each.named_groups)
        kind = "read as" if group.hidden else "condition"
        grades = range(group.grades if group.inspection != "never" else 0)
        shares = {f"{kind} {grade + 1}": band.pm_chances[grade] for grade in grades}
        shares |= {"pauses": band.pauses} if stage.can_pause else {}
        levels = span(band.first_level, band.last_level) if band.buffer else "always"
        return {band.buffer or "": levels, **{key: _share(each) for key, each in shares.items()}}

    def _cycle_cells(self, cycle: Cycle) -> dict[str, object]:
        def metered(running: float | None) -> str:
            load = self.loads[cycle.subsystem]
            return "-" if running is None else running_time(running / load, self.line)

        low, usual, high = map(metered, cycle.pm_ages or [None] * 3)
        return {
            "": cycle.subsystem,
            "lives ended by PM": _share(cycle.ended_by_pm),
            "usual age at PM": usual,
            "8 in 10 between": "-" if low == high else f"{low} and {high}",
            "an inspection every": metered(cycle.running_between_inspections),
        }

    def _cycle(self, name: str) -> Cycle:
        layout = self._layout
        seen = self._seen
        groups = layout.named_groups()[name]
        machines = [layout.first[g] for g in groups]
        ages = self._ages[machines]
        at_pm = ages[(seen.count("in_pm") > seen.count("in_pm", after=False))[groups]]
        failures = np.count_nonzero(seen.count("failed", after=False)[groups] * ages)
        inspections = sum(inspects(layout, seen.actions, g).sum() for g in groups)
        usual = np.percentile(at_pm, [10, 50, 90]).tolist() if len(at_pm) >= _LEAST_CASES else ()
        ended_by_pm = _mean(len(at_pm), len(at_pm) + failures, least=1)
        interval = _mean(self._running[machines].sum(), inspections)
        return Cycle(name, ended_by_pm, tuple(usual), interval)

    def _known(self, g: int) -> Any:
        """A hidden machine's meter in each period, or its last reading. After a job it is new."""
        layout = self._layout
        if layout.parameters[g].inspection == "never":
            return self._ages[layout.first[g]] / self.loads[layout.names[g]]
        group = layout.groups[g]
        shown = group.conditions[self._seen.states[g]].reshape(-1, _COPIES)
        read_at = np.arange(len(shown))[:, None] * (shown != group.unread_condition)
        last = np.take_along_axis(shown, np.maximum.accumulate(read_at), axis=0).ravel()
        return last * (last < group.failed_condition)

    def _bands(self, stage: int) -> Iterator[tuple[float, float, Bools]]:
        """The first and last level in items, and the periods within. Empty and full are bands of
        their own, since a policy changes most there.
        """
        layout = self._layout
        b = min(stage, layout.buffers - 1)
        level = self._seen.levels[b] if layout.buffers else np.zeros(self.periods)
        room = layout.room[b] if layout.buffers else 0
        inner = np.linspace(1, room, min(room, _MOST_BANDS - 1)).round().astype(int)
        for first, end in itertools.pairwise([0, *inner.tolist(), room + 1]):
            lowest, highest = (watched_items(layout, stage, each) for each in (first, end - 1))
            yield lowest, highest, (first <= level) & (level < end)


def _mean(total: Any, cases: Any, least: int = _LEAST_CASES) -> float | None:
    return float(total / cases) if cases >= least else None


def _share(share: float | None) -> str:
    return "-" if share is None else f"{share:.0%}"
