"""Commands about learning agents: `train` and `compare`."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import agents
import buffer_lab
from agents.dispatch import check_agent, expected_seconds
from agents.registry import AGENTS, find_agent, settle
from agents.scoring import Score
from agents.simulated_scoring import SimulatedScore, check_periods
from buffer_env import InputError, Line, save_policy
from buffer_env.policies import NoTableError, Policy
from buffer_lab.cli import options as o
from buffer_lab.cli.answers import announce, read_policy
from buffer_lab.cli.evaluation import simulated_results
from buffer_lab.cli.outputs import (
    MODEL,
    PICTURE,
    POLICY,
    RESULT,
    TABLE,
    Kind,
    check_outputs,
    unused_name,
)
from buffer_lab.cli.scores import score_rows, show_leaderboard, warn_of_drift
from buffer_lab.cli.studies import save_all
from buffer_lab.cli.terminal import progress, show_json, show_table, tell
from buffer_lab.plans import stored_plan
from buffer_lab.results import save_rows
from buffer_lab.text import give_or_take, percent
from exact_solver.model import is_solvable

_NAMES = f"{', '.join(AGENTS)}, or module:name of a learner of your own"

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
    agent: Annotated[str, Option(metavar="NAME", help=f"One of: {_NAMES}.")],
    line_name: o.LineName = "paper",
    steps: Steps = None,
    seed: o.Seed = 0,
    out: Annotated[
        Path | None, Option(metavar="POLICY", help="Save the final policy, also after Ctrl-C.")
    ] = None,
    curve: Annotated[Path | None, Option(metavar="CSV", help="Write the learning curve.")] = None,
    agent_options: AgentOptions = None,
    periods: o.Periods = None,
    force: o.Force = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    store: o.StoreFolder = o.DEFAULT_STORE,
) -> None:
    """Train an agent, and score it: exactly, or else by simulation."""
    line = o.read_line(line_name, changes, rescale_rows)
    check_outputs({_file_kind(line, agent): out, TABLE: curve}, line, force=force, store=store)
    check_periods(line, periods)
    budget, settings = settle(agent, steps, o.values("--option", agent_options))
    name = find_agent(agent).name
    interrupted = False
    try:
        with progress(f"Training {name}") as show:

            def report(done: int, score: Score | SimulatedScore) -> None:
                show(f"{done:,} steps, {_briefly(score)}", done / budget)

            training = agents.train(
                line, agent, budget, seed, options=settings, progress=report, periods=periods
            )
    except agents.TrainingInterrupted as interruption:
        training = interruption.training
        interrupted = True
        tell(f"Interrupted after {training.steps:,} steps.")
    [suffix] = (MODEL if hasattr(training.policy, "save") else POLICY).suffixes
    if interrupted and not out:
        out = unused_name(f"{name if agent in AGENTS else 'agent'}-interrupted", suffix)
    if out and out.suffix.lower() != suffix:
        out = unused_name(str(out.with_suffix("")), suffix)
    if out and _saved(training.policy, out):
        tell(f"Wrote {out}.")
    score = training.score
    if curve:
        columns = ["gain"] if isinstance(score, Score) else ["simulated_gain", "gain"]
        save_rows(
            [{"steps": done} | dict.fromkeys(columns, gain) for done, gain in training.curve], curve
        )
        tell(f"Wrote {curve}.")
    if isinstance(score, Score):
        rows = score_rows(line, name, score)
        data = score.to_dict()
    else:
        rows, data = simulated_results(line, name, score, store)
    if as_json:
        run = {key: getattr(training, key) for key in ("steps", "seconds", "curve")}
        show_json({"policy": name} | data | run)
    else:
        effort = "training", f"{training.steps:,} steps in {training.seconds:.1f} s"
        show_table(["", ""], [*rows, effort], left=2)
    if interrupted:
        raise Exit(130)


def compare(
    line_name: o.LineName = "paper",
    agent_lists: Annotated[
        list[str] | None,
        Option("--agents", metavar="A,B", help=f"Agents to train, from: {_NAMES}."),
    ] = None,
    seeds: Annotated[int, Option(metavar="N", help="Runs of each agent.")] = 5,
    first_seed: Annotated[int, Option(metavar="S", help="The seed of the first run.")] = 0,
    steps: Steps = None,
    agent_options: AgentOptions = None,
    policy_names: Annotated[
        list[str] | None,
        Option("--policy", metavar="POLICY", help="Also score this file or name. Repeatable."),
    ] = None,
    periods: o.Periods = None,
    out: o.Results = None,
    plot: o.Plot = None,
    trust_pickle: o.TrustPickle = False,
    force: o.Force = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    store: o.StoreFolder = o.DEFAULT_STORE,
) -> None:
    """Rank rules of thumb, your policies and trained agents against the optimum.

    On a line that is too large or hides conditions, they are ranked by simulation, beside the
    bound once that is known. --policy plan adds the planner's policy and finds the bound.
    """
    if line_name in AGENTS:
        raise InputError(f"{line_name} is an agent. List agents with commas: --agents ppo,dqn")
    line = o.read_line(line_name, changes, rescale_rows)
    read = policy_names or ()
    check_outputs({RESULT: out, PICTURE: plot}, line, *read, force=force, store=store)
    names = [name for text in agent_lists or () for name in text.replace(",", " ").split()]
    for name in names:
        check_agent(find_agent(name), line)
    policies = {name: read_policy(line, name, trust_pickle, store) for name in policy_names or ()}
    plan = stored_plan(line, store)
    machines = sum(stage.machines for stage in line.stages)
    announce(
        line,
        "Ranking the rules",
        12 * expected_seconds(line) if is_solvable(line) else 2.5 * machines,
    )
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
            upper=plan.upper if plan else None,
        )
    if as_json:
        show_json(comparison.to_dict())
    else:
        show_leaderboard(comparison)
    drifting = [row.policy for row in comparison.rows if not row.settled]
    warn_of_drift(drifting + [run.agent for run in comparison.runs if not run.settled])
    save_all(comparison, out, plot)


def _file_kind(line: Line, agent: str) -> Kind:
    """What `train --out` writes. A user's learner shows that only by the policy it returns."""
    if agent not in AGENTS:
        return Kind(POLICY.name, POLICY.suffixes + MODEL.suffixes)
    return MODEL if AGENTS[agent].needs_rl and line.hidden else POLICY


def _saved(policy: Policy, path: Path) -> bool:
    """A model with no table is saved as its library does. A user's own function cannot be."""
    if hasattr(policy, "save"):
        policy.save(path)
        tell(f"Note: {path} is a Stable-Baselines3 zip. To use it, pass --trust-pickle.")
        return True
    try:
        save_policy(policy, path)
    except NoTableError:
        tell(
            f"Warning: {path} was not written, since no table holds this policy. Let the learner "
            "save it."
        )
        return False
    return True


def _briefly(score: Score | SimulatedScore) -> str:
    if isinstance(score, Score):
        return f"exact gap {percent(score.gap_percent)}"
    return f"simulated gain {give_or_take(score.gain, score.half_width, score.gain)}"
