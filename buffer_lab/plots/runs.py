"""A picture of a simulated run: every machine, pause and buffer, period by period."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from buffer_env import Layout
from buffer_env.arrays import Ints
from buffer_env.line.units import format_duration
from buffer_env.simulation.trajectory import Trajectory
from buffer_lab.plots.style import BLUE, GREEN, INK, ORANGE, SKY, YELLOW, is_narrow, plain, prepare
from buffer_lab.plots.week import RESTING, stretches
from buffer_lab.studies.choices import watched_items
from buffer_lab.text import quantity

_FEWEST_PERIODS = 60
_JOBS_SHOWN = 10
_BUFFER_ROWS = 2.6
_PAUSE_ROWS = 0.6
_MARKS = {"P": ("under PM", BLUE), "C": ("under repair", ORANGE), "W": ("waits for a crew", YELLOW)}


def trajectory(run: Trajectory, ax: Axes | None = None, *, periods: int | None = None) -> Axes:
    """A strip for each machine and each stage's pauses, with the buffers between the stages.

    A strip shows the condition while the machine works, P under PM, C under repair and W while it
    waits for a crew. Hours in which its stage rests are hatched.

    Without `periods`, enough of the run is shown to see some maintenance.
    """
    ax = prepare(ax)
    layout = run.layout
    line = layout.line
    narrow = is_narrow(ax)
    histories = [run.machine_histories(g)[1] for g in range(len(layout.groups))]
    periods = periods or round(_eventful(run, histories) * (0.4 if narrow else 1))
    periods = min(periods, len(run.actions))
    ticks: dict[float, str] = {}
    top = 0.0
    times, rates = layout.exogenous.split(layout.split(run.observations[:periods]))
    for i, stage in enumerate(line.stages):
        first_strip = top
        for g in layout.find(stage.name):
            group = layout.groups[g]
            first = 1 + g - layout.names.index(layout.names[g])
            several = layout.parameters[g].machines > 1
            looks = _looks(group.labels, bool(line.crews))
            for machine, history in enumerate(histories[g][:periods].T, start=first):
                _draw_strip(ax, history, looks, top, 1)
                ticks[top + 0.5] = plain(layout.names[g], 14) + f" {machine}" * several
                top += 1
        if stage.can_pause:
            paused = layout.pattern(run.actions[:periods]) >> layout.pausable.index(i) & 1
            _draw_strip(ax, paused, [("", "white"), ("", GREEN)], top, _PAUSE_ROWS)
            ticks[top + _PAUSE_ROWS / 2] = "pauses"
            top += _PAUSE_ROWS
        if layout.exogenous.times > 1:
            rests = stretches(~line.timetable.runs[times, i])
            ax.broken_barh(rests, (first_strip, top - first_strip), **RESTING)
        if i < layout.buffers and (most := layout.room[i]):
            ceiling = top + 0.5
            floor = top + _BUFFER_ROWS - 0.5
            levels = run.observations[:periods, layout.entries.levels][:, i] / most
            heights = floor + (ceiling - floor) * levels
            edges = np.arange(periods + 1)
            empty = floor + (ceiling - floor) * layout.start[layout.axes.levels][i] / most
            ax.stairs(heights, edges, baseline=empty, fill=True, facecolor=SKY)
            ax.stairs(heights, edges, baseline=None, color=INK, linewidth=0.8)
            lowest, highest = (watched_items(layout, i, level) for level in (0, most))
            ticks[ceiling] = (
                f"{'store' if stage is line.stages[-1] else 'buffer'} {quantity(highest)}"
            )
            ticks[floor] = f"backlog {quantity(-lowest)}" if lowest else "0"
            top += _BUFFER_ROWS
    if line.demand and layout.exogenous.rates > 1:
        looks = [
            (quantity(rate), str(0.95 - 0.33 * rate / max(line.demand.rates)))
            for rate in line.demand.rates
        ]
        _draw_strip(ax, rates, looks, top, 1)
        ticks[top + 0.5] = "demand"
        top += 1
    ax.set_yticks(list(ticks), list(ticks.values()), fontsize="small")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    unit = f" of {format_duration(line.period)}" if line.period else ""
    ax.set(xlabel=f"period{unit}", xlim=(0, periods), ylim=(top, 0))
    keys = {"works (1, 2, ...: as read)" if line.hidden else "1, 2, ...: works": "0.85"}
    keys |= {f"{k}: {text}": fill for k, (text, fill) in _MARKS.items() if k != "W" or line.crews}
    handles = [Patch(color=colour, label=label) for label, colour in keys.items()]
    ax.legend(
        handles=handles + [Patch(label="off hours", **RESTING)] * (not line.timetable.runs.all()),
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=2 if narrow else 5,
        frameon=False,
        fontsize="x-small" if narrow else "small",
        columnspacing=1,
    )
    return ax


def trajectory_height(layout: Layout) -> float:
    """The inches that the picture needs."""
    buffers = sum(levels > 1 for levels in layout.shape[layout.axes.levels])
    strips = layout.machines + (layout.exogenous.rates > 1)
    return 1 + 0.27 * (strips + _PAUSE_ROWS * len(layout.pausable) + _BUFFER_ROWS * buffers)


def _eventful(run: Trajectory, histories: list[Ints]) -> int:
    """The periods until some machines have stopped, which takes long where wear is slow.

    They are up to twice as many, if that shows the first pause.
    """
    pairs = zip(run.layout.groups, histories, strict=True)
    stopped = np.hstack([~group.works[history] for group, history in pairs])
    stops = np.nonzero(stopped[1:] > stopped[:-1])[0]
    last = stops[_JOBS_SHOWN - 1] if len(stops) >= _JOBS_SHOWN else len(stopped)
    periods = max(_FEWEST_PERIODS, int(1.05 * last))
    pauses = np.flatnonzero(run.layout.pattern(run.actions[: 2 * periods]))
    return max(periods, int(1.15 * pauses[0])) if len(pauses) else periods


def _looks(labels: tuple[str, ...], has_crews: bool) -> list[tuple[str, str]]:
    """A letter and a colour for each condition."""
    working = labels[: labels.index("D")]
    shades = map(str, np.linspace(0.95, 0.62, len(working)))
    stopped = [(letter, _MARKS[letter][1]) for letter in ("WPC" if has_crews else "CPC")]
    return [*zip(working, shades, strict=True), *stopped, ("", "0.97")]  # The last is unread.


def _draw_strip(
    ax: Axes, history: Ints, looks: list[tuple[str, str]], top: float, height: float
) -> None:
    """A bar for each stretch of one value, with its letter if there is room."""
    starts = np.flatnonzero(np.diff(history, prepend=-1))
    lengths = np.diff(starts, append=len(history))
    stretches = list(zip(starts.tolist(), lengths.tolist(), strict=True))
    colours = [looks[value][1] for value in history[starts]]
    ax.broken_barh(stretches, (top + 0.08, height - 0.16), facecolors=colours, linewidth=0)
    shortest = len(history) / (11 * ax.figure.bbox.width / ax.figure.dpi)
    for start, length in stretches:
        letter, colour = looks[history[start]]
        if letter and length >= shortest:
            ink = "white" if colour in (BLUE, ORANGE) else INK
            place = start + length / 2, top + 0.54
            ax.text(*place, letter, color=ink, ha="center", va="center", fontsize="x-small")
