"""A group's fit to work orders or a list of lives, which give ages but show no condition.

Its wear is a Weibull life that nobody inspects, unless grades are asked for.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial

import numpy as np

from buffer_env.arrays import Floats
from buffer_env.line.doubt import Draw
from buffer_env.line.parts import (
    LEAST_SHAPE,
    LONGEST_WEIBULL_LIFE,
    MOST_SHAPE,
    SHORTEST_WEIBULL_LIFE,
)
from buffer_lab.fitting import chain
from buffer_lab.fitting.checks import check_grades
from buffer_lab.fitting.graded_wear import fit_graded_wear
from buffer_lab.fitting.groups import (
    JOBS,
    NO_PM,
    Changes,
    Draws,
    Estimate,
    GroupFit,
    Interval,
    Lives,
    NamedGroup,
    Summary,
    restores,
)
from buffer_lab.fitting.weibull import WeibullFit, fit_weibull
from buffer_lab.records.formats import LogFormat
from buffer_lab.text import counted

MIN_JOBS = 5
_LONGEST = timedelta(seconds=1e11)  # Within what a line takes as a time.
_LATTICE = 29  # Turns of the second number, while the first makes one.
_UNITS = {"d": timedelta(days=1), "h": timedelta(hours=1), "min": timedelta(minutes=1)}


@dataclass(frozen=True)
class Assumptions:
    """What the user declared. Wear is `graded`, or else a Weibull life for this `period`.

    Graded wear needs `min_count` periods.
    """

    graded: bool
    min_count: float
    period: timedelta
    stops_logged: bool
    form: LogFormat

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
            draws.append(partial(_job_draws, job, lengths))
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


def _job_draws(job: str, lengths: Floats, uniform: Callable[[], Floats]) -> list[Draw]:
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


def fit_weibull_wear(
    group: NamedGroup, lives: Lives, least_failures: float, period: timedelta
) -> GroupFit:
    """With too few failures to tell the shape, no figure is given and nothing changes."""
    data = lives.data.scaled(float(lives.load.max()))
    found = fit_weibull(data) if data.failures >= max(least_failures, 2) else None
    if found is None:
        why = _why_not(data.failures, least_failures)
        unknown = Interval(None, caveat=why)
        note = (
            f"Warning: no life was fitted to {group.name}: {why}. Add the records of more "
            "failures, or write a life that you know from elsewhere into the line."
        )
        return GroupFit({}, [], Summary(unknown, shape=unknown, scale=unknown), lives, (), (note,))

    notes = _on_the_shape(group.name, found)
    changes: Changes = {}
    if SHORTEST_WEIBULL_LIFE <= found.life.mean <= min(LONGEST_WEIBULL_LIFE, _LONGEST / period):
        changes = _changes(group, found, period)
        notes += _on_the_changes(group, found, changes)
    else:
        notes.append(
            f"Warning: the line keeps the base's wear for {group.name}, as it cannot hold a mean "
            f"life of {found.life.mean:.3g} periods. Check --time-unit, or use another period."
        )
    steps = round(data.running_time)
    estimates = [
        _estimate(f"{group.name}.wear.{key}", steps, interval)
        for key, interval in (("shape", found.shape), ("scale", found.scale))
    ]
    leans = "if a machine at rest does not age" if lives.load.max() < 1 else None
    summary = Summary(replace(found.mean, caveat=leans), shape=found.shape, scale=found.scale)
    return GroupFit(
        changes,
        estimates,
        summary,
        lives,
        (partial(_draws, found),) * bool(changes),
        (*notes,),
    )


def _why_not(failures: int, least: float) -> str:
    if not failures:
        return "the records show no failure"
    if failures < max(least, 2):
        return (
            f"it takes {max(least, 2):g} failures to tell a shape, and the records show {failures}"
        )
    return f"the ages of its {counted(failures, 'failure')} do not tell the shape"


def _changes(group: NamedGroup, found: WeibullFit, period: timedelta) -> Changes:
    changes: Changes = {"wear": _wear(found, period), "inspection": "never"}
    if group.base.grades > 1:
        changes["operating_cost"] = _mean_operating_cost(group)
    return changes | {
        key: {"restores": [1.0]} for key, job in group.base.jobs.items() if job.restores
    }


def _wear(found: WeibullFit, period: timedelta) -> Changes:
    """A shape that a line cannot have gives way to the nearest that it can, at the same mean."""
    shape, scale = found.life
    if LEAST_SHAPE <= shape <= MOST_SHAPE:
        return {"scale": _time(scale, period), "shape": float(f"{shape:.5g}")}
    nearest = min(max(shape, LEAST_SHAPE), MOST_SHAPE)
    return {"mtbf": _time(found.life.mean, period), "shape": nearest}


def _time(periods: float, period: timedelta) -> str:
    """In the unit in which the period is counted."""
    unit = next((unit for unit, length in _UNITS.items() if period >= length), "min")
    number = np.format_float_positional(periods * (period / _UNITS[unit]), 5, False, False, "-")
    return f"{number}{unit}"


def _on_the_changes(group: NamedGroup, found: WeibullFit, changes: Changes) -> list[str]:
    notes = []
    name = group.name
    shape = found.life.shape
    if not LEAST_SHAPE <= shape <= MOST_SHAPE:
        notes.append(
            f"Warning: {name} has the shape {shape:.3g}, and a line takes {LEAST_SHAPE} to "
            f"{MOST_SHAPE}. The line has the nearest of those, with the same mean life."
        )
    if len(set(group.base.operating_cost)) > 1:
        notes.append(
            f"A Weibull life has no grades, so the operating_cost of {name} is "
            f"{changes['operating_cost']:g}, the base's mean over a life."
        )
    return notes + [
        f"Warning: in the base, a {job} job may leave {name} worn. A Weibull life starts anew "
        "after every job. To keep `restores`, pass --graded."
        for job in group.base.jobs
        if group.is_imperfect(job)
    ]


def _on_the_shape(name: str, found: WeibullFit) -> list[str]:
    notes = []
    shape = found.life.shape
    if shape <= 1:
        notes.append(f"By the fit, the risk of {name} does not rise with age, so PM cannot pay.")
    elif (found.shape.low or 0) <= 1:
        notes.append(
            f"The shape of {name} may be 1 or less. The records do not show that its risk rises "
            "with age, or that PM pays."
        )
    return notes


def _mean_operating_cost(group: NamedGroup) -> float:
    visits = chain.visits(np.array(group.base.wear_loaded)[:-1, :-1])
    return float(f"{visits @ group.base.operating_cost / visits.sum():.5g}")


def _estimate(key: str, steps: int, interval: Interval) -> Estimate:
    value, low, high = (
        (figure or 0.0,) for figure in (interval.value, interval.low, interval.high)
    )
    return Estimate(key, None, steps, steps, value, low, high, None)


def _draws(found: WeibullFit, uniform: Callable[[], Floats]) -> list[Draw]:
    """Their two numbers lie on a lattice, which fills the square more evenly than chance does."""
    for_shape = uniform()
    return [life._asdict() for life in found.draw(for_shape, _LATTICE * for_shape % 1)]
