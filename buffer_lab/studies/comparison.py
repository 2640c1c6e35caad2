"""`compare`: rules of thumb, policy files and trained agents, beside the optimum or the bound."""

import dataclasses
import threading
from collections.abc import Mapping, Sequence
from typing import Any

from agents import get_policy, train
from agents.dispatch import check_agent, reference_policies
from agents.registry import AGENTS, AgentLike, find_agent, is_a_learner, settle
from agents.scoring import Score, any_score
from agents.simulated_scoring import SimulatedScore, check_periods
from buffer_env import InputError, Layout, Line, load_line
from buffer_env.errors import whole_number
from buffer_env.line import LineLike
from buffer_env.policies import PolicyLike
from buffer_lab.plans import known_upper
from buffer_lab.runner import Runner
from buffer_lab.studies.leaderboards import AnyScore, Comparison, SimulatedComparison, Trained
from exact_solver.model import is_solvable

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
) -> Comparison | SimulatedComparison:
    """Score the named policies, your own `policies` by name, and `agents` trained on each seed.

    Args:
        agents: as in `agents.train`.
        steps: without it, each agent has its own default budget.
        options: they go to every agent.
        periods: as in `simulated_score`, on a line that has no exact scores.
        upper: the bound of such a line, as `agents.plan` gives it. Otherwise it is shown only if
            it takes no more than seconds.
    """
    line = load_line(line)
    runner = runner or Runner()
    first = whole_number("first_seed", first_seed, 0)
    numbers = range(first, first + whole_number("seeds", seeds, 1, MAX_SEEDS))
    check_periods(line, periods)
    agents = [agents] if isinstance(agents, str) else list(dict.fromkeys(agents))
    tasks = [
        {"line": line, "agent": agent, "seed": seed} | settled | {"periods": periods}
        for agent in agents
        for settled in [_settled(line, agent, steps, options or {}, len(numbers))]
        for seed in numbers
    ]
    if len(names := [find_agent(agent).name for agent in agents]) > len(set(names)):
        raise InputError("Two agents have the same name. Give each class its own attribute name.")

    layout = Layout(line)
    is_exact = is_solvable(line)

    def scored(policy: PolicyLike) -> AnyScore:
        return any_score(layout, policy, periods=periods)[1]

    others = {name: scored(policy) for name, policy in (policies or {}).items()}
    named = reference_policies(line)
    rules = {name: scored(get_policy(line, name)) for name in named}
    if not all(
        agent in AGENTS for agent in agents
    ):  # The store cannot tell when their code changes.
        runner = dataclasses.replace(runner, store=None)
    runs = [_trained(line, run) for run in runner.map(_train, tasks)]
    if is_exact:
        return Comparison.of(line, rules, others, runs)
    return SimulatedComparison.of(line, rules, others, runs, upper or known_upper(line))


def _settled(
    line: Line, agent: AgentLike, steps: int | None, options: Mapping[str, Any], seeds: int
) -> dict[str, Any]:
    """The defaults are spelt out, so that a stored run is not reused once they change."""
    if is_a_learner(agent) and seeds > 1:
        raise InputError("A learner that is already made is one run. Give its class, or seeds=1.")
    budget, settings = settle(agent, steps, options)
    check_agent(find_agent(agent), line)
    return {"steps": budget, "options": settings}


def _train(
    line: Line, agent: AgentLike, seed: int, steps: int, options: Any, periods: int | None
) -> dict[str, Any]:
    with _ONE_TRAINING:
        done = train(line, agent, steps, seed, options=options, periods=periods)
    score = {key: value for key, value in vars(done.score).items() if key != "line"}
    facts = {"agent": done.policy.name, "seed": seed, "steps": done.steps, "seconds": done.seconds}
    return facts | {"curve": list(map(list, done.curve)), "score": score}


def _trained(line: Line, run: dict[str, Any]) -> Trained:
    facts = {key: value for key, value in run.items() if key != "score"}
    if "by_copy" in run["score"]:
        return facts, SimulatedScore(**run["score"], line=line)
    return facts, Score(**run["score"])
