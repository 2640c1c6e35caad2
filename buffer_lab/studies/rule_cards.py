"""A rule of thumb as it goes on the wall: a table for each buffer, and the order for crews."""

import itertools
import math
from collections.abc import Callable
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from agents.rules import ThresholdRule
from agents.rules.thresholds import Description
from agents.rules.timed import TimesRule, times_of
from buffer_env import Line, MachineRule
from buffer_env.policies import Policy
from buffer_env.policies.calendars import CalendarRule
from buffer_env.policies.rules import MemorylessRule
from buffer_lab.studies.observed import mean_loads
from buffer_lab.text import Table, Text, counted, running_time, span

_METER = "Times are an hour meter's, since the last job or inspection."
_HOURS = {"production": "in production", "other": "out of production"}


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
    if isinstance(policy, CalendarRule):
        return _of_calendar(policy)
    if isinstance(policy, MachineRule) and not (policy.pauses.any() or policy.queue):
        rule = TimesRule(policy.line, times_of(policy), policy.name)
        is_told = np.array_equal(rule.chances, policy.chances)  # Its times say all that it does.
        if is_told and not isinstance(policy, MemorylessRule):
            return _of_times(rule)
    return Card([], {})


def _of_times(rule: TimesRule) -> Card:
    loads = mean_loads(rule)
    rows = [
        {"stage": name, "mean_load": loads[name]}
        | {key: None if math.isinf(time) else time for key, time in own._asdict().items()}
        for name, own in rule.times.items()
    ]
    return Card([f"Repair every failure. {_METER}", _table(rows, rule.line)], {"rule": rows})


def _of_calendar(rule: CalendarRule) -> Card:
    described = rule.describe()
    advice = ["Repair every failure."]
    loads: dict[str, float] = {}
    if any(own.pm_age is not None or own.inspect_every is not None for own in described):
        advice.append(_METER)
        loads = mean_loads(rule)
    if any(own.pm_every is not None for own in described):
        advice.append("PM is due so long after the last one ended, and starts at the first chance.")
    rows = [
        {"stage": own.group, "mean_load": loads.get(own.group)} | vars(own) for own in described
    ]
    for row in rows:
        del row["group"]
    return Card([" ".join(advice), _table(rows, rule.line)], {"rule": rows})


def _table(rows: list[dict[str, Any]], line: Line) -> Table:
    """With only the columns that the rule uses. The rows count running in periods at load 1."""

    def column(key: str, spell: Callable[[float, float], str]) -> list[str]:
        return [
            "never" if row.get(key) is None else spell(row[key], row["mean_load"]) for row in rows
        ]

    def by_meter(time: float, load: float) -> str:
        return running_time(time / load, line)

    columns = {
        "inspect every": column("inspect_every", by_meter),
        "PM from grade": column("pm_from", lambda grade, _: f"{grade:g}"),
        "PM every": column("pm_every", lambda time, _: _interval(time, line)),
        "PM after running": column("pm_age", by_meter),
    }
    used = {key: cells for key, cells in columns.items() if set(cells) != {"never"}}
    used = used or {"PM after running": columns["PM after running"]}
    at_full_load = column("pm_age", lambda time, _: running_time(time, line))
    if at_full_load != columns["PM after running"]:
        used["that is, at full load"] = at_full_load
    labels = {"stage": [row["stage"] for row in rows]}
    if len(set(zip(labels["stage"], *used.values(), strict=True))) > len(set(labels["stage"])):
        labels["when"] = [_HOURS[row["hours"]] for row in rows]
    cells = list(dict.fromkeys(zip(*labels.values(), *used.values(), strict=True)))
    return Table([*labels, *used], cells, left=len(labels))


def _interval(periods: float, line: Line) -> str:
    """In weeks or days, if it is a whole number of them."""
    for unit, days in ("week", 7), ("day", 1):
        if line.period and (count := round(periods * line.period / timedelta(days), 6)) % 1 == 0:
            return counted(count, unit)
    return running_time(periods, line)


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
    if rule.line.backlog:
        text.append("Below 0, the items are orders that wait.")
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

    layout = rule.layout
    lots = [0]
    if buffer:
        b = list(rule.line.buffers).index(buffer)
        lots = layout.stock(b, range(layout.room[b] + 1)).tolist()
    runs = itertools.groupby(map(layout.items, lots), rule_at)
    return [(list(levels), *found) for found, levels in runs]
