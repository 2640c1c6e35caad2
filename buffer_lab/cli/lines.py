"""Commands that write a line out: `init`, `export` and `fit`."""

import inspect
from dataclasses import asdict, replace
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import buffer_lab
import exact_solver
from buffer_env import InputError, save_line
from buffer_env.line import NAMED_LINES
from buffer_lab.cli import options as o
from buffer_lab.cli.fit_results import show_fit
from buffer_lab.cli.outputs import EXPORT, LINE, PICTURE, check_outputs
from buffer_lab.cli.shared import A_LINE, CHANGES, Given, option, taking
from buffer_lab.cli.terminal import progress, show_json, tell
from buffer_lab.fitting.doubt import MAX_RESAMPLES
from buffer_lab.fitting.fits import MIN_COUNT

# The fields of LogFormat, each with its option.
_READING: dict[str, tuple[Any, str, str]] = {
    "lives": (bool, "--lives", "Each row is a unit, with its age at failure or so far."),
    "events": (bool, "--events", "Each row is a job (a work order), with no grade."),
    "scrapped": (bool, "--scrapped", "With --events: a unit ends at its failure."),
    "wide": (bool, "--wide", "Each machine has a column of grades."),
    "columns": (list[str], "--column OURS=YOURS", "A role's column: period=Date, status=none."),
    "where": (list[str], "--where TEST", "Only such rows: Line=L1,L2 or Order!=9*."),
    "grades": (list[str], "--grade YOURS=OURS", "Conditions, as in good=1,broken=D."),
    "work": (list[str], "--work YOURS=OURS", "Maintenance, as in service=preventive."),
    "statuses": (list[str], "--status YOURS=OURS", "As in worn=suspended or X=cancelled."),
    "sides": (list[str], "--side YOURS=OURS", "A subsystem, as in press*=upstream."),
    "subsystem": (str, "--subsystem NAME", "Fit this stage or group alone."),
    "period_length": (str, "--period-length TIME", "For dates and times: 8h, 1d, 1w, 1month."),
    "working_hours": (str, "--working-hours HOURS", 'When machines run: "Mon-Fri 06:00-22:00".'),
    "holidays": (Path, "--holidays FILE", "Dates and ranges on which machines stand."),
    "shifts": (list[str], "--shifts NAMES", "A day's shifts in order: night,early,late."),
    "time_unit": (str, "--time-unit UNIT", "What a number counts: period, h, spreadsheet, unix."),
    "use_per_period": (float, "--use-per-period NUMBER", "The km or cycles in a period."),
    "rounded": (str, "--rounded HOW", "Whole ages were rounded: up, nearest, down or no."),
    "until": (str, "--until TIME", "Where the records end: a date, a reading, last or each."),
    "longest_job": (str, "--longest-job TIME", "A later end counts as not known."),
    "accept": (list[str], "--accept CHECK", "Only warn where this check would refuse."),
    "date_order": (str, "--date-order ORDER", "day-first, month-first or year-first."),
    "decimal_mark": (str, "--decimal-mark MARK", "'.' or ',', for a number such as 1.000."),
    "on_conflict": (str, "--on-conflict RULE", "Of two rows for one period: first, last or drop."),
    "sheet": (list[str], "--sheet NAME", "A workbook's sheet. Several are one log."),
    "encoding": (str, "--encoding NAME", "If it is not Unicode or cp1252: cp1251, say."),
}


@taking(*CHANGES, "force")
def init(
    given: Given,
    file: Annotated[Path, Argument(metavar="FILE", help="The file to write, as in my-line.toml.")],
    base: Annotated[str, option("--base LINE", "The line to start from.")] = "paper",
) -> None:
    """Write a commented line file to edit."""
    save_line(replace(given, line_name=base).check({LINE: file}), file)
    tell(f"Wrote {file}. Edit it, then run: buffer-line solve {file}")


@taking(*A_LINE, "force")
def export(
    given: Given,
    out: Annotated[Path, option("--out FILE", "A .npz (SciPy) or .drn (Storm) file.")],
    shift: Annotated[
        bool, option("--shift", "Raise all rewards above 0, as Storm's LRA query needs.")
    ] = False,
) -> None:
    """Write the line as an explicit MDP for other solvers."""
    line = given.check({EXPORT: out})
    with progress("Exporting"):
        added = exact_solver.export(line, out, shift=shift)
    tell(f"Wrote {out}.")
    if shift:
        tell(f"Every reward is raised by {added}. Subtract that from a long-run average.")
    elif out.suffix.lower() == ".drn":
        tell("Storm's LRA query may never end where rewards are negative. For it, pass --shift.")


def _reading(command: Any) -> Any:
    """Give the command the options of _READING, in place of its last parameter."""
    *own, _ = inspect.signature(command).parameters.values()
    for name, (kind, usage, meaning) in _READING.items():
        typed = Annotated[kind | None, option(usage, meaning, "Reading the log")]  # type: ignore[valid-type]
        own.append(Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=typed))
    command.__signature__ = inspect.Signature(own)
    return command


@taking(*CHANGES, "force", "plot", "seed", "as_json", "jobs")
@_reading
def fit(
    given: Given,
    log: Annotated[
        list[Path], Argument(metavar="LOG", help="CSV, TSV or xlsx files. Several are one log.")
    ],
    base: Annotated[str, option("--base LINE", "The line that gives costs and rates.")] = "paper",
    out: Annotated[Path | None, option("--out FILE", "The line file to write.")] = None,
    bootstrap: Annotated[
        int | None,
        option("--bootstrap N", "Draw N lines: is there enough data?", min=2, max=MAX_RESAMPLES),
    ] = None,
    min_count: Annotated[
        int, option("--min-count N", "Keep the base's row where there are fewer steps.")
    ] = MIN_COUNT,
    assume_load: Annotated[
        str | None, option("--assume-load SHARE", "Where none is logged: 0.8, or saw=0.7,cnc=1.")
    ] = None,
    stops_logged: Annotated[
        bool, option("--stops-logged", "Every period of failure or maintenance has a row.")
    ] = False,
    graded: Annotated[
        bool, option("--graded", "From jobs or lives, write grades and not a Weibull life.")
    ] = False,
    **reading: Any,
) -> None:
    """Estimate lives and repair times from ages at failure, work orders or inspections.

    Columns have roles, by their headings or by --column. With --lives, a row is a unit: its age
    (or lower and upper, meter, or installed and removed), status, entry, count and group. With
    --events, a row is a job: its period, end or duration, machine, subsystem, maintenance and
    status. Both give a Weibull life.

    Otherwise a row is an inspection of a machine, with the columns period, subsystem, machine,
    condition (1, 2, ..., D or PM), maintenance (none, preventive or corrective) and, optionally,
    load (0 to 1). --plot draws the fitted life over the Kaplan-Meier estimate.
    """
    line = o.read_line(base, given.changes, given.rescale_rows, quiet=True)
    holidays = reading["holidays"]
    # With --force, the file of --base may be updated, though none of its own bases.
    bases = line.sources if base in NAMED_LINES else line.sources[1:]
    check_outputs({LINE: out}, *bases, *log, holidays, force=given.force)
    check_outputs({PICTURE: given.plot}, line, *log, holidays, out, force=given.force)
    stated = {key: _field(key, value) for key, value in reading.items() if value is not None}
    log_format = buffer_lab.LogFormat(**stated)
    with progress("Fitting"):
        fitted = buffer_lab.fit(
            log,
            line,
            log_format,
            min_count=min_count,
            assume_load=_loads(assume_load),
            stops_logged=stops_logged,
            graded=graded,
        )
    with given.running("Resampling") as runner:
        spread = fitted.bootstrap(bootstrap, given.seed, runner) if bootstrap else None
    if out:
        fitted.save(out)
    given.draw(fitted)
    if given.as_json:
        show_json(fitted.to_dict() | {"bootstrap": spread and asdict(spread)})
        for warning in fitted.warnings:
            tell(warning)
    else:
        show_fit(fitted, spread)
    if out:
        tell(f"Wrote {out}. Next: buffer-line solve {out}")
    elif fitted.line != line:
        tell("To keep this line, pass --out.")


def _loads(text: str | None) -> float | dict[str, float] | None:
    try:
        if text and "=" in text:
            return {k: float(v) for k, v in o.pairs("--assume-load", text.split(",")).items()}
        return None if text is None else float(text)
    except ValueError:
        raise InputError(f"--assume-load takes 0.8, or saw=0.7,cnc=1, not '{text}'.") from None


def _field(name: str, value: Any) -> Any:
    """Words and pairs may be repeated, or joined by commas. A lone pair may hold a comma."""
    flag, _, form = _READING[name][1].partition(" ")
    if "=" in form:
        split = (text.split(",") if text.count("=") > 1 else [text] for text in value)
        return o.pairs(flag, (pair for pairs in split for pair in pairs))
    return ",".join(value).split(",") if name in ("shifts", "accept") else value
