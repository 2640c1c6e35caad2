"""What a policy does where it has no table: read from a long simulation."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from buffer_env import InputError
from buffer_env.arrays import Bools, Ints
from buffer_env.caching import cached_property
from buffer_env.dynamics.packing import ACTION, REWARD
from buffer_env.dynamics.physics import Physics
from buffer_env.policies import Policy
from buffer_env.simulation.estimate import PERIODS, settled_periods
from buffer_env.simulation.replications import horizon_of, warmed_up
from buffer_env.simulation.rollout import Record
from buffer_lab.studies.choices import felt_pauses
from buffer_lab.studies.decisions import Level
from buffer_lab.studies.tables import Table, Text
from buffer_lab.text import running_time, span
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
    with a free crew in which such a machine starts PM. None marks a case that is too rare to tell.
    `pauses` is the share of periods in which its stage pauses.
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


def mean_loads(policy: Policy, figures: Figures | None = None) -> dict[str, float]:
    """Each group's load while it is switched on. An hour meter shows running time over this."""
    line = policy.line
    if line.buffers:
        figures = figures or ObservedPolicy(policy, settle=False).figures
    loads = {}
    for i, stage in enumerate(line.stages):
        share = 1.0
        if figures and line.buffers and figures.throughput:
            offered = figures.stages[stage.name].running * line.capacities(i)[-1] * line.lot
            share = min(figures.throughput / offered, 1)
        for name, group in stage.named_groups.items():
            loads[name] = share * line.lots(group.max_rate) / line.lots(group.nominal_rate)
    return loads


class ObservedPolicy:
    """All its figures are simulated, over `periods` periods in all.

    Unless it must `settle`, the run has the usual length. That will do for a line's mean output.
    """

    def __init__(self, policy: Policy, settle: bool = True) -> None:
        self.policy = policy
        self.line = line = policy.line
        self._physics = Physics(line)
        self._layout = layout = self._physics.layout
        settled = settled_periods(self._physics, policy) if settle else PERIODS
        periods = round(max(_LEAST_PERIODS, 12 * horizon_of(line)))
        warm_up = (settled if settled > PERIODS else periods) // 4
        periods *= min(math.ceil(settled / PERIODS), _MOST_LENGTHENING)
        rollout = warmed_up(self._physics, policy, _COPIES, warm_up)
        record = Record.for_people(layout, periods, _COPIES, with_ages=line.hidden)
        rollout.play(periods, record)
        self.periods = periods * _COPIES

        def flat(by_period: np.ndarray) -> np.ndarray:
            return np.moveaxis(by_period, 1, 0).reshape(by_period.shape[1], self.periods)

        coordinates = flat(record.states[:-1]).astype(int)
        self._levels = coordinates[layout.axes.levels]
        self._states = coordinates[layout.axes.groups]
        self._actions = flat(record.counts)[ACTION]
        self._posts = np.array(layout.after(self._states, self._actions))
        self._money = flat(record.money)
        self._ages = flat(record.ages[:-1])
        self._running = np.maximum(flat(record.ages[1:]) - self._ages, 0)

    @cached_property
    def figures(self) -> Figures:
        """Where the money and the time go."""
        layout = self._layout
        levels = list(self._levels[..., None])
        posts = list(self._posts[..., None])
        pattern = layout.pattern(self._actions)[:, None]
        running = [group.running[post] for group, post in zip(layout.groups, posts, strict=True)]
        made = self._physics.produce(levels, running, pattern)
        money = self._money[:REWARD].mean(axis=1).tolist()
        mass = np.full((self.periods, 1), 1 / self.periods)
        flows = list(made.capacity), list(made.flow)
        return figures_of(PeriodShares(self._physics, mass, levels, posts, pattern, *flows, money))

    @cached_property
    def frequencies(self) -> tuple[ActionFrequency, ...]:
        """For each group whose conditions show at times, and each band of levels."""
        layout = self._layout
        has_crew = layout.jobs(self._states) < (self.line.crews or np.inf)
        pauses = felt_pauses(
            self._physics, self._levels, self._posts, layout.pattern(self._actions)
        )
        frequencies = []
        for name, groups in layout.named_groups().items():
            keys = layout.parameters[groups[0]]
            stage = layout.stage_of[groups[0]]
            if keys.inspection == "never" and stage not in layout.pausable:
                continue
            before, after = (self._counts(groups, states) for states in (self._states, self._posts))
            paused = (
                pauses >> layout.pausable.index(stage) & 1
                if stage in layout.pausable
                else 0 * pauses
            )
            for buffer, first, last, within in self._bands(stage):
                cases = before[:, within & has_crew].sum(axis=1)
                starts = cases - after[:, within & has_crew].sum(axis=1)
                chances = tuple(
                    float(started / count) if count >= _LEAST_CASES else None
                    for started, count in zip(starts, cases, strict=True)
                )
                if within.sum() >= _LEAST_CASES:
                    frequencies.append(
                        ActionFrequency(
                            name, buffer, first, last, chances, float(paused[within].mean())
                        )
                    )
        return tuple(frequencies)

    @cached_property
    def cycles(self) -> tuple[Cycle, ...]:
        """For each hidden group."""
        hidden = self._layout.named_groups().items()
        return tuple(
            self._cycle(*pair) for pair in hidden if self._layout.groups[pair[1][0]].hidden
        )

    def to_dict(self, subsystems: Sequence[str] = (), level: Level = ()) -> dict[str, Any]:
        """Plain data, of all subsystems or of these."""
        frequencies, cycles = (list(map(asdict, part)) for part in self._of(subsystems, level))
        facts = {"policy": self.policy.name, "scores": "simulated", "periods": self.periods}
        return facts | {"habits": frequencies, "cycles": cycles}

    def describe(self, subsystems: Sequence[str] = (), level: Level = ()) -> Text:
        """The same for people."""
        frequencies, cycles = self._of(subsystems, level)
        text: Text = [
            f"What the policy '{self.policy.name}' did in {self.periods:,} simulated periods."
            + " A percentage is how often a machine in that condition starts PM when a crew is "
            "free, by the items in the buffer that its stage watches. A dash is a case too rare to "
            "tell." * bool(frequencies)
        ]
        for name, bands in itertools.groupby(frequencies, lambda band: band.subsystem):
            text.append(Table.of(list(map(self._band_cells, bands)), name))
        if cycles:
            title = "Hidden machines. Times are those of an hour meter."
            text.append(Table.of(list(map(self._cycle_cells, cycles)), title))
        return text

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
        period = self.line.period
        load = mean_loads(self.policy, self.figures)[cycle.subsystem]
        low, usual, high = [running_time(age / load, period) for age in cycle.pm_ages] or ["-"] * 3
        interval = cycle.running_between_inspections
        return {
            "": cycle.subsystem,
            "lives ended by PM": _share(cycle.ended_by_pm),
            "usual age at PM": usual,
            "8 in 10 between": "-" if low == high else f"{low} and {high}",
            "an inspection every": "-"
            if interval is None
            else running_time(interval / load, period),
        }

    def _cycle(self, name: str, groups: list[int]) -> Cycle:
        layout = self._layout
        group = layout.groups[groups[0]]
        machines = [layout.first[g] for g in groups]
        ages = self._ages[machines]
        starts_pm = group.in_pm[self._posts[groups]] > group.in_pm[self._states[groups]]
        failures = np.count_nonzero((group.failed[self._states[groups]] > 0) & (ages > 0))
        ends = starts_pm.sum() + failures
        bits = (
            layout.first_inspection + i for i, g in enumerate(layout.inspectable) if g in groups
        )
        inspections = sum(np.count_nonzero(self._actions >> bit & 1) for bit in bits)
        is_usual = starts_pm.sum() >= _LEAST_CASES
        return Cycle(
            name,
            ended_by_pm=float(starts_pm.sum() / ends) if ends else None,
            pm_ages=tuple(np.percentile(ages[starts_pm], [10, 50, 90]).tolist())
            if is_usual
            else (),
            running_between_inspections=(
                float(self._running[machines].sum() / inspections)
                if inspections >= _LEAST_CASES
                else None
            ),
        )

    def _counts(self, groups: list[int], states: Ints) -> Ints:
        """The machines (grades, periods) that show each grade."""
        group = self._layout.groups[groups[0]]
        by_state = (group.conditions[..., None] == np.arange(group.failed_condition)).sum(axis=1)
        return np.asarray(by_state[states[groups]].sum(axis=0).T)

    def _bands(self, stage: int) -> list[tuple[str | None, float, float, Bools]]:
        """Empty and full are bands of their own, since a policy changes most there."""
        layout = self._layout
        if not layout.buffers:
            return [(None, 0, 0, np.ones(self.periods, bool))]
        b = min(stage, layout.buffers - 1)
        size = layout.room[b] + 1
        inner = np.linspace(1, size - 1, min(size - 1, _MOST_BANDS - 1)).round().astype(int)
        level = self._levels[b]
        return [
            (
                list(self.line.buffers)[b],
                layout.items(first),
                layout.items(end - 1),
                (first <= level) & (level < end),
            )
            for first, end in itertools.pairwise(np.unique([0, *inner, size]).tolist())
        ]


def _share(share: float | None) -> str:
    return "-" if share is None else f"{share:.0%}"
