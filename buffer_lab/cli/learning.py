"""Commands about learning agents: `train` and `compare`."""

import functools
import tempfile
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import agents
import buffer_lab
from agents.dispatch import check_agent, scoring_seconds
from agents.lookup import is_a_name
from agents.registry import AGENTS, find_agent, settle
from agents.scoring import Score
from buffer_env import InputError, save_policy
from buffer_env.files import check_suffix
from buffer_env.policies import NoTableError, Policy
from buffer_env.policies.files import is_sb3_model
from buffer_lab.cli import options as o
from buffer_lab.cli import outputs
from buffer_lab.cli.answers import announce, read_policy
from buffer_lab.cli.outputs import MODEL, PICTURE, POLICY, RESULT, TABLE, check_outputs
from buffer_lab.cli.scores import facts, note_unused, score_results, show, warn_of_drift
from buffer_lab.cli.studies import finish
from buffer_lab.cli.terminal import progress, show_json, tell
from buffer_lab.results import save_rows
from buffer_lab.text import give_or_take, percent

_LEARNED = outputs.Kind(POLICY.name, POLICY.suffixes + MODEL.suffixes)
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
    periods: o.RunLength = None,
    force: o.Force = False,
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
    store: o.StoreFolder = o.DEFAULT_STORE,
) -> None:
    """Train an agent, and score it: exactly, or else by simulation."""
    line = o.read_line(line_name, changes, rescale_rows)
    check_outputs({_LEARNED: out, TABLE: curve}, line, force=force, store=store)
    budget, settings = settle(agent, steps, o.values("--option", agent_options))
    name = find_agent(agent).name
    interrupted = False
    try:
        with progress(f"Training {name}") as status:

            def report(done: int, score: Score) -> None:
                gain = f"gain {give_or_take(score.gain, score.half_width, score.gain)}"
                brief = gain if score.gap is None else f"gap {percent(score.gap_percent)}"
                status(f"{done:,} steps, {score.scores} {brief}", done / budget)

            training = agents.train(
                line,
                agent,
                budget,
                seed,
                options=settings,
                progress=report,
                periods=periods,
                check=functools.partial(_check_saving, out) if out else None,
            )
    except agents.TrainingInterrupted as interruption:
        training = interruption.training
        interrupted = True
        tell(f"Interrupted after {training.steps:,} steps.")
    if out or interrupted:
        _keep(training.policy, out, f"{name if agent in AGENTS else 'agent'}-interrupted")
    if curve:
        save_rows([{"steps": done, "gain": gain} for done, gain in training.curve], curve)
        tell(f"Wrote {curve}.")
    rows, data = score_results(name, training.score, store)
    note_unused(periods, training.score.periods)
    if as_json:
        show_json(data | {key: getattr(training, key) for key in ("steps", "seconds", "curve")})
    else:
        effort = f"{training.steps:,} steps in {training.seconds:.1f} s"
        show([facts([*rows, ("training", effort)])])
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
    periods: o.RunLength = None,
    out: o.Results = None,
    plot: o.Plot = None,
    trust_pickle: o.TrustPickle = False,
    observe: o.Observe = None,
    mask: o.Mask = None,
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
    declared = {"observe": observe, "mask": mask}
    models = [name for name in read if not is_a_name(name) and is_sb3_model(name)] or read
    policies = {
        name: read_policy(line, name, trust_pickle, store, **(declared if name in models else {}))
        for name in read
    }
    announce(line, "Ranking the rules", 12 * scoring_seconds(line))
    with o.running("Comparing", jobs, scheduler, store) as runner:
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
    else:
        show(comparison.describe())
    drifting = [row.policy for row in comparison.rows if not row.settled]
    warn_of_drift(drifting + [run.agent for run in comparison.runs if not run.settled])
    note_unused(periods, any(row.scores == "simulated" for row in comparison.rows))
    finish(comparison, out, plot, comparison.failures)


def _kind(policy: Policy) -> outputs.Kind:
    """A model with no table is saved as its library does."""
    return MODEL if hasattr(policy, "save") else POLICY


def _save(policy: Policy, path: Path) -> None:
    try:
        getattr(type(policy), "save", save_policy)(policy, path)
    except NoTableError:
        raise InputError(
            "--out cannot hold this agent's policy, since that has no table of states. Leave out "
            "--out, and let the learner save it."
        ) from None


def _check_saving(out: Path, untrained: Policy) -> None:
    """Only the learner's policy shows whether it can be saved, and in which kind of file."""
    kind = _kind(untrained)
    suffix = check_suffix(out, kind.name, kind.suffixes)
    with tempfile.TemporaryDirectory() as folder:
        _save(untrained, Path(folder, f"untrained{suffix}"))


def _keep(policy: Policy, out: Path | None, stem: str) -> None:
    """After the work nothing is refused: a policy of another kind gets another name."""
    [suffix] = _kind(policy).suffixes
    if not out or out.suffix.lower() != suffix:
        out = outputs.unused_name(str(out.with_suffix("")) if out else stem, suffix)
    try:
        _save(policy, out)
    except InputError as error:
        tell(f"Warning: {out} was not written. {error}")
    else:
        tell(f"Wrote {out}." + " To use this zip, pass --trust-pickle." * (suffix == ".zip"))
