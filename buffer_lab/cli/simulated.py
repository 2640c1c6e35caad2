"""Simulated scores in a terminal, for lines that are too large to solve."""

from collections.abc import Iterable
from typing import Annotated

from typer import Option

from agents.simulated_scoring import SimulatedScore
from buffer_env import Line
from buffer_env.estimate import PERIODS
from buffer_lab.cli.terminal import say, show_table, tell
from buffer_lab.studies.simulated_comparison import SimulatedComparison
from buffer_lab.text import a_period, amount, give_or_take

Periods = Annotated[
    int | None,
    Option(
        metavar="N",
        help=f"On a line too large to solve: periods to simulate a copy. Default: {PERIODS:,}.",
    ),
]


def show_simulated_score(
    line: Line, name: str, score: SimulatedScore, *more: tuple[str, str]
) -> None:
    """Print a score, and any further rows."""
    gain = give_or_take(score.simulated_gain, score.half_width, score.simulated_gain)
    rows = [
        ("policy", f"{name} on {line.name}"),
        ("simulated gain", f"{gain} {a_period(line.period)} (95% interval)"),
        ("simulation", _effort(score)),
        ("g*", f"unknown: {line.states:,} states are too many to solve"),
    ]
    show_table(["", ""], [*rows, *more], left=2)


def show_simulated_leaderboard(comparison: SimulatedComparison) -> None:
    """Print the rows, and what their intervals mean."""
    header = ["policy", "simulated gain", f"above {comparison.best_rule}"]
    header += ["over seeds", "steps", "seconds"] if comparison.runs else []
    scale, rows = comparison.rows[0].simulated_gain, []
    for row in comparison.rows:
        lead = give_or_take(row.above_best_rule, row.above_best_rule_half_width, scale)
        cells = [row.policy, give_or_take(row.simulated_gain, row.half_width, scale)]
        cells.append("" if row.policy == comparison.best_rule else lead)
        if row.seeds:
            ends = row.simulated_gain_low, row.simulated_gain_high
            interval = " to ".join(amount(end, scale) for end in ends if end is not None)
            cells += [interval, f"{row.steps:,}", f"{row.seconds:.1f}"]
        rows.append(cells)
    show_table(header, rows)
    say(
        f"\nThe line is too large to solve, so g* is unknown. Intervals are 95%, from "
        f"{_effort(comparison)}, with the same random numbers for every policy."
    )
    if trained := next((row for row in comparison.rows if row.confidence), None):
        say(
            f"Agents: the median run of {trained.seeds} seeds. The range over seeds holds the "
            f"median with confidence {trained.confidence:.0%}."
        )


def warn_of_drift(names: Iterable[str]) -> None:
    """Name the policies whose scores have not settled."""
    if listed := ", ".join(dict.fromkeys(names)):
        tell(
            f"Note: the reward of {listed} was still drifting after the warm-up, so the interval "
            "may miss the long-run gain. Give evaluate or compare more --periods."
        )


def _effort(of: SimulatedScore | SimulatedComparison) -> str:
    return f"{of.copies:,} copies of {of.periods:,} periods after a warm-up of {of.warm_up:,}"
