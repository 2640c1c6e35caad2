"""Commands about learning agents: `train` and `compare`."""

import functools
import itertools
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit

import agents
import buffer_lab
from agents.dispatch import check_agent
from agents.family_scores import FamilyScore
from agents.lookup import is_a_name
from agents.registry import AGENTS, find_agent, settle
from buffer_env import Family, InputError, Line, load_family, load_line
from buffer_env.errors import check_choice
from buffer_env.files import check_suffix
from buffer_env.line import NAMED_FAMILIES
from buffer_env.line.keys import value_at
from buffer_env.policies import Policy
from buffer_env.policies.files import is_sb3_model
from buffer_lab import kept_policies
from buffer_lab.cli import options as o
from buffer_lab.cli import outputs
from buffer_lab.cli.outputs import MODEL, PICTURE, POLICY, RESULT, TABLE
from buffer_lab.cli.scores import note_unused, score_results
from buffer_lab.cli.shared import A_MODEL, ANSWER, CHANGES, Given, Texts, option, taking
from buffer_lab.cli.studies import finish
from buffer_lab.cli.terminal import progress, tell
from buffer_lab.results import save_rows
from buffer_lab.studies.leaderboards import SUFFIXES
from buffer_lab.text import counted, facts, give_or_take, percent

_LEARNED = outputs.Kind(POLICY.name, POLICY.suffixes + MODEL.suffixes)
_BOARD = outputs.Kind(RESULT.name, SUFFIXES)
_NAMES = f"{', '.join(AGENTS)}, or module:name of a learner of your own"

_OPTION = "Override a default, as in gamma=0.9. Repeatable."
_OWN_OPTION = " For one agent alone, put its name first: ppo:gamma=0.9."
_AGENTS = f"Agents to train, from: {_NAMES}. NAME=AGENT gives one a name."
_LINES = "One or more lines, each a file, a name, or the name of a family. Default: paper."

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
    """Train an agent, and score it: exactly, or else by simulation. LINE may be a family."""
    line = _line_or_family(given.line_name, _on_base(given).check({_LEARNED: out, TABLE: curve}))
    budget, settings = settle(agent, steps, o.values("--option", agent_options))
    name = find_agent(agent).name
    interrupted = False
    try:
        with progress(f"Training {name}") as status:

            def report(done: int, score: Any) -> None:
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
    if isinstance(line, Family):
        rows, data = _family_results(name, training.score)
    else:
        rows, data = score_results(name, training.score, given.store)
    note_unused(given.periods, training.score.scores == "simulated")
    data |= {key: getattr(training, key) for key in ("steps", "seconds", "curve", "regret")}
    rows.append(("training", f"{training.steps:,} steps in {training.seconds:.1f} s"))
    given.answer(data, [facts(rows)])
    if interrupted:
        raise Exit(130)


@taking(*CHANGES, *A_MODEL, "force", "jobs", "scheduler", "store", "plot", "as_json", "periods")
def compare(
    given: Given,
    line_names: Annotated[Texts, Argument(metavar="[LINE]...", help=_LINES)] = None,
    agent_lists: Annotated[Texts, option("--agents A,B", _AGENTS)] = None,
    seeds: Annotated[int, option("--seeds N", "Runs of each agent.")] = 5,
    first_seed: Annotated[int, option("--first-seed S", "The seed of the first run.")] = 0,
    steps: Steps = None,
    agent_options: Annotated[Texts, option("--option KEY=VALUE", _OPTION + _OWN_OPTION)] = None,
    policy_names: Annotated[
        Texts, option("--policy POLICY", "Also score this file or name. Repeatable.")
    ] = None,
    results: Annotated[
        list[Path] | None, option("--out FILE", "Write a .json, .csv, .md or .tex. Repeatable.")
    ] = None,
    keep: Annotated[Path | None, option("--keep FOLDER", "Save the trained policies.")] = None,
) -> None:
    """Rank rules of thumb, your policies and trained agents against the optimum.

    On a line that is too large or hides conditions, they are ranked by simulation, beside the
    bound once that is known. --policy plan adds the planner's policy and finds the bound.
    """
    for name in AGENTS.keys() & (line_names or ()):
        raise InputError(f"{name} is an agent. List agents with commas: --agents ppo,dqn")
    names = line_names or ["paper"]
    each = [_on_base(replace(given, line_name=name, results=results)) for name in names]
    read = policy_names or []
    bases = [own.check({_BOARD: results, PICTURE: given.plot}, *read) for own in each]
    lines = list(map(_line_or_family, names, bases))
    entries, shared = _entries(agent_lists, agent_options)
    for line, (agent, _) in itertools.product(lines, entries.values()):
        check_agent(find_agent(agent), line)
    models = [name for name in read if not is_a_name(name) and is_sb3_model(name)] or read
    policies: dict[str, Any] = {}
    for own in each:
        policies = {name: own.policy(name, is_declared=name in models) for name in read}
        own.announce("Ranking the rules", 0, 12)
    if lines[1:] or names[0] in NAMED_FAMILIES:  # A name stands for each line's own policy.
        policies |= {name: name for name in read if is_a_name(name)}
    with given.running("Comparing") as runner:
        comparison = buffer_lab.compare(
            lines if lines[1:] else lines[0],
            entries,
            seeds=seeds,
            first_seed=first_seed,
            steps=steps,
            options=shared,
            policies=policies,
            runner=runner,
            periods=given.periods,
            keep=keep,
        )
    note_unused(given.periods, any(row.scores == "simulated" for row in comparison.rows))
    if kept := [run for run in comparison.finished if run.policy_file]:
        tell(f"Wrote {counted(len(kept), 'file')} of policies in {keep}.")
    finish(each[0], comparison)


def _on_base(given: Given) -> Given:
    """For a family's name, --set and policy files are about its base."""
    name = given.line_name
    return replace(given, line_name=NAMED_FAMILIES.get(name, {}).get("base", name))


def _line_or_family(name: str, line: Line) -> Line | Family:
    if not (keys := NAMED_FAMILIES.get(name)):
        return line
    base = load_line(keys["base"])
    for key in keys["ranges"]:
        if value_at(line, key) != value_at(base, key):
            raise InputError(
                f"The family '{name}' draws {key} from its range, so --set cannot fix it. For "
                "other ranges, make a buffer_env.Family in Python."
            )
    return load_family({"family": keys | {"base": line, "name": name}})


def _family_results(name: str, score: FamilyScore) -> tuple[list[tuple[str, str]], dict[str, Any]]:
    gain = give_or_take(score.gain, score.half_width, score.gain)
    rows = [("policy", name), ("mean gain", f"{gain} on {len(score.by_line)} test lines")]
    if score.mean_gap_percent is not None:
        gaps = percent(score.mean_gap_percent), percent(score.worst_gap_percent)
        rows.append(("gap", "{} on average, and {} at worst".format(*gaps)))
    return rows, {"policy": name} | score.to_dict()


def _entries(lists: Texts, options: Texts) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each agent with its own options, by its name, and the options for all."""
    entries: dict[str, Any] = {}
    for part in (part for text in lists or () for part in text.split(",")):
        label, _, agents_text = (word.strip() for word in part.rpartition("="))
        for agent in agents_text.split() if not label else [agents_text]:
            name = label or find_agent(agent).name
            if entries.setdefault(name, (agent, {}))[0] != agent:
                raise InputError(f"Two agents have the same name, '{name}'. Write NAME={agent}.")
    shared: dict[str, Any] = {}
    for text, value in o.values("--option", options).items():
        name, _, key = text.rpartition(":")
        check_choice("agent in --agents named", name or None, entries)
        (entries[name][1] if name else shared)[key] = value
    return entries, shared


def _check_saving(out: Path, untrained: Policy) -> None:
    """Only the learner's policy shows whether it can be saved, and in which kind of file."""
    kind = MODEL if kept_policies.suffix_of(untrained) in MODEL.suffixes else POLICY
    check_suffix(out, kind.name, kind.suffixes)
    kept_policies.packed(untrained)


def _keep(policy: Policy, out: Path | None, stem: str) -> None:
    """After the work nothing is refused: a policy of another kind gets another name."""
    suffix = kept_policies.suffix_of(policy)
    if not out or out.suffix.lower() != suffix:
        out = outputs.unused_name(str(out.with_suffix("")) if out else stem, suffix)
    try:
        kept_policies.save(policy, out)
    except InputError as error:
        tell(f"Warning: {out} was not written. {error}")
    else:
        tell(f"Wrote {out}." + " To use this zip, pass --trust-pickle." * (suffix == ".zip"))
