"""Pictures of sweeps, of a budget and of the sensitivity ranking."""

from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from buffer_env import InputError
from buffer_env.errors import whole_number
from buffer_env.line.units import read_share
from buffer_lab.plots.style import INK, is_narrow, plain, prepare, ranked_bars, series
from buffer_lab.studies.budgets import Budget, unit_of
from buffer_lab.studies.grids import as_time
from buffer_lab.studies.sensitivities import Sensitivity, improvable
from buffer_lab.studies.sweeps import Sweep, grouped
from buffer_lab.text import HOUR, TOO_SHORT, Basis

_MOST_CURVES = 12


def split_keys(sweep: Sweep) -> tuple[str, list[str], list[str]]:
    """The key along the x axis, the key that tells curves apart, and the keys of the panels."""
    x = sweep.capacities[-1] if sweep.capacities else sweep.varied[0]
    others = [key for key in sweep.varied if key != x]
    return x, others[-1:], others[:-1]


def gain_curves(sweep: Sweep, ax: Axes | None = None, *, panel: int = 0) -> Axes:
    """g* against the capacity, or else the first key, with a curve for each value of the last.

    A ring marks the best capacity, and a cross a run that was too short. With further keys, `panel`
    picks one of their settings.
    """
    ax = prepare(ax, grid="y")
    x, curve_keys, panel_keys = split_keys(sweep)
    panels = list(grouped(sweep.rows, panel_keys).items())
    title, rows = panels[whole_number("panel", panel, 0, len(panels) - 1)]
    curves = list(grouped(rows, curve_keys).items())
    told = sweep.basis.periods
    stride = -(-len(curves) // _MOST_CURVES)
    numbers, unit = _as_numbers([row[x] for row in rows], not sweep.line.calendar)
    words = [plain(str(row[x]), 100).replace(", ", ",\n") for row in rows]
    place = {str(row[x]): (numbers or words)[i] for i, row in enumerate(rows)}
    for number, (label, curve) in enumerate(curves[::stride]):
        if numbers:
            curve.sort(key=lambda row: place[str(row[x])])
        along = [place[str(row[x])] for row in curve]
        gains = [told * row["gain"] for row in curve]
        marked = -(-len(curve) // 30)
        ax.plot(along, gains, label=plain(label, 44), markevery=marked, **series(number))
        if any(margins := [told * (row["half_width"] or 0) for row in curve]):
            ax.errorbar(along, gains, margins, fmt="none", ecolor=series(number)["color"])
    shown = [row for _, curve in curves[::stride] for row in curve]
    best = [row for row in shown if row.get("best_capacity")]
    short = [row for row in shown if not row["settled"]]
    which = f": {best[0][x]}" if best and len(curves) == len(panels) == 1 else ""
    for marked_rows, mark, label in (best, "o", f"best capacity{which}"), (short, "X", TOO_SHORT):
        if marked_rows:
            points = [(place[str(row[x])], told * row["gain"]) for row in marked_rows]
            ax.plot(
                *zip(*points, strict=True),
                mark,
                markersize=12,
                mfc="none",
                color=INK,
                label=label.strip("()"),
            )
    if all(isinstance(row[x], int) for row in rows):
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if best or short or curve_keys:
        thinned = f"{len(curves[::stride])} of {len(curves)} curves" if stride > 1 else None
        ax.legend(title=thinned, fontsize="small", borderpad=0.7)
    ax.ticklabel_format(axis="y", useOffset=False)
    label = "buffer capacity" if x == "buffer.capacity" else plain(x, 60) + unit
    ax.set(xlabel=label, ylabel=_gain_label(sweep), title=plain(title, 80))
    return ax


def gain_contours(sweep: Sweep, ax: Axes | None = None) -> Axes:
    """Labelled contours of g* over a sweep of two numeric keys."""
    days = not sweep.line.calendar
    axes = [_as_numbers([row[key] for row in sweep.rows], days) for key in sweep.varied]
    values, units = zip(*axes, strict=True)
    if len(values) != 2 or min(len(set(axis)) for axis in values) < 2:
        raise InputError("Contours need a sweep of two keys, each with two or more numbers.")
    ax = prepare(ax)
    (xs, column), (ys, row) = (np.unique(axis, return_inverse=True) for axis in values)
    gains = np.full((len(ys), len(xs)), np.nan)  # A point that failed stays blank.
    gains[row, column] = [sweep.basis.periods * point["gain"] for point in sweep.rows]
    filled = ax.contourf(xs, ys, gains, levels=10, cmap="Blues", alpha=0.6)
    for label in ax.clabel(ax.contour(filled, colors=INK, linewidths=0.7, alpha=1), fmt="%g"):
        label.set_clip_on(False)
    ax.figure.colorbar(filled, ax=ax, label=_gain_label(sweep))
    x, y = (plain(key, 60) + unit for key, unit in zip(sweep.varied, units, strict=True))
    ax.set(xlabel=x, ylabel=y)
    return ax


def gain_by_budget(budget: Budget, ax: Axes | None = None) -> Axes:
    """The best gain against the limit on a cost, with a ring at the limit that was given."""
    ax = prepare(ax, grid="y")
    limit, best = budget.limit, budget.best
    costs, gains = np.transpose(sorted([*budget.corners, (best.cost, best.gain)]))
    basis = Basis.of(best.line)
    ax.plot(costs * limit.periods, gains * basis.periods, **series(0))
    ring = best.cost * limit.periods, best.gain * basis.periods
    ax.plot(*ring, "o", markersize=12, mfc="none", color=INK, label="best within the limit")
    ax.legend(loc="lower right", fontsize="small", borderpad=0.7)
    ax.locator_params(axis="x", nbins=4)
    ax.xaxis.set_major_formatter("{x:,.10g}")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_xlabel(unit_of(limit) if limit.cost == "failed" else f"{limit.cost} {limit.span}")
    ax.set_ylabel(f"net earnings {basis.words}")
    return ax


def improvements(sensitivity: Sensitivity, ax: Axes | None = None) -> Axes:
    """What each improvement adds to g*, ranked."""
    ax = prepare(ax, grid="x")
    basis = Basis.of(sensitivity.line)
    changes = [basis.periods * row["change"] for row in sensitivity.rows]
    labels = improvable(sensitivity.line)
    names = [plain(labels[row["key"]], 44) for row in sensitivity.rows]
    margins = [basis.periods * (row["half_width"] or 0) for row in sensitivity.rows]
    texts = [
        basis.change(row["change"], row["half_width"], sensitivity.gain) for row in sensitivity.rows
    ]
    ranked_bars(ax, names, changes, texts, xerr=margins if any(margins) else None, ecolor=INK)
    subject = "g*" if sensitivity.scores == "exact" else "simulated gain"
    ax.set_xlabel(
        f"change in {subject}{basis.suffix}"
        + ("\n" if is_narrow(ax) else " ")
        + f"if {sensitivity.percent:g}% better"
    )
    return ax


def _gain_label(sweep: Sweep) -> str:
    space = "\n" if " " in sweep.subject else " "  # A long label would be cut off.
    doubt = "" if all(row["settled"] for row in sweep.rows) else f" {TOO_SHORT}"
    return f"{sweep.subject}{doubt},{space}net earnings {sweep.basis.words}"


def _as_numbers(values: list[Any], days: bool) -> tuple[list[Any], str]:
    """Places on an axis and their unit, or none unless all are numbers and shares, or times."""
    if len(times := list(filter(None, map(as_time, values)))) == len(values):
        unit, name = (
            (24 * HOUR, " (days)") if days and max(times) > 72 * HOUR else (HOUR, " (hours)")
        )
        return [time / unit for time in times], name
    numbers = list(map(read_share, values))
    return numbers if all(isinstance(number, Real) for number in numbers) else [], ""
