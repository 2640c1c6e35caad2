"""The report's findings as HTML. Pictures, style and script are all inside the one file."""

import base64
import functools
import io
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import jinja2
import numpy as np
from matplotlib.axes import Axes

from buffer_env import InputError, load_line, simulate
from buffer_env.files import PathLike, check_writable, write_text
from buffer_env.line import LineLike
from buffer_env.two_stage import SIDES
from buffer_lab import plots, text
from buffer_lab.plots.figures import new_axes, write_figure
from buffer_lab.plots.operation import MOST_MAP_STATES
from buffer_lab.report.findings import Findings
from buffer_lab.runner import Runner
from buffer_lab.studies.comparison import Comparison
from buffer_lab.studies.sensitivities import LABELS
from buffer_lab.studies.structure import PolicyStructure

_MOST_MAP_LEVELS = 101
_MOST_RULE_ROWS = 30
_WIDTHS = {"wide": 7.6, "narrow": 3.7}  # Inches, so that text is legible on a laptop and a phone.


def write_report(
    line: LineLike,
    path: PathLike,
    *,
    comparison: Comparison | None = None,
    runner: Runner | None = None,
) -> None:
    """Write the page. With a `comparison` of this line, it has the leaderboard too."""
    line = load_line(line)
    check_writable(path)
    if comparison and comparison.line != line:
        raise InputError(
            f"The comparison is of another line ('{comparison.line.name}'). Run compare on this "
            "line, with the same --set."
        )
    found = Findings(line, runner or Runner())
    figures = found.structure.evaluation.figures
    run = simulate(line, found.solution.policy, periods=60, seed=0).trajectory
    machines = line.upstream.machines + line.downstream.machines
    pictures = {
        "line": _picture(plots.line_diagram, line, 2.2 + 0.06 * machines),
        "money": _picture(plots.money, figures, 2.4),
        "trajectory": _picture(plots.trajectory, run, 2.0 + 0.32 * machines),
        "capacity": _picture(plots.gain_curves, found.capacities, 3.3),
        "sensitivity": _picture(plots.improvements, found.sensitivity, 4.2),
    }
    if comparison:
        height = min(12, 1 + 0.32 * len(comparison.rows))
        pictures["leaderboard"] = _picture(plots.leaderboard, comparison, height)
        pictures["curves"] = _picture(plots.learning_curves, comparison.runs and comparison, 3.9)
    policy_map, left_out = _policy_map(found.structure)
    page = _templates(abs(found.solution.gain)).get_template("page.html")
    html = page.render(
        found=found,
        line=line,
        gain=found.solution.gain,
        figures=figures,
        comparison=comparison,
        pictures=pictures,
        policy_map=policy_map,
        left_out=found.left_out + left_out,
        labels=LABELS,
        most_rule_rows=_MOST_RULE_ROWS,
        version=version("buffer-line"),
    )
    write_text(path, html)


def _templates(scale: float) -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("buffer_lab.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "amount": functools.partial(text.amount, scale=scale),
        "counted": text.counted,
        "percent": text.percent,
        "printable": text.printable,
        "span": text.span,
    }
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return templates


def _picture(plot: Callable[[Any, Axes], Axes], subject: Any, height: float) -> dict[str, str]:
    """The plot at each width as a data address, or nothing if there is no subject."""
    addresses = {}
    for name, width in _WIDTHS.items() if subject else ():
        write_figure(plot(subject, new_axes(width, height)), svg := io.BytesIO(), "svg")
        addresses[name] = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return addresses


def _policy_map(structure: PolicyStructure) -> tuple[dict[str, Any], list[str]]:
    """The data of the map, and what it leaves out. A cell is a number into its side's `texts`."""
    capacity = structure.line.buffer.capacity
    levels, left_out = np.arange(capacity + 1), []
    if len(levels) > _MOST_MAP_LEVELS:
        # A policy changes most near an empty and a full buffer.
        between = np.linspace(20, capacity - 20, _MOST_MAP_LEVELS - 40).round().astype(int)
        levels = np.concatenate([levels[:20], between, levels[-20:]])
        left_out.append(
            f"The policy map shows {len(levels)} of the {capacity + 1:,} buffer levels."
        )
    data: dict[str, Any] = {"levels": levels.tolist()}
    for name in SIDES:
        side = structure.decisions(name)
        rows, columns = structure.frequent_states(name, MOST_MAP_STATES)
        after = side.after[np.ix_(data["levels"], rows, columns)]
        moves = np.array(rows)[:, None] * side.own.states + after
        distinct, cells = np.unique(moves, return_inverse=True)
        starts = [",".join(side.starting(*divmod(move, side.own.states))) for move in distinct]
        texts, numbers = np.unique(starts, return_inverse=True)
        data[name] = {
            "other": side.other_name,
            "machines": side.own.machines,
            "rows": [side.own.describe(state) for state in rows],
            "columns": [side.other.describe(state) for state in columns],
            "texts": texts.tolist(),
            "cells": numbers[cells].tolist(),
        }
        if len(columns) < side.other.states:
            left_out.append(
                f"The policy map shows the {len(columns)} most frequent of the "
                f"{side.other.states:,} {side.other_name} states. The command advise answers for "
                "any state."
            )
    return data, left_out
