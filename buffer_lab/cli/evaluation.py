"""The command `evaluate`: what a policy earns, beside the optimum."""

from dataclasses import asdict

import exact_solver
from agents.rules import ThresholdRule
from agents.scoring import Score, ValueScore
from agents.simulated_scoring import check_periods, simulated_score
from buffer_env import Line
from buffer_env.arrays import Ints
from buffer_env.dynamics.packing import REWARD_PARTS
from buffer_env.policies import Policy
from buffer_lab.cli import options as o
from buffer_lab.cli import states as s
from buffer_lab.cli.simulated import Periods, show_simulated_score, warn_of_drift
from buffer_lab.cli.terminal import progress, say, show_json, show_table
from buffer_lab.studies.rule_cards import RuleCard
from buffer_lab.studies.time_shares import time_shares
from buffer_lab.text import a_period, amount, criterion, percent, printable, rate, span
from exact_solver.criteria import check_criterion
from exact_solver.evaluation import Figures
from exact_solver.model import check_size, is_solvable


def evaluate(
    policy_name: o.PolicyName,
    line_name: o.LineName = "paper",
    discount: o.Discount = None,
    horizon: o.Horizon = None,
    periods: Periods = None,
    states: s.States = None,
    levels: s.Levels = None,
    upstream: s.Upstream = None,
    downstream: s.Downstream = None,
    trust_pickle: o.TrustPickle = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
) -> None:
    """Score a policy exactly against g*, or against the best total with --discount or --horizon.

    It starts with new machines and empty buffers, unless you give another state. On a line that is
    too large to solve, it simulates the gain, with a 95% interval and no g*.
    """
    line = o.read_line(line_name, changes, rescale_rows)
    check_criterion(discount, horizon)
    check_periods(line, periods)
    if discount is not None or horizon is not None:
        check_size(line)
    start = s.read_start(line, states, upstream, downstream, levels)
    policy = o.read_policy(line, policy_name, trust_pickle, discount=discount, horizon=horizon)
    if not is_solvable(line):
        _evaluate_by_simulation(line, policy, start, periods, as_json)
        return
    total, figures = criterion(discount, horizon), None
    with progress("Evaluating"):
        found = exact_solver.evaluate(line, policy, start=start, discount=discount, horizon=horizon)
        score: Score | ValueScore
        if total:
            state = 0 if start is None else policy.layout.index(start)
            score = ValueScore.of_value(line, found.value, discount, horizon, state)
        else:
            score, figures = Score.of_gain(line, found.gain), found.figures
    card = RuleCard(policy) if isinstance(policy, ThresholdRule) else None
    if as_json:
        more = asdict(figures) if figures else {"discount": discount, "horizon": horizon}
        show_json({"policy": policy.name} | asdict(score) | more | (card.to_dict() if card else {}))
        return
    show_score(line, policy.name, score, total=total)
    if card:
        show_rule(card)
    if figures and isinstance(score, Score):
        _show_figures(line, figures, score.optimal_gain)


def _evaluate_by_simulation(
    line: Line, policy: Policy, start: Ints | None, periods: int | None, as_json: bool
) -> None:
    with progress("Simulating"):
        score = simulated_score(line, policy, periods=periods, start=start)
    card = RuleCard(policy) if isinstance(policy, ThresholdRule) else None
    if as_json:
        show_json({"policy": policy.name} | score.to_dict() | (card.to_dict() if card else {}))
    else:
        show_simulated_score(line, policy.name, score)
        if card:
            show_rule(card)
    if not score.settled:
        warn_of_drift([policy.name])


def show_score(
    line: Line, name: str, score: Score | ValueScore, *more: tuple[str, str], total: str = ""
) -> None:
    """Print a score, and any further rows. `total` says what a value is the total of."""
    if isinstance(score, Score):
        best = score.optimal_gain
        own = [("gain", rate(score.gain, line.period, best, 6)), ("g*", amount(best, best, 6))]
    else:
        best = score.optimal_value
        own = [
            ("value", f"{amount(score.value, best, 6)} {total}"),
            ("best", amount(best, best, 6)),
        ]
    normalised = "undefined" if score.normalised is None else f"{score.normalised:z.4f}"
    rows = [
        ("policy", f"{name} on {line.name}"),
        *own,
        ("gap", f"{amount(score.gap, best, 6)} ({percent(score.gap_percent, 3)})"),
        ("normalised", f"{normalised} (0 is run-to-failure, 1 the optimum)"),
    ]
    show_table(["", ""], [*rows, *more], left=2)


def show_rule(card: RuleCard) -> None:
    """Print a rule of thumb."""
    say("\nPM starts from this condition")
    for i, (buffer, bands) in enumerate(card.tables.items()):
        rows = [(span(own.first_level, own.last_level), *own.cells()) for own in bands]
        if i:
            say()
        show_table(
            [buffer if len(card.tables) > 1 and buffer else "level", *bands[0].pm_from], rows
        )
    if card.crew_order:
        say(f"A free crew goes to: {printable(card.crew_order)}.")


def _show_figures(line: Line, figures: Figures, scale: float) -> None:
    means = {part: amount(getattr(figures, part), scale, 3) for part in REWARD_PARTS}
    means["items"] = f"{figures.throughput:,.3f}"
    for key, buffer in figures.buffers.items():
        means["level" if key == "buffer" else key] = f"{buffer.mean_level:,.3f}"
    if line.crews:
        means["busy crews"] = f"{figures.busy_crews:.3f}"
    show_table(list(means), [list(means.values())], 0, f"Means {a_period(line.period)}")
    shares = time_shares(line, figures)
    rows = [(stage, *own.values()) for stage, own in shares.items()]
    show_table(["", *shares[line.stages[0].name]], rows, 1, "Shares of time")
    if line.buffers:
        say("Starved or blocked: slowed or stopped by a lack of stock, or else of room.")
