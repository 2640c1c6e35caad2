"""Commands about one policy: `solve`, `advise`, `evaluate`, `simulate` and `structure`."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

import buffer_env
import exact_solver
from agents.heuristics import ThresholdRule
from agents.scoring import Score
from buffer_env import Layout, Line, save_policy
from buffer_env.dynamics.sampling import REWARD_PARTS
from buffer_env.two_stage import SIDES
from buffer_lab.cli import options as o
from buffer_lab.cli.outputs import check_outputs, check_study_outputs
from buffer_lab.cli.terminal import progress, say, show_json, show_table, tell
from buffer_lab.studies.structure import PolicyStructure
from buffer_lab.text import amount, counted, percent, span
from exact_solver.evaluation import Figures
from exact_solver.solution import METHODS

_MOST_ALTERNATIVES = 6


def solve(
    line_name: o.LineName = "paper",
    out: Annotated[
        Path | None, Option(metavar="POLICY", help="Save the optimal policy, as in best.npz.")
    ] = None,
    method: Annotated[
        str,
        Option(metavar="NAME", help=f"{METHODS[0]}, or as a cross-check {METHODS[1]} or paper."),
    ] = METHODS[0],
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
) -> None:
    """Find the optimal policy and its average revenue g*."""
    line = o.read_line(line_name, changes, rescale_rows)
    check_outputs([out], line_name)
    started = time.perf_counter()
    solution = o.solve_showing_progress(line, method)
    seconds = time.perf_counter() - started
    if out:
        save_policy(solution.policy, out)
    if as_json:
        figures = {key: getattr(solution, key) for key in ("gain", "lower", "upper", "iterations")}
        show_json(figures | {"states": line.states, "seconds": seconds, "method": method})
    else:
        low, high = (amount(bound, solution.gain, 9) for bound in (solution.lower, solution.upper))
        rows = [
            ("line", f"{line.name} ({counted(line.states, 'state')})"),
            ("g*", f"{amount(solution.gain, solution.gain, 6)} a period"),
            ("proven bounds", f"{low} to {high}"),
            ("method", f"{method}, {counted(solution.iterations, 'iteration')}, {seconds:.2f} s"),
        ]
        show_table(["", ""], rows, left=2)
    for name, side in zip(SIDES, line.subsystems, strict=True):
        if side.max_rate < side.nominal_rate:
            tell(
                f"Note: {name}.max_rate ({side.max_rate}) is below its nominal_rate "
                f"({side.nominal_rate}), which limits output. The line 'paper' has that limit, and "
                f"lines based on it inherit it. --set {name}.max_rate={side.nominal_rate} lifts it."
            )
    if out:
        tell(f"Wrote {out}.")


def advise(
    upstream: o.Upstream,
    downstream: o.Downstream,
    level: o.Level,
    line_name: o.LineName = "paper",
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
) -> None:
    """Say which machines to maintain now, and what other choices would cost."""
    line = o.read_line(line_name, changes, rescale_rows)
    layout, state = Layout(line), o.read_state(line, upstream, downstream, level)
    solution = o.solve_showing_progress(line)
    best, values = solution.policy(state), solution.action_values(state)
    distinct = {
        int(layout.legal_action(layout.locate(state)[layout.buffers :], layout.to_bits(action)))
        for action in np.flatnonzero(layout.action_mask(state)).tolist()
    }
    others: list[dict[str, Any]] = [
        {"action": a, "description": layout.describe_action(a, state)}
        | {"loss": max(0.0, float(values[best] - values[a]))}
        for a in sorted(distinct - {best}, key=lambda action: -values[action])[:_MOST_ALTERNATIVES]
    ]
    description = layout.describe_action(best, state)
    if as_json:
        described = {"state": layout.describe_state(state), "description": description}
        show_json({"action": best, **described, "alternatives": others})
        return
    say(f"{layout.describe_state(state)}\n\nBest: action {best}. Each machine by its condition:")
    say("\n".join(f"  {part}" for part in description.split(" | ")))
    if others:
        rows = [(own["description"], amount(own["loss"], solution.gain)) for own in others]
        show_table(["next best", "loses once"], rows, title="Other choices, if taken just now")


def evaluate(
    policy_name: o.PolicyName,
    line_name: o.LineName = "paper",
    upstream: o.Upstream = None,
    downstream: o.Downstream = None,
    level: o.Level = 0,
    trust_pickle: o.TrustPickle = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
) -> None:
    """Score a policy exactly against g*.

    It starts with new machines and an empty buffer, unless you give another state.
    """
    line = o.read_line(line_name, changes, rescale_rows)
    start = o.read_state(line, upstream, downstream, level)
    policy = o.read_policy(line, policy_name, trust_pickle)
    with progress("Evaluating"):
        evaluation = exact_solver.evaluate(line, policy, start=start)
        score, figures = Score.of_gain(line, evaluation.gain), evaluation.figures
    bands = _rule_rows(line, policy) if isinstance(policy, ThresholdRule) else []
    if as_json:
        keys = "first_level", "last_level", *SIDES
        rule = {"rule": [dict(zip(keys, band, strict=True)) for band in bands]} if bands else {}
        show_json({"policy": policy.name} | asdict(score) | asdict(figures) | rule)
        return
    show_score(line, policy.name, score)
    if bands:
        rows = [(span(first, last), up, down) for first, last, up, down in bands]
        show_table(["level", *SIDES], rows, title="PM starts from this condition (D: never)")
    _show_figures(figures, score.optimal_gain)


def simulate(
    line_name: o.LineName = "paper",
    policy_name: o.PolicyName = "optimal",
    periods: Annotated[int, Option(metavar="N", help="How long to run.")] = 100_000,
    seed: o.Seed = 0,
    out: Annotated[Path | None, Option(metavar="CSV", help="Write a row for each period.")] = None,
    log: Annotated[
        Path | None, Option(metavar="CSV", help="Write a log of inspections, as fit reads it.")
    ] = None,
    upstream: o.Upstream = None,
    downstream: o.Downstream = None,
    level: o.Level = 0,
    trust_pickle: o.TrustPickle = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
) -> None:
    """Run a policy, and give its mean reward with a 95% interval.

    It starts with new machines and an empty buffer, unless you give another state.
    """
    line = o.read_line(line_name, changes, rescale_rows)
    check_outputs([out, log], line_name, policy_name)
    start = o.read_state(line, upstream, downstream, level)
    policy = o.read_policy(line, policy_name, trust_pickle)
    with progress("Simulating") as show:
        run = buffer_env.simulate(
            line,
            policy,
            periods,
            seed,
            start=start,
            keep_trajectory=bool(out or log),
            progress=lambda done: show(f"{done:,} periods", done / periods),
        )
        if run.trajectory and out:
            run.trajectory.to_csv(out)
        if run.trajectory and log:
            run.trajectory.to_log(log)
    if as_json:
        show_json({key: value for key, value in vars(run).items() if key != "trajectory"})
    else:
        scale = max(run.revenue, abs(run.mean_reward))
        margin = "" if run.half_width is None else f" +/- {amount(run.half_width, scale, 3)} (95%)"
        rows = [
            ("simulated", f"{counted(periods, 'period')} of {line.name} under {policy.name}"),
            ("mean reward", amount(run.mean_reward, scale, 3) + margin),
            *((part, amount(getattr(run, part), scale, 3)) for part in REWARD_PARTS),
            ("items a period", f"{run.throughput:.3f}"),
        ]
        show_table(["", ""], rows, left=2)
    for path in filter(None, (out, log)):
        tell(f"Wrote {path}.")


def structure(
    line_name: o.LineName = "paper",
    subsystem: Annotated[
        str | None, Option(metavar="NAME", help="Print the table of upstream or downstream.")
    ] = None,
    level: Annotated[
        int | None, Option(metavar="K", help="Print the tables at this level.")
    ] = None,
    policy_name: o.PolicyName = "optimal",
    plot: o.Plot = None,
    trust_pickle: o.TrustPickle = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
) -> None:
    """Show a policy's PM thresholds, and check the paper's six conclusions.

    With --level or --subsystem, print its actions as the paper's Tables 3 to 6 do.
    """
    line = o.read_line(line_name, changes, rescale_rows)
    check_study_outputs(None, plot, line_name, policy_name)
    found = PolicyStructure(line, o.read_policy(line, policy_name, trust_pickle))
    sides = [subsystem] if subsystem else SIDES if level is not None else ()
    tables = [found.table(side, level or 0) for side in sides]
    if plot:
        from buffer_lab.plots import figures, policy_map

        axes = figures.new_axes(7, 6)
        policy_map(found, axes, subsystem=subsystem or SIDES[0], level=level or 0)
        figures.save_figure(axes, plot)
        tell(f"Wrote {plot}.")
    if as_json:
        show_json(
            {
                "tables": [asdict(table) for table in tables],
                "thresholds": [asdict(band) for band in found.thresholds],
                "conclusions": [asdict(conclusion) for conclusion in found.conclusions],
                "downstream_ignores_upstream_from": found.downstream_ignores_upstream_from,
            }
        )
    elif tables:
        say("A letter a machine: C corrective, P preventive, N none. '-': the pair never arises.")
        for table in tables:
            rows = [(state, *cells.values()) for state, cells in table.cells.items()]
            title = f"Level {table.level}. Columns: the other subsystem after its decision."
            show_table([table.subsystem, *table.columns], rows, title=title)
    else:
        _show_structure(found)


def show_score(line: Line, name: str, score: Score, *more: tuple[str, str]) -> None:
    """Print a score, and any further rows."""
    scale = score.optimal_gain
    normalised = "undefined" if score.normalised is None else f"{score.normalised:z.4f}"
    rows = [
        ("policy", f"{name} on {line.name}"),
        ("gain", f"{amount(score.gain, scale, 6)} a period"),
        ("g*", amount(scale, scale, 6)),
        ("gap", f"{amount(score.gap, scale, 6)} ({percent(score.gap_percent, 3)})"),
        ("normalised", f"{normalised} (0 is run-to-failure, 1 the optimum)"),
    ]
    show_table(["", ""], [*rows, *more], left=2)


def _rule_rows(line: Line, rule: ThresholdRule) -> list[tuple[int, int, str, str]]:
    up, down = (side.labels for side in Layout(line).sides)
    return [(first, last, up[u - 1], down[d - 1]) for first, last, u, d in rule.bands()]


def _show_figures(figures: Figures, scale: float) -> None:
    parts = [amount(getattr(figures, part), scale, 3) for part in REWARD_PARTS]
    stock = f"{figures.throughput:.3f}", f"{figures.mean_level:.3f}"
    show_table([*REWARD_PARTS, "items", "level"], [(*parts, *stock)], 0, "Means per period")
    rows = [
        (name, *(percent(100 * share, 1) for share in (*vars(times).values(), held_back)))
        for name, times, held_back in (
            ("upstream", figures.upstream, figures.blocked),
            ("downstream", figures.downstream, figures.starved),
        )
    ]
    show_table(["", "running", "in PM", "failed", "blocked / starved"], rows, 1, "Shares of time")


def _show_structure(found: PolicyStructure) -> None:
    say("PM starts from this condition (D: never). The range is over the other machines' states.")
    rows = [
        (t.subsystem, span(t.first_level, t.last_level), t.others_new, t.earliest, t.latest)
        for t in found.thresholds
    ]
    show_table(["subsystem", "level", "others new", "earliest", "latest"], rows, left=2)
    verdicts = {True: "Holds", False: "Fails", None: "Does not apply"}
    for own in found.conclusions:
        say(f"\n{own.number}. {own.claim}\n   {verdicts[own.holds]}. {own.evidence}")
