"""Is there enough data? Fit again on resampled steps, and see how much the answer moves."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from buffer_env import Line, PolicyTable, load_line
from buffer_env.errors import whole_number
from buffer_lab.fitting.estimates import SubsystemFit
from buffer_lab.runner import Runner
from exact_solver import evaluate, solve

MAX_RESAMPLES = 10_000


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


def bootstrap(
    line: Line, fits: Sequence[SubsystemFit], resamples: int, seed: int, runner: Runner
) -> Bootstrap:
    """Steps are drawn singly: given its start, each is independent of the rest."""
    resamples = whole_number("The number of resamples", resamples, 2, MAX_RESAMPLES)
    solution = solve(line)
    seeds = np.random.SeedSequence(whole_number("seed", seed, 0)).spawn(resamples)
    tasks = [{"policy": solution.policy, "fits": fits, "seed": own} for own in seeds]
    gains, losses = np.transpose(dataclasses.replace(runner, store=None).map(_resample, tasks))
    low, high = np.percentile(gains, [2.5, 97.5]).tolist()
    return Bootstrap(resamples, solution.gain, low, high, *np.percentile(losses, [50, 95]).tolist())


def _resample(
    policy: PolicyTable, fits: Sequence[SubsystemFit], seed: np.random.SeedSequence
) -> tuple[float, float]:
    rng, changes = np.random.default_rng(seed), {}
    for fit in fits:
        counts = fit.steps.counts
        if total := int(counts.sum()):
            drawn = rng.multinomial(total, counts.ravel() / total).reshape(counts.shape)
            changes[fit.name] = fit.changes(dataclasses.replace(fit.steps, counts=drawn * 1.0))
    line = load_line(policy.line, changes)
    gain = solve(line).gain
    return gain, gain - evaluate(line, policy).gain
