"""Is there enough data? Fit again on resampled records, and see how much the answer moves."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from buffer_env import Line, PolicyTable, load_line
from buffer_env.errors import whole_number
from buffer_lab.fitting.estimating.groups import Changes
from buffer_lab.runner import Runner
from exact_solver import evaluate, solve

MAX_RESAMPLES = 10_000

Refits = Mapping[str, Callable[[np.random.Generator], Changes]]  # By the group's name.


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    """g* of the fitted line with a 95% percentile interval, and the fitted policy's loss.

    The loss is how far that policy falls below the optimum of a resampled line, per period. Rows
    that were kept from the base do not vary, so their uncertainty is in none of these figures.
    """

    resamples: int
    gain: float
    gain_low: float
    gain_high: float
    loss_median: float
    loss_95: float


def bootstrap(line: Line, refits: Refits, resamples: int, seed: int, runner: Runner) -> Bootstrap:
    """Each resample is fitted and solved."""
    resamples = whole_number("The number of resamples", resamples, 2, MAX_RESAMPLES)
    solution = solve(line)
    seeds = np.random.SeedSequence(whole_number("seed", seed, 0)).spawn(resamples)
    tasks = [{"policy": solution.policy, "refits": refits, "seed": own} for own in seeds]
    gains, losses = np.transpose(dataclasses.replace(runner, store=None).map(_resample, tasks))
    low, high = np.percentile(gains, [2.5, 97.5]).tolist()
    return Bootstrap(resamples, solution.gain, low, high, *np.percentile(losses, [50, 95]).tolist())


def _resample(
    policy: PolicyTable, refits: Refits, seed: np.random.SeedSequence
) -> tuple[float, float]:
    rng = np.random.default_rng(seed)
    line = load_line(policy.line, {name: refit(rng) for name, refit in refits.items()})
    gain = solve(line).gain
    return gain, gain - evaluate(line, policy).gain
