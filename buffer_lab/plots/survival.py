"""A fit's survival curve over the Kaplan-Meier curve of its log."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from buffer_env.errors import check_choice
from buffer_lab.fitting.fits import Fit
from buffer_lab.plots.style import BLUE, GREY, INK, ORANGE, SKY, plain, prepare
from buffer_lab.text import counted, time_unit


def survival_curves(fit: Fit, ax: Axes | None = None, *, group: str | None = None) -> Axes:
    """The curves of the fitted `group`, or of the first. A bar marks a clear disagreement."""
    check_choice("fitted group", group, fit.survival)
    name = group or next(iter(fit.survival))
    ax, own = prepare(ax, grid="y"), fit.survival[name]
    scale, unit = time_unit(own.ages[-1], fit.period_hours)
    ages = own.ages * scale
    ax.fill_between(ages, own.low, own.high, step="post", color=SKY, alpha=0.6, linewidth=0)
    ax.step(ages, own.observed, where="post", color=BLUE, label="the log (Kaplan-Meier, 95% band)")
    if np.abs(own.fitted - own.unattended).max() > 0.02:
        ax.plot(ages, own.fitted, "--", color=ORANGE, label="fitted, at the log's loads and PM")
        ax.plot(ages, own.unattended, ":", color=GREY, label="fitted, at load 1 with no PM")
    else:
        ax.plot(ages, own.fitted, "--", color=ORANGE, label="fitted")
    if (at := own.disagreement) is not None:
        ends = own.observed[at], own.fitted[at]
        ax.plot([ages[at]] * 2, ends, marker="_", color=INK, label="clear disagreement")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlim=(0, ages[-1] or 1), ylim=(0, 1.02), ylabel="not yet failed")
    ax.set_xlabel(f"{unit} of running since the last job")
    counts = f"{counted(own.failures, 'failure')} in {own.lives:,} lives"
    ax.set_title(f"{plain(name)}: {counts}", fontsize="medium")
    ax.legend(fontsize="small", frameon=False)
    return ax
