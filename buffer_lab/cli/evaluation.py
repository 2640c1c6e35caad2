"""The command `evaluate`: what a policy earns, beside the optimum."""

from dataclasses import asdict

import exact_solver
from agents.rules import ThresholdRule
from agents.scoring import Score
from buffer_env import Layout, Line
from buffer_env.dynamics.sampling import REWARD_PARTS
from buffer_env.two_stage import SIDES
from buffer_lab.cli import options as o
from buffer_lab.cli.terminal import progress, show_json, show_table
from buffer_lab.text import amount, percent, span
from exact_solver.evaluation import Figures


def evaluate(
    policy_name: o.PolicyName,
    line_name: o.LineName = "paper",
    upstream: o.Upstream = None,
    downstream: o.Downstream = None,
    level: o.Level = 0,
    trust_pickle: o.TrustPickle = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
) -> None:
    """Score a policy exactly against g*.

    It starts with new machines and an empty buffer, unless you give another state.
    """
    line = o.read_line(line_name, changes, rescale_rows)
    start = o.read_state(line, upstream, downstream, level)
    policy = o.read_policy(line, policy_name, trust_pickle)
    with progress("Evaluating"):
        evaluation = exact_solver.evaluate(line, policy, start=start)
        score, figures = Score.of_gain(line, evaluation.gain), evaluation.figures
    bands = _rule_rows(line, policy) if isinstance(policy, ThresholdRule) else []
    if as_json:
        keys = "first_level", "last_level", *SIDES
        rule = {"rule": [dict(zip(keys, band, strict=True)) for band in bands]} if bands else {}
        show_json({"policy": policy.name} | asdict(score) | asdict(figures) | rule)
        return
    show_score(line, policy.name, score)
    if bands:
        rows = [(span(first, last), up, down) for first, last, up, down in bands]
        show_table(["level", *SIDES], rows, title="PM starts from this condition (D: never)")
    _show_figures(figures, score.optimal_gain)


def show_score(line: Line, name: str, score: Score, *more: tuple[str, str]) -> None:
    """Print a score, and any further rows."""
    scale = score.optimal_gain
    normalised = "undefined" if score.normalised is None else f"{score.normalised:z.4f}"
    rows = [
        ("policy", f"{name} on {line.name}"),
        ("gain", f"{amount(score.gain, scale, 6)} a period"),
        ("g*", amount(scale, scale, 6)),
        ("gap", f"{amount(score.gap, scale, 6)} ({percent(score.gap_percent, 3)})"),
        ("normalised", f"{normalised} (0 is run-to-failure, 1 the optimum)"),
    ]
    show_table(["", ""], [*rows, *more], left=2)


def _rule_rows(line: Line, rule: ThresholdRule) -> list[tuple[int, int, str, str]]:
    up, down = (side.labels for side in Layout(line).sides)
    return [(first, last, up[u - 1], down[d - 1]) for first, last, u, d in rule.bands()]


def _show_figures(figures: Figures, scale: float) -> None:
    parts = [amount(getattr(figures, part), scale, 3) for part in REWARD_PARTS]
    stock = f"{figures.throughput:.3f}", f"{figures.mean_level:.3f}"
    show_table([*REWARD_PARTS, "items", "level"], [(*parts, *stock)], 0, "Means per period")
    rows = [
        (name, *(percent(100 * share, 1) for share in (*vars(times).values(), held_back)))
        for name, times, held_back in (
            ("upstream", figures.upstream, figures.blocked),
            ("downstream", figures.downstream, figures.starved),
        )
    ]
    show_table(["", "running", "in PM", "failed", "blocked / starved"], rows, 1, "Shares of time")
