"""The command `evaluate`: what a policy earns, beside the optimum or the bound."""

from dataclasses import asdict
from typing import Annotated

import agents
from agents.scoring import any_score, check_simulation
from buffer_env import Line
from buffer_env.dynamics.packing import REWARD_PARTS
from buffer_lab.cli.scores import facts, gap_rows, note_unused, score_results
from buffer_lab.cli.shared import (
    A_MODEL,
    A_STATE,
    A_TOTAL,
    ANSWER,
    POLICY_NAMES,
    Given,
    option,
    taking,
)
from buffer_lab.cli.terminal import progress
from buffer_lab.plans import known_upper
from buffer_lab.studies.rule_cards import card_of
from buffer_lab.studies.tables import Table, Text, time_shares
from buffer_lab.text import a_period, amount, criterion
from exact_solver.criteria import check_criterion
from exact_solver.figures import Figures


@taking(*ANSWER, *A_STATE, *A_MODEL, *A_TOTAL, "periods")
def evaluate(given: Given, name: Annotated[str, option("--policy POLICY", POLICY_NAMES)]) -> None:
    """Score a policy exactly against g*, or against the best total with --discount or --horizon.

    It starts with new machines and empty buffers, unless you give another state. Where the line is
    too large or hides conditions, or the policy has memory, it simulates the gain with a 95%
    interval, and sets it beside the bound.
    """
    line = given.line
    discount, horizon = check_criterion(given.discount, given.horizon)
    asked = {"discount": discount, "horizon": horizon}
    periods = check_simulation(given.periods)["periods"]
    start = given.start()
    policy = given.policy(name)
    figures: Text = []
    if total := criterion(discount, horizon):
        with progress("Evaluating"):
            value = agents.score(line, policy, start=start, **asked)
        data = {"policy": policy.name} | asdict(value) | asked
        rows = [
            ("policy", f"{policy.name} on {line.name}"),
            ("value", f"{amount(value.value, value.optimal_value, 6)} {total}"),
            *gap_rows(value, "best", value.optimal_value),
        ]
    else:
        with progress("Evaluating") as status:

            def report(done: int, due: int) -> None:
                status(f"{done:,} of {due:,} periods", done / due)

            length = {"periods": periods, "upper": known_upper(line, given.store, start)}
            score = any_score(line, policy, start=start, figures=True, progress=report, **length)
        rows, data = score_results(policy.name, score, given.store)
        if score.figures:
            data |= asdict(score.figures)
            figures = _described(line, score.figures, score.optimal_gain)
    note_unused(periods, data.get("periods"))
    card = card_of(policy)
    given.answer(data | card.data, [facts(rows), *card.text, *figures])


def _described(line: Line, figures: Figures, scale: float) -> Text:
    """Where the money and the time go."""
    means: dict[str, object] = {
        part: amount(getattr(figures, part), scale, 3) for part in REWARD_PARTS
    }
    means["items"] = f"{figures.throughput:,.3f}"
    for key, buffer in figures.buffers.items():
        means["level" if key == "buffer" else key] = f"{buffer.mean_level:,.3f}"
    if line.crews:
        means["busy crews"] = f"{figures.busy_crews:.3f}"
    key = "Starved or blocked: slowed or stopped by a lack of stock, or else of room."
    table = Table.of([means], f"Means {a_period(line.period)}")._replace(left=0)
    return [table, time_shares(line, figures), *[key] * bool(line.buffers)]
