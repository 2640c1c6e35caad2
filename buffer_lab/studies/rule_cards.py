"""A rule of thumb as it goes on the wall: a table for each buffer, and the order for crews."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from agents.rules import ThresholdRule
from agents.rules.thresholds import Description
from agents.rules.timed import TimesRule, times_of
from buffer_env import MachineRule
from buffer_env.policies import Policy
from buffer_env.policies.rules import MemorylessRule
from buffer_lab.studies.observed import mean_loads
from buffer_lab.text import Table, Text, running_time, span


class Card(NamedTuple):
    """A rule as `text` for people, and as `data` for programs.

    `summary` has each stage's threshold at the lowest level, as in 'saw 3, weld never'.
    """

    text: Text
    data: dict[str, Any]
    summary: str = ""


def card_of(policy: Policy) -> Card:
    """The card of a rule of thumb. That of another policy is empty."""
    if isinstance(policy, ThresholdRule):
        return _of_thresholds(policy)
    if isinstance(policy, MachineRule) and not (policy.pauses.any() or policy.queue):
        rule = TimesRule(policy.line, times_of(policy), policy.name)
        is_told = np.array_equal(rule.chances, policy.chances)  # Its times say all that it does.
        if is_told and not isinstance(policy, MemorylessRule):
            return _of_times(rule)
    return Card([], {})


def _of_times(rule: TimesRule) -> Card:
    """The table has only the columns that the rule uses. The data counts periods at load 1."""
    loads = mean_loads(rule)

    def column(key: str, by_meter: bool = True) -> list[str]:
        times = (getattr(own, key) / loads[name] ** by_meter for name, own in rule.times.items())
        return [running_time(time, rule.line.period) for time in times]

    columns = {
        "inspect every": column("inspect_every"),
        "PM from grade": [f"{t.pm_from:g}".replace("inf", "never") for t in rule.times.values()],
        "PM after running": column("pm_age"),
    }
    used = [key for key, cells in columns.items() if set(cells) != {"never"}] or [*columns][-1:]
    if (at_full_load := column("pm_age", by_meter=False)) != columns["PM after running"]:
        columns["that is, at full load"] = at_full_load
        used.append("that is, at full load")
    table = Table(["stage", *used], list(zip(rule.times, *map(columns.get, used), strict=True)))
    rows = [
        {"stage": name, "mean_load": loads[name]}
        | {key: None if math.isinf(time) else time for key, time in own._asdict().items()}
        for name, own in rule.times.items()
    ]
    advice = "Repair every failure. Times are an hour meter's, since the last job or inspection."
    return Card([advice, table], {"rule": rows})


def _of_thresholds(rule: ThresholdRule) -> Card:
    described = rule.describe()
    text: Text = ["Repair every failure. PM starts from this condition."]
    rows = []
    lowest: dict[str, str] = {}
    for buffer in dict.fromkeys(run.buffer for run in described.thresholds):
        bands: list[list[str]] = []
        for levels, pm_from, paused in _bands(rule, described, buffer):
            cells = {
                stage: label.replace("D", "never") + ", and pause" * (stage in paused)
                for stage, label in pm_from.items()
            }
            lowest |= {} if bands else cells
            bands.append([span(levels[0], levels[-1]) if buffer else "always", *cells.values()])
            where = {"buffer": buffer, "first_level": levels[0], "last_level": levels[-1]}
            rows.append(where | pm_from | {"paused": paused})
        text.append(Table([f"items in {buffer}" if buffer else "", *cells], bands))
    if order := [
        f"{'PM' if job == 'pm' else job} at {', then '.join(turn.stage for turn in turns)}"
        for job, turns in itertools.groupby(described.crew_order, lambda turn: turn.job)
    ]:
        text.append(f"A free crew goes to: {'; then '.join(order)}.")
    data = {"rule": rows, "crew_order": list(map(vars, described.crew_order))}
    return Card(text, data, ", ".join(map(" ".join, lowest.items())))


def _bands(
    rule: ThresholdRule, described: Description, buffer: str | None
) -> list[tuple[list[float], dict[str, str], list[str]]]:
    """Runs of a buffer's levels in items, each stage's threshold there, and who pauses."""

    def rule_at(items: float) -> tuple[dict[str, str], list[str]]:
        def holds(run: Any) -> bool:
            return bool(run.buffer == buffer and run.first_level <= items <= run.last_level)

        pm_from = {run.stage: run.pm_from for run in filter(holds, described.thresholds)}
        return pm_from, [run.stage for run in filter(holds, described.pauses)]

    lots = rule.line.lots(rule.line.buffers[buffer].capacity) if buffer else 0
    runs = itertools.groupby(map(rule.layout.items, range(lots + 1)), rule_at)
    return [(list(levels), *found) for found, levels in runs]
