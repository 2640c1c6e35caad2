"""`compare`: rules of thumb, policy files and trained agents, beside the optimum or the bound."""

import dataclasses
import itertools
import threading
from collections.abc import Mapping, Sequence
from typing import Any

from agents import train
from agents.dispatch import check_agent, reference_policies
from agents.registry import AGENTS, AgentLike, find_agent, is_a_learner, settle
from agents.scoring import check_simulation
from buffer_env import InputError, Line, load_line
from buffer_env.errors import whole_number
from buffer_env.line import LineLike
from buffer_env.policies import PolicyLike
from buffer_lab.plans import known_upper
from buffer_lab.runner import Runner
from buffer_lab.studies.gains import Scorer
from buffer_lab.studies.leaderboards import Comparison
from buffer_lab.studies.outcomes import Record, failures, outcome_of, record_of, recorded

MAX_SEEDS = 1000

# Stable-Baselines3 seeds global generators, which the threads of a Dask worker would share.
_ONE_TRAINING = threading.Lock()


def compare(
    line: LineLike = "paper",
    agents: Sequence[AgentLike] = (),
    *,
    seeds: int = 5,
    first_seed: int = 0,
    steps: int | None = None,
    options: Mapping[str, Any] | None = None,
    policies: Mapping[str, PolicyLike] | None = None,
    runner: Runner | None = None,
    periods: int | None = None,
    upper: float | None = None,
) -> Comparison:
    """Score the named policies, your own `policies` by name, and `agents` trained on each seed.

    A run that fails is named in `failures`, and the others are kept.

    Args:
        agents: as in `agents.train`.
        steps: without it, each agent has its own default budget.
        options: they go to every agent.
        periods: as in `simulated_score`, where scores are simulated.
        upper: the line's bound, as `agents.plan` gives it. Otherwise it is shown only if it is
            stored, or quick to find.
    """
    line = load_line(line)
    runner = runner or Runner()
    first = whole_number("first_seed", first_seed, 0)
    numbers = range(first, first + whole_number("seeds", seeds, 1, MAX_SEEDS))
    check_simulation(periods)
    agents = [agents] if isinstance(agents, str) else list(dict.fromkeys(agents))
    tasks = [
        {"line": line, "agent": agent, "seed": seed} | settled | {"periods": periods}
        for agent in agents
        for settled in [_settled(line, agent, steps, options or {}, len(numbers))]
        for seed in numbers
    ]
    if len(names := [find_agent(agent).name for agent in agents]) > len(set(names)):
        raise InputError("Two agents have the same name. Give each class its own attribute name.")

    upper = known_upper(line, runner.store) if upper is None else upper
    own = dict(policies or {})
    named = reference_policies(line)
    every = [*own.values(), *named]
    here = Scorer(Runner(jobs=1, progress=runner.progress))  # A user's policy may not pickle.
    scores = here.scores([line] * len(every), every, periods=periods, upper=upper)
    others = dict(zip(own, scores, strict=False))
    rules = dict(zip(named, scores[len(own) :], strict=True))
    length = {"at_least": max(score.periods or 0 for score in rules.values()) or None}
    if any(agent not in AGENTS for agent in agents):  # The store cannot tell when code changes.
        runner = dataclasses.replace(runner, store=None)
    records = runner.map(_train, [task | length for task in tasks])
    outcomes = {
        f"{name}, seed {seed}": outcome_of(line, record)
        for (name, seed), record in zip(itertools.product(names, numbers), records, strict=True)
    }
    pairs = zip(records, outcomes.values(), strict=True)
    runs = [
        (record["run"], score.under(upper))
        for record, score in pairs
        if not isinstance(score, Exception)
    ]
    return Comparison.of(rules, others, runs, upper, failures(outcomes))


def _settled(
    line: Line, agent: AgentLike, steps: int | None, options: Mapping[str, Any], seeds: int
) -> dict[str, Any]:
    """The defaults are spelt out, so that a stored run is not reused once they change."""
    if is_a_learner(agent) and seeds > 1:
        raise InputError("A learner that is already made is one run. Give its class, or seeds=1.")
    budget, settings = settle(agent, steps, options)
    check_agent(find_agent(agent), line)
    return {"steps": budget, "options": settings}


@recorded
def _train(line: Line, agent: AgentLike, seed: int, **settings: Any) -> Record:
    with _ONE_TRAINING:
        done = train(line, agent, seed=seed, **settings)
    facts = {"agent": done.policy.name, "seed": seed, "steps": done.steps, "seconds": done.seconds}
    return record_of(done.score) | {"run": facts | {"curve": list(map(list, done.curve))}}
