"""The report's findings as HTML. Pictures, style and script are all inside the one file."""

import base64
import functools
import io
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import jinja2
from matplotlib.axes import Axes

from buffer_env import InputError, Layout, Line, load_line, simulate
from buffer_env.files import PathLike, check_outputs, write_text
from buffer_env.line import LineLike
from buffer_lab import notes, plots, text
from buffer_lab.plots.diagram import diagram_height
from buffer_lab.plots.figures import new_axes, write_figure
from buffer_lab.plots.runs import trajectory_height
from buffer_lab.plots.survival import fitted_curve
from buffer_lab.report.assumptions import assumptions
from buffer_lab.report.findings import Findings
from buffer_lab.report.policy_map import map_data
from buffer_lab.runner import Runner
from buffer_lab.studies.budgets import Budget, remarks, unit_of
from buffer_lab.studies.leaderboards import Comparison
from buffer_lab.studies.sensitivities import improvable
from buffer_lab.text import time_shares
from exact_solver import Plan
from exact_solver.bounding import check_effort
from exact_solver.criteria import Limit, check_limit

_RUN = 3000  # Periods. The picture shows as many as it takes to see some maintenance.
_WIDTHS = {"wide": 7.6, "narrow": 3.7}  # Inches, so that text is legible on a laptop and a phone.


def write_report(
    line: LineLike,
    path: PathLike,
    *,
    comparison: Comparison | None = None,
    runner: Runner | None = None,
    plan: Plan | None = None,
    effort: float = 1,
    cost: str | None = None,
    limit: float | str | Limit | None = None,
) -> None:
    """Write the page. With a `comparison` of this line, it has the leaderboard too.

    `plan` spares the time of `agents.plan`, if that has been called already. Give the same
    `effort` here, since the line's variants are planned with it and compared with that plan.
    A `cost` and its `limit`, as in `exact_solver.solve`, add the gain against that budget.
    """
    line = load_line(line)
    check_outputs([path], line.sources)
    comparison = check_comparison(line, comparison)
    if plan and plan.line != line:
        raise InputError(f"The plan is of another line ('{plan.line.name}'). Leave it out.")
    within = check_limit(line, cost, limit)
    budget = Budget.of(line, within) if within else None
    found = Findings(line, runner or Runner(), plan, check_effort(effort))
    figures = found.policy.figures
    gain = found.plan.gain
    week = found.policy.week if Layout(line).exogenous.shape else None
    run = simulate(line, found.plan.policy, _RUN, seed=0).trajectory
    ranked = len(found.sensitivity.rows) if found.sensitivity else 0
    ranking_height = functools.partial(_ranking_height, ranked)
    pictures = {
        "line": _picture(plots.line_diagram, line, functools.partial(diagram_height, line)),
        "money": _picture(functools.partial(plots.money, gain=gain, line=line), figures, 2.4),
        "trajectory": _picture(plots.trajectory, run, trajectory_height(Layout(line))),
        "sensitivity": _picture(plots.improvements, found.sensitivity, ranking_height),
        "budget": _picture(plots.gain_by_budget, budget, 3.4),
    }
    for name in week.starts if week else ():
        plot = functools.partial(plots.week_plan, subsystem=name)
        pictures[f"week {name}"] = _picture(plot, week, 2.9)
    for key, curve in found.curves.items():
        pictures[f"size {key}"] = _picture(plots.gain_curves, curve, 3.1)
    for costs in found.age_costs:
        pictures[f"age {costs.stage}"] = _picture(plots.age_costs, costs, 3.4)
    fitted = [
        name
        for name, group in line.groups.items()
        if {"shape", "scale", "wear_loaded"} & {*group.draws}
    ]
    for name in fitted:
        pictures[f"fit {name}"] = _picture(functools.partial(fitted_curve, name), line, 3.2)
    if comparison:
        height = min(12, 1 + 0.32 * len(comparison.rows))
        pictures["leaderboard"] = _picture(plots.leaderboard, comparison, height)
        pictures["curves"] = _picture(
            plots.learning_curves, comparison.finished and comparison, 3.9
        )
    policy_map, left_out = map_data(found.policy)
    page = _templates(line, abs(gain)).get_template("page.html")
    html = page.render(
        found=found,
        line=line,
        gain=gain,
        week=week,
        plan=found.plan,
        assumptions=assumptions(found),
        figures=figures,
        comparison=comparison,
        budget=budget,
        pictures=pictures,
        fitted=fitted,
        policy_map=policy_map,
        left_out=found.left_out + left_out,
        labels=improvable(line),
        shares=time_shares(line, figures),
        units=[*notes.translations(line), *notes.short_jobs(line)],
        warnings=notes.tight_buffers(line) + notes.given_up(found.plan) + notes.dropped_doubt(line),
        a_period=text.Basis.of(line).words,
        basis=text.Basis.of(line),
        version=version("buffer-line"),
    )
    write_text(path, html)


def check_comparison(line: Line, comparison: Comparison | None) -> Comparison | None:
    """The line's own part of a comparison, refused if there is none."""
    parts = comparison.by_line.values() if comparison else ()
    own = next((part for part in parts if part.line == line), None)
    if comparison and not own:
        raise InputError(
            f"The comparison is of another line ('{comparison.name}'). Run compare on this "
            "line, with the same --set."
        )
    return own


def _ranking_height(rows: int, width: float) -> float:
    """On a phone the labels wrap."""
    return 0.7 + rows * (0.45 if width == _WIDTHS["narrow"] else 0.32)


def _templates(line: Line, scale: float) -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("buffer_lab.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    basis = text.Basis.of(line)
    templates.filters |= {
        "amount": lambda value: basis.gain(value, 0, scale),
        "change": lambda difference: basis.change(difference.mean, difference.half_width, scale),
        "counted": text.counted,
        "gain": lambda found: basis.gain(found.gain, found.half_width, scale),
        "give_or_take": functools.partial(basis.gain, scale=scale),
        "running_time": functools.partial(text.running_time, line=line),
        "percent": text.percent,
        "price": functools.partial(text.amount, scale=scale),
        "printable": text.printable,
        "quantity": text.quantity,
        "rate": functools.partial(text.rate, line=line, scale=scale),
        "remarks": remarks,
        "unit": unit_of,
        "yearly": lambda value: text.Basis.yearly(line).gain(value, 0, scale),
    }
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return templates


def _picture(
    plot: Callable[[Any, Axes], Axes], subject: Any, height: float | Callable[[float], float]
) -> dict[str, str]:
    """The plot at each width as a data address, or nothing if there is no subject."""
    addresses = {}
    for name, width in _WIDTHS.items() if subject else ():
        axes = new_axes(width, height(width) if callable(height) else height)
        write_figure(plot(subject, axes), svg := io.BytesIO(), "svg")
        addresses[name] = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return addresses
