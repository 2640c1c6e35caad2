"""Whole figures and their files, made without pyplot, so that no window or backend is needed."""

import math
import warnings
from typing import IO

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from buffer_env.files import PathLike, check_suffix, replacing
from buffer_lab.fitting.results import Fit
from buffer_lab.plots.learning import leaderboard, learning_curves
from buffer_lab.plots.operation import habit_map, policy_map
from buffer_lab.plots.studies import gain_curves, improvements, split_keys
from buffer_lab.plots.style import make_legible, plain
from buffer_lab.plots.survival import probability_plot, survival_curves
from buffer_lab.plots.week import week_plan
from buffer_lab.studies.decisions import Level
from buffer_lab.studies.leaderboards import Comparison
from buffer_lab.studies.observed import ObservedPolicy
from buffer_lab.studies.sensitivities import Sensitivity
from buffer_lab.studies.structure import PolicyStructure
from buffer_lab.studies.sweeps import Sweep, grouped
from buffer_lab.studies.week import Week

Drawable = Fit | Sweep | Comparison | Sensitivity | ObservedPolicy | PolicyStructure | Week

_FORMATS = (".png", ".svg", ".pdf")
_MOST_PANELS = 12


def new_axes(width: float = 7, height: float = 4.2) -> Axes:
    """Axes that fill a figure of their own, of this size in inches."""
    return Figure((width, height), layout="constrained").add_subplot()


def draw(result: Drawable, subsystem: str = "", level: Level = ()) -> Axes:
    """The standard figure of a study's result, of a fit, or of a policy with a subsystem."""
    match result:
        case Fit():
            return _fit_axes(result)
        case Sweep():
            return _sweep_axes(result)
        case Comparison():
            return _comparison_axes(result)
        case Sensitivity():
            return improvements(result, new_axes(height=0.8 + 0.3 * len(result.rows)))
        case Week():
            return _week_axes(result, subsystem)
        case ObservedPolicy():
            return habit_map(result, new_axes(), subsystem=subsystem)
    return policy_map(result, new_axes(7, 6), subsystem=subsystem, level=level or 0)


def _sweep_axes(sweep: Sweep) -> Axes:
    """g* against one key, with a curve for each value of a second and a panel for the rest."""
    panels = grouped(sweep.rows, split_keys(sweep)[2])
    if len(panels) == 1:
        return gain_curves(sweep, new_axes())
    shown = list(panels)[:_MOST_PANELS]
    columns = 2 if len(shown) in (2, 4) else 3
    rows = math.ceil(len(shown) / columns)
    figure = Figure((4.2 * columns + 1.5, 3.3 * rows), layout="constrained")
    for number, panel in enumerate(shown):
        ax = gain_curves(sweep, figure.add_subplot(rows, columns, number + 1), panel=number)
        ax.set_title(plain(panel, 60), fontsize="medium")
        if legend := ax.get_legend():
            legend.remove()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    if len(shown) < len(panels):
        figure.suptitle(f"The first {len(shown)} of {len(panels)} settings")
    return ax


def _week_axes(week: Week, subsystem: str) -> Axes:
    """A panel for the subsystem, or else for each that has PM."""
    names = [subsystem] if subsystem or not week.starts else list(week.starts)
    figure = Figure((8, 2.9 * len(names)), layout="constrained")
    for number, name in enumerate(names, start=1):
        ax = week_plan(week, figure.add_subplot(len(names), 1, number), subsystem=name)
    return ax


def _fit_axes(fit: Fit) -> Axes:
    """A panel for each group, after a probability plot if its life is a Weibull life."""
    panels = [
        (plot, name)
        for name, summary in fit.summary.items()
        for plot in (probability_plot, survival_curves)
        if plot is survival_curves or (summary.shape and summary.shape.value)
    ]
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    figure = Figure((1.5 + 5 * columns, 4.2 * rows), layout="constrained")
    for number, (plot, name) in enumerate(panels, start=1):
        ax = plot(fit, figure.add_subplot(rows, columns, number), group=name)
    return ax


def _comparison_axes(comparison: Comparison) -> Axes:
    """The leaderboard, above the learning curves if there are any."""
    if comparison.lines:
        return _axes_by_line(comparison)
    if not comparison.finished:
        return leaderboard(comparison, new_axes())
    figure = Figure((7.5, 8), layout="constrained")
    halves = figure.add_gridspec(2)
    top, bottom = (figure.add_subfigure(halves[i]).add_subplot() for i in range(2))
    leaderboard(comparison, top)
    return learning_curves(comparison, bottom)


def _axes_by_line(comparison: Comparison) -> Axes:
    """The summary, above each line's leaderboard and any learning curves."""
    lines = comparison.lines[:_MOST_PANELS]
    columns = 1 + bool(comparison.finished)
    figure = Figure((6.5 * columns, 3.8 * (1 + len(lines))), layout="constrained")
    top, *others = figure.subfigures(1 + len(lines), 1, squeeze=False)[:, 0]
    for own, row in zip(lines, others, strict=True):
        row.suptitle(plain(own.name, 60), fontweight="bold")
        leaderboard(own, row.add_subplot(1, columns, 1))
        if own.finished:
            learning_curves(own, row.add_subplot(1, columns, 2))
    return leaderboard(comparison, top.add_subplot())


def save_figure(ax: Axes, path: PathLike) -> None:
    """Write the figure that holds these axes, atomically."""
    suffix = check_suffix(path, "a picture", _FORMATS)
    with replacing(path) as scratch, scratch.open("wb") as file:
        write_figure(ax, file, suffix[1:])


def write_figure(ax: Axes, file: IO[bytes], kind: str) -> None:
    """An SVG keeps its text as text, and is the same from run to run."""
    figure = ax.get_figure(root=True)
    assert figure is not None
    blank = dict.fromkeys(("Creator", "Date", "Format", "Type")) if kind == "svg" else None
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if kind != "svg":  # Its viewer finds the fonts.
            make_legible(figure)
        figure.savefig(file, format=kind, dpi=150, metadata=blank)
