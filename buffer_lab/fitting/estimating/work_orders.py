"""A group's fit to work orders, which give lives and the lengths of jobs, but no conditions.

Lives cannot tell one working condition from another, so the chain is that of a line file's `wear`,
with two parameters: the mean life and the share of sudden failures. Intervals come from the profile
likelihood.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from buffer_env.arrays import Floats
from buffer_env.line.units import format_duration, wear_matrix
from buffer_lab.fitting.estimating import chain
from buffer_lab.fitting.estimating.groups import (
    Changes,
    Estimate,
    GroupFit,
    Interval,
    Lives,
    NamedGroup,
    Summary,
    Z,
    restores,
)
from buffer_lab.fitting.estimating.jobs import Jobs

MIN_JOBS = 5
_LONGEST = math.log(chain.NEVER)


def fit_work_orders(group: NamedGroup, jobs: Jobs, min_count: float) -> GroupFit:
    """Wear, and each kind of job, needs MIN_JOBS jobs and `min_count` periods to be fitted."""
    lives, least = jobs.lives, min(MIN_JOBS, min_count)
    too_few = f"too little data (under {least:g} {{}}, or {min_count:g} periods)"
    failures = int(lives.failed.sum())
    has_lives = failures >= least and lives.length.sum() * lives.load.max() >= min_count
    changes, life, estimates = _wear(
        group, lives, None if has_lives else too_few.format("failures")
    )
    times, durations = {}, {}
    for job, lengths in jobs.durations.items():
        steps, key = int(np.maximum(lengths, 1).sum()), f"{group.name}.{job}"
        if len(lengths) >= max(least, 2) and steps >= min_count:
            times[job], durations[job] = (time := _mean_time(lengths)), lengths
            value, low, high = (_success(own or 0) for own in (time.value, time.high, time.low))
            changes[job] = {"success": value}
            found = Estimate(f"{key}.success", None, steps, steps, (value,), (low,), (high,), None)
        else:
            value = getattr(group.base, job).success
            times[job] = Interval(1 / value, caveat="the base's")
            found = _kept(
                f"{key}.success", None, [value], too_few.format("jobs with an end"), steps
            )
        estimates.append(found)
        if group.is_imperfect(job):
            ends_in = restores(group.base, job).tolist()
            estimates.append(_kept(f"{key}.restores", None, ends_in, "work orders give no grades"))
    summary = Summary(life, times["corrective"], times["preventive"], "work orders", failures)
    refit = partial(_refit, group, lives if has_lives else None, durations)
    return GroupFit(changes, estimates, summary, lives, refit)


def _wear(
    group: NamedGroup, lives: Lives, kept: str | None
) -> tuple[Changes, Interval, list[Estimate]]:
    """The change to the wear, the mean life, and the rows of both matrices."""
    w, base, key, steps = group.working, group.base, f"{group.name}.wear", int(lives.length.sum())
    no_load = "work orders give no load"
    idle = [_kept(f"{key}_idle", i + 1, base.wear_idle[i], no_load) for i in range(w)]
    if kept:
        loaded = [_kept(f"{key}_loaded", i + 1, base.wear_loaded[i], kept, steps) for i in range(w)]
        life = chain.mean_life(np.array(base.wear_loaded)[:w, :w])
        return {}, Interval(life, caveat="has the base's wear"), loaded + idle

    likelihood = _Likelihood(group, lives)
    best = likelihood.maximum()
    points = [best, *likelihood.edge(*best)]
    matrices = np.array([_matrix(w, *own) for own in points])
    loaded = []
    for i, rows in enumerate(matrices.swapaxes(0, 1)[:w], start=1):
        values, low, high = (tuple(own.tolist()) for own in (rows[0], rows.min(0), rows.max(0)))
        loaded.append(Estimate(f"{key}_loaded", i, steps, steps, values, low, high, None))
    means = [math.exp(log_life) for _, log_life in points]
    leans = "if the base's wear_idle holds" if lives.load.max() < 1 else None
    life_interval = Interval(means[0], min(means), max(means), leans)
    changes: Changes = {"wear_loaded": matrices[0]}
    # A base in a plant's units keeps them, unless the fit is at the edge of what `wear` can say.
    if base.wear and base.period and best[0] < 1 and matrices[0, 0, 0] > 0.01:
        mtbf = format_duration(base.period * means[0], 5)
        changes = {"wear": {"mtbf": mtbf, "sudden": math.floor(best[0] * 1e6) / 1e6}}
    return changes, life_interval, loaded + idle


def _kept(key: str, row: int | None, values: Sequence[float], why: str, steps: int = 0) -> Estimate:
    return Estimate(key, row, steps, steps, tuple(values), None, None, why)


def _refit(
    group: NamedGroup, lives: Lives | None, durations: dict[str, Floats], rng: np.random.Generator
) -> Changes:
    changes: Changes = {
        job: {"success": _success(rng.choice(own, len(own)).mean())}
        for job, own in durations.items()
    }
    if lives:
        drawn = rng.integers(len(lives.length), size=len(lives.length))
        own = {key: getattr(lives, key)[drawn] for key in ("length", "failed", "after")}
        best = _Likelihood(group, replace(lives, **own)).maximum()
        changes["wear_loaded"] = _matrix(group.working, *best)
    return changes


def _success(mean_length: float) -> float:
    """A job shorter than a period still takes the whole period."""
    return max(round(1 / max(float(mean_length), 1), 6), 1e-6)


def _mean_time(lengths: Floats) -> Interval:
    """Real jobs are not geometric, so the margin comes from their own spread."""
    from scipy.special import stdtrit

    count, mean = len(lengths), max(float(lengths.mean()), 1e-6)
    # The padding keeps an interval for jobs that were all equally long.
    error = math.sqrt((lengths.var(ddof=1) / mean**2 + 2 / count) / count)
    caveat = "the line counts a whole period" if mean < 1 else None
    return Interval.by_factor(mean, stdtrit(count - 1, 0.975) * error, caveat)


def _moves(working: int, sudden: float, log_life: float) -> Floats:
    return np.array(wear_matrix(working, math.exp(log_life), sudden)).clip(0, 1)


def _matrix(working: int, sudden: float, log_life: float) -> Floats:
    return np.array([chain.rounded(row, 10) for row in _moves(working, sudden, log_life)])


class _Likelihood:
    """A function of the share of sudden failures and the logarithm of the mean life."""

    def __init__(self, group: NamedGroup, lives: Lives) -> None:
        self._working, self._load = group.working, float(lives.load.max())
        self._idle = (1 - self._load) * np.array(group.base.wear_idle)
        kinds, self._counts = np.unique(
            (lives.length * 2 + lives.failed) * 3 + lives.after, return_counts=True
        )
        self._failed = kinds // 3 % 2 == 1
        self._survived = kinds // 6 - self._failed
        self._starts = lives.starts(group.base)[kinds % 3]
        self._guess = math.log(max(lives.length.sum() * self._load / max(lives.failed.sum(), 1), 1))

    def __call__(self, sudden: float, log_life: float) -> float:
        moves = (self._load * _moves(self._working, sudden, log_life) + self._idle)[:-1]
        alive = chain.after_periods(self._starts, moves[:, :-1], self._survived)
        chances = np.where(self._failed, alive @ moves[:, -1], alive.sum(axis=1))
        return float(self._counts @ np.log(np.maximum(chances, 1e-300)))

    def maximum(self) -> tuple[float, float]:
        """The best point. It often has no sudden failures, which a search only comes near."""
        inner = _argmax(lambda own: self._profile(own)[0], 0, 1, 1e-4)
        sudden = max((0, inner, 1), key=lambda own: round(self._profile(own)[0], 6))
        return sudden, self._profile(sudden)[1]

    def edge(self, sudden: float, log_life: float) -> list[tuple[float, float]]:
        """Points round the region whose extent in any quantity is its 95% interval."""
        level, points = self(sudden, log_life) - Z**2 / 2, []
        low, high = (_crossing(lambda x: self._profile(x)[0], level, sudden, end) for end in (0, 1))
        for own in np.linspace(low, high, 11).tolist():
            middle = self._profile(own)[1]
            for end in self._shortest(own), _LONGEST:
                points.append((own, _crossing(partial(self, own), level, middle, end)))
        return points

    def _shortest(self, sudden: float) -> float:
        """The log life at which each condition lasts one period."""
        return math.log(1 - wear_matrix(self._working, 1, sudden)[0][0])

    def _profile(self, sudden: float) -> tuple[float, float]:
        """The greatest value at this share, and its log life."""
        low = max(self._shortest(sudden), self._guess - 7)
        best = _argmax(partial(self, sudden), low, max(self._guess, low) + 7, 1e-6)
        return self(sudden, best), best


def _argmax(function: Callable[[float], float], low: float, high: float, within: float) -> float:
    from scipy.optimize import minimize_scalar

    options = {"xatol": within}
    found = minimize_scalar(lambda x: -function(x), bounds=(low, high), options=options)
    return float(found.x)


def _crossing(function: Callable[[float], float], level: float, inside: float, end: float) -> float:
    """Where a function falls to `level` on the way from `inside` to `end`, or else `end`."""
    from scipy.optimize import brentq

    if function(inside) <= level or function(end) >= level:
        return inside if function(inside) <= level else end
    return float(brentq(lambda x: function(x) - level, inside, end, xtol=1e-4))
