"""The command `fit`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import buffer_lab
from buffer_env import Layout
from buffer_env.two_stage import SIDES
from buffer_lab.cli import options as o
from buffer_lab.cli.outputs import check_line_output
from buffer_lab.cli.terminal import progress, say, show_json, show_table, tell
from buffer_lab.fitting.bootstrap import MAX_RESAMPLES, Bootstrap
from buffer_lab.fitting.estimates import Estimate
from buffer_lab.fitting.fits import MIN_COUNT, Fit
from buffer_lab.text import amount, counted

_MOST_ROW_NUMBERS = 12


def _reading(flag: str, metavar: str, text: str) -> Any:
    return Option(flag, metavar=metavar, help=text, rich_help_panel="Reading the log")


def fit(
    log: Annotated[Path, Argument(metavar="LOG", help="A CSV, TSV or xlsx file of inspections.")],
    base: Annotated[
        str, Option(metavar="LINE", help="The line that gives costs, rates and the buffer.")
    ] = "paper",
    out: Annotated[Path | None, Option(metavar="FILE", help="The line file to write.")] = None,
    force: o.Force = False,
    bootstrap: Annotated[
        int | None,
        Option(
            metavar="N", min=2, max=MAX_RESAMPLES, help="Resample N times: is there enough data?"
        ),
    ] = None,
    seed: o.Seed = 0,
    min_count: Annotated[
        int, Option(metavar="N", help="Keep the base's row where there are fewer steps.")
    ] = MIN_COUNT,
    assume_load: Annotated[
        float | None, Option(metavar="SHARE", help="The load where the log gives none.")
    ] = None,
    stops_logged: Annotated[
        bool, Option("--stops-logged", help="Every period of failure or maintenance has a row.")
    ] = False,
    columns: Annotated[
        list[str] | None, _reading("--column", "OURS=YOURS", "A column, as in period=Date.")
    ] = None,
    grades: Annotated[
        list[str] | None, _reading("--grade", "YOURS=OURS", "Conditions, as in good=1,broken=D.")
    ] = None,
    work: Annotated[
        list[str] | None, _reading("--work", "YOURS=OURS", "Maintenance, as in service=preventive.")
    ] = None,
    sides: Annotated[
        list[str] | None, _reading("--side", "YOURS=OURS", "A subsystem, as in press=upstream.")
    ] = None,
    subsystem: Annotated[
        str | None, _reading("--subsystem", "NAME", "Fit upstream or downstream alone.")
    ] = None,
    period_length: Annotated[
        str | None, _reading("--period-length", "TIME", "For dates and times: 8h, 1d, 1w, 1month.")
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
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    jobs: o.Jobs = None,
) -> None:
    """Estimate wear and maintenance success from a log of inspections.

    The log has a row for each machine and inspection, with the columns period, subsystem, machine,
    condition (1, 2, ..., D or PM), maintenance (none, preventive or corrective) and, optionally,
    load (0 to 1).
    """
    line = o.read_line(base, changes, rescale_rows)
    check_line_output(out, force, base, log, may_update=True)
    log_format = buffer_lab.LogFormat(
        columns=_mapping("--column", columns),
        grades=_mapping("--grade", grades),
        work=_mapping("--work", work),
        sides=_mapping("--side", sides),
        subsystem=subsystem,
        period_length=period_length,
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
        )
    with o.running("Resampling", jobs) as runner:
        spread = fitted.bootstrap(bootstrap, seed, runner) if bootstrap else None
    if out:
        fitted.save(out)
    if as_json:
        show_json(fitted.to_dict() | {"bootstrap": spread and asdict(spread)})
    else:
        _show_account(fitted)
        _show_estimates(fitted)
        if spread:
            _show_bootstrap(spread)
    tell(f"Wrote {out}. Next: buffer-line solve {out}" if out else "To keep this line, pass --out.")


def _mapping(option: str, given: list[str] | None) -> dict[str, str]:
    """Pairs may be repeated, or joined by commas. A lone pair may hold a comma."""
    split = (text.split(",") if text.count("=") > 1 else [text] for text in given or ())
    return o.pairs(option, (pair for pairs in split for pair in pairs))


def _show_account(fitted: Fit) -> None:
    left_out = fitted.rows - fitted.rows_used
    say(f"Read {counted(fitted.rows, 'row')}: {fitted.rows_used:,} used, {left_out:,} left out.")
    for title, reasons in (
        ("Rows left out:", fitted.rows_left_out),
        (
            "Steps between inspections that were not counted, by the later row:",
            fitted.steps_left_out,
        ),
    ):
        if reasons:
            say(title)
        for reason, rows in reasons.items():
            more = " ... (--json lists all)" if len(rows) > _MOST_ROW_NUMBERS else ""
            numbers = ", ".join(map(str, rows[:_MOST_ROW_NUMBERS]))
            say(f"  {len(rows):,}: {reason} (row {numbers}{more})")
    for note in fitted.notes:
        say(note)


def _show_estimates(fitted: Fit) -> None:
    by_key: dict[str, list[Estimate]] = {}
    for estimate in fitted.estimates:
        by_key.setdefault(estimate.key, []).append(estimate)
    sides = dict(zip(SIDES, Layout(fitted.line).sides, strict=True))
    for key, estimates in by_key.items():
        if estimates[0].row and not all(own.kept for own in estimates):
            labels = sides[key.partition(".")[0]].labels[:-1]
            rows = [
                [own.row, f"{own.steps:,}", f"{own.effective:,.0f}", *_cells(own)]
                for own in estimates
            ]
            show_table(["from", "steps", "effective", *(f"to {c}" for c in labels)], rows, 1, key)
    rows = [[own.key, f"{own.steps:,}", *_cells(own)] for own in fitted.estimates if not own.row]
    show_table(["key", "steps", "estimate"], rows, title="Maintenance")
    say("\n~ gives the 95% margin. 'effective' counts steps as if all were at that matrix's load.")
    for own in fitted.estimates:
        if own.kept:
            say(f"Kept the base's {own.label}: {own.kept}.")


def _cells(estimate: Estimate) -> list[str]:
    if estimate.low is None or estimate.high is None:
        return [f"{value:.3f} base" for value in estimate.values]
    return [
        f"{value:.3f} ~{max(high - value, value - low):.3f}".replace("~0", "~") if high else ""
        for value, low, high in zip(estimate.values, estimate.low, estimate.high, strict=True)
    ]


def _show_bootstrap(spread: Bootstrap) -> None:
    gain, low, high, median, worst = (
        amount(value, spread.gain, 3) for value in list(vars(spread).values())[1:]
    )
    say(
        f"\nFrom {spread.resamples:,} resamples: g* is {gain}, with a 95% interval of {low} to "
        f"{high}.\nOn the resampled lines the fitted policy loses {median} a period (median), and "
        f"at most {worst} on 95% of them.\nIf that loss is small to you, there is enough data to "
        "choose a policy. Rows kept from the base count as certain."
    )
