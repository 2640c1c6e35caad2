"""A group's fit to work orders or a list of lives, which give ages but show no condition.

Its wear is a Weibull life that nobody inspects, unless grades are asked for.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import timedelta
from functools import partial

import numpy as np

from buffer_env import InputError
from buffer_env.arrays import Floats
from buffer_env.line.doubt import Draw
from buffer_env.line.parts import (
    LEAST_SHAPE,
    LONGEST_WEIBULL_LIFE,
    MOST_SHAPE,
    SHORTEST_WEIBULL_LIFE,
)
from buffer_lab.fitting import chain
from buffer_lab.fitting.graded_wear import fit_graded_wear
from buffer_lab.fitting.groups import (
    JOBS,
    NO_PM,
    Changes,
    Estimate,
    GroupFit,
    Interval,
    Lives,
    NamedGroup,
    Summary,
    restores,
)
from buffer_lab.fitting.weibull import Weibull, WeibullFit, fit_weibull
from buffer_lab.text import counted

MIN_JOBS = 5
_LONGEST = timedelta(seconds=1e11)  # Within what a line takes as a time.
_LATTICE = 29  # Turns of the second number, while the first makes one.
_UNITS = {"d": timedelta(days=1), "h": timedelta(hours=1), "min": timedelta(minutes=1)}


def fit_lives(group: NamedGroup, lives: Lives, durations: Mapping[str, Floats] | None) -> GroupFit:
    """`durations` has the periods of each kind's jobs, or is None for a list of lives."""
    least = min(MIN_JOBS, group.min_count)
    records = "lives" if durations is None else "work orders"
    notes = group.account.notes
    notes.append(
        f"{group.name} is assumed to run at load {group.steady_load:g} (see --assume-load)."
    )
    if not lives.data.failed.all():
        notes.append(
            "A life that did not end in failure is assumed to have been cut short regardless of "
            "wear. If PM went to machines that were seen to be worn, the fitted life is too long."
        )
    if group.graded:
        notes.append(
            f"{records.capitalize()} cannot tell how wear divides among the conditions. Each is "
            "assumed to last equally long, with one chance of sudden failure, and wear_idle is "
            "the base's."
        )
        fit = fit_graded_wear(group, lives, least)
    else:
        never = 'so the line has inspection = "never" (see --graded)'
        notes.append(f"{records.capitalize()} show no condition, {never}.")
        fit = _fit_weibull_wear(group, lives, max(least, 2))
    times = {
        job: _add_job(fit, group, job, durations[job] if durations else None, least) for job in JOBS
    }
    summary = replace(
        fit.summary,
        mean_repair_time=times["corrective"],
        mean_pm_time=times["preventive"],
        records=records,
        failures=lives.data.failures,
    )
    return replace(fit, summary=summary)


def _add_job(
    fit: GroupFit, group: NamedGroup, job: str, lengths: Floats | None, least: float
) -> Interval:
    """Give the fit a job's chance of success, if the base has that job. Return its mean length."""
    key = f"{group.name}.{job}"
    why = f"too little data (under {least:g} jobs with an end)"
    if lengths is None:
        lengths, why = np.zeros(0), "a list of lives shows no jobs"
    time = _mean_time(lengths) if len(lengths) >= max(least, 2) else None
    if job not in group.base.jobs:
        return time or NO_PM
    steps = int(np.maximum(lengths, 1).sum())
    if time:
        chances = [_success(mean or 0) for mean in (time.value, time.high, time.low)]
        fit.estimates.append(Estimate.of_number(f"{key}.success", steps, *chances))
        fit.changes.setdefault(job, {})["success"] = chances[0]
        fit.draws.append(partial(_job_draws, job, lengths))
    else:
        kept = Estimate.of_base(f"{key}.success", None, [group.success(job)], why, steps)
        fit.estimates.append(kept)
    if group.graded and group.is_imperfect(job):
        ends_in = restores(group.base, job).tolist()
        kept = Estimate.of_base(f"{key}.restores", None, ends_in, "the records give no grades")
        fit.estimates.append(kept)
    return time or Interval(1 / group.success(job), caveat="the base's")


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


def _fit_weibull_wear(group: NamedGroup, lives: Lives, least_failures: float) -> GroupFit:
    """With too few failures to tell the shape, no figure is given and nothing changes."""
    if not group.steady_load:
        raise InputError("at an assumed load of 0, no machine ages. Give one above 0.")
    name = group.name
    account = group.account
    data = lives.data.scaled(group.steady_load)
    if not (found := data.failures >= least_failures and fit_weibull(data)):
        unknown = Interval(None, caveat=_why_not(data.failures, least_failures))
        fault = (
            f"no life was fitted to {name}: {unknown.caveat}. Add the records of more failures, or "
            "write a life that you know from elsewhere into the line."
        )
        account.warn(fault)
        return GroupFit({}, [], Summary(unknown, shape=unknown, scale=unknown), lives, [], fault)

    if found.life.shape <= 1:
        account.notes.append(
            f"By the fit, the risk of {name} does not rise with age, so PM cannot pay."
        )
    elif (found.shape.low or 0) <= 1:
        account.notes.append(
            f"The shape of {name} may be 1 or less. The records do not show that its risk rises "
            "with age, or that PM pays."
        )
    estimates = [
        Estimate.of_number(f"{name}.wear.{key}", round(data.running_time), i.value, i.low, i.high)
        for key, i in (("shape", found.shape), ("scale", found.scale))
    ]
    leans = "if a machine at rest does not age" if group.steady_load < 1 else None
    summary = Summary(replace(found.mean, caveat=leans), shape=found.shape, scale=found.scale)
    longest = min(LONGEST_WEIBULL_LIFE, _LONGEST / group.period)
    if SHORTEST_WEIBULL_LIFE <= found.life.mean <= longest:
        changes = _changes(group, found.life)
        return GroupFit(changes, estimates, summary, lives, [partial(_draws, found)])
    fault = (
        f"the line keeps the base's wear for {name}, as it cannot hold a mean life of "
        f"{found.life.mean:.3g} periods. Check --time-unit, or use another period."
    )
    account.warn(fault)
    return GroupFit({}, estimates, summary, lives, [], fault)


def _why_not(failures: int, least: float) -> str:
    if not failures:
        return "the records show no failure"
    if failures < least:
        return f"it takes {least:g} failures to tell a shape, and the records show {failures}"
    return f"the ages of its {counted(failures, 'failure')} do not tell the shape"


def _changes(group: NamedGroup, life: Weibull) -> Changes:
    """The keys of a group with this life, and a note on each that a line cannot hold as it is."""
    name = group.name
    base = group.base
    wear = {"scale": _time(life.scale, group.period), "shape": float(f"{life.shape:.5g}")}
    if (nearest := min(max(life.shape, LEAST_SHAPE), MOST_SHAPE)) != life.shape:
        wear = {"mtbf": _time(life.mean, group.period), "shape": nearest}
        group.account.warn(
            f"{name} has the shape {life.shape:.3g}, and a line takes {LEAST_SHAPE} to "
            f"{MOST_SHAPE}. The line has the nearest of those, with the same mean life."
        )
    changes: Changes = {"wear": wear, "inspection": "never"}
    if base.grades > 1:
        visits = chain.visits(np.array(base.wear_loaded)[:-1, :-1])
        changes["operating_cost"] = float(f"{visits @ base.operating_cost / visits.sum():.5g}")
    if len(set(base.operating_cost)) > 1:
        group.account.notes.append(
            f"A Weibull life has no grades, so the operating_cost of {name} is "
            f"{changes['operating_cost']:g}, the base's mean over a life."
        )
    for job in filter(group.is_imperfect, base.jobs):
        group.account.warn(
            f"in the base, a {job} job may leave {name} worn. A Weibull life starts anew after "
            "every job. To keep `restores`, pass --graded."
        )
    return changes | {key: {"restores": [1.0]} for key, job in base.jobs.items() if job.restores}


def _time(periods: float, period: timedelta) -> str:
    """In the unit in which the period is counted."""
    unit = next((unit for unit, length in _UNITS.items() if period >= length), "min")
    number = np.format_float_positional(periods * (period / _UNITS[unit]), 5, False, False, "-")
    return f"{number}{unit}"


def _draws(found: WeibullFit, uniform: Callable[[], Floats]) -> list[Draw]:
    """Their two numbers lie on a lattice, which fills the square more evenly than chance does."""
    for_shape = uniform()
    return [life._asdict() for life in found.draw(for_shape, _LATTICE * for_shape % 1)]
