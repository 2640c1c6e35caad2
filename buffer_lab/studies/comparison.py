"""The leaderboard: rules of thumb, policy files and trained agents beside the optimum."""

import statistics
import threading
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import Field

from agents import score, simulated_score, train
from agents.lookup import NAMED_POLICIES
from agents.registry import check_line, settle
from agents.scoring import Score
from agents.simulated_scoring import SimulatedScore, check_periods
from buffer_env import Line, load_line
from buffer_env.errors import whole_number
from buffer_env.line import LineLike
from buffer_env.policies import PolicyLike
from buffer_lab.runner import Runner
from buffer_lab.studies.records import Record, SavedComparison, median_interval
from buffer_lab.studies.simulated_comparison import SimulatedComparison
from exact_solver.model import is_solvable

MAX_SEEDS = 1000

# Stable-Baselines3 seeds global generators, which the threads of a Dask worker would share.
_ONE_TRAINING = threading.Lock()


class Run(Record):
    """One agent trained with one seed. `curve` holds (steps, exact gain)."""

    agent: str
    seed: int
    gain: float
    steps: int
    seconds: float
    curve: tuple[tuple[int, float], ...] = Field(min_length=1)


class Standing(Record):
    """A row of the leaderboard. An agent's figures are medians over its seeds.

    The interval holds the true median with chance `confidence`, whatever the distribution.
    """

    policy: str
    gain: float
    gap: float
    gap_percent: float | None
    normalised: float | None
    gain_low: float | None = None
    gain_high: float | None = None
    gap_percent_low: float | None = None
    gap_percent_high: float | None = None
    confidence: float | None = None
    seeds: int | None = None
    steps: int | None = None
    seconds: float | None = None


class Comparison(SavedComparison):
    """`rows` from the best policy down, and the training `runs` behind them."""

    line: Line = Field(repr=False)
    optimal_gain: float
    rows: tuple[Standing, ...] = Field(min_length=1)
    runs: tuple[Run, ...] = Field(repr=False)


def compare(
    line: LineLike = "paper",
    agents: Sequence[str] = (),
    *,
    seeds: int = 5,
    first_seed: int = 0,
    steps: int | None = None,
    options: Mapping[str, Any] | None = None,
    policies: Mapping[str, PolicyLike] | None = None,
    runner: Runner | None = None,
    periods: int | None = None,
) -> Comparison | SimulatedComparison:
    """Score the named policies, your own `policies` by name, and `agents` trained on each seed.

    Without `steps`, each agent has its own default budget. `options` go to every agent. On a line
    that is too large to solve, the scores are simulated, with `periods` as in `simulated_score`.
    """
    line, runner = load_line(line), runner or Runner()
    agents = [agents] if isinstance(agents, str) else list(dict.fromkeys(agents))
    first = whole_number("first_seed", first_seed, 0)
    numbers = range(first, first + whole_number("seeds", seeds, 1, MAX_SEEDS))
    # The defaults are spelt out, so that a stored run is not reused once they change.
    settled = {agent: settle(agent, steps, options or {}) for agent in agents}
    check_periods(line, periods)
    for agent in agents:
        check_line(agent, line)
    tasks = [
        {"line": line, "agent": agent, "seed": seed, "steps": budget, "options": settings}
        for agent, (budget, settings) in settled.items()
        for seed in numbers
    ]
    if not is_solvable(line):
        return _by_simulation(line, policies or {}, tasks, runner, periods)
    entrants = [*zip(NAMED_POLICIES, NAMED_POLICIES, strict=True), *(policies or {}).items()]
    rows = [_standing(name, score(line, policy)) for name, policy in entrants]
    runs = tuple(map(Run.model_validate, runner.map(_train, tasks) if tasks else ()))
    rows += [_median(line, [run for run in runs if run.agent == agent]) for agent in agents]
    optimal, *others = rows
    others.sort(key=lambda row: -row.gain)
    optimal_gain = Score.of_gain(line, 0).optimal_gain
    return Comparison(line=line, optimal_gain=optimal_gain, rows=(optimal, *others), runs=runs)


def _by_simulation(
    line: Line,
    policies: Mapping[str, PolicyLike],
    tasks: list[dict[str, Any]],
    runner: Runner,
    periods: int | None,
) -> SimulatedComparison:
    named = {name: name for name in NAMED_POLICIES if name != "optimal"}
    others, rules = (
        {name: simulated_score(line, policy, periods=periods) for name, policy in own.items()}
        for own in (policies, named)
    )
    done = runner.map(_train, [task | {"periods": periods} for task in tasks]) if tasks else []
    runs = [(run, SimulatedScore(**run["score"])) for run in done]
    return SimulatedComparison.of(line, rules, others, runs)


def _train(
    line: Line, agent: str, seed: int, steps: int, options: Any, periods: int | None = None
) -> dict[str, Any]:
    with _ONE_TRAINING:
        done = train(line, agent, steps, seed, options=options)
    scored = done.score if periods is None else simulated_score(line, done.policy, periods=periods)
    figures: dict[str, Any] = {"steps": done.steps, "seconds": done.seconds}
    figures |= {"gain": scored.gain} if isinstance(scored, Score) else {"score": vars(scored)}
    return {"agent": agent, "seed": seed, **figures, "curve": list(map(list, done.curve))}


def _standing(policy: str, scored: Score, **more: Any) -> Standing:
    return Standing(policy=policy, **vars(scored), **more)


def _median(line: Line, runs: list[Run]) -> Standing:
    gains = [run.gain for run in runs]
    more: dict[str, Any] = {
        "seeds": len(runs),
        "steps": statistics.median_low(run.steps for run in runs),
        "seconds": statistics.median(run.seconds for run in runs),
    }
    if len(runs) > 1:
        low, high, more["confidence"] = median_interval(gains)
        more["gain_low"], more["gap_percent_high"] = low, Score.of_gain(line, low).gap_percent
        more["gain_high"], more["gap_percent_low"] = high, Score.of_gain(line, high).gap_percent
    return _standing(runs[0].agent, Score.of_gain(line, statistics.median(gains)), **more)
