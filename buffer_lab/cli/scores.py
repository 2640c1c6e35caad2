"""Gains and bounds in a terminal."""

from pathlib import Path
from typing import Any

import agents
from agents.scoring import Score, ValueScore
from buffer_env import Line
from buffer_lab.cli.terminal import progress, tell
from buffer_lab.plans import known_upper
from buffer_lab.studies.budgets import spending, unit_of
from buffer_lab.studies.leaderboards import below
from buffer_lab.text import (
    NOT_SETTLED,
    amount,
    counted,
    percent,
    quantity,
    rate,
    ratio,
    run_length,
)
from exact_solver.answers import Gain
from exact_solver.criteria import Limit
from exact_solver.hidden.one_by_one import are_apart

Rows = list[tuple[str, str]]


def size_of(line: Line) -> str:
    """Such as '3,969 states'."""
    return "hidden conditions" if line.hidden else counted(line.states, "state")


def gain_rows(found: Gain, scale: float) -> Rows:
    """The gain, with the interval and the length of any simulation."""
    gain = rate(found.gain, found.line, scale, 6, found.half_width)
    if not found.estimate:
        return [("gain", gain)]
    rows = [("simulated gain", gain + " (95% interval)" * found.settled)]
    rows += [("simulation", run_length(found))]
    return rows if found.settled else [*rows, ("no interval", f"{found.doubt}"), ("", NOT_SETTLED)]


def gap_rows(score: Score | ValueScore, label: str, best: float) -> Rows:
    """The optimum under its `label`, and the distance from it."""
    return [
        (label, amount(best, best, 6)),
        ("gap", f"{amount(score.gap, best, 6)} ({percent(score.gap_percent, 3)})"),
        ("normalised", f"{ratio(score.normalised, 4)} (0 is run-to-failure, 1 the optimum)"),
    ]


def limit_rows(limit: Limit, cost: float) -> Rows:
    """A mean cost beside its limit."""
    excess = cost - limit.mean
    verdict = f"exceeded by {spending(limit, excess)}" if excess > 0 else "met"
    most = f"{quantity(limit.amount)} {unit_of(limit)}"
    return [(limit.cost, spending(limit, cost)), ("limit", f"{most}: {verdict}")]


def bound_rows(found: Gain, upper: float | None) -> Rows:
    """What no policy can beat, and how far that is from a gain."""
    if upper is None:
        return [("bound", "not known yet: 'buffer-line solve' finds one")]
    gain = found.gain
    distance = upper - gain
    share = f" ({percent(100 * distance / abs(gain), 1)})" if abs(distance) < abs(gain) else ""
    above = f"which is {amount(distance, gain)}{share} above the gain"
    rows = [("proven bound", f"{amount(upper, gain)}, {above}")]
    if any(group.phases for group in found.line.groups.values()) and not are_apart(found.line):
        rows.append(("", "The bound is of the phases that stand for the Weibull life."))
    return rows


def score_results(name: str, score: Score, store: Path | None) -> tuple[Rows, dict[str, Any]]:
    """A score beside g*, or else beside the bound if that is known: for people, and as data."""
    line = score.line
    with progress("Bounding"):
        upper = score.upper if score.limit else known_upper(line, store, score.start)
    score = score.under(upper)
    data = {"policy": name} | score.to_dict() | {"upper": upper, "distance": None, "share": None}
    rows = [("policy", f"{name} on {line.name}")]
    if score.optimal_gain is not None:
        rows += gain_rows(score, score.optimal_gain)
        if score.limit and score.cost is not None:
            rows += limit_rows(score.limit, score.cost)
        rows += gap_rows(score, "best within it" if score.limit else "g*", score.optimal_gain)
        data |= {"distance": score.distance, "share": score.normalised}
    else:
        rows += gain_rows(score, score.gain) + bound_rows(score, upper)
        if upper is not None:
            like = {"at_least" if score.settled else "periods": score.periods, "start": score.start}
            baseline = agents.score(line, "run-to-failure", progress=False, **like)
            data |= below(upper, score, baseline)
        if data["share"] is not None:
            rows.append(("share", f"{data['share']:z.3f} (0 is run-to-failure, 1 the bound)"))
    if stop := score.standstill:
        wait = "too long to work out" if stop.periods is None else f"{stop.periods:,.3g} periods"
        rows += [("stops for good in", stop.state), ("mean time until then", wait)]
    return rows, data


def note_unused(periods: int | None, used: object) -> None:
    """Say so if --periods was given, and nothing was simulated."""
    if periods and not used:
        tell(
            "Note: the scores are exact, so --periods was not used. For the total over a run of "
            "some length, evaluate takes a --horizon."
        )
