"""A fit's life over the Kaplan-Meier estimate from its records, in two views."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, PercentFormatter

from buffer_env import Line
from buffer_env.arrays import Floats
from buffer_env.errors import check_choice
from buffer_lab.fitting.results import Fit
from buffer_lab.plots.style import BLUE, GREY, INK, ORANGE, PALE, SKY, plain, prepare
from buffer_lab.text import HOUR, counted, figure, time_unit

_SHARES = (1e-7, 1e-6, 1e-5, 1e-4, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 0.632, 0.9, 0.99, 0.9999)


def survival_curves(fit: Fit, ax: Axes | None = None, *, group: str | None = None) -> Axes:
    """The curves of the fitted `group`, or of the first. A bar marks a clear disagreement."""
    name = _chosen(fit, group)
    ax = prepare(ax, grid="y")
    curves = fit.survival[name]
    factor, unit = time_unit(curves.ages[-1], fit.period_hours, not fit.line.calendar)
    ages = curves.ages * factor
    _draw_records(ax, np.array([ages, curves.observed, curves.low, curves.high]), curves.borrowed)
    if np.abs(curves.fitted - curves.unattended).max() > 0.02:
        ax.plot(ages, curves.fitted, "--", color=ORANGE, label="fitted, at the log's loads and PM")
        ax.plot(ages, curves.unattended, ":", color=GREY, label="fitted, at load 1 with no PM")
    elif not np.isnan(curves.fitted).all():
        ax.plot(ages, curves.fitted, "--", color=ORANGE, label="fitted")
    if (at := curves.disagreement) is not None:
        ends = curves.observed[at], curves.fitted[at]
        ax.plot([ages[at]] * 2, ends, marker="_", color=INK, label="clear disagreement")
    ax.set_xlabel(_age_label(fit, name, unit))
    counts = f"{counted(curves.failures, 'failure')} in {curves.lives:,} lives"
    ax.set_title(f"{plain(name)}: {counts}", fontsize="medium")
    ax.legend(fontsize="small", frameon=False)
    return ax


def fitted_curve(name: str, line: Line, ax: Axes) -> Axes:
    """The same curves, as a fitted line keeps them."""
    doubt = line.groups[name].doubt
    ages, *observed, fitted = np.transpose((doubt and doubt.records) or [[0.0] * 5])
    factor, unit = time_unit(
        ages[-1], line.period / HOUR if line.period else None, not line.calendar
    )
    _draw_records(ax := prepare(ax, grid="y"), np.array([ages * factor, *observed]), False)
    ax.plot(ages * factor, fitted, "--", color=ORANGE, label="fitted")
    ax.set_xlabel(f"{plain(name)}: {unit} of running")
    ax.legend(fontsize="small", frameon=False)
    return ax


def _draw_records(ax: Axes, rows: Floats, borrowed: bool) -> None:
    ages, observed, low, high = rows
    ax.fill_between(ages, low, high, step="post", color=SKY, alpha=0.6, linewidth=0)
    label = _observed_label(observed.min() == 1 or bool((low < high).any()), borrowed)
    ax.step(ages, observed, where="post", color=BLUE, label=label)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlim=(0, ages[-1] or 1), ylim=(0, 1.02), ylabel="not yet failed")


def probability_plot(fit: Fit, ax: Axes | None = None, *, group: str | None = None) -> Axes:
    """The share that has failed by each age, on axes that make a Weibull life a straight line."""
    name = _chosen(fit, group)
    ax = prepare(ax, grid="both")
    curves = fit.survival[name]
    factor, unit = time_unit(curves.ages[-1], fit.period_hours, not fit.line.calendar)
    ages = curves.ages * factor
    drawn = curves.has_failure & (curves.observed > 0) & (curves.observed < 1)
    if drawn.any():
        since = slice(drawn.argmax(), None)
        band = _height(curves.high[since]), _height(curves.low[since])
        ax.fill_between(ages[since], *band, step="post", color=SKY, alpha=0.6, linewidth=0)
        heights = _height(curves.observed[drawn])
        label = _observed_label(bool((curves.low < curves.high).any()), curves.borrowed)
        ax.plot(ages[drawn], heights, "o", markersize=3, color=BLUE, label=label)
        ax.plot(ages[since], _height(curves.fitted[since]), "--", color=ORANGE, label="fitted")
        if misfit := curves.misfit:
            band_of_ages = max(misfit.start * factor, ages[since][0]), misfit.end * factor
            ax.axvspan(*band_of_ages, color=PALE, zorder=0, label="where it fits worst")
        ax.set_xscale("log")
        ax.set_yticks(_height(1 - np.array(_SHARES)), [f"{100 * share:g}%" for share in _SHARES])
        ax.set_ylim(heights.min() - 1, heights.max() + 0.7)
        decades = np.log10(ages[-1] / ages[since][0])
        steps = range(1, 10) if decades < 0.5 else (1, 2, 5) if decades < 2.5 else (1,)
        ax.xaxis.set_major_locator(LogLocator(subs=steps))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda age, _: f"{age:,.10g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.legend(fontsize="small", frameon=False, loc="upper left")
    ax.set(xlabel=_age_label(fit, name, unit), ylabel="failed (Weibull scale)")
    shape = fit.summary[name].shape
    scale = fit.summary[name].scale
    title = "probability plot"
    if shape and shape.value and scale and scale.value:
        title = f"shape {figure(shape.value)}, scale {figure(scale.value * factor)} {unit}"
    ax.set_title(f"{plain(name)}: {title}{', a poor fit' * bool(curves.misfit)}", fontsize="medium")
    return ax


def _chosen(fit: Fit, group: str | None) -> str:
    check_choice("fitted group", group, fit.survival)
    return group or next(iter(fit.survival))


def _height(surviving: Floats) -> Floats:
    """log(-log S), which is shape * log(age / scale) for a Weibull life."""
    return np.asarray(np.log(-np.log(np.clip(surviving, 1e-12, 1 - 1e-12))))


def _observed_label(has_band: bool, borrowed: bool) -> str:
    if not has_band:
        return "the records (Turnbull),\nshaped as the fit between inspections"
    label = "the records (Kaplan-Meier, 95% band)"
    return f"{label},\nand the fit at ages that few were seen at" if borrowed else label


def _age_label(fit: Fit, name: str, unit: str) -> str:
    since = "new" if fit.summary[name].records == "lives" else "the last job"
    return f"{unit} of running since {since}"
