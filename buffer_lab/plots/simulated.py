"""Pictures of a simulated comparison. With no g* to measure from, they start from the best rule."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, NullLocator, StrMethodFormatter

from buffer_lab.plots.style import (
    BLUE,
    GREY,
    INK,
    SKY,
    is_narrow,
    plain,
    prepare,
    ranked_bars,
    series,
)
from buffer_lab.studies.simulated_comparison import SimulatedComparison
from buffer_lab.text import give_or_take


def simulated_leaderboard(comparison: SimulatedComparison, ax: Axes | None = None) -> Axes:
    """Each policy's lead over the best rule, with its 95% interval. Trained agents are hatched."""
    ax, rows = prepare(ax, grid="x"), comparison.rows
    leads = [row.above_best_rule for row in rows]
    widths = [row.above_best_rule_half_width for row in rows]
    scale = rows[0].simulated_gain
    ranked_bars(
        ax,
        [plain(row.policy) for row in rows],
        leads,
        [give_or_take(lead, width, scale) for lead, width in zip(leads, widths, strict=True)],
        color=[SKY if row.seeds else BLUE for row in rows],
        hatch=["//" if row.seeds else "" for row in rows],
        edgecolor=BLUE,
        xerr=widths,
        ecolor=INK,
    )
    ax.set_xscale("symlog", linthresh=_linear_below(comparison))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(NullLocator())
    if is_narrow(ax):
        ax.locator_params(axis="x", numticks=4)
    notes = "95% intervals" + ("; hatched: trained agents" if comparison.runs else "")
    ax.set_xlabel(f"simulated gain above {comparison.best_rule}\n{notes}")
    return ax


def simulated_curves(comparison: SimulatedComparison, ax: Axes | None = None) -> Axes:
    """Each agent's median simulated gain against its steps, within the range of its seeds."""
    ax = prepare(ax, grid="y")
    for number, agent in enumerate(dict.fromkeys(run.agent for run in comparison.runs)):
        curves = [np.transpose(run.curve) for run in comparison.runs if run.agent == agent]
        steps, style = curves[0][0][curves[0][0] > 0], series(number)
        gains = np.array([np.interp(steps, *own) for own in curves])
        ax.plot(steps, np.median(gains, axis=0), label=plain(agent), **style)
        ax.fill_between(steps, gains.min(axis=0), gains.max(axis=0), fc=style["color"], alpha=0.15)
    best = next(row for row in comparison.rows if row.policy == comparison.best_rule)
    ax.axhline(best.simulated_gain, color=GREY, linestyle="--", label=best.policy)
    ax.set(xscale="log", xlabel="steps", ylabel="simulated gain")
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.45, 1))
    return ax


def _linear_below(comparison: SimulatedComparison) -> float:
    """A power of ten above every interval's half-width, so that noise is not magnified."""
    widest = max(row.above_best_rule_half_width for row in comparison.rows)
    return float(10 ** np.ceil(np.log10(widest or 1)))
