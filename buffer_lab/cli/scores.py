"""Scores, bounds, rules and leaderboards in a terminal."""

from collections.abc import Iterable

from agents.scoring import Score, ValueScore
from agents.simulated_scoring import SimulatedScore
from buffer_env import Line
from buffer_lab.cli.terminal import say, show_table, tell
from buffer_lab.studies.leaderboards import Leaderboard, Standing
from buffer_lab.studies.rule_cards import RuleCard, TimesCard
from buffer_lab.text import amount, change, give_or_take, percent, printable, rate, span
from exact_solver import Bound

Rows = list[tuple[str, str]]


def score_rows(
    line: Line, name: str, score: Score | ValueScore | SimulatedScore, total: str = ""
) -> Rows:
    """`total` says what a value is the total of."""
    rows = [("policy", f"{name} on {line.name}")]
    if isinstance(score, SimulatedScore):
        gain = rate(score.gain, line.period, score.gain, half_width=score.half_width)
        return [*rows, ("simulated gain", f"{gain} (95% interval)"), ("simulation", _effort(score))]
    if isinstance(score, Score):
        best = score.optimal_gain
        rows += [("gain", rate(score.gain, line.period, best, 6)), ("g*", amount(best, best, 6))]
    else:
        best = score.optimal_value
        rows += [
            ("value", f"{amount(score.value, best, 6)} {total}"),
            ("best", amount(best, best, 6)),
        ]
    return [
        *rows,
        ("gap", f"{amount(score.gap, best, 6)} ({percent(score.gap_percent, 3)})"),
        ("normalised", f"{_ratio(score.normalised)} (0 is run-to-failure, 1 the optimum)"),
    ]


def bound_rows(line: Line, gain: float, upper: float | None, bound: Bound | None = None) -> Rows:
    """What no policy can beat, and how far that is from a gain."""
    if upper is None:
        return [("bound", "not known yet: 'buffer-line solve' finds one")]
    share = (
        f" ({percent(100 * (upper - gain) / abs(gain), 1)})"
        if abs(upper - gain) < abs(gain)
        else ""
    )
    rows = [
        (
            "proven bound",
            f"{amount(upper, gain)}, which is {amount(upper - gain, gain)}{share} above the gain",
        )
    ]
    if bound:
        rows.append(("proved by", bound.describe()))
    if any(group.phases for group in line.groups.values()):
        rows.append(("", "The bound is of the phases that stand for the Weibull life."))
    return rows


def show_rule(card: RuleCard | TimesCard) -> None:
    """Print a rule of thumb."""
    if isinstance(card, TimesCard):
        show_table(card.header, card.rows, title="Repair every failure. Times are running times.")
        return
    say("\nPM starts from this condition")
    for i, (buffer, bands) in enumerate(card.tables.items()):
        rows = [(span(band.first_level, band.last_level), *band.cells()) for band in bands]
        if i:
            say()
        show_table(
            [buffer if len(card.tables) > 1 and buffer else "level", *bands[0].pm_from], rows
        )
    if card.crew_order:
        say(f"A free crew goes to: {printable(card.crew_order)}.")


def show_leaderboard(board: Leaderboard) -> None:
    """Print the rows, with the columns that this kind of line has, and what they mean."""
    rows = [_cells(board, row) for row in board.rows]
    header = list(dict.fromkeys(key for cells in rows for key in cells))
    show_table(header, [[cells.get(key, "") for key in header] for cells in rows])
    if board.scores == "simulated":
        say(
            f"\nIntervals are 95%, from {_effort(board)}, with the same random numbers for every "
            "policy."
        )
        if board.upper is None:
            say("No bound is known yet: 'buffer-line solve' finds one.")
        else:
            upper = amount(board.upper, board.rows[0].gain)
            say(
                f"No policy earns more than {upper}. A share is 0 for run-to-failure and 1 at that "
                "bound."
            )
    elif simulated := [row.policy for row in board.rows if row.scores == "simulated"]:
        say(f"\nSimulated, with 95% intervals, since no table holds them: {', '.join(simulated)}.")
    if trained := next((row for row in board.rows if row.confidence), None):
        say(
            "\n"
            * (board.scores == "exact")
            + f"Agents: medians of {trained.seeds} seeds. The interval holds the true median "
            f"with confidence {trained.confidence:.0%}."
        )


def warn_of_drift(names: Iterable[str]) -> None:
    """Name the policies whose scores have not settled."""
    if listed := ", ".join(dict.fromkeys(names)):
        tell(
            f"Note: the reward of {listed} was still drifting after the warm-up, so the interval "
            "may miss the long-run gain. Give evaluate or compare more --periods."
        )


def _cells(board: Leaderboard, row: Standing) -> dict[str, str]:
    scale = board.rows[0].gain
    gain = give_or_take(row.gain, row.half_width, scale, 4)
    if board.scores == "exact":
        cells = {"policy": row.policy, "gain": gain, "gap": percent(row.gap_percent, 3)}
        if not board.runs:
            cells["normalised"] = _ratio(row.normalised)
        ends = (
            []
            if row.gap_percent_low is None
            else [f"{row.gap_percent_low:z.3f}", percent(row.gap_percent_high, 3)]
        )
    else:
        lead = change(row.above_best_rule or 0, row.above_best_rule_half_width or 0, scale)
        cells = {"policy": row.policy, "simulated gain": gain}
        cells[f"above {board.best_rule}"] = "" if row.policy == board.best_rule else lead
        if row.distance is not None:
            cells |= {"below bound": amount(row.distance, scale), "share": _ratio(row.share, 3)}
        ends = [amount(end, scale) for end in (row.gain_low, row.gain_high) if end is not None]
    if row.seeds:
        cells |= {
            "interval": " to ".join(ends),
            "steps": f"{row.steps:,}",
            "seconds": f"{row.seconds:.1f}",
        }
    return cells


def _ratio(value: float | None, decimals: int = 4) -> str:
    return "undefined" if value is None else f"{value:z.{decimals}f}"


def _effort(of: SimulatedScore | Leaderboard) -> str:
    return f"{of.copies:,} copies of {of.periods:,} periods after a warm-up of {of.warm_up:,}"
