"""A rule of thumb as it goes on the wall: a table for each buffer, and the order for crews."""

import itertools
from dataclasses import dataclass
from typing import Any

from agents.rules import ThresholdRule
from agents.rules.thresholds import Levels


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
        self._layout, self._described = rule.layout, rule.describe()
        watched = dict.fromkeys(own.buffer for own in self._described.thresholds)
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
            {"buffer": buffer, "first_level": own.first_level, "last_level": own.last_level}
            | own.pm_from
            | {"paused": own.paused}
            for buffer, bands in self.tables.items()
            for own in bands
        ]
        return {"rule": rows, "crew_order": [vars(turn) for turn in self._described.crew_order]}

    def _bands(self, buffer: str | None) -> list[Band]:
        thresholds = [own for own in self._described.thresholds if own.buffer == buffer]
        pauses = [own for own in self._described.pauses if own.buffer == buffer]

        def rule_at(items: float) -> tuple[dict[str, str], tuple[str, ...]]:
            def holds(own: Levels) -> bool:
                return own.first_level <= items <= own.last_level

            pm_from = {own.stage: own.pm_from for own in thresholds if holds(own)}
            return pm_from, tuple(own.stage for own in pauses if holds(own))

        lots = range(self._layout.line.lots(thresholds[-1].last_level) + 1)
        runs = (
            (own, list(run))
            for own, run in itertools.groupby(map(self._layout.items, lots), rule_at)
        )
        return [Band(levels[0], levels[-1], *own) for own, levels in runs]
