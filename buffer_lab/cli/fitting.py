"""The command `fit`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import buffer_lab
from buffer_env.line import NAMED_LINES
from buffer_lab.cli import options as o
from buffer_lab.cli.fit_results import show_fit
from buffer_lab.cli.outputs import LINE, PICTURE, check_outputs
from buffer_lab.cli.shared import CHANGES, Given, taking
from buffer_lab.cli.terminal import progress, show_json, tell
from buffer_lab.fitting.fits import MIN_COUNT
from buffer_lab.fitting.reporting.bootstrap import MAX_RESAMPLES


def _reading(flag: str, metavar: str | None, text: str) -> Any:
    return Option(flag, metavar=metavar, help=text, rich_help_panel="Reading the log")


@taking(*CHANGES, "force", "plot", "seed", "as_json", "jobs")
def fit(
    given: Given,
    log: Annotated[
        list[Path], Argument(metavar="LOG", help="CSV, TSV or xlsx files. Several are one log.")
    ],
    base: Annotated[
        str, Option(metavar="LINE", help="The line that gives costs, rates and the buffer.")
    ] = "paper",
    out: Annotated[Path | None, Option(metavar="FILE", help="The line file to write.")] = None,
    bootstrap: Annotated[
        int | None,
        Option(
            metavar="N", min=2, max=MAX_RESAMPLES, help="Resample N times: is there enough data?"
        ),
    ] = None,
    min_count: Annotated[
        int, Option(metavar="N", help="Keep the base's row where there are fewer steps.")
    ] = MIN_COUNT,
    assume_load: Annotated[
        float | None, Option(metavar="SHARE", help="The load where the log gives none.")
    ] = None,
    stops_logged: Annotated[
        bool, Option("--stops-logged", help="Every period of failure or maintenance has a row.")
    ] = False,
    graded: Annotated[
        bool, Option("--graded", help="From jobs or lives, write grades and not a Weibull life.")
    ] = False,
    lives: Annotated[
        bool, _reading("--lives", None, "Each row is a unit, with its age at failure or so far.")
    ] = False,
    events: Annotated[
        bool, _reading("--events", None, "Each row is a job (a work order), with no grade.")
    ] = False,
    scrapped: Annotated[
        bool, _reading("--scrapped", None, "With --events: a unit ends at its failure.")
    ] = False,
    wide: Annotated[bool, _reading("--wide", None, "Each machine has a column of grades.")] = False,
    columns: Annotated[
        list[str] | None, _reading("--column", "OURS=YOURS", "A column, as in period=Date.")
    ] = None,
    grades: Annotated[
        list[str] | None, _reading("--grade", "YOURS=OURS", "Conditions, as in good=1,broken=D.")
    ] = None,
    work: Annotated[
        list[str] | None, _reading("--work", "YOURS=OURS", "Maintenance, as in service=preventive.")
    ] = None,
    statuses: Annotated[
        list[str] | None, _reading("--status", "YOURS=OURS", "A life's end, as in worn=suspended.")
    ] = None,
    sides: Annotated[
        list[str] | None, _reading("--side", "YOURS=OURS", "A subsystem, as in press=upstream.")
    ] = None,
    subsystem: Annotated[
        str | None, _reading("--subsystem", "NAME", "Fit this stage or group alone.")
    ] = None,
    period_length: Annotated[
        str | None, _reading("--period-length", "TIME", "For dates and times: 8h, 1d, 1w, 1month.")
    ] = None,
    working_hours: Annotated[
        str | None,
        _reading("--working-hours", "HOURS", 'When machines run: "Mon-Fri 06:00-22:00".'),
    ] = None,
    holidays: Annotated[
        Path | None, _reading("--holidays", "FILE", "Dates and ranges on which machines stand.")
    ] = None,
    shifts: Annotated[
        str | None, _reading("--shifts", "NAMES", "A day's shifts in order: night,early,late.")
    ] = None,
    time_unit: Annotated[
        str | None, _reading("--time-unit", "UNIT", "What a plain number counts: period, h, d.")
    ] = None,
    date_order: Annotated[
        str | None, _reading("--date-order", "ORDER", "day-first, month-first or year-first.")
    ] = None,
    decimal_mark: Annotated[
        str | None, _reading("--decimal-mark", "MARK", "'.' or ',', for a period such as 1.000.")
    ] = None,
    on_conflict: Annotated[
        str | None,
        _reading(
            "--on-conflict", "RULE", "Two rows for a machine and period: first, last or drop."
        ),
    ] = None,
    sheet: Annotated[str | None, _reading("--sheet", "NAME", "A workbook's sheet.")] = None,
    encoding: Annotated[
        str | None, _reading("--encoding", "NAME", "If it is not Unicode or cp1252: cp1251, say.")
    ] = None,
) -> None:
    """Estimate lives and repair times from ages at failure, work orders or inspections.

    With --lives, a row is a unit: its age and, optionally, event (1 failed, 0 suspended), entry,
    count and group. With --events, a row is a job: period and, unless they are constant, subsystem,
    machine and maintenance, and optionally end. Both give a Weibull life.

    Otherwise a row is an inspection of a machine, with the columns period, subsystem, machine,
    condition (1, 2, ..., D or PM), maintenance (none, preventive or corrective) and, optionally,
    load (0 to 1). --plot draws the fitted life over the Kaplan-Meier estimate.
    """
    line = o.read_line(base, given.changes, given.rescale_rows, quiet=True)
    # With --force, the file of --base may be updated, though none of its own bases.
    bases = line.sources if base in NAMED_LINES else line.sources[1:]
    check_outputs({LINE: out}, *bases, *log, holidays, force=given.force)
    check_outputs({PICTURE: given.plot}, line, *log, holidays, out, force=given.force)
    log_format = buffer_lab.LogFormat(
        events=events,
        scrapped=scrapped,
        lives=lives,
        wide=wide,
        columns=_mapping("--column", columns),
        grades=_mapping("--grade", grades),
        work=_mapping("--work", work),
        statuses=_mapping("--status", statuses),
        sides=_mapping("--side", sides),
        subsystem=subsystem,
        period_length=period_length,
        working_hours=working_hours,
        holidays=holidays,
        shifts=shifts.split(",") if shifts else (),
        time_unit=time_unit,
        date_order=date_order,
        decimal_mark=decimal_mark,
        on_conflict=on_conflict,
        sheet=sheet,
        encoding=encoding,
    )
    with progress("Fitting"):
        fitted = buffer_lab.fit(
            log,
            line,
            log_format,
            min_count=min_count,
            assume_load=assume_load,
            stops_logged=stops_logged,
            graded=graded,
        )
    with given.running("Resampling") as runner:
        spread = fitted.bootstrap(bootstrap, given.seed, runner) if bootstrap else None
    if out:
        fitted.save(out)
    if plot := given.plot:
        from buffer_lab.plots.figures import draw, save_figure

        save_figure(draw(fitted), plot)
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


def _mapping(option: str, given: list[str] | None) -> dict[str, str]:
    """Pairs may be repeated, or joined by commas. A lone pair may hold a comma."""
    split = (text.split(",") if text.count("=") > 1 else [text] for text in given or ())
    return o.pairs(option, (pair for pairs in split for pair in pairs))
