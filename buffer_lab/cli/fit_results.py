"""What the command `fit` prints: first what an engineer can check, then the detail."""

from buffer_lab.cli.terminal import say, show_table
from buffer_lab.fitting.doubt import Bootstrap
from buffer_lab.fitting.groups import Estimate, Interval
from buffer_lab.fitting.results import Fit
from buffer_lab.text import amount, counted, figure, time_unit

_MOST_ROW_NUMBERS = 12


def show_fit(fitted: Fit, spread: Bootstrap | None) -> None:
    """The lives, the mean times and any warnings, the account of the log, then each estimate."""
    for name, summary in fitted.summary.items():
        say(f"{name}, from {summary.records} with {counted(summary.failures, 'failure')}:")
        figures = {"mean life": summary.mean_life}
        if summary.shape and summary.shape.value and summary.scale:
            figures = {"Weibull shape": summary.shape, "Weibull scale": summary.scale} | figures
        if summary.life_at_that_load:
            figures[f"at its load, {summary.implied_load:g}"] = summary.life_at_that_load
        if summary.records != "lives":
            figures["mean repair time"] = summary.mean_repair_time
            figures["mean PM time"] = summary.mean_pm_time
        _show_figures(figures, fitted)
    say("A life is the running time at load 1 from new to failed, with no PM.")
    for warning in fitted.warnings:
        say(f"\n{warning}")
    _show_account(fitted)
    _show_estimates(fitted)
    if spread and spread.lives:
        _show_resampled_lives(spread, fitted)
    elif spread:
        _show_bootstrap(spread)


def _show_figures(figures: dict[str, Interval], fitted: Fit) -> None:
    for label, interval in figures.items():
        text = _in_unit(interval, 1, "") if "shape" in label else _time(interval, fitted)
        say(f"  {label:<17} {text}")


def _time(time: Interval, fitted: Fit) -> str:
    if time.value is None:
        return f"not known: {time.caveat}"
    factor, unit = time_unit(time.value, fitted.period_hours, days=not fitted.line.calendar)
    text = _in_unit(time, factor, f" {unit}")
    if factor != 1:
        text += f", or {figure(time.value)} periods"
    return f"{text}; {time.caveat}" if time.caveat else text


def _in_unit(interval: Interval, factor: float, unit: str) -> str:
    text = f"{figure((interval.value or 0) * factor)}{unit}"
    if interval.low is None or interval.high is None:
        return text
    return f"{text} (95%: {figure(interval.low * factor)} to {figure(interval.high * factor)})"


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
    matrices = {key: rows for key, rows in by_key.items() if rows[0].row}
    for key, estimates in matrices.items():
        if not all(each.kept for each in estimates):
            labels = [*range(1, len(estimates) + 1), "D"]
            rows = [
                [each.row, f"{each.steps:,}", f"{each.effective:,.0f}", *_cells(each)]
                for each in estimates
            ]
            show_table(["from", "steps", "effective", *(f"to {c}" for c in labels)], rows, 1, key)
    if matrices:  # Beside a Weibull life, the mean times say all that is known of the jobs.
        jobs = (each for each in fitted.estimates if each.key.endswith((".success", ".restores")))
        rows = [[job.key, f"{job.steps:,}", ", ".join(_cells(job))] for job in jobs]
        show_table(["key", "steps", "estimate"], rows, title="Maintenance")
        say(
            "\n~ gives the 95% margin. 'effective' counts steps as if all were at that "
            "matrix's load."
        )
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


def _show_resampled_lives(spread: Bootstrap, fitted: Fit) -> None:
    for name, figures in spread.lives.items():
        say(f"\n{name}, with intervals from {spread.resamples:,} resamples:")
        _show_figures({key.replace("_", " "): each for key, each in figures.items()}, fitted)
    say("These are not solved. For what they are worth, solve the fitted line: it keeps some.")


def _show_bootstrap(spread: Bootstrap) -> None:
    money = spread.gain, spread.gain_low, spread.gain_high, spread.loss_median, spread.loss_95
    gain, low, high, median, worst = (amount(value or 0, spread.gain or 0, 3) for value in money)
    say(
        f"\nFrom {spread.resamples:,} resamples: g* is {gain}, with a 95% interval of {low} to "
        f"{high}.\nOn the resampled lines the fitted policy loses {median} a period (median), and "
        f"at most {worst} on 95% of them.\nIf that loss is small to you, there is enough data to "
        "choose a policy. Rows kept from the base count as certain."
    )
