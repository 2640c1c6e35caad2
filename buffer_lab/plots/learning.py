"""Pictures of a comparison. Gaps span decades, so their axis is logarithmic away from 0."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, NullLocator, StrMethodFormatter

from buffer_lab.plots.simulated import simulated_curves, simulated_leaderboard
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
from buffer_lab.studies.comparison import Comparison
from buffer_lab.studies.simulated_comparison import SimulatedComparison


def leaderboard(comparison: Comparison | SimulatedComparison, ax: Axes | None = None) -> Axes:
    """Each policy's gap. Trained agents are hatched, with the interval over their seeds."""
    if isinstance(comparison, SimulatedComparison):
        return simulated_leaderboard(comparison, ax)
    ax = prepare(ax, grid="x")
    rows = [row for row in comparison.rows if row.policy != "optimal"]
    unit, label, sign = _gap_unit(comparison)
    gaps = [row.gap * unit for row in rows]
    ranked_bars(
        ax,
        [plain(row.policy) for row in rows],
        gaps,
        [f"{gap:z,.{3 if gap < 1 else 1}f}{sign}" for gap in gaps],
        color=[SKY if row.seeds else BLUE for row in rows],
        hatch=["//" if row.seeds else "" for row in rows],
        edgecolor=BLUE,
    )
    for position, row in enumerate(rows):
        if row.gain_low is not None and row.gain_high is not None:
            ends = [(comparison.optimal_gain - own) * unit for own in (row.gain_low, row.gain_high)]
            ax.plot(ends, [position] * 2, color=INK, marker="|")
    ax.set_xscale("symlog", linthresh=_linear_below(gaps), linscale=2 if is_narrow(ax) else 0.5)
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(NullLocator())
    if is_narrow(ax):
        ax.locator_params(axis="x", numticks=4)
    ax.set(xlabel=label + ("\nhatched: trained agents" if comparison.runs else ""), xlim=(0, None))
    return ax


def learning_curves(comparison: Comparison | SimulatedComparison, ax: Axes | None = None) -> Axes:
    """Each agent's median gap against its steps, within the range of its seeds."""
    if isinstance(comparison, SimulatedComparison):
        return simulated_curves(comparison, ax)
    ax = prepare(ax, grid="y")
    unit, label, _ = _gap_unit(comparison)
    finals = []
    for number, agent in enumerate(dict.fromkeys(run.agent for run in comparison.runs)):
        curves = [np.transpose(run.curve) for run in comparison.runs if run.agent == agent]
        steps = curves[0][0][curves[0][0] > 0]
        gaps = (
            comparison.optimal_gain - np.array([np.interp(steps, *own) for own in curves])
        ) * unit
        style = series(number)
        ax.plot(steps, np.median(gaps, axis=0), label=plain(agent), **style)
        ax.fill_between(steps, gaps.min(axis=0), gaps.max(axis=0), fc=style["color"], alpha=0.15)
        finals += np.median(gaps, axis=0)[-1:].tolist()
    for row in comparison.rows:
        if dashes := {"best-threshold": "--", "buffer-aware": ":"}.get(row.policy):
            ax.axhline(row.gap * unit, color=GREY, linestyle=dashes, label=row.policy)
    ax.set_xscale("log")
    ax.set_yscale("symlog", linthresh=_linear_below(finals), linscale=0.5)
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.set(xlabel="steps", ylabel=label, ylim=(0, None))
    columns = 2 if is_narrow(ax) else 3
    ax.legend(frameon=False, ncols=columns, loc="lower center", bbox_to_anchor=(0.45, 1))
    return ax


def _gap_unit(comparison: Comparison) -> tuple[float, str, str]:
    """A factor for gaps, the axis label and the unit's sign. Percent needs a g* that is not 0."""
    if comparison.rows[0].gap_percent is None:
        return 1, "gap to g*", ""
    return 100 / abs(comparison.optimal_gain), "gap to g*, %", "%"


def _linear_below(gaps: list[float]) -> float:
    smallest = min((gap for gap in gaps if gap > 1e-4), default=1)
    return float(10.0 ** math.floor(math.log10(smallest)))
