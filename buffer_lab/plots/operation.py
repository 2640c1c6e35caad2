"""Pictures of one line at work: its shape, its money, its policy and a run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import FancyBboxPatch, Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from buffer_env import load_line
from buffer_env.line import Group, LineLike
from buffer_env.trajectory import Trajectory
from buffer_env.two_stage import SIDES
from buffer_lab.plots.style import BLUE, INK, ORANGE, PALE, SKY, is_narrow, prepare, ranked_bars
from buffer_lab.studies.structure import PolicyStructure
from buffer_lab.text import amount, counted
from exact_solver.evaluation import Figures

MOST_MAP_STATES = 28
_MOST_BOXES = 6
_IN_CELL: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "x-small"}


def line_diagram(line: LineLike, ax: Axes | None = None) -> Axes:
    """The machines and the buffer, with their main numbers."""
    line, ax = load_line(line), prepare(ax)
    for centre, name, side in zip((0.17, 0.83), SIDES, line.subsystems, strict=True):
        _draw_subsystem(ax, centre, name, side)
    ax.add_patch(Rectangle((0.44, 0.42), 0.12, 0.44, facecolor=SKY, edgecolor=INK))
    for height in np.linspace(0.42, 0.86, min(line.buffer.capacity, 20) + 1):
        ax.plot([0.44, 0.56], [height] * 2, color=INK, linewidth=0.5)
    ax.text(0.5, 0.91, "buffer", ha="center", fontweight="bold")
    facts = f"holds {line.buffer.capacity:,}\ncost {line.buffer.holding_cost:g}\nan item"
    ax.text(0.5, 0.36, facts, ha="center", va="top", fontsize="small", linespacing=1.5)
    for tail in 0.32, 0.58:
        ax.annotate(
            "", (tail + 0.1, 0.64), (tail, 0.64), arrowprops={"arrowstyle": "-|>", "fc": INK}
        )
    ax.set(xlim=(-0.02, 1.02), ylim=(0, 1))
    ax.set_axis_off()
    return ax


def money(figures: Figures, ax: Axes | None = None) -> Axes:
    """A waterfall from revenue, through the three costs, to the gain."""
    ax = prepare(ax, grid="x")
    parts = [figures.revenue, -figures.maintenance, -figures.operating, -figures.holding]
    values = [*parts, sum(parts)]
    ranked_bars(
        ax,
        ["revenue", "maintenance", "operating", "holding", "gain"],
        values,
        [amount(value, max(map(abs, values))) for value in values],
        left=[0, *np.cumsum(parts)[:-1], 0],
        color=[BLUE, ORANGE, ORANGE, ORANGE, BLUE],
    )
    ax.set_xlabel("per period")
    return ax


def policy_map(
    structure: PolicyStructure, ax: Axes | None = None, *, subsystem: str = SIDES[0], level: int = 0
) -> Axes:
    """How many machines start PM, by the subsystem's own state and the other's, at one level."""
    ax, side = prepare(ax), structure.decisions(subsystem)
    rows, columns = structure.frequent_states(subsystem, MOST_MAP_STATES)
    after = side.after[side.check_level(level)][np.ix_(rows, columns)]
    starts = side.own.in_pm[after] - side.own.in_pm[rows, None]
    ax.pcolormesh(
        starts, cmap="Blues", vmin=-0.15, vmax=side.own.machines * 1.15, ec="white", lw=0.3
    )
    for row, column in np.argwhere(starts):
        colour = "white" if starts[row, column] > side.own.machines / 2 else INK
        ax.text(column + 0.5, row + 0.5, str(starts[row, column]), color=colour, **_IN_CELL)
    labels = [side.other.describe(state) for state in columns]
    ax.set_xticks(np.arange(len(columns)) + 0.5, labels, rotation=90)
    ax.set_yticks(np.arange(len(rows)) + 0.5, [side.own.describe(state) for state in rows])
    ax.tick_params(length=0, labelsize="x-small")
    ax.spines[:].set_visible(False)
    some = " (most frequent states)" if len(columns) < side.other.states else ""
    ax.set(xlabel=f"{side.other_name} conditions{some}", ylim=(len(rows), 0))
    some = " (most frequent states)" if len(rows) < np.count_nonzero(side.own.running) else ""
    ax.set_ylabel(f"{subsystem} conditions{some}")
    ax.set_title(f"{subsystem} machines that start PM at level {level}", fontsize="medium")
    return ax


def trajectory(run: Trajectory, ax: Axes | None = None, *, periods: int | None = None) -> Axes:
    """A strip for each machine above the buffer level, for the first `periods` of a run.

    A cell shows the condition while the machine runs, P under PM and C under repair.
    """
    ax = prepare(ax)
    periods = min(periods or (24 if is_narrow(ax) else 60), len(run.actions))
    names, edges, row = [], np.arange(periods + 1), 0
    for number, side in enumerate(run.layout.sides):
        shades = [str(grey) for grey in np.linspace(0.96, 0.62, side.failed_condition)]
        colours, letters = ListedColormap([*shades, ORANGE, BLUE]), [*side.labels[:-2], "C", "P"]
        for machine, history in enumerate(run.machine_histories(number)[1][:periods].T):
            strip = [-row - 0.9, -row - 0.1]
            ax.pcolormesh(edges, strip, [history], cmap=colours, vmin=-0.5, vmax=len(letters) - 0.5)
            for period, condition in enumerate(history if periods <= 100 else ()):
                colour = INK if condition < side.failed_condition else "white"
                ax.text(period + 0.5, -row - 0.53, letters[condition], color=colour, **_IN_CELL)
            names.append(f"{SIDES[number].removesuffix('stream')} {machine + 1}")
            row += 1
    capacity, height = run.layout.levels - 1, max(2.5, row / 2)
    floor = -row - 0.5 - height
    levels = floor + height * run.observations[:periods, -1] / capacity
    ax.stairs(levels, edges, baseline=floor, fill=True, facecolor=SKY)
    ax.stairs(levels, edges, baseline=None, color=INK)
    ticks = [*(-np.arange(row) - 0.5), floor + height, floor]
    ax.set_yticks(ticks, [*names, f"buffer {capacity}", "buffer 0"])
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel="period", xlim=(0, periods), ylim=(floor, 0))
    keys = {"1, 2, ...: running": "0.85", "P: under PM": BLUE, "C: under repair": ORANGE}
    ax.legend(
        handles=[Patch(color=colour, label=label) for label, colour in keys.items()],
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=2 if is_narrow(ax) else 3,
        frameon=False,
        fontsize="small",
    )
    return ax


def _draw_subsystem(ax: Axes, centre: float, name: str, side: Group) -> None:
    boxes = min(side.machines, _MOST_BOXES)
    pitch = 0.46 / max(boxes, 2)
    for i in range(boxes):
        middle = 0.64 + pitch * ((boxes - 1) / 2 - i)
        corner = centre - 0.13, middle - 0.4 * pitch
        ax.add_patch(FancyBboxPatch(corner, 0.26, 0.8 * pitch, "round,pad=0.002", fc=PALE, ec=INK))
        label = f"machine {i + 1}"
        if i == boxes - 1 and side.machines > boxes:
            label = f"{side.machines - i} more"
        ax.text(centre, middle, label, ha="center", va="center", fontsize="small")
    ax.text(centre, 0.91, name, ha="center", fontweight="bold")
    facts = [f"{counted(int(side.max_rate), 'item')} a machine"]
    for label, kind in ("PM", side.preventive), ("repair", side.corrective):
        facts.append(f"{label}: {100 * kind.success:.3g}%, cost {kind.cost:g}")
    ax.text(
        centre, 0.36, "\n".join(facts), ha="center", va="top", fontsize="small", linespacing=1.5
    )
