"""A group's fit to work orders or a list of lives, which give ages but show no condition."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial

import numpy as np

from buffer_env.arrays import Floats
from buffer_env.line.doubt import Draw
from buffer_lab.fitting.estimating.checks import check_grades
from buffer_lab.fitting.estimating.graded_wear import fit_graded_wear
from buffer_lab.fitting.estimating.groups import (
    JOBS,
    NO_PM,
    Draws,
    Estimate,
    GroupFit,
    Interval,
    Lives,
    NamedGroup,
    restores,
)
from buffer_lab.fitting.estimating.weibull_wear import fit_weibull_wear
from buffer_lab.records.formats import LogFormat

MIN_JOBS = 5


@dataclass(frozen=True)
class Assumptions:
    """What the user declared. Wear is `graded`, or else a Weibull life for this `period`.

    Graded wear needs `min_count` periods. `load` stands for one that the records do not give.
    """

    graded: bool
    min_count: float
    period: timedelta
    load: float | None
    stops_logged: bool
    form: LogFormat

    @property
    def steady_load(self) -> float:
        """For records that give none."""
        return 1 if self.load is None else self.load

    @property
    def least(self) -> float:
        """The failures that wear needs, and the jobs that a job's length needs."""
        return min(MIN_JOBS, self.min_count)


def fit_lives(
    group: NamedGroup, lives: Lives, durations: Mapping[str, Floats] | None, given: Assumptions
) -> GroupFit:
    """`durations` has the periods of each kind's jobs, or is None for a list of lives."""
    if given.graded:
        lives = replace(lives, data=lives.data.in_whole_periods())
        running = lives.data.running_time * lives.load.max()
        enough = lives.data.failures >= given.least and running >= given.min_count
        too_few = (
            f"too little data (under {given.least:g} failures, or {given.min_count:g} periods)"
        )
        wear = fit_graded_wear(group, lives, None if enough else too_few)
        if enough and (lives.starts(group.base)[:, 0] == 1).all() and lives.load.max() == 1:
            wear = replace(wear, notes=(*check_grades(group, lives, wear.summary, given.form),))
    else:
        wear = fit_weibull_wear(group, lives, given.least, given.period)
    changes = dict(wear.changes)
    estimates = list(wear.estimates)
    times = {}
    draws: list[Draws] = list(wear.draws)
    for job in JOBS:
        lengths = np.zeros(0) if durations is None else durations[job]
        why = "a list of lives shows no jobs" if durations is None else None
        times[job], success = _job(group, job, lengths, given, why)
        if job not in group.base.jobs:
            continue
        estimates.append(success)
        if not success.kept:
            changes[job] = changes.get(job, {}) | {"success": success.values[0]}
            draws.append(partial(_draws, job, lengths))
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
    return GroupFit(changes, estimates, summary, lives, (*draws,), wear.notes)


def _job(
    group: NamedGroup, job: str, lengths: Floats, given: Assumptions, why_none: str | None
) -> tuple[Interval, Estimate]:
    """A job's mean length, and its chance of success."""
    steps = int(np.maximum(lengths, 1).sum())
    key = f"{group.name}.{job}.success"
    if len(lengths) >= max(given.least, 2):
        time = _mean_time(lengths)
        value, low, high = (_success(mean or 0) for mean in (time.value, time.high, time.low))
        return time, Estimate(key, None, steps, steps, (value,), (low,), (high,), None)
    value = group.success(job)
    time = Interval(1 / value, caveat="the base's") if job in group.base.jobs else NO_PM
    why = why_none or f"too little data (under {given.least:g} jobs with an end)"
    return time, Estimate.of_base(key, None, [value], why, steps)


def _draws(job: str, lengths: Floats, uniform: Callable[[], Floats]) -> list[Draw]:
    means = lengths.mean() * np.exp(_log_error(lengths, uniform()))
    return [{f"{job}_success": _success(mean)} for mean in means]


def _success(mean_length: float) -> float:
    """A job shorter than a period still takes the whole period."""
    return max(round(1 / max(float(mean_length), 1), 6), 1e-6)


def _mean_time(lengths: Floats) -> Interval:
    mean = max(float(lengths.mean()), 1e-6)
    caveat = "the line counts a whole period" if mean < 1 else None
    return Interval.by_factor(mean, _log_error(lengths, 0.975), caveat)


def _log_error(lengths: Floats, share: Floats | float) -> Floats:
    """A quantile of the error of the log mean. Real jobs are not geometric, so it is their own."""
    from scipy.special import stdtrit

    count = len(lengths)
    # The padding keeps an interval for jobs that were all equally long.
    error = math.sqrt((lengths.var(ddof=1) / max(lengths.mean(), 1e-6) ** 2 + 2 / count) / count)
    return np.asarray(stdtrit(count - 1, share) * error)
