"""Pictures of a policy at work: where the money goes, what it does, and what PM at an age costs."""

import numpy as np
from matplotlib.axes import Axes

from buffer_env import InputError, Line
from buffer_env.two_stage import UPSTREAM
from buffer_lab.plots.style import BLUE, GREY, INK, ORANGE, plain, prepare, ranked_bars, series
from buffer_lab.studies.choices import at_levels
from buffer_lab.studies.decisions import Level
from buffer_lab.studies.monitoring import AgeCosts
from buffer_lab.studies.observed import ObservedPolicy
from buffer_lab.studies.structure import PolicyStructure
from buffer_lab.text import HOUR, Basis, running_time, span
from exact_solver.figures import Figures

_MOST_STATES = 28


def money(
    figures: Figures, ax: Axes | None = None, *, gain: float | None = None, line: Line | None = None
) -> Axes:
    """A waterfall from revenue, through the three costs, to their sum or a known `gain`.

    It shows a period's money, or a week's for a `line` with a calendar or demand.
    """
    basis = Basis.of(line) if line else Basis(1, "a period")
    ax = prepare(ax, grid="x")
    parts = [figures.revenue, -figures.maintenance, -figures.operating, -figures.holding]
    values = [*parts, sum(parts) if gain is None else gain]
    ranked_bars(
        ax,
        ["revenue", "maintenance", "operating", "holding", "gain"],
        [basis.periods * value for value in values],
        [basis.gain(value, 0, max(map(abs, values))) for value in values],
        left=[0, *basis.periods * np.cumsum(parts)[:-1], 0],
        color=[BLUE, ORANGE, ORANGE, ORANGE, BLUE],
    )
    ax.set_xlabel(basis.words)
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


def habit_map(observed: ObservedPolicy, ax: Axes | None = None, *, subsystem: str) -> Axes:
    """How often a machine in each condition starts PM, by the level that its stage watches."""
    habits = [habit for habit in observed.frequencies if habit.subsystem == subsystem]
    if not habits:
        raise InputError(f"The conditions of {subsystem} never show, so there is nothing to draw.")
    ax = prepare(ax, grid="y")
    chances = np.array([habit.pm_chances for habit in habits], float)
    kind = "read as" if observed.line.groups[subsystem].hidden else "condition"
    for grade, by_level in enumerate(chances.T):
        ax.plot(100 * by_level, label=f"{kind} {grade + 1}", **series(grade))
    ax.set_xticks(
        range(len(habits)), [span(h.first_level, h.last_level) for h in habits], fontsize="small"
    )
    ax.set(
        xlabel=f"items in {plain(habits[0].buffer or 'no buffer', 50)}",
        ylabel="starts PM, % (simulated)",
    )
    ax.set_title(plain(subsystem), fontsize="medium")
    ax.legend(frameon=False, fontsize="small")
    return ax


def age_costs(costs: AgeCosts, ax: Axes | None = None) -> Axes:
    """Cost against the running time at which PM starts, beside the cost with no PM."""
    ax = prepare(ax, grid="y")
    period = costs.line.period
    hours = period / HOUR if period else 1
    basis = Basis.of(costs.line)
    money = ("costs", "half_widths", "without_pm")
    costs = costs._replace(**{key: basis.periods * getattr(costs, key) for key in money})
    ax.plot(costs.ages * hours, costs.costs, color=BLUE, label="PM at this age")
    if costs.half_widths.any():
        ends = costs.costs - costs.half_widths, costs.costs + costs.half_widths
        ax.fill_between(costs.ages * hours, *ends, color=BLUE, alpha=0.2, linewidth=0)
    ax.axhline(costs.without_pm, color=GREY, linestyle="--", label="no PM")
    if costs.best_age is not None:
        label = f"best: {running_time(costs.best_age, costs.line)}"
        ax.plot(
            costs.best_age * hours, costs.without_pm - costs.saving, "o", color=INK, label=label
        )
    lowest = min(costs.costs.min(), costs.without_pm)
    noise = costs.half_widths.max()
    reach = max(costs.without_pm - lowest, float(np.median(costs.costs)) - lowest, 2 * noise, 1e-9)
    ax.set_ylim(lowest - 0.15 * reach - noise, costs.without_pm + 1.2 * reach)
    what = "simulated cost less revenue" if costs.half_widths.any() else "cost less revenue"
    what = what if costs.line.revenue_per_item else what.removesuffix(" less revenue")
    ax.set(
        xlabel=f"hours on the meter of {plain(costs.stage)} at PM",
        ylabel=f"{what}\n{basis.words}",
    )
    ax.set_xlim(0, None)
    ax.legend(frameon=False, fontsize="small")
    return ax
