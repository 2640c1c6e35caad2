"""Commands that solve many lines: `report`, `size`, `sweep`, `sensitivity` and `reproduce`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import buffer_lab
from agents.dispatch import expected_seconds, policy_for_variants, scoring_seconds
from buffer_env import Line, save_line
from buffer_env.files import make_folder
from buffer_lab.cli import options as o
from buffer_lab.cli.answers import announce, plan_showing_progress
from buffer_lab.cli.outputs import LINE, PAGE, PICTURE, RESULT, TABLE, check_outputs
from buffer_lab.cli.terminal import say, show_json, show_table, tell
from buffer_lab.studies.grids import count_points
from buffer_lab.studies.leaderboards import Comparison
from buffer_lab.studies.reproduction import (
    PUBLISHED,
    PUBLISHED_GAIN,
    RANGES_NOTE,
    SAVED_FILES,
    TOLERANCE,
)
from buffer_lab.studies.sensitivities import Sensitivity, check_percent
from buffer_lab.studies.sizing import Sizing
from buffer_lab.studies.sweeps import Row, Sweep, grouped
from buffer_lab.text import change, give_or_take, joined, quantity, rate

_MOST_COLUMNS = 10
_MOST_MISMATCHES = 10


def report(
    line_name: o.LineName = "paper",
    out: Annotated[Path, Option(metavar="FILE", help="The page to write.")] = Path("report.html"),
    comparison: Annotated[
        Path | None, Option(metavar="JSON", help="Add a leaderboard from compare --out FILE.json.")
    ] = None,
    force: o.Force = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    effort: o.Effort = 1,
    store: o.StoreFolder = o.DEFAULT_STORE,
) -> None:
    """Write one offline page: the policy, a simple rule, buffers, crews and what to improve."""
    line = o.read_line(line_name, changes, rescale_rows)
    check_outputs({PAGE: out}, line, comparison, force=force, store=store)
    leaderboard = Comparison.load(comparison) if comparison else None
    from buffer_lab.report import check_comparison, write_report

    check_comparison(line, leaderboard)
    announce(line, "The report", _studying(line, 4, 40 + _sizing_variants(line), effort))
    plan = plan_showing_progress(line, store, effort)
    with o.running("Writing the report", jobs, scheduler, store) as runner:
        write_report(line, out, comparison=leaderboard, runner=runner, plan=plan, effort=effort)
    tell(f"Wrote {out}. Open it in a browser.")


def size(
    line_name: o.LineName = "paper",
    total: Annotated[
        int | None, Option(metavar="N", help="The most items of space, in all buffers together.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the line with these capacities.")
    ] = None,
    force: o.Force = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    effort: o.Effort = 1,
    store: o.StoreFolder = o.DEFAULT_STORE,
) -> None:
    """Choose all buffers' capacities together: within a total, or by their holding costs alone."""
    line = o.read_line(line_name, changes, rescale_rows)
    check_outputs({LINE: out}, line, force=force, store=store)
    announce(line, "Sizing", _studying(line, 1, _sizing_variants(line), effort))
    with o.running("Sizing", jobs, scheduler, store) as runner:
        found = buffer_lab.size(line, total, effort=effort, runner=runner)
    if as_json:
        show_json(found.to_dict())
    else:
        _show_sizing(line, found)
    if found.at_edge:
        tell(
            f"Warning: the buffer after {joined(found.at_edge)} lies at the edge of what was "
            "searched, so a larger one may be better. Give a --total, or more --effort."
        )
    if out:
        save_line(found.line, out, comment="Capacities chosen by 'buffer-line size'.")
        tell(f"Wrote {out}.")


def sweep(
    vary: Annotated[
        list[str],
        Option(
            metavar="KEY=VALUES",
            help="As in buffer.capacity=2:18:2 (end included), crews=1,2 or "
            "press.wear.mtbf=8d:12d:2d. Repeat it for a grid.",
        ),
    ],
    line_name: o.LineName = "paper",
    tie: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=RULE",
            help="Make a key follow another, as in `'saw.wear.mtbf=2*mill.wear.mtbf'`. Repeatable.",
        ),
    ] = None,
    policy_name: o.PolicyName = None,
    periods: o.RunLength = None,
    out: o.Results = None,
    plot: o.Plot = None,
    force: o.Force = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    effort: o.Effort = 1,
    store: o.StoreFolder = o.DEFAULT_STORE,
) -> None:
    """Find g* over a grid of values, and the best buffer capacity.

    A point that cannot be solved gets a plan, and its simulated gain. With --policy, that policy is
    scored at each point instead, which on a large line is much quicker.
    """
    line = o.read_line(line_name, changes, rescale_rows)
    check_outputs({RESULT: out, PICTURE: plot}, line, policy_name, force=force, store=store)
    ties = o.pairs("--tie", tie)
    varied = o.pairs("--vary", vary)
    points = count_points(varied)
    plans, variants = (0, points) if policy_name else (points / 2, 0)
    announce(line, f"A sweep of {points:,} points", _studying(line, plans, variants, effort))
    with o.running("Sweeping", jobs, scheduler, store) as runner:
        result = buffer_lab.sweep(
            line, varied, ties, runner=runner, policy=policy_name, effort=effort, periods=periods
        )
    if as_json:
        show_json(result.to_dict())
    else:
        _show_sweep(result, list(ties))
    for warning in result.warnings:
        tell(f"Warning: {warning}")
    finish(result, out, plot, result.failures)


def sensitivity(
    line_name: o.LineName = "paper",
    percent: Annotated[float, Option(metavar="P", help="The size of each improvement.")] = 10,
    out: o.Results = None,
    plot: o.Plot = None,
    force: o.Force = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    effort: o.Effort = 1,
    store: o.StoreFolder = o.DEFAULT_STORE,
) -> None:
    """Rank what the line gains from improving each cost, chance of success and time."""
    line = o.read_line(line_name, changes, rescale_rows)
    check_outputs({RESULT: out, PICTURE: plot}, line, force=force, store=store)
    check_percent(percent)
    announce(line, "The ranking", _studying(line, 1, 4 * len(line.groups), effort))
    policy = policy_for_variants(line, lambda: plan_showing_progress(line, store, effort))
    with o.running("Solving", jobs, scheduler, store) as runner:
        result = buffer_lab.sensitivity(line, percent, runner=runner, policy=policy, effort=effort)
    if as_json:
        show_json(result.to_dict())
    else:
        gain = rate(result.gain, line.period, result.gain, 3, result.half_width)
        subject = f"The plan's {result.scores} gain" if policy else "g*"
        say(f"{subject} is {gain}. With one key {percent:g}% better:")
        rows = [
            [row["key"], _short(row["value"]), _short(row["improved"]), changed]
            for row in result.rows
            for changed in [change(row["change"], row["half_width"], result.gain, 3)]
        ]
        show_table(["key", "now", "improved", "change" if policy else "change in g*"], rows)
    finish(result, out, plot)


def reproduce(
    line_name: o.LineName = "paper",
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="Also write Tables 3 to 7 and Figures 2 and 3.")
    ] = None,
    force: o.Force = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    jobs: o.Jobs = None,
) -> None:
    """Recompute the paper's results and compare them. A mismatch exits with 1."""
    line = o.read_line(line_name, changes, rescale_rows)
    folder = out and make_folder(out)
    if folder:
        saved = {
            kind: [folder / name for name in SAVED_FILES if name.endswith(kind.suffixes)]
            for kind in (TABLE, PICTURE)
        }
        check_outputs(saved, line, *PUBLISHED.glob("*.csv"), force=force)
    with o.running("Reproducing", jobs) as runner:
        result = buffer_lab.reproduce(line, runner=runner)
        if folder:
            result.save(folder, runner)
    if as_json:
        show_json(result.to_dict())
    else:
        gains = f"{result.gains_matched} of {result.gains_total} gains match within {TOLERANCE}"
        rows = [
            ("g*", f"{result.gain:.6f} (published: {PUBLISHED_GAIN})"),
            ("Table 7", f"{gains} (largest difference {result.largest_difference:.4f})"),
            ("Tables 3 to 6", f"{result.cells_matched} of {result.cells_total} cells match"),
        ]
        show_table(["", ""], rows, left=2)
        for mismatch in result.mismatches[:_MOST_MISMATCHES]:
            say(f"Mismatch: {mismatch}")
        if len(result.mismatches) > _MOST_MISMATCHES:
            say(f"--json lists all {len(result.mismatches)} mismatches.")
    if folder:
        tell(f"Wrote Tables 3 to 7 and Figures 2 and 3 to {folder}. {RANGES_NOTE}")
    if result.mismatches:
        raise Exit(1)


def finish(
    result: Sweep | Sensitivity | Comparison,
    paths: list[Path] | None,
    plot: Path | None,
    failures: Sequence[str] = (),
) -> None:
    """Write the files of --out and --plot, and then exit with 3 if a part of the study failed."""
    for failure in failures:
        tell(f"Error: no result for {failure}")
    for path in paths or ():
        result.save(path)
        tell(f"Wrote {path}.")
    if plot:
        from buffer_lab.plots.figures import draw, save_figure

        save_figure(draw(result), plot)
        tell(f"Wrote {plot}.")
    if failures:
        raise Exit(3)


def _studying(line: Line, plans: float, variants: float, effort: float) -> float:
    """Roughly the seconds of a study that makes these many plans, and scores these many lines."""
    return plans * expected_seconds(line, effort=effort) + variants * scoring_seconds(line)


def _sizing_variants(line: Line) -> int:
    """Each further buffer brings more choices, and larger ones."""
    return 15 * len(line.buffers) * min(len(line.buffers), 2)


def _show_sizing(line: Line, found: Sizing) -> None:
    rows = [
        (name, quantity(today.capacity), f"{quantity(items)}{' or more' * (name in found.at_edge)}")
        for (name, items), today in zip(
            found.capacities.items(), line.buffers.values(), strict=True
        )
    ]
    show_table(["buffer after", "today", "chosen"], rows)
    gain = rate(found.gain, line.period, found.gain, 3, found.half_width)
    say(f"\n{'g*' if found.scores == 'exact' else 'The simulated gain'} is then {gain}.")
    basis = f"under the rule {found.rule}" if found.rule else "each with its own optimal policy"
    say(
        f"Against today: {change(*found.change, found.gain, 3)}. Tried: {found.tried:,} choices, "
        f"{basis}."
    )
    if not found.settled:
        say("The search ran out of tries, so a better choice may exist. --effort buys more.")
    if found.within_noise:
        alike = "; ".join(
            ", ".join(map(quantity, each.values())) for each in found.within_noise[:4]
        )
        close = "are within the noise of" if found.rule else "earn almost the same as"
        say(f"These {close} that choice: {alike}.")


def _show_sweep(result: Sweep, tied: list[str]) -> None:
    """Capacities go across, as in the paper's Table 7, when there are other keys and room."""
    scale = max(abs(row["gain"]) for row in result.rows)

    def gain(row: Row) -> str:
        return give_or_take(row["gain"], row["half_width"], scale, 3) + (
            "*" if row.get("best_capacity") else " "
        )

    across = result.capacities[-1] if result.capacities else None
    others = [key for key in result.varied if key != across]
    groups = list(grouped(result.rows, others).values())
    extra = [*tied, *result.rows[0].keys() & {"lot"}]
    is_grid = others and not extra and not result.failures
    if across and is_grid and 1 < len(groups[0]) <= _MOST_COLUMNS:
        say(f"{result.subject} by {across}")
        header = [*others, *(f"{row[across]} " for row in groups[0])]
        show_table(
            header, [[*(group[0][key] for key in others), *map(gain, group)] for group in groups], 0
        )
    else:
        keys = [*result.varied, *extra]
        rows = [[*(row[key] for key in keys), gain(row)] for row in result.rows]
        show_table([*keys, f"{result.subject} "], rows, left=0)
    if across:
        say(f"* the best {'capacities' if result.capacities[1:] else 'capacity'}")


def _short(value: str | float | list[float]) -> str:
    if isinstance(value, list):
        return ", ".join(map(_short, value))
    return value if isinstance(value, str) else f"{value:g}"
