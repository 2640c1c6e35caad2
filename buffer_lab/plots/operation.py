"""Pictures of a policy at work: where the money goes, and what it does in each state."""

import numpy as np
from matplotlib.axes import Axes

from buffer_env.two_stage import UPSTREAM
from buffer_lab.plots.style import BLUE, INK, ORANGE, plain, prepare, ranked_bars
from buffer_lab.studies.choices import at_levels
from buffer_lab.studies.decisions import Level
from buffer_lab.studies.structure import PolicyStructure
from buffer_lab.text import amount
from exact_solver.figures import Figures

_MOST_STATES = 28


def money(figures: Figures, ax: Axes | None = None, *, gain: float | None = None) -> Axes:
    """A waterfall from revenue, through the three costs, to their sum or a known `gain`."""
    ax = prepare(ax, grid="x")
    parts = [figures.revenue, -figures.maintenance, -figures.operating, -figures.holding]
    values = [*parts, sum(parts) if gain is None else gain]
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
    structure: PolicyStructure,
    ax: Axes | None = None,
    *,
    subsystem: str = UPSTREAM,
    level: Level = 0,
) -> Axes:
    """How many machines start PM, by the subsystem's own state and the others', at one level.

    R marks a repair that starts, W a machine left waiting, S a pause, and a dot a state with more
    jobs than crews. On a line without an upstream, the default is the first subsystem.
    """
    names = list(structure.line.groups)
    group = structure.decisions(names[0] if subsystem == UPSTREAM not in names else subsystem)
    ax = prepare(ax)
    local = group.local
    k = group.check_level(level)
    rows = group.usual_states(group.deciding, _MOST_STATES)
    columns = group.usual_others(_MOST_STATES)
    shown = np.ix_(rows, columns)
    after = group.after[k][shown]
    exists = group.exists[shown]
    starts = local.in_pm[after] - local.in_pm[rows, None]
    ax.pcolormesh(
        np.ma.masked_where(~exists, starts),
        cmap="Blues",
        vmin=-0.15,
        vmax=local.machines * 1.15,
        ec="white",
        lw=0.3,
    )
    marks = {
        "R": local.waiting[after] < local.waiting[rows, None],
        "W": local.waiting[after] > 0,
        "S": group.paused[k][shown],
    }
    for (row, column), count in np.ndenumerate(starts):
        text = str(count or "") + "".join(key for key, at in marks.items() if at[row, column])
        if text := text if exists[row, column] else "\N{MIDDLE DOT}":
            colour = "white" if count > local.machines / 2 else INK
            size = "x-small" if len(text) == 1 else "xx-small"
            ax.text(column + 0.5, row + 0.5, text, c=colour, size=size, ha="center", va="center")
    labels = [
        " | ".join(other.describe(state) for _, other, state in group.other_states(column))
        for column in columns
    ]
    ax.set_xticks(np.arange(len(columns)) + 0.5, labels, rotation=90)
    ax.set_yticks(np.arange(len(rows)) + 0.5, [local.describe(state) for state in rows])
    ax.tick_params(length=0, labelsize="x-small")
    ax.spines[:].set_visible(False)
    others = " | ".join(plain(name, 20) for name in names if name != group.name)
    some = " (most frequent states)" * (len(columns) < int(group.exists[0].sum()))
    ax.set(xlabel=others and f"{others} conditions{some}", ylim=(len(rows), 0))
    some = " (most frequent states)" * (len(rows) < len(group.deciding))
    ax.set_ylabel(f"{plain(group.name)} conditions{some}")
    keys = ["R: a repair starts", "W: waits for a crew"] * bool(structure.line.crews)
    keys += ["S: the stage pauses"] * (group.stage in group.layout.pausable)
    title = f"{plain(group.name)} machines that start PM {at_levels(group.layout, k)}"
    ax.set_title(f"{title.strip()}\n{', '.join(keys)}".strip(), fontsize="medium")
    return ax
