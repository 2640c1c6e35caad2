"""Commands on one policy: what it earns (`evaluate`), a run (`simulate`) and its `structure`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import numpy as np

import agents
import buffer_env
from agents.scoring import any_score, check_simulation
from buffer_env import Layout, Line
from buffer_env.dynamics.beliefs import Knowledge
from buffer_env.dynamics.packing import REWARD_PARTS
from buffer_env.policies import Schedule
from buffer_env.simulation.trajectory import writing_run
from buffer_lab.cli.options import read_levels
from buffer_lab.cli.outputs import LOG, PICTURE, TABLE
from buffer_lab.cli.scores import gap_rows, note_unused, score_results
from buffer_lab.cli.shared import (
    A_MODEL,
    A_MOMENT,
    A_STATE,
    A_TOTAL,
    ANSWER,
    POLICY_NAMES,
    Given,
    Texts,
    option,
    taking,
)
from buffer_lab.cli.terminal import progress, tell
from buffer_lab.plans import known_upper
from buffer_lab.studies.rule_cards import card_of
from buffer_lab.studies.structure import structure_of
from buffer_lab.text import (
    Table,
    Text,
    a_period,
    amount,
    counted,
    criterion,
    facts,
    percent,
    rate,
    time_shares,
)
from exact_solver.criteria import check_criterion
from exact_solver.figures import Figures

_PERIODS = 100_000


@taking(*ANSWER, *A_STATE, *A_MODEL, *A_TOTAL, "limits", "periods")
def evaluate(given: Given, name: Annotated[str, option("--policy POLICY", POLICY_NAMES)]) -> None:
    """Score a policy exactly against g*, or against the best total with --discount or --horizon.

    It starts with new machines and empty buffers, unless you give another state. Where the line is
    too large or hides conditions, or the policy has memory, it simulates the gain with a 95%
    interval, and sets it beside the bound. With --limit, it gives the policy's cost too, and sets
    it beside the best within the limit.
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

            if given.limit:
                score = agents.score(line, policy, start=start, figures=True, limit=given.limit)
            else:
                length = {"periods": periods, "upper": known_upper(line, given.store, start)}
                score = any_score(
                    line, policy, start=start, figures=True, progress=report, **length
                )
        rows, data = score_results(policy.name, score, given.store)
        if score.figures:
            data |= asdict(score.figures)
            figures = _described(line, score.figures, score.optimal_gain)
    note_unused(periods, data.get("periods"))
    card = card_of(policy)
    given.answer(data | card.data, [facts(rows), *card.text, *figures])


@taking(*ANSWER, *A_STATE, *A_MODEL, "policy_name", "seed", "force")
def simulate(
    given: Given,
    periods: Annotated[
        int | None,
        option("--periods N", f"How long to run. Default: {_PERIODS:,}, or a policy's horizon."),
    ] = None,
    out: Annotated[Path | None, option("--out CSV", "Write a row for each period.")] = None,
    log: Annotated[
        Path | None, option("--log CSV", "Write a log of inspections, as fit reads it.")
    ] = None,
) -> None:
    """Run a policy, by default the best, and give its mean reward with a 95% interval.

    It starts with new machines and empty buffers, unless you give another state. There, the grade
    of a hidden machine is its true one, and ? is a new machine.
    """
    line = given.check({TABLE: out, LOG: log})
    start = given.start()
    hidden = None
    if start and line.hidden:
        layout = Layout(line)
        grades = Knowledge.of(layout, np.array(layout.locate(start))[:, None]).readings
        hidden = {"conditions": grades}
        tell("A hidden machine starts truly in the grade that you gave, and otherwise as new.")
    policy = given.policy()
    if periods is None:
        periods = policy.horizon if isinstance(policy, Schedule) else _PERIODS
    with progress("Simulating") as show, writing_run(out, log) as write:
        run = buffer_env.simulate(
            line,
            policy,
            periods,
            given.seed,
            start=start,
            hidden=hidden,
            keep_trajectory=False,
            on_piece=write if out or log else None,
            progress=lambda done: show(f"{done:,} periods", done / periods),
        )
    scale = max(run.revenue, abs(run.mean_reward))
    margin = "" if run.half_width is None else f" +/- {amount(run.half_width, scale, 3)} (95%)"
    mean, unit = rate(run.mean_reward, line, scale, 3).split(" ", 1)
    rows = [
        ("simulated", f"{counted(periods, 'period')} of {line.name} under {policy.name}"),
        ("mean reward", f"{mean}{margin} {unit}"),
        *((part, amount(getattr(run, part), scale, 3)) for part in REWARD_PARTS),
        ("items", rate(run.throughput, line, 10, 3)),
    ]
    if run.doubt:
        rows.insert(2, ("no interval", f"the run is too short: {run.doubt}"))
    if isinstance(policy, Schedule):
        rows.append(("total reward", amount(run.mean_reward * periods, scale, 3)))
    data = {key: value for key, value in vars(run).items() if key != "trajectory"}
    given.answer(data, [facts(rows)])
    for path in filter(None, (out, log)):
        tell(f"Wrote {path}.")


@taking(*ANSWER, *A_MOMENT, *A_MODEL, "policy_name", "plot", "force")
def structure(
    given: Given,
    subsystem: Annotated[
        str | None, option("--subsystem NAME", "Print the table of this stage or group.")
    ] = None,
    levels: Annotated[
        Texts, option("--level ITEMS", "Print the tables at these levels, as in 4,2.")
    ] = None,
) -> None:
    """Show a policy's PM thresholds and pauses, and check the paper's conclusions.

    With --level or --subsystem, print its actions as the paper's Tables 3 to 6 do. On a line
    that is too large or hides conditions, show what the policy does in a long simulation.

    With a calendar, --plot draws the week's plan, unless you ask for a --level or a time --at.
    """
    line = given.check({PICTURE: given.plot})
    layout = Layout(line)
    level = read_levels(line, levels) if levels else ()
    names = [layout.names[g] for g in layout.find(subsystem)] if subsystem else []
    when = given.when()
    found = structure_of(line, given.policy(), **when)
    given.answer(found.to_dict(names, level), found.describe(names, level))
    if given.plot and line.timetable.periods > 1 and not (levels or when):
        given.draw(found.week, *names[:1])
    else:
        given.draw(found, (names or layout.names)[0], level)


def _described(line: Line, figures: Figures, scale: float) -> Text:
    """Where the money and the time go."""
    means: dict[str, object] = {
        part: amount(getattr(figures, part), scale, 3) for part in REWARD_PARTS
    }
    means["items"] = f"{figures.throughput:,.3f}"
    for key, buffer in figures.buffers.items():
        means["level" if key == "buffer" else key] = f"{buffer.mean_level:,.3f}"
    if line.backlog:
        means["backlog"] = f"{figures.mean_backlog:,.3f}"
    if figures.orders_met is not None:
        means["orders met"] = percent(100 * figures.orders_met)
    if line.crews:
        means["busy crews"] = f"{figures.busy_crews:.3f}"
    key = "Starved or blocked: slowed or stopped by a lack of stock, or else of room"
    key += " or orders." if line.demand else "."
    table = Table.of([means], f"Means {a_period(line.period)}")._replace(left=0)
    return [table, time_shares(line, figures), *[key] * bool(line.buffers)]
