"""What the command `fit` prints: first what an engineer can check, then the detail."""

import math

from buffer_lab.cli.terminal import say, show_table
from buffer_lab.fitting.estimating.groups import Estimate, Interval
from buffer_lab.fitting.fits import Fit
from buffer_lab.fitting.reporting.bootstrap import Bootstrap
from buffer_lab.text import amount, counted, time_unit

_MOST_ROW_NUMBERS = 12


def show_fit(fitted: Fit, spread: Bootstrap | None) -> None:
    """The mean times and any warnings, the account of the log, then each estimate."""
    for name, own in fitted.summary.items():
        say(f"{name}, from {own.records} with {counted(own.failures, 'failure')}:")
        for label, mean in (
            ("mean life", own.mean_life),
            ("mean repair time", own.mean_repair_time),
            ("mean PM time", own.mean_pm_time),
        ):
            say(f"  {label:<17} {_mean(mean, fitted.period_hours)}")
    say("A life is the running time at load 1 from new to failed, with no PM.")
    for warning in fitted.warnings:
        say(f"\n{warning}")
    _show_account(fitted)
    _show_estimates(fitted)
    if spread:
        _show_bootstrap(spread)


def _mean(mean: Interval, period_hours: float | None) -> str:
    if mean.value is None:
        return f"not known: {mean.caveat}"
    scale, unit = time_unit(mean.value, period_hours)
    text = f"{_figure(mean.value * scale)} {unit}"
    if mean.low is not None and mean.high is not None:
        text += f" (95%: {_figure(mean.low * scale)} to {_figure(mean.high * scale)})"
    if scale != 1:
        text += f", or {_figure(mean.value)} periods"
    return f"{text}; {mean.caveat}" if mean.caveat else text


def _figure(value: float) -> str:
    """Three digits, or all that stand before the point."""
    return f"{value:,.{max(0, 2 - math.floor(math.log10(max(value, 0.01))))}f}"


def _show_account(fitted: Fit) -> None:
    left_out = fitted.rows - fitted.rows_used
    say(f"\nRead {counted(fitted.rows, 'row')}: {fitted.rows_used:,} used, {left_out:,} left out.")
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
        if note not in fitted.warnings:
            say(note)


def _show_estimates(fitted: Fit) -> None:
    by_key: dict[str, list[Estimate]] = {}
    for estimate in fitted.estimates:
        by_key.setdefault(estimate.key, []).append(estimate)
    for key, estimates in by_key.items():
        if estimates[0].row and not all(own.kept for own in estimates):
            labels = [*range(1, len(estimates) + 1), "D"]
            rows = [
                [own.row, f"{own.steps:,}", f"{own.effective:,.0f}", *_cells(own)]
                for own in estimates
            ]
            show_table(["from", "steps", "effective", *(f"to {c}" for c in labels)], rows, 1, key)
    jobs = (own for own in fitted.estimates if not own.row)
    rows = [[own.key, f"{own.steps:,}", ", ".join(_cells(own))] for own in jobs]
    show_table(["key", "steps", "estimate"], rows, title="Maintenance")
    say("\n~ gives the 95% margin. 'effective' counts steps as if all were at that matrix's load.")
    for label, why in fitted.kept.items():
        say(f"Kept the base's {label}: {why}.")


def _cells(estimate: Estimate) -> list[str]:
    if estimate.low is None or estimate.high is None:
        return [f"{value:.3f} base" for value in estimate.values]
    # Slow wear needs more decimals.
    digits = 3 + sum(1 - 10**-k < max(estimate.values) < 1 for k in (2, 3, 4)) * bool(estimate.row)
    return [
        f"{value:.{digits}f} ~{max(high - value, value - low):.{digits}f}".replace("~0", "~")
        if high
        else ""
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
