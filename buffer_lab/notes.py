"""What a person should know about a line before its results: its units, and likely slips."""

from datetime import timedelta
from typing import Any

import numpy as np

from buffer_env import InputError, Line, load_line
from buffer_env.arrays import Bools
from buffer_env.line import NAMED_LINES, Group
from buffer_env.line.reading import is_shipped
from buffer_env.line.units import format_duration, rounding
from buffer_lab.text import HOUR, JOB_NAMES, counted, joined, quantity
from exact_solver import Plan

_MANY_STATES = 250_000
_ZERO = 1e-7  # Of an item's revenue. A smaller gain is rounding noise.


def units_of(line: Line) -> dict[str, Any]:
    """What a plant's units became, as plain data: `became` and `rounded` are by key."""
    became: dict[str, Any] = {}
    for name, group in line.groups.items():
        for kind, job in group.jobs.items():
            became |= {f"{name}.{kind}.success": job.success} if job.duration else {}
            became |= {f"{name}.{kind}.cost": job.cost} if job.job_cost is not None else {}
        became |= {f"{name}.wear_loaded": group.wear_loaded} if group.wear else {}
        became |= {f"{name}.phases_error": group.phases.error} if group.phases else {}
    hours = line.period and line.period / HOUR
    return {"period_hours": hours, "lot": line.lot, "became": became, "rounded": _rounded(line)}


def translations(line: Line) -> list[str]:
    """`units_of` in sentences, the first of them a heading. There are none without such units."""
    heads = [f"a period is {format_duration(line.period)}"] if line.period else []
    heads += [f"stock counts in lots of {counted(line.lot, 'item')}"] * (
        line.lot != 1 or bool(_rounded(line))
    )
    sentences = [
        f"{name}: {'; '.join(parts)}."
        for name, group in line.groups.items()
        if (parts := _translated(group, line.period))
    ]
    sentences += _of_the_calendar(line) + _of_demand(line)
    per_period = " Chances and costs below are per period." * bool(sentences)
    sentences += roundings(line)
    heading = f"Units: {joined(heads or ['costs are per job'])}.{per_period}"
    return [heading, *sentences] if heads or sentences else []


def roundings(line: Line) -> list[str]:
    """A sentence on each rate and capacity that is not a whole number of lots."""
    return [
        f"{key} of {quantity(line.amounts[key])} is rounded to {quantity(items)} "
        f"({rounding(line.amounts[key], line.lot):+.2%})."
        for key, items in _rounded(line).items()
    ]


def short_jobs(line: Line) -> list[str]:
    """A sentence on the jobs that the model makes longer than they are, if there are any."""
    jobs = [f"{key} ({format_duration(time)})" for key, time in line.short_jobs.items()]
    if not (jobs and line.period):
        return []
    return [
        f"A job shorter than a period still takes the whole period of "
        f"{format_duration(line.period)}: {joined(jobs)}. A shorter period, with rates and "
        "running costs to match, is more faithful."
    ]


def dropped_doubt(line: Line) -> list[str]:
    """A sentence on fitted numbers that were changed since."""
    keys = [
        f"{name}'s {key.replace('ive_', 'ive.')}"
        for name, group in line.groups.items()
        for key in (group.doubt.lists if group.doubt else ())
        if key not in group.draws
    ]
    said = "The fit's doubt is dropped, as the number is no longer the fitted one, for"
    return [f"{said} {joined(keys)}."] if keys else []


def tight_buffers(line: Line) -> list[str]:
    """A sentence on each buffer that, by the rule of flow alone, holds the line back."""
    stages = range(len(line.stages) + bool(line.demand))
    slowest = min(line.capacities(stage)[-1] for stage in stages)
    return [
        f"{key}.capacity ({quantity(buffer.capacity)}) holds the line to "
        f"{counted(room * line.lot / 2, 'item')} a period, though its "
        f"machines could make {quantity(slowest * line.lot)}: every item rests a period in the "
        'buffer. If items pass straight on, set flow = "through".'
        for (key, buffer), room in zip(line.buffers.items(), line.room, strict=True)
        if line.flow == "buffered" and room < 2 * slowest
    ]


def larger_lots(line: Line) -> list[str]:
    """A sentence if a large line counts single items, though lots would make it much smaller."""
    if line.lot_size is not None or line.states <= _MANY_STATES:
        return []
    try:
        coarse = load_line(line, {"lot_size": "auto"})
    except InputError:
        return []
    return [
        f'The line has {line.states:,} states. With lot_size = "auto" it would count stock in lots '
        f"of {quantity(coarse.lot)}, and have {coarse.states:,}."
    ] * (2 * coarse.states <= line.states)


def forgotten_limits(line: Line) -> list[str]:
    """A sentence on each max_rate that `init` wrote, if only the nominal_rate was then raised."""
    if len(line.sources) != 1 or is_shipped(line.sources[0]):
        return []
    return [
        f"{name}.max_rate ({group.max_rate}) is below its nominal_rate ({group.nominal_rate}), "
        f"which limits output. --set {name}.max_rate={group.nominal_rate} lifts it."
        for name, group in line.groups.items()
        if group.max_rate < group.nominal_rate and _left_from_init(name, group)
    ]


def _left_from_init(name: str, group: Group) -> bool:
    """Whether a named line has this group with the same limit, but with a lower nominal rate."""
    named = (load_line(each).groups.get(name) for each in NAMED_LINES)
    rates = [twin.nominal_rate for twin in named if twin and twin.max_rate == group.max_rate]
    return bool(rates) and group.nominal_rate > max(rates)


def _rounded(line: Line) -> dict[str, float]:
    """The items that each rounded amount counts as. A max_rate that was left out is not named."""
    implied = {
        f"{name}.max_rate"
        for name, each in line.groups.items()
        if each.max_rate == each.nominal_rate
    }
    return {
        key: line.lots(items) * line.lot
        for key, items in line.amounts.items()
        if abs(rounding(items, line.lot)) > 1e-9 and key not in implied
    }


def _translated(group: Group, period: timedelta | None) -> list[str]:
    parts = []
    if period and period != HOUR:
        hourly = quantity(float(f"{group.max_rate * (HOUR / period):.4g}"))
        parts.append(f"a machine makes {counted(group.max_rate, 'item')} ({hourly} an hour)")
    parts += [
        f"{JOB_NAMES[kind]} ends with chance {job.success:.3g} and costs "
        + quantity(float(f"{job.cost:.4g}"))
        for kind, job in group.jobs.items()
        if job.duration or job.job_cost is not None
    ]
    if phases := group.phases:
        parts.append(
            f"{counted(phases.count, 'hidden phase')} stand for its Weibull life, fitted to its "
            f"load and prices, with the same mean and a chance of survival within "
            f"{phases.error:.2%} at every age"
        )
    elif group.wear:
        parts.append(f"a condition ends with chance {1 - group.wear_loaded[0][0]:.3g} at full load")
    return parts


def _of_the_calendar(line: Line) -> list[str]:
    """The hours in a week, by which a slip in their spelling shows."""
    timetable = line.timetable
    if not line.calendar:
        return []

    def hours(during: Bools) -> str:
        return f"{quantity(timetable.weekly_time(during) / HOUR)}h"

    stages = zip(line.stages, timetable.runs.T, strict=True)
    parts = [joined(f"{stage.name} runs {hours(runs)}" for stage, runs in stages)]
    parts.append(f"jobs go on for {hours(timetable.usual_hours)}")
    if timetable.overtime.any():
        parts[-1] += f", and for {hours(timetable.overtime)} more in overtime"
    parts += [f"orders come for {hours(timetable.orders)}"] * bool(line.demand)
    return [
        f"In a week, {'; '.join(parts)}. The calendar repeats after "
        f"{counted(timetable.periods, 'period')}, from {timetable.label(0)} on."
    ]


def _of_demand(line: Line) -> list[str]:
    if not (line.demand and line.period):
        return []
    demand = line.demand
    mean = float(f"{np.dot(demand.rates, demand.chances):.4g}")
    varying = f" on average, and their rate is drawn afresh with chance {demand.redraw:.3g}"
    return [f"Customers order {counted(mean, 'item')} a period{varying * (len(demand.rates) > 1)}."]


def given_up(plan: Plan) -> list[str]:
    """A sentence if the best policy earns 0, as it does by leaving failed machines to wait."""
    zero = (plan.half_width or 0) + _ZERO * max(1, plan.line.revenue_per_item)
    return [
        "The best policy gives the machines up. With crews, a failed machine may wait for ever at "
        f"no cost, and a revenue_per_item of {quantity(plan.line.revenue_per_item)} does not pay "
        'for running. Set it to what an item is worth, or write crews = "unlimited" to repair '
        "every failure."
    ] * bool(plan.line.crews and abs(plan.gain) <= zero)
