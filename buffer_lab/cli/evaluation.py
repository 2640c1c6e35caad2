"""The command `evaluate`: what a policy earns, beside the optimum or the bound."""

import contextlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import exact_solver
from agents.scoring import Score, ValueScore
from agents.simulated_scoring import SimulatedScore, check_periods, simulated_score
from buffer_env import Line
from buffer_env.arrays import Ints
from buffer_env.dynamics.packing import REWARD_PARTS
from buffer_env.policies import NoTableError, Policy
from buffer_lab.cli import options as o
from buffer_lab.cli import states as s
from buffer_lab.cli.answers import read_policy
from buffer_lab.cli.scores import Rows, bound_rows, score_rows, show_rule, warn_of_drift
from buffer_lab.cli.terminal import progress, say, show_json, show_table
from buffer_lab.plans import known_upper
from buffer_lab.studies.leaderboards import share_of_span
from buffer_lab.studies.rule_cards import card_of
from buffer_lab.studies.time_shares import time_shares
from buffer_lab.text import a_period, amount, criterion
from exact_solver.criteria import check_criterion
from exact_solver.evaluation import Figures
from exact_solver.model import check_size, is_solvable


def evaluate(
    policy_name: o.PolicyName,
    line_name: o.LineName = "paper",
    discount: o.Discount = None,
    horizon: o.Horizon = None,
    periods: o.Periods = None,
    states: s.States = None,
    levels: s.Levels = None,
    upstream: s.Upstream = None,
    downstream: s.Downstream = None,
    trust_pickle: o.TrustPickle = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    store: o.StoreFolder = o.DEFAULT_STORE,
) -> None:
    """Score a policy exactly against g*, or against the best total with --discount or --horizon.

    It starts with new machines and empty buffers, unless you give another state. Where the line is
    too large or hides conditions, or the policy has memory, it simulates the gain with a 95%
    interval, and sets it beside the bound.
    """
    line = o.read_line(line_name, changes, rescale_rows)
    discount, horizon = check_criterion(discount, horizon)
    total = criterion(discount, horizon)
    check_periods(line, periods, is_simulated=True)
    if total:
        check_size(line)
    start = s.read_start(line, states, upstream, downstream, levels)
    policy = read_policy(line, policy_name, trust_pickle, store, discount=discount, horizon=horizon)
    found = None
    if is_solvable(line):
        with progress("Evaluating"), contextlib.suppress(*[NoTableError] * (not total)):
            found = exact_solver.evaluate(
                line, policy, start=start, discount=discount, horizon=horizon
            )
    check_periods(line, periods, is_simulated=found is None)

    figures = None
    if found is None:
        rows, data = simulated_results(
            line, policy.name, _simulate(line, policy, start, periods), store
        )
    elif total:
        state = 0 if start is None else policy.layout.index(start)
        value = ValueScore.of_value(line, found.value, discount, horizon, state)
        rows = score_rows(line, policy.name, value, total)
        data = asdict(value) | {"discount": discount, "horizon": horizon}
    else:
        score = Score.of_gain(line, found.gain)
        figures = found.figures
        rows = score_rows(line, policy.name, score)
        data = score.to_dict() | asdict(figures)
    card = card_of(policy)
    if as_json:
        show_json({"policy": policy.name} | data | (card.to_dict() if card else {}))
        return
    show_table(["", ""], rows, left=2)
    if card:
        show_rule(card)
    if figures:
        show_figures(line, figures, data["optimal_gain"])


def simulated_results(
    line: Line, name: str, score: SimulatedScore, store: Path | None
) -> tuple[Rows, dict[str, Any]]:
    """A simulated score beside the bound, if that is known: for people, and for programs."""
    with progress("Bounding"):
        upper = known_upper(line, store)
    rows = score_rows(line, name, score) + bound_rows(line, score.gain, upper)
    data = score.to_dict() | {"upper": upper, "distance": None, "share": None}
    if upper is not None:
        baseline = simulated_score(line, "run-to-failure", periods=score.periods, progress=False)
        share = share_of_span(score.gain, baseline.gain, upper, baseline.half_width)
        data |= {"distance": upper - score.gain, "share": share}
        if share is not None:
            rows.append(("share", f"{share:z.3f} (0 is run-to-failure, 1 the bound)"))
    if not score.settled:
        warn_of_drift([name])
    return rows, data


def _simulate(
    line: Line, policy: Policy, start: Ints | None, periods: int | None
) -> SimulatedScore:
    with progress("Simulating") as show:

        def report(done: int, due: int) -> None:
            show(f"{done:,} of {due:,} periods", done / due)

        return simulated_score(line, policy, periods=periods, start=start, progress=report)


def show_figures(line: Line, figures: Figures, scale: float) -> None:
    """Print where the money and the time go."""
    means = {part: amount(getattr(figures, part), scale, 3) for part in REWARD_PARTS}
    means["items"] = f"{figures.throughput:,.3f}"
    for key, buffer in figures.buffers.items():
        means["level" if key == "buffer" else key] = f"{buffer.mean_level:,.3f}"
    if line.crews:
        means["busy crews"] = f"{figures.busy_crews:.3f}"
    show_table(list(means), [list(means.values())], 0, f"Means {a_period(line.period)}")
    shares = time_shares(line, figures)
    rows = [(stage, *cells.values()) for stage, cells in shares.items()]
    show_table(["", *shares[line.stages[0].name]], rows, 1, "Shares of time")
    if line.buffers:
        say("Starved or blocked: slowed or stopped by a lack of stock, or else of room.")
