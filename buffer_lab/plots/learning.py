"""Pictures of a leaderboard. Shortfalls span decades, so their axis is logarithmic away from 0."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, NullLocator, StrMethodFormatter

from buffer_env import InputError
from buffer_lab.plots.style import (
    BLUE,
    GREY,
    INK,
    PALE,
    SKY,
    is_narrow,
    plain,
    prepare,
    ranked_bars,
    series,
)
from buffer_lab.studies.aggregates import STATISTICS
from buffer_lab.studies.leaderboards import CENTRE, Comparison
from buffer_lab.text import TOO_SHORT

_TUNED = "best-", "buffer-aware", CENTRE  # How the names of tuned rules begin.
_RULE_DASHES = ":", "--", "-."  # For the best of them.


class _Scale(NamedTuple):
    """Shortfalls from the gain `top`, times `unit`."""

    top: float
    unit: float
    label: str

    @classmethod
    def of(cls, board: Comparison) -> "_Scale":
        """From g*, or else from the bound, or else from the best policy. Percent needs no 0."""
        if board.optimal_gain is not None:
            if board.family:  # Its curves have mean gains, which give no mean of percentages.
                return cls(board.optimal_gain, 1, "mean gap to g*, in money")
            if board.rows[0].gap_percent is None:
                return cls(board.optimal_gain, 1, "gap to g*")
            return cls(board.optimal_gain, 100 / abs(board.optimal_gain), "gap to g*, %")
        if board.upper is not None:
            return cls(board.upper, 1, "simulated gain below the proven bound")
        best = board.rows[0]
        return cls(best.gain, 1, f"simulated gain below {plain(best.policy)}")


def leaderboard(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Each policy's shortfall, with its interval. Trained agents are hatched.

    Of several lines, it shows the summary of the gaps over them.
    """
    ax = prepare(ax, grid="x")
    if comparison.lines:
        return _over_the_lines(comparison, ax)
    rows = [row for row in comparison.rows if row.policy != "optimal"]
    top, unit, label = _Scale.of(comparison)
    gaps = [(top - row.gain) * unit for row in rows]
    sign = "%" * label.endswith("%")
    texts = []
    for position, (row, gap) in enumerate(zip(rows, gaps, strict=True)):
        decimals = 3 if gap < 1 else 2 if row.half_width else 1
        width = row.margin or 0
        margin = f" ± {width * unit:,.{decimals}f}" * (width > 0)
        texts.append(f"{gap:z,.{decimals}f}{margin}{sign}" + f"\n{TOO_SHORT}" * (not row.settled))
        low = row.gain - width if row.gain_low is None else row.gain_low
        high = row.gain + width if row.gain_high is None else row.gain_high
        if low < high:
            ax.plot([(top - low) * unit, (top - high) * unit], [position] * 2, c=INK, marker="|")
    ranked_bars(
        ax,
        [plain(row.policy) for row in rows],
        gaps,
        texts,
        color=[SKY if row.seeds else BLUE for row in rows],
        hatch=["//" if row.seeds else "" for row in rows],
        edgecolor=BLUE,
    )
    ax.set_xscale("symlog", linthresh=_linear_below(gaps), linscale=2 if is_narrow(ax) else 0.5)
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(NullLocator())
    if is_narrow(ax):
        ax.locator_params(axis="x", numticks=4)
        label = label.replace(" below", "\nbelow")
    ax.set(xlabel=label + "\nhatched: trained agents" * bool(comparison.finished), xlim=(0, None))
    return ax


def learning_curves(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Each agent's median shortfall against its steps, within the range of its seeds."""
    if comparison.lines:
        raise InputError("Learning curves are of one line. Pass one of comparison.by_line.")
    ax = prepare(ax, grid="y")
    top, unit, label = _Scale.of(comparison)
    finals = []
    for number, agent in enumerate(dict.fromkeys(run.agent for run in comparison.finished)):
        curves = [np.transpose(run.curve) for run in comparison.finished if run.agent == agent]
        steps = curves[0][0][curves[0][0] > 0]
        gaps = (top - np.array([np.interp(steps, *curve) for curve in curves])) * unit
        style = series(number)
        ax.plot(steps, np.median(gaps, axis=0), label=plain(agent), **style)
        ax.fill_between(steps, gaps.min(axis=0), gaps.max(axis=0), fc=style["color"], alpha=0.15)
        finals += np.median(gaps, axis=0)[-1:].tolist()
    rules = (row for row in comparison.rows if row.policy.startswith(_TUNED) and not row.seeds)
    for row, dashes in zip(rules, _RULE_DASHES, strict=False):
        ax.axhline((top - row.gain) * unit, color=GREY, linestyle=dashes, label=row.policy)
    ax.set_xscale("log")
    ax.set_yscale("symlog", linthresh=_linear_below(finals), linscale=0.5)
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.set(xlabel="steps", ylabel=label.replace(" below", "\nbelow"), ylim=(0, None))
    columns = 2 if is_narrow(ax) else 3
    ax.legend(frameon=False, ncols=columns, loc="lower center", bbox_to_anchor=(0.45, 1))
    return ax


def _over_the_lines(comparison: Comparison, ax: Axes) -> Axes:
    rows = [each for each in comparison.summary if each.line is None and each.policy != "optimal"]
    ax.set_xscale("symlog", linthresh=_linear_below([each.iqm.value or 0 for each in rows]))
    for place in range(1, len(rows), 2):
        ax.axhspan(place - 0.5, place + 0.5, color=PALE, alpha=0.5, linewidth=0)
    for number, (key, label) in enumerate(STATISTICS.items()):
        value, low, high = np.array([getattr(each, key) for each in rows], float).T
        places = np.arange(len(rows)) + (number - 1) / 4
        style = series(number)
        style["linestyle"] = "none"
        ax.hlines(places, low, high, color=style["color"])
        ax.plot(value, places, label=label, **style)
    ax.set_yticks(range(len(rows)), [plain(each.policy) for each in rows])
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(NullLocator())
    bound = " or to the bound" * any(own.is_bounded for own in comparison.lines)
    ax.set_xlabel(f"gap to g*{bound} over {len(comparison.lines)} lines, %, with 95% intervals")
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.45, 1))
    return ax


def _linear_below(gaps: list[float]) -> float:
    smallest = min((gap for gap in gaps if gap > 1e-4), default=1)
    return float(10.0 ** math.floor(math.log10(smallest)))
