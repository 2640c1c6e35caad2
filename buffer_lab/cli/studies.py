"""Commands that solve many lines: `report`, `sweep`, `sensitivity` and `reproduce`."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import buffer_lab
from buffer_env.files import make_folder
from buffer_lab.cli import options as o
from buffer_lab.cli.outputs import check_outputs, check_study_outputs
from buffer_lab.cli.terminal import say, show_json, show_table, tell
from buffer_lab.studies.comparison import Comparison
from buffer_lab.studies.reproduction import (
    PUBLISHED,
    PUBLISHED_GAIN,
    RANGES_NOTE,
    SAVED_FILES,
    TOLERANCE,
)
from buffer_lab.studies.sensitivities import Sensitivity
from buffer_lab.studies.simulated_comparison import SimulatedComparison
from buffer_lab.studies.sweeps import Row, Sweep, grouped
from buffer_lab.text import amount, rate, signed

_MOST_COLUMNS = 10
_MOST_MISMATCHES = 10


def report(
    line_name: o.LineName = "paper",
    out: Annotated[Path, Option(metavar="FILE", help="The page to write.")] = Path("report.html"),
    comparison: Annotated[
        Path | None, Option(metavar="JSON", help="Add a leaderboard from compare --out FILE.json.")
    ] = None,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Write one offline page: the policy, a simple rule, buffers, crews and what to improve."""
    line = o.read_line(line_name, changes, rescale_rows)
    check_outputs([out], line, comparison)
    leaderboard = Comparison.load(comparison) if comparison else None
    from buffer_lab.report import write_report

    with o.running("Writing the report", jobs, scheduler) as runner:
        write_report(line, out, comparison=leaderboard, runner=runner)
    tell(f"Wrote {out}. Open it in a browser.")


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
            help="Make a key follow another, as in "
            "`'saw.corrective.cost=2*saw.preventive.cost'`. Repeatable.",
        ),
    ] = None,
    out: o.Results = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    store: o.StoreFolder = o.DEFAULT_STORE,
) -> None:
    """Find g* over a grid of values, and the best buffer capacity."""
    line = o.read_line(line_name, changes, rescale_rows)
    check_study_outputs(out, plot, line, store=store)
    ties = o.pairs("--tie", tie)
    with o.running("Sweeping", jobs, scheduler, store) as runner:
        result = buffer_lab.sweep(line, o.pairs("--vary", vary), ties, runner=runner)
    if as_json:
        show_json(result.to_dict())
    else:
        _show_sweep(result, list(ties))
    for warning in result.warnings:
        tell(f"Warning: {warning}")
    save_all(result, out, plot)


def sensitivity(
    line_name: o.LineName = "paper",
    percent: Annotated[float, Option(metavar="P", help="The size of each improvement.")] = 10,
    out: o.Results = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Rank what g* gains from improving each cost, chance of success and time."""
    line = o.read_line(line_name, changes, rescale_rows)
    check_study_outputs(out, plot, line)
    with o.running("Solving", jobs, scheduler) as runner:
        result = buffer_lab.sensitivity(line, percent, runner=runner)
    if as_json:
        show_json(result.to_dict())
    else:
        gain = rate(result.gain, line.period, result.gain, 3)
        say(f"g* is {gain}. With one key {percent:g}% better:")
        rows = [
            [
                row["key"],
                _short(row["value"]),
                _short(row["improved"]),
                signed(row["change"], result.gain, 3),
            ]
            for row in result.rows
        ]
        show_table(["key", "now", "improved", "change in g*"], rows)
    save_all(result, out, plot)


def reproduce(
    line_name: o.LineName = "paper",
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="Also write Tables 3 to 7 and Figures 2 and 3.")
    ] = None,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    jobs: o.Jobs = None,
) -> None:
    """Recompute the paper's results and compare them. A mismatch exits with 1."""
    line = o.read_line(line_name, changes, rescale_rows)
    folder = out and make_folder(out)
    if folder:
        check_outputs([folder / name for name in SAVED_FILES], line, *PUBLISHED.glob("*.csv"))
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


def save_all(
    result: Sweep | Sensitivity | Comparison | SimulatedComparison,
    paths: list[Path] | None,
    plot: Path | None,
) -> None:
    """Write the files of --out and --plot."""
    for path in paths or ():
        result.save(path)
        tell(f"Wrote {path}.")
    if plot:
        from buffer_lab.plots.figures import draw, save_figure

        save_figure(draw(result), plot)
        tell(f"Wrote {plot}.")


def _show_sweep(result: Sweep, tied: list[str]) -> None:
    """Capacities go across, as in the paper's Table 7, when there are other keys and room."""
    scale = max(abs(row["gain"]) for row in result.rows)

    def gain(row: Row) -> str:
        return amount(row["gain"], scale, 3) + ("*" if row.get("best_capacity") else " ")

    across = result.capacities[-1] if result.capacities else None
    others = [key for key in result.varied if key != across]
    groups = list(grouped(result.rows, others).values())
    extra = [*tied, *result.rows[0].keys() & {"lot"}]
    if across and others and not extra and 1 < len(groups[0]) <= _MOST_COLUMNS:
        say(f"g* by {across}")
        header = [*others, *(f"{row[across]} " for row in groups[0])]
        show_table(
            header, [[*(own[0][key] for key in others), *map(gain, own)] for own in groups], 0
        )
    else:
        keys = [*result.varied, *extra]
        rows = [[*(row[key] for key in keys), gain(row)] for row in result.rows]
        show_table([*keys, "g* "], rows, left=0)
    if across:
        say(f"* the best {'capacities' if result.capacities[1:] else 'capacity'}")


def _short(value: str | float | list[float]) -> str:
    if isinstance(value, list):
        return ", ".join(map(_short, value))
    return value if isinstance(value, str) else f"{value:g}"
