"""Is there enough data? Fit again on resampled records, and see how much the answer moves."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from buffer_env import InputError, Line, PolicyTable, load_line
from buffer_env.errors import whole_number
from buffer_lab.fitting.estimating.groups import Changes, Interval, Refit, keeping_idle_wear
from buffer_lab.fitting.estimating.weibull import Weibull
from buffer_lab.runner import Runner
from exact_solver import evaluate, solve

MAX_RESAMPLES = 10_000

Refits = Mapping[str, Sequence[Refit]]  # By the group's name.


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    """g* of the fitted line with a 95% percentile interval, and the fitted policy's loss.

    The loss is how far that policy falls below the optimum of a resampled line, per period. Rows
    that were kept from the base do not vary, so their uncertainty is in none of these figures.

    A line with hidden conditions has no exact g*, so those five are None for it. Instead `lives`
    has percentile intervals for the `shape`, `scale` and `mean_life` of each Weibull life, from the
    resamples that tell a shape. `shapeless` counts the others.
    """

    resamples: int
    gain: float | None = None
    gain_low: float | None = None
    gain_high: float | None = None
    loss_median: float | None = None
    loss_95: float | None = None
    lives: dict[str, dict[str, Interval]] = dataclasses.field(default_factory=dict)
    shapeless: int = 0


def bootstrap(
    line: Line,
    refits: Refits,
    lives: Mapping[str, Weibull],
    resamples: int,
    seed: int,
    runner: Runner,
) -> Bootstrap:
    """Each resample is fitted and, unless the fit has Weibull `lives`, solved."""
    resamples = whole_number("The number of resamples", resamples, 2, MAX_RESAMPLES)
    seeds = np.random.SeedSequence(whole_number("seed", seed, 0)).spawn(resamples)
    if lives:
        return _of_lives(refits, lives, seeds)
    if hidden := [name for name, group in line.groups.items() if group.hidden]:
        raise InputError(
            f"--bootstrap solves each resample exactly, and the conditions of {hidden[0]} are "
            'hidden. Leave it out, or use a base whose inspection is "always".'
        )
    solution = solve(line)
    tasks = [{"policy": solution.policy, "refits": refits, "seed": each} for each in seeds]
    gains, losses = np.transpose(dataclasses.replace(runner, store=None).map(_resample, tasks))
    low, high = np.percentile(gains, [2.5, 97.5]).tolist()
    return Bootstrap(resamples, solution.gain, low, high, *np.percentile(losses, [50, 95]).tolist())


def _of_lives(
    refits: Refits, lives: Mapping[str, Weibull], seeds: list[np.random.SeedSequence]
) -> Bootstrap:
    generators = [np.random.default_rng(seed) for seed in seeds]
    intervals = {}
    shapeless = 0
    for name, life in lives.items():
        drawn = [found for rng in generators if (found := _refitted(refits[name], rng)["life"])]
        shapeless += len(seeds) - len(drawn)
        intervals[name] = {
            key: _percentiles(getattr(life, figure), [getattr(each, figure) for each in drawn])
            for key, figure in (("shape", "shape"), ("scale", "scale"), ("mean_life", "mean"))
        }
    return Bootstrap(len(seeds), lives=intervals, shapeless=shapeless)


def _percentiles(value: float, drawn: list[float]) -> Interval:
    return Interval(value, *(np.percentile(drawn, [2.5, 97.5]).tolist() if drawn else ()))


def _refitted(refits: Sequence[Refit], rng: np.random.Generator) -> Changes:
    return {key: value for refit in refits for key, value in refit(rng).items()}


def _resample(
    policy: PolicyTable, refits: Refits, seed: np.random.SeedSequence
) -> tuple[float, float]:
    rng = np.random.default_rng(seed)
    groups = policy.line.groups
    line = load_line(
        policy.line,
        {name: keeping_idle_wear(_refitted(refits[name], rng), groups[name]) for name in refits},
    )
    gain = solve(line).gain
    return gain, gain - evaluate(line, policy).gain
