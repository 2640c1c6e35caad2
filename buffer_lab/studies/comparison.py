"""The leaderboard: rules of thumb, policy files and trained agents beside the optimum."""

import json
import math
import statistics
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field

from agents import score, train
from agents.lookup import NAMED_POLICIES
from agents.registry import settle
from agents.scoring import Score
from buffer_env import InputError, Line, load_line
from buffer_env.errors import check_version, whole_number
from buffer_env.files import PathLike, decode, read_bytes
from buffer_env.line import LineLike
from buffer_env.policies import PolicyLike
from buffer_lab.results import FORMAT_VERSION, save_result
from buffer_lab.runner import Runner

MAX_SEEDS = 1000
MAX_FILE_BYTES = 2**25

# Stable-Baselines3 seeds global generators, which the threads of a Dask worker would share.
_ONE_TRAINING = threading.Lock()


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Run(_Record):
    """One agent trained with one seed. `curve` holds (steps, exact gain)."""

    agent: str
    seed: int
    gain: float
    steps: int
    seconds: float
    curve: tuple[tuple[int, float], ...] = Field(min_length=1)


class Standing(_Record):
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


class Comparison(_Record):
    """`rows` from the best policy down, and the training `runs` behind them."""

    line: Line = Field(repr=False)
    optimal_gain: float
    rows: tuple[Standing, ...] = Field(min_length=1)
    runs: tuple[Run, ...] = Field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Plain data."""
        return self.model_dump(mode="json")

    def save(self, path: PathLike) -> None:
        """Write the rows as .csv, or everything as .json."""
        save_result(self.to_dict(), path)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read the JSON that `save` wrote."""
        text = decode(read_bytes(Path(path), MAX_FILE_BYTES), Path(path))
        try:
            content = json.loads(text)
            check_version(content["format_version"], FORMAT_VERSION, f"{path}: ")
            return cls.model_validate(content)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(
                f"{path}: is damaged, or is not a comparison. Write one with "
                "'buffer-line compare --out FILE.json'."
            ) from None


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
) -> Comparison:
    """Score the named policies, your own `policies` by name, and `agents` trained on each seed.

    Without `steps`, each agent has its own default budget. `options` go to every agent.
    """
    line, runner = load_line(line), runner or Runner()
    agents = [agents] if isinstance(agents, str) else list(dict.fromkeys(agents))
    first = whole_number("first_seed", first_seed, 0)
    numbers = range(first, first + whole_number("seeds", seeds, 1, MAX_SEEDS))
    # The defaults are spelt out, so that a stored run is not reused once they change.
    settled = {agent: settle(agent, steps, options or {}) for agent in agents}
    entrants = [*zip(NAMED_POLICIES, NAMED_POLICIES, strict=True), *(policies or {}).items()]
    rows = [_standing(name, score(line, policy)) for name, policy in entrants]
    tasks = [
        {"line": line, "agent": agent, "seed": seed, "steps": budget, "options": settings}
        for agent, (budget, settings) in settled.items()
        for seed in numbers
    ]
    runs = tuple(map(Run.model_validate, runner.map(_train, tasks) if tasks else ()))
    rows += [_median(line, [run for run in runs if run.agent == agent]) for agent in agents]
    optimal, *others = rows
    others.sort(key=lambda row: -row.gain)
    optimal_gain = Score.of_gain(line, 0).optimal_gain
    return Comparison(line=line, optimal_gain=optimal_gain, rows=(optimal, *others), runs=runs)


def median_interval(values: Sequence[float]) -> tuple[float, float, float]:
    """Two order statistics, and the chance that they enclose the true median.

    They are the closest pair with at least 95%. Below six values there is none: then the extremes.
    """
    ordered, count = sorted(values), len(values)

    def confidence(trimmed: int) -> float:
        return 1 - 2 * sum(math.comb(count, i) for i in range(trimmed + 1)) / (1 << count)

    trimmed = 0
    while confidence(trimmed + 1) >= 0.95:
        trimmed += 1
    return ordered[trimmed], ordered[-1 - trimmed], confidence(trimmed)


def _train(line: Line, agent: str, seed: int, steps: int, options: Any) -> dict[str, Any]:
    with _ONE_TRAINING:
        done = train(line, agent, steps, seed, options=options)
    figures = {"gain": done.score.gain, "steps": done.steps, "seconds": done.seconds}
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
