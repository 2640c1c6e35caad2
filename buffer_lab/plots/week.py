"""A picture of a week's plan."""

from datetime import timedelta
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from buffer_env import InputError, Line
from buffer_env.arrays import Bools, Floats
from buffer_lab.plots.style import GREY, ORANGE, is_narrow, plain, prepare
from buffer_lab.studies.week import Week
from buffer_lab.text import HOUR, quantity

RESTING: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.7", "hatch": "///", "lw": 0}

_STRIP = 0.08  # Of the height of the axes.


def week_plan(week: Week, ax: Axes | None = None, *, subsystem: str) -> Axes:
    """How often a machine starts PM, by its condition or age and by the hour of the week.

    Strips above show when its stage runs, and any overtime. Hours without jobs are hatched. With
    no calendar, the columns are the demand rates.
    """
    if subsystem not in week.starts:
        raise InputError(f"{subsystem or 'The line'} has no PM, so there is nothing to draw.")
    ax = prepare(ax)
    line = week.layout.line
    group = line.groups[subsystem]
    ages, chances, _ = week.starts[subsystem]
    rows, columns = chances.shape
    if ages is None:
        edges: Floats = np.arange(rows + 1) + 0.5
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.set_ylabel("last read as" if group.hidden else "condition")
    else:
        edges = ages * (line.period / HOUR if line.period else 1)
        ax.set_ylabel(f"{'hours' if line.period else 'periods'} on the meter")
    cells = ax.pcolormesh(np.arange(columns + 1), edges, 100 * chances, cmap="Blues")
    cells.set(edgecolor="face", linewidth=0.3)  # Or a browser shows seams.
    cells.set_clim(-12, 100)  # So that 0 differs from a blank cell.
    ax.figure.colorbar(cells, ax=ax, label="start PM, %", pad=0.02).ax.set_ylim(0, 100)
    strips = 0
    if line.timetable.periods > 1:
        strips = _draw_hours(ax, line, week.layout.stage_of[week.layout.names.index(subsystem)])
    elif line.demand:
        ax.set_xticks(np.arange(columns) + 0.5, list(map(quantity, line.demand.rates)))
        ax.set_xlabel("items ordered in a period")
    ax.set_title(plain(subsystem), fontsize="medium", y=1 + _STRIP * strips)
    return ax


def stretches(during: Bools) -> list[tuple[int, int]]:
    """The start and the length of each run of true entries."""
    starts, ends = np.flatnonzero(np.diff(during, prepend=False, append=False)).reshape(-1, 2).T
    return list(zip(starts.tolist(), (ends - starts).tolist(), strict=True))


def _draw_hours(ax: Axes, line: Line, stage: int) -> int:
    """The time axis, the hatching and the strips. Gives the number of strips."""
    timetable = line.timetable
    across = ax.get_xaxis_transform()
    ax.broken_barh(stretches(~timetable.jobs), (0, 1), transform=across, **RESTING)
    strips = [("runs", timetable.runs[:, stage], GREY)]
    strips += [("overtime", timetable.overtime, ORANGE)] * bool(timetable.overtime.any())
    for number, (label, during, colour) in enumerate(strips):
        low = 1.02 + _STRIP * number
        bar = stretches(during), (low, 0.7 * _STRIP)
        ax.broken_barh(*bar, color=colour, lw=0, transform=across, clip_on=False)
        ax.text(-0.01, low, label, transform=ax.transAxes, ha="right", fontsize="x-small")
    assert timetable.period
    step = (timedelta(days=1) if timetable.is_weekly else 6 * HOUR) / timetable.period
    ticks = np.unique(np.arange(0, timetable.periods, step).astype(int))
    labels = [timetable.label(time).replace(" ", "\n") for time in ticks]
    ax.set_xticks(ticks, labels, fontsize="xx-small" if is_narrow(ax) else "small")
    ax.set_xlim(0, timetable.periods)
    return len(strips)
