"""A rule of thumb as it goes on the wall: a table for each buffer, and the order for crews."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

from agents.rules import ThresholdRule
from agents.rules.thresholds import Levels
from agents.rules.timed import StageTimesRule
from buffer_env.policies import Policy
from buffer_lab.text import running_time


@dataclass(frozen=True)
class Band:
    """At these levels, in items: the condition from which each stage starts PM, and who pauses."""

    first_level: float
    last_level: float
    pm_from: dict[str, str]
    paused: tuple[str, ...]

    def cells(self) -> list[str]:
        """What each stage does, as in '3', 'never' or '3, and pause'."""
        return [
            ("never" if label == "D" else label) + ", and pause" * (stage in self.paused)
            for stage, label in self.pm_from.items()
        ]


class RuleCard:
    """`tables` holds the bands of the stages that watch each buffer. A lone stage's key is None."""

    def __init__(self, rule: ThresholdRule) -> None:
        self._layout = rule.layout
        self._described = rule.describe()
        watched = dict.fromkeys(run.buffer for run in self._described.thresholds)
        self.tables = {buffer: self._bands(buffer) for buffer in watched}

    @property
    def crew_order(self) -> str:
        """Who gets a free crew first, as in 'repair at saw, then weld; then PM at saw'."""
        runs = itertools.groupby(self._described.crew_order, lambda turn: turn.job)
        return "; then ".join(
            f"{'PM' if job == 'pm' else job} at {', then '.join(turn.stage for turn in turns)}"
            for job, turns in runs
        )

    @property
    def summary(self) -> str:
        """Each stage's threshold at the lowest level, as in 'saw 3, weld never'."""
        return ", ".join(
            f"{stage} {cell}"
            for first, *_ in self.tables.values()
            for stage, cell in zip(first.pm_from, first.cells(), strict=True)
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain data."""
        rows = [
            {"buffer": buffer, "first_level": band.first_level, "last_level": band.last_level}
            | band.pm_from
            | {"paused": band.paused}
            for buffer, bands in self.tables.items()
            for band in bands
        ]
        return {"rule": rows, "crew_order": [vars(turn) for turn in self._described.crew_order]}

    def _bands(self, buffer: str | None) -> list[Band]:
        thresholds = [run for run in self._described.thresholds if run.buffer == buffer]
        pauses = [run for run in self._described.pauses if run.buffer == buffer]

        def rule_at(items: float) -> tuple[dict[str, str], tuple[str, ...]]:
            def holds(run: Levels) -> bool:
                return run.first_level <= items <= run.last_level

            pm_from = {run.stage: run.pm_from for run in thresholds if holds(run)}
            return pm_from, tuple(run.stage for run in pauses if holds(run))

        lots = range(self._layout.line.lots(thresholds[-1].last_level) + 1)
        runs = (
            (rule, list(run))
            for rule, run in itertools.groupby(map(self._layout.items, lots), rule_at)
        )
        return [Band(levels[0], levels[-1], *rule) for rule, levels in runs]


class TimesCard:
    """A rule by running time: `rows` under a `header`, with only the columns that it uses."""

    def __init__(self, rule: StageTimesRule) -> None:
        self._times = rule.times
        period = rule.line.period
        times = rule.times.values()
        columns = {
            "stage": list(rule.times),
            "inspect every": [running_time(each.inspect_every, period) for each in times],
            "PM from grade": [f"{each.pm_from:g}".replace("inf", "never") for each in times],
            "PM after running": [running_time(each.pm_age, period) for each in times],
        }
        used = {
            key: cells
            for key, cells in columns.items()
            if set(cells) != {"never"} or key == "stage"
        }
        used = used if len(used) > 1 else used | {"PM after running": columns["PM after running"]}
        self.header = list(used)
        self.rows = list(zip(*used.values(), strict=True))

    def to_dict(self) -> dict[str, Any]:
        """Plain data. Times are periods at load 1, and null means never."""
        rows = [
            {"stage": stage}
            | {key: None if math.isinf(time) else time for key, time in times._asdict().items()}
            for stage, times in self._times.items()
        ]
        return {"rule": rows}


def card_of(policy: Policy) -> RuleCard | TimesCard | None:
    """The card of a rule of thumb. Other policies have none."""
    if isinstance(policy, StageTimesRule):
        return TimesCard(policy)
    return RuleCard(policy) if isinstance(policy, ThresholdRule) else None
