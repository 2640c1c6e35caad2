"""How far the doubt of a fit reaches into the advice: 90% ranges, over lines drawn from the fit."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from agents.doubts import Outcome, scorer
from buffer_env import Line
from buffer_env.line.doubt import Draw
from buffer_lab.runner import Runner
from buffer_lab.text import Basis, Table, Text, running_time
from exact_solver import Plan

Range = tuple[float, float]


@dataclass(frozen=True)
class Ranges:
    """Of the `gain` of following the plan, and of its `loss` against the best for the true line.

    `pm_age`, in periods at load 1, and `pm_from`, a grade, are the best rule's, by the group's
    name. Infinity means never.
    """

    draws: int
    gain: Range
    loss: Range
    pm_age: dict[str, Range]
    pm_from: dict[str, Range]

    def to_dict(self) -> dict[str, Any]:
        """Plain data, in which never is None."""
        times = {key: getattr(self, key) for key in ("pm_age", "pm_from")}
        return asdict(self) | {
            key: {name: [None if math.isinf(t) else t for t in ends] for name, ends in own.items()}
            for key, own in times.items()
        }

    def text(self, line: Line) -> Text:
        """For people."""
        scale = max(map(abs, self.gain))
        basis = Basis.of(line)
        rows = [
            [f"{label}, {basis.words}", *(basis.gain(end, 0, scale) for end in ends)]
            for label, ends in (("gain", self.gain), ("loss by following this advice", self.loss))
        ]
        for name, ends in self.pm_age.items():
            times = (running_time(end, line) for end in ends)
            rows.append([f"{name}: best age of PM, at full load", *times])
        for name, ends in self.pm_from.items():
            grades = (f"{end:g}".replace("inf", "never") for end in ends)
            rows.append([f"{name}: best grade of PM", *grades])
        return [
            f"The records leave the fitted numbers in doubt. These ranges hold 90% of {self.draws} "
            "lines drawn from the fit. If the loss is small to you, there are enough records.",
            Table(["", "from", "to"], rows),
        ]


def ranges(line: Line, plan: Plan, runner: Runner) -> Ranges | None:
    """For the plan of a line, if that has a doubt."""
    lists = {name: group.draws for name, group in line.groups.items() if group.draws}
    if not lists:
        return None
    count = min(len(values) for keys in lists.values() for values in keys.values())
    draws = [
        {name: {key: values[i] for key, values in keys.items()} for name, keys in lists.items()}
        for i in range(count)
    ]
    found = outcomes(plan, draws, runner)
    with_pm = [name for name in lists if line.groups[name].has_pm]
    by_age = [name for name in with_pm if line.groups[name].inspection == "never"]
    return Ranges(
        draws=count,
        gain=_range([each.gain for each in found]),
        loss=_range([each.loss for each in found]),
        pm_age={n: _range([each.rule[n].pm_age for each in found]) for n in by_age},
        pm_from={n: _range([e.rule[n].pm_from for e in found]) for n in with_pm if n not in by_age},
    )


def outcomes(plan: Plan, draws: Sequence[Mapping[str, Draw]], runner: Runner) -> list[Outcome]:
    """The plan's, on each drawn line."""
    score = scorer(plan)
    series = [[{"score": score, "draw": draw}] for draw in draws]
    return replace(runner, store=None).map_series(_scored, series, light=True)


def _scored(series: Sequence[Mapping[str, Any]]) -> Iterator[Outcome]:
    return (task["score"](task["draw"]) for task in series)


def _range(values: list[float]) -> Range:
    """Each draw stands for an equal share, so an end lies between two. It may be infinite."""
    ranked = sorted(values)
    beyond = len(values) / 20
    inner, outer = math.floor(beyond), math.ceil(beyond) - 1
    return (ranked[inner] + ranked[outer]) / 2, (ranked[-1 - inner] + ranked[-1 - outer]) / 2
