"""Commands about learning agents: `train` and `compare`."""

import functools
import tempfile
from pathlib import Path
from typing import Annotated

from typer import Exit

import agents
import buffer_lab
from agents.dispatch import check_agent
from agents.lookup import is_a_name
from agents.registry import AGENTS, find_agent, settle
from agents.scoring import Score
from buffer_env import InputError, save_policy
from buffer_env.files import check_suffix
from buffer_env.policies import NoTableError, Policy
from buffer_env.policies.files import is_sb3_model
from buffer_lab.cli import options as o
from buffer_lab.cli import outputs
from buffer_lab.cli.outputs import MODEL, PICTURE, POLICY, RESULT, TABLE
from buffer_lab.cli.scores import note_unused, score_results
from buffer_lab.cli.shared import A_MODEL, ANSWER, RESULTS, Given, Texts, option, taking
from buffer_lab.cli.studies import finish
from buffer_lab.cli.terminal import progress, tell
from buffer_lab.results import save_rows
from buffer_lab.text import facts, give_or_take, percent

_LEARNED = outputs.Kind(POLICY.name, POLICY.suffixes + MODEL.suffixes)
_NAMES = f"{', '.join(AGENTS)}, or module:name of a learner of your own"

_OPTION = "Override a default, as in gamma=0.9. Repeatable."

Steps = Annotated[
    int | None, option("--steps N", "Periods to learn from. Default: the agent's own.")
]
AgentOptions = Annotated[Texts, option("--option KEY=VALUE", _OPTION)]


@taking(*ANSWER, "seed", "periods", "force")
def train(
    given: Given,
    agent: Annotated[str, option("--agent NAME", f"One of: {_NAMES}.")],
    steps: Steps = None,
    out: Annotated[
        Path | None, option("--out POLICY", "Save the final policy, also after Ctrl-C.")
    ] = None,
    curve: Annotated[Path | None, option("--curve CSV", "Write the learning curve.")] = None,
    agent_options: AgentOptions = None,
) -> None:
    """Train an agent, and score it: exactly, or else by simulation."""
    line = given.check({_LEARNED: out, TABLE: curve})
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
                given.seed,
                options=settings,
                progress=report,
                periods=given.periods,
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
    rows, data = score_results(name, training.score, given.store)
    note_unused(given.periods, training.score.periods)
    data |= {key: getattr(training, key) for key in ("steps", "seconds", "curve")}
    rows.append(("training", f"{training.steps:,} steps in {training.seconds:.1f} s"))
    given.answer(data, [facts(rows)])
    if interrupted:
        raise Exit(130)


@taking(*RESULTS, *A_MODEL, "periods")
def compare(
    given: Given,
    agent_lists: Annotated[
        Texts, option("--agents A,B", f"Agents to train, from: {_NAMES}.")
    ] = None,
    seeds: Annotated[int, option("--seeds N", "Runs of each agent.")] = 5,
    first_seed: Annotated[int, option("--first-seed S", "The seed of the first run.")] = 0,
    steps: Steps = None,
    agent_options: AgentOptions = None,
    policy_names: Annotated[
        Texts, option("--policy POLICY", "Also score this file or name. Repeatable.")
    ] = None,
) -> None:
    """Rank rules of thumb, your policies and trained agents against the optimum.

    On a line that is too large or hides conditions, they are ranked by simulation, beside the
    bound once that is known. --policy plan adds the planner's policy and finds the bound.
    """
    if (name := given.line_name) in AGENTS:
        raise InputError(f"{name} is an agent. List agents with commas: --agents ppo,dqn")
    read = policy_names or []
    line = given.check({RESULT: given.results, PICTURE: given.plot}, *read)
    names = [name for text in agent_lists or () for name in text.replace(",", " ").split()]
    for name in names:
        check_agent(find_agent(name), line)
    models = [name for name in read if not is_a_name(name) and is_sb3_model(name)] or read
    policies = {name: given.policy(name, is_declared=name in models) for name in read}
    given.announce("Ranking the rules", 0, 12)
    with given.running("Comparing") as runner:
        comparison = buffer_lab.compare(
            line,
            names,
            seeds=seeds,
            first_seed=first_seed,
            steps=steps,
            options=o.values("--option", agent_options),
            policies=policies,
            runner=runner,
            periods=given.periods,
        )
    note_unused(given.periods, any(row.scores == "simulated" for row in comparison.rows))
    finish(given, comparison)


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
