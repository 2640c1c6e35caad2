"""Commands about learning agents: `train` and `compare`."""

import itertools
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import agents
import buffer_lab
from agents.registry import AGENTS, settle
from agents.scoring import Score
from agents.simulated_scoring import SimulatedScore
from buffer_env import InputError, save_policy
from buffer_lab.cli import options as o
from buffer_lab.cli.evaluation import show_score
from buffer_lab.cli.outputs import check_outputs, check_study_outputs
from buffer_lab.cli.simulated import (
    Periods,
    show_simulated_leaderboard,
    show_simulated_score,
    warn_of_drift,
)
from buffer_lab.cli.studies import save_all
from buffer_lab.cli.terminal import progress, say, show_json, show_table, tell
from buffer_lab.results import save_rows
from buffer_lab.studies.comparison import Comparison
from buffer_lab.text import amount, give_or_take, percent

Steps = Annotated[
    int | None, Option(metavar="N", help="Periods to learn from. Default: the agent's own budget.")
]
AgentOptions = Annotated[
    list[str] | None,
    Option(
        "--option", metavar="KEY=VALUE", help="Override a default, as in gamma=0.9. Repeatable."
    ),
]


def train(
    agent: Annotated[str, Option(metavar="NAME", help=f"One of: {', '.join(AGENTS)}.")],
    line_name: o.LineName = "paper",
    steps: Steps = None,
    seed: o.Seed = 0,
    out: Annotated[
        Path | None, Option(metavar="POLICY", help="Save the final policy, also after Ctrl-C.")
    ] = None,
    curve: Annotated[Path | None, Option(metavar="CSV", help="Write the learning curve.")] = None,
    agent_options: AgentOptions = None,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
) -> None:
    """Train an agent, and score it: exactly, or by simulation on a line too large to solve."""
    line = o.read_line(line_name, changes, rescale_rows)
    check_outputs([out, curve], line)
    budget, settings = settle(agent, steps, o.values("--option", agent_options))
    interrupted = False
    try:
        with progress(f"Training {agent}") as show:
            training = agents.train(
                line,
                agent,
                budget,
                seed,
                options=settings,
                progress=lambda done, score: show(
                    f"{done:,} steps, {_briefly(score)}", done / budget
                ),
            )
    except agents.TrainingInterrupted as interruption:
        training, interrupted = interruption.training, True
        tell(f"Interrupted after {training.steps:,} steps.")
        out = out or _unused_name(f"{agent}-interrupted")
    if out:
        save_policy(training.policy, out)
    score = training.score
    if curve:
        column = "gain" if isinstance(score, Score) else "simulated_gain"
        save_rows([{"steps": done, column: gain} for done, gain in training.curve], curve)
    effort = "training", f"{training.steps:,} steps in {training.seconds:.1f} s"
    if as_json:
        run = {key: getattr(training, key) for key in ("steps", "seconds", "curve")}
        show_json(
            {"policy": agent}
            | (asdict(score) if isinstance(score, Score) else score.to_dict())
            | run
        )
    elif isinstance(score, Score):
        show_score(line, agent, score, effort)
    else:
        show_simulated_score(line, agent, score, effort)
    if isinstance(score, SimulatedScore) and not score.settled:
        warn_of_drift([agent])
    for path in filter(None, (out, curve)):
        tell(f"Wrote {path}.")
    if interrupted:
        raise Exit(130)


def compare(
    line_name: o.LineName = "paper",
    agent_lists: Annotated[
        list[str] | None,
        Option("--agents", metavar="A,B", help=f"Agents to train, from: {', '.join(AGENTS)}."),
    ] = None,
    seeds: Annotated[int, Option(metavar="N", help="Runs of each agent.")] = 5,
    first_seed: Annotated[int, Option(metavar="S", help="The seed of the first run.")] = 0,
    steps: Steps = None,
    agent_options: AgentOptions = None,
    policy_names: Annotated[
        list[str] | None,
        Option("--policy", metavar="POLICY", help="Also score this file or name. Repeatable."),
    ] = None,
    periods: Periods = None,
    out: o.Results = None,
    plot: o.Plot = None,
    trust_pickle: o.TrustPickle = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    store: o.StoreFolder = o.DEFAULT_STORE,
) -> None:
    """Rank rules of thumb, your policies and trained agents against the optimum.

    On a line that is too large to solve, they are ranked by simulation against the best rule.
    """
    if line_name in AGENTS:
        raise InputError(f"{line_name} is an agent. List agents with commas: --agents ppo,dqn")
    line = o.read_line(line_name, changes, rescale_rows)
    check_study_outputs(out, plot, line, *(policy_names or ()), store=store)
    names = [name for text in agent_lists or () for name in text.replace(",", " ").split()]
    policies = {name: o.read_policy(line, name, trust_pickle) for name in policy_names or ()}
    with o.running("Comparing", jobs, scheduler, store if names else None) as runner:
        comparison = buffer_lab.compare(
            line,
            names,
            seeds=seeds,
            first_seed=first_seed,
            steps=steps,
            options=o.values("--option", agent_options),
            policies=policies,
            runner=runner,
            periods=periods,
        )
    if as_json:
        show_json(comparison.to_dict())
    elif isinstance(comparison, Comparison):
        _show_leaderboard(comparison)
    else:
        show_simulated_leaderboard(comparison)
    if not isinstance(comparison, Comparison):
        drifting = [row.policy for row in comparison.rows if not row.settled]
        warn_of_drift(drifting + [run.agent for run in comparison.runs if not run.settled])
    save_all(comparison, out, plot)


def _briefly(score: Score | SimulatedScore) -> str:
    if isinstance(score, Score):
        return f"exact gap {percent(score.gap_percent)}"
    gain = score.simulated_gain
    return f"simulated gain {give_or_take(gain, score.half_width, gain)}"


def _show_leaderboard(comparison: Comparison) -> None:
    header = ["policy", "gain", "gap", "normalised"]
    if comparison.runs:
        header[-1:] = ["interval", "steps", "seconds"]
    rows = []
    for row in comparison.rows:
        cells = [
            row.policy,
            amount(row.gain, comparison.optimal_gain, 4),
            percent(row.gap_percent, 3),
        ]
        if not comparison.runs:
            cells.append("undefined" if row.normalised is None else f"{row.normalised:z.4f}")
        elif row.seeds:
            low, high = row.gap_percent_low, row.gap_percent_high
            interval = "" if low is None else f"{low:z.3f} to {percent(high, 3)}"
            cells += [interval, f"{row.steps:,}", f"{row.seconds:.1f}"]
        rows.append(cells)
    show_table(header, rows)
    if trained := next((row for row in comparison.rows if row.confidence), None):
        say(
            f"\nAgents: medians of {trained.seeds} seeds. An interval holds the true median gap "
            f"with confidence {trained.confidence:.0%}."
        )


def _unused_name(stem: str) -> Path:
    names = (Path(f"{stem}-{number}.npz") for number in itertools.count(1))
    return next(path for path in names if not path.exists())
