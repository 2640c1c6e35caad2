"""A group's fit to work orders or a list of lives, which give ages but show no condition."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial

import numpy as np

from buffer_env.arrays import Floats
from buffer_lab.fitting.estimating.graded_wear import fit_graded_wear
from buffer_lab.fitting.estimating.groups import (
    JOBS,
    NO_PM,
    Changes,
    Estimate,
    GroupFit,
    Interval,
    Lives,
    NamedGroup,
    Refit,
    restores,
)
from buffer_lab.fitting.estimating.weibull_wear import fit_weibull_wear

MIN_JOBS = 5


@dataclass(frozen=True)
class Assumptions:
    """What the user declared. Wear is `graded`, or else a Weibull life for this `period`.

    Each kind of job, and graded wear, needs `min_count` periods to be fitted. `load` stands for one
    that the records do not give.
    """

    graded: bool
    min_count: float
    period: timedelta
    load: float | None
    stops_logged: bool
    scrapped: bool

    @property
    def steady_load(self) -> float:
        """For records that give none."""
        return 1 if self.load is None else self.load

    @property
    def least(self) -> float:
        """The failures that wear needs, and the jobs that a job's length needs."""
        return min(MIN_JOBS, self.min_count)

    def too_few(self, what: str) -> str:
        """Why something is not fitted."""
        return f"too little data (under {self.least:g} {what}, or {self.min_count:g} periods)"


def fit_lives(
    group: NamedGroup, lives: Lives, durations: Mapping[str, Floats] | None, given: Assumptions
) -> GroupFit:
    """`durations` has the periods of each kind's jobs, or is None for a list of lives."""
    if given.graded:
        lives = replace(lives, data=lives.data.in_whole_periods())
        running = lives.data.running_time * lives.load.max()
        enough = lives.data.failures >= given.least and running >= given.min_count
        wear = fit_graded_wear(group, lives, None if enough else given.too_few("failures"))
    else:
        wear = fit_weibull_wear(group, lives, given.least, given.period)
    changes = dict(wear.changes)
    estimates = list(wear.estimates)
    times = {}
    refits: list[Refit] = []
    for job in JOBS:
        lengths = np.zeros(0) if durations is None else durations[job]
        why = "a list of lives shows no jobs" if durations is None else None
        times[job], success = _job(group, job, lengths, given, why)
        if job not in group.base.jobs:
            continue
        estimates.append(success)
        if not success.kept:
            changes[job] = changes.get(job, {}) | {"success": success.values[0]}
            refits.append(partial(_refit, job, lengths))
        if given.graded and group.is_imperfect(job):
            ends_in = restores(group.base, job).tolist()
            key = f"{group.name}.{job}.restores"
            estimates.append(Estimate.of_base(key, None, ends_in, "the records give no grades"))
    summary = replace(
        wear.summary,
        mean_repair_time=times["corrective"],
        mean_pm_time=times["preventive"],
        records="lives" if durations is None else "work orders",
        failures=lives.data.failures,
    )
    return GroupFit(changes, estimates, summary, lives, (*refits, *wear.refits), wear.notes)


def _job(
    group: NamedGroup, job: str, lengths: Floats, given: Assumptions, why_none: str | None
) -> tuple[Interval, Estimate]:
    """A job's mean length, and its chance of success."""
    steps = int(np.maximum(lengths, 1).sum())
    key = f"{group.name}.{job}.success"
    if len(lengths) >= max(given.least, 2) and steps >= given.min_count:
        time = _mean_time(lengths)
        value, low, high = (_success(mean or 0) for mean in (time.value, time.high, time.low))
        return time, Estimate(key, None, steps, steps, (value,), (low,), (high,), None)
    value = group.success(job)
    time = Interval(1 / value, caveat="the base's") if job in group.base.jobs else NO_PM
    why = why_none or given.too_few("jobs with an end")
    return time, Estimate.of_base(key, None, [value], why, steps)


def _refit(job: str, lengths: Floats, rng: np.random.Generator) -> Changes:
    return {job: {"success": _success(rng.choice(lengths, len(lengths)).mean())}}


def _success(mean_length: float) -> float:
    """A job shorter than a period still takes the whole period."""
    return max(round(1 / max(float(mean_length), 1), 6), 1e-6)


def _mean_time(lengths: Floats) -> Interval:
    """Real jobs are not geometric, so the margin comes from their own spread."""
    from scipy.special import stdtrit

    count = len(lengths)
    mean = max(float(lengths.mean()), 1e-6)
    # The padding keeps an interval for jobs that were all equally long.
    error = math.sqrt((lengths.var(ddof=1) / mean**2 + 2 / count) / count)
    caveat = "the line counts a whole period" if mean < 1 else None
    return Interval.by_factor(mean, stdtrit(count - 1, 0.975) * error, caveat)
