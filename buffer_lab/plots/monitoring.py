"""Pictures for lines without a table: a policy's habits, and cost against the age of PM."""

import numpy as np
from matplotlib.axes import Axes

from buffer_env import InputError
from buffer_lab.plots.style import BLUE, GREY, INK, plain, prepare, series
from buffer_lab.studies.monitoring import AgeCosts
from buffer_lab.studies.observed import ObservedPolicy
from buffer_lab.text import HOUR, a_period, running_time, span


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
    ax.plot(costs.ages * hours, costs.costs, color=BLUE, label="PM at this age")
    if costs.half_widths.any():
        ends = costs.costs - costs.half_widths, costs.costs + costs.half_widths
        ax.fill_between(costs.ages * hours, *ends, color=BLUE, alpha=0.2, linewidth=0)
    ax.axhline(costs.without_pm, color=GREY, linestyle="--", label="no PM")
    if costs.best_age is not None:
        label = f"best: {running_time(costs.best_age, period)}"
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
        ylabel=f"{what}\n{a_period(period)}",
    )
    ax.set_xlim(0, None)
    ax.legend(frameon=False, fontsize="small")
    return ax
