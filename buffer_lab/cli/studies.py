"""Commands that solve many lines: `report`, `size`, `sweep`, `sensitivity` and `reproduce`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Exit

import buffer_lab
from agents.dispatch import policy_for_variants
from buffer_env import Line, save_line
from buffer_env.files import make_folder
from buffer_lab.cli import options as o
from buffer_lab.cli.outputs import LINE, PAGE, PICTURE, RESULT, TABLE
from buffer_lab.cli.shared import A_LINE, RESULTS, STUDY, Given, Texts, option, taking
from buffer_lab.cli.terminal import tell
from buffer_lab.studies.grids import count_points
from buffer_lab.studies.leaderboards import Comparison
from buffer_lab.studies.reproduction import PUBLISHED, RANGES_NOTE, SAVED_FILES
from buffer_lab.studies.sensitivities import Sensitivity, check_percent
from buffer_lab.studies.sizing import Sizing, no_store
from buffer_lab.studies.sweeps import Sweep
from buffer_lab.text import Basis, Table, Text, joined, quantity, rate


@taking(*STUDY, "effort", "limits")
def report(
    given: Given,
    out: Annotated[Path, option("--out FILE", "The page to write.")] = Path("report.html"),
    comparison: Annotated[
        Path | None, option("--comparison JSON", "Add a leaderboard from compare --out FILE.json.")
    ] = None,
) -> None:
    """Write one offline page: the policy, a simple rule, buffers, crews and what to improve.

    With --limit, it also shows the best gain against that budget.
    """
    line = given.check({PAGE: out}, comparison)
    board = Comparison.load(comparison) if comparison else None
    from buffer_lab.report import check_comparison, write_report

    check_comparison(line, board)
    limit = given.limit  # A bad one is refused before the plan is made.
    given.announce("The report", 4, 40 + _sizing_scores(line))
    plan = given.plan()
    with given.running("Writing the report") as runner:
        write_report(
            line, out, comparison=board, runner=runner, plan=plan, effort=given.effort, limit=limit
        )
    tell(f"Wrote {out}. Open it in a browser.")


@taking(*STUDY, "effort", "as_json")
def size(
    given: Given,
    total: Annotated[
        int | None, option("--total N", "The most items of space, in all buffers together.")
    ] = None,
    out: Annotated[
        Path | None, option("--out FILE", "Write the line with these capacities.")
    ] = None,
) -> None:
    """Choose all buffers' capacities together: within a total, or by their holding costs alone."""
    line = given.check({LINE: out})
    given.announce("Sizing", 1, _sizing_scores(line))
    with given.running("Sizing") as runner:
        found = buffer_lab.size(line, total, effort=given.effort, runner=runner)
    given.answer(found.to_dict(), _of_a_sizing(line, found))
    if line.demand and not line.stages[-1].buffer:
        tell(f"Note: {no_store(line)}")
    if found.at_edge:
        tell(
            f"Warning: the buffer after {joined(found.at_edge)} lies at the edge of what was "
            "searched, so a larger one may be better. Give a --total, or more --effort."
        )
    if out:
        save_line(found.line, out, comment="Capacities chosen by 'buffer-line size'.")
        tell(f"Wrote {out}.")


@taking(*RESULTS, "effort", "policy_name", "periods")
def sweep(
    given: Given,
    vary: Annotated[
        list[str],
        option(
            "--vary KEY=VALUES",
            "As in buffer.capacity=2:18:2 (end included), crews=1,2 or "
            "press.wear.mtbf=8d:12d:2d. Repeat it for a grid. A bar separates hours: "
            "`'calendar.maintenance=Mon-Sat 06:00-22:00 | always'`.",
        ),
    ],
    tie: Annotated[
        Texts,
        option(
            "--tie KEY=RULE",
            "Make a key follow another, as in `'saw.wear.mtbf=2*mill.wear.mtbf'`. Repeatable.",
        ),
    ] = None,
    against: Annotated[
        Texts,
        option(
            "--against KEY=VALUE",
            "Compare with the line after this change, and find the break-even. Repeatable.",
        ),
    ] = None,
) -> None:
    """Find g* over a grid of values, and the best buffer capacity.

    A point that cannot be solved gets a plan, and its simulated gain. With --policy, that policy is
    scored at each point instead, which on a large line is much quicker.
    """
    line = given.check({RESULT: given.results, PICTURE: given.plot})
    ties = o.pairs("--tie", tie)
    varied = o.pairs("--vary", vary)
    points = count_points(varied)
    plans, scores = (0, points) if given.policy_name else (points / 2, 0)
    given.announce(f"A sweep of {points:,} points", plans, scores)
    asked: dict[str, Any] = {"policy": given.policy_name, "periods": given.periods}
    asked["against"] = o.values("--against", against) or None
    with given.running("Sweeping") as runner:
        result = buffer_lab.sweep(line, varied, ties, runner=runner, effort=given.effort, **asked)
    for warning in result.warnings:
        tell(f"Warning: {warning}")
    finish(given, result)


@taking(*RESULTS, "effort")
def sensitivity(
    given: Given,
    percent: Annotated[float, option("--percent P", "The size of each improvement.")] = 10,
) -> None:
    """Rank what the line gains from improving each cost, chance of success and time."""
    line = given.check({RESULT: given.results, PICTURE: given.plot})
    check_percent(percent)
    given.announce("The ranking", 1, 4 * len(line.groups))
    policy = policy_for_variants(line, given.plan)
    with given.running("Solving") as runner:
        found = buffer_lab.sensitivity(
            line, percent, runner=runner, policy=policy, effort=given.effort
        )
    finish(given, found)


@taking(*A_LINE, "force", "as_json", "jobs")
def reproduce(
    given: Given,
    out: Annotated[
        Path | None, option("--out FOLDER", "Also write Tables 3 to 7 and Figures 2 and 3.")
    ] = None,
) -> None:
    """Recompute the paper's results and compare them. A mismatch exits with 1."""
    line = given.line
    if folder := out and make_folder(out):
        saved = {
            kind: [folder / name for name in SAVED_FILES if name.endswith(kind.suffixes)]
            for kind in (TABLE, PICTURE)
        }
        given.check(saved, *PUBLISHED.glob("*.csv"))
    with given.running("Reproducing") as runner:
        result = buffer_lab.reproduce(line, runner=runner)
        if folder:
            result.save(folder, runner)
    given.answer(result.to_dict(), result.describe())
    if folder:
        tell(f"Wrote Tables 3 to 7 and Figures 2 and 3 to {folder}. {RANGES_NOTE}")
    if result.mismatches:
        raise Exit(1)


def finish(given: Given, result: Sweep | Sensitivity | Comparison) -> None:
    """Print the result, write --out and --plot, and then exit with 3 if a part of it failed."""
    given.answer(result.to_dict(), result.describe())
    for failure in result.failures:
        tell(f"Error: no result for {failure}")
    for path in given.results or ():
        result.save(path)
        tell(f"Wrote {path}.")
    given.draw(result)
    if result.failures:
        raise Exit(3)


def _sizing_scores(line: Line) -> int:
    """Each further buffer brings more choices, and larger ones."""
    return 15 * len(line.buffers) * min(len(line.buffers), 2)


def _of_a_sizing(line: Line, found: Sizing) -> Text:
    rows = [
        (name, quantity(today.capacity), quantity(items) + " or more" * (name in found.at_edge))
        for (name, items), today in zip(
            found.capacities.items(), line.buffers.values(), strict=False
        )
    ]
    gain = rate(found.gain, line, found.gain, 3, found.half_width)
    basis = f"under the rule {found.rule}" if found.rule else "each with its own optimal policy"
    subject = f"The gain in runs of {found.periods:,} periods" if found.periods else "g*"
    told = Basis.of(line)
    lines = [
        f"{subject} is then {gain}.",
        f"Against today: {told.change(*found.change, found.gain, 3)}{told.suffix}. Tried: "
        f"{found.tried:,} choices, {basis}.",
    ]
    if not found.settled:
        lines += ["The search ran out of tries, so a better choice may exist. --effort buys more."]
    if alike := [", ".join(map(quantity, each.values())) for each in found.within_noise[:4]]:
        close = "are within the noise of" if found.rule else "earn almost the same as"
        lines += [f"These {close} that choice: {'; '.join(alike)}."]
    return [Table(["buffer after", "today", "chosen"], rows), "\n".join(lines)]
