"""`fit`: a line's wear and maintenance, by the model that suits each group's records."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env import InputError, Line, load_line
from buffer_env.errors import check_choice, whole_number
from buffer_env.files import PathLike
from buffer_env.line import Group, LineLike
from buffer_env.line.parts import MOST_SHAPE
from buffer_env.line.units import format_duration, read_duration
from buffer_lab.fitting.ages import fit_lives
from buffer_lab.fitting.chain import mean_life
from buffer_lab.fitting.doubt import with_doubt
from buffer_lab.fitting.groups import Changes, GroupFit, LifeData, Lives, NamedGroup
from buffer_lab.fitting.inspections import fit_inspections
from buffer_lab.fitting.jobs import Jobs
from buffer_lab.fitting.loads import implied_loads
from buffer_lab.fitting.results import Fit
from buffer_lab.fitting.steps import Steps
from buffer_lab.fitting.survival import Survival, survival, weibull_survival
from buffer_lab.fitting.weibull import Weibull
from buffer_lab.records.formats import LogFormat, check_format
from buffer_lab.records.life_lists import read_lives
from buffer_lab.records.logs import Log
from buffer_lab.records.periods import Clock
from buffer_lab.records.sources import Account, Sources
from buffer_lab.records.words import NONE
from buffer_lab.text import HOUR, figure, listed, rate, running_time
from exact_solver.hidden.renewal import age_curve

MIN_COUNT = 30


def fit(
    log: PathLike | Sequence[PathLike],
    base: LineLike = "paper",
    log_format: LogFormat | None = None,
    *,
    min_count: int = MIN_COUNT,
    assume_load: float | Mapping[str, float] | None = None,
    stops_logged: bool = False,
    graded: bool = False,
) -> Fit:
    """Estimate each group's wear and maintenance by maximum likelihood, from one file or several.

    Inspections give wear through grades. Work orders and lists of lives show no condition, so they
    give a Weibull life that nobody inspects or, with `graded`, wear through equal grades.

    All else comes from `base`, as does each row with under `min_count` effective steps.
    `assume_load` stands for a load that the log does not give: one for all groups, or one for each
    by its name. Without it, that is the mean load which the line allows. `stops_logged` says that
    every period of failure or maintenance has a row, so that a failure's time is exact.
    """
    base = load_line(base)
    min_count = whole_number("min_count", min_count, 1)
    loads = _loads(base, assume_load)
    form = log_format or LogFormat()
    check_format(form)
    sources = Sources(log, form)
    account = sources.account
    clock = Clock(form, base)
    conditions = {name: 0 if g.phases else g.conditions for name, g in base.groups.items()}
    with sources.blamed():
        records = (read_lives if form.lives else Log)(sources, conditions, clock, form)
        period = base.period or timedelta(seconds=clock.seconds) or HOUR
        shared = base.crews is not None, graded, min_count, period, form, account
        groups = [NamedGroup(name, g, loads.get(name), *shared) for name, g in base.groups.items()]
        if isinstance(records, Log):
            fit_all = partial(_fit_log, records, stops_logged=stops_logged)
        else:
            fit_all = partial(_fit_list, records)
        fits = _at_implied_loads(fit_all, groups, base)
        line = _fitted_line(base, fits, period, sources)
        for name in fits:
            _check_shape(line, name, fits[name], account)

    sources.close_account()
    if others := listed([name for name in base.groups if name not in fits]):
        account.notes.append(f"The records have nothing on {others}, which stays as in the base.")
    if line.period and not clock.seconds:
        account.notes.append(
            "A Weibull life is written as a time, and the base has no period. So the line calls a "
            "period 1h: read its hours as periods, or give their length with --period-length."
        )
    curves = {name: _curves(name, line.groups[name], fits[name], account) for name in fits}
    draws = {name: fits[name].draws for name in fits}
    unchanged = [each.unchanged for each in fits.values()]
    return Fit(
        summary={name: fits[name].summary for name in fits},
        period_hours=clock.hours,
        line=with_doubt(line, draws, curves),
        estimates=tuple(each for result in fits.values() for each in result.estimates),
        rows=account.rows,
        rows_used=account.rows - sum(map(len, account.left_out.values())),
        rows_left_out=sources.by_file(account.left_out),
        steps_left_out=sources.by_file(account.skipped),
        columns_unused=tuple(account.unused),
        notes=tuple(map(sources.spelt_out, dict.fromkeys(account.notes))),
        survival=curves,
        _why_unchanged=unchanged[0] if all(unchanged) else None,
        _draws=draws,
        _inputs=tuple(Path(path).absolute() for path in (*sources.paths, form.holidays) if path),
    )


def _loads(base: Line, given: float | Mapping[str, float] | None) -> Mapping[str, float | None]:
    loads = given if isinstance(given, Mapping) else dict.fromkeys(base.groups, given)
    for name, load in loads.items():
        check_choice("group", name, base.groups)
        if load is not None and not 0 <= load <= 1:
            raise InputError(f"The assumed load must be from 0 to 1, not {load}.")
    return loads


def _fit_list(lives: NDArray[Any], groups: list[NamedGroup]) -> dict[str, GroupFit]:
    fits = {}
    for number, group in enumerate(groups):
        if len(rows := lives[lives["subsystem"] == number]):
            data = LifeData(*(rows[key].copy() for key in ("entry", "lower", "upper", "count")))
            after = np.full(len(rows), NONE)
            fits[group.name] = fit_lives(group, Lives.at_one_load(data, after, group), None)
    return fits


def _fit_log(log: Log, groups: list[NamedGroup], stops_logged: bool) -> dict[str, GroupFit]:
    """A group with inspections is fitted by grades, and any other by the lives between its jobs."""
    fits = {}
    compared = 0
    for number, group in enumerate(groups):
        rows, orders = (each[each["subsystem"] == number] for each in (log.rows, log.jobs))
        if len(rows):
            group = replace(group, meters=log.clock.meters[number] if log.clock.meters else None)
            jobs = Jobs(orders, group) if len(orders) else None
            if jobs:
                steps = jobs.steps_with(rows, log.clock, log.jobs["until"].max())
            else:
                steps = Steps(rows, group, stops_logged, log.inspections_show_work, rows["row"])
            compared += len(steps.gap)
            fits[group.name] = fit_inspections(group, steps, jobs)
        elif len(orders):
            jobs = Jobs(log.in_running_time(orders), group)
            fits[group.name] = fit_lives(group, jobs.lives(log.clock), jobs.durations)
    if len(log.rows) and not compared:
        reason, numbers = max(log.account.left_out.items(), key=lambda pair: len(pair[1]))
        raise InputError(
            f"no two inspections of a machine can be compared. In {len(numbers):,} rows, such as "
            f"row {min(numbers)}, the reason is: {reason}. Check --column and --grade."
        )
    if not (compared or any(fit.lives.data.running_time for fit in fits.values())):
        start = " A unit's installation is a preventive job." * groups[0].form.scrapped
        raise InputError(f"no machine is seen to run after a job.{start} Check --work.")
    return fits


def _at_implied_loads(
    fit_all: Callable[[list[NamedGroup]], dict[str, GroupFit]], groups: list[NamedGroup], base: Line
) -> dict[str, GroupFit]:
    """A first fit tells how the machines stop. Those with no load then get the one that follows."""
    account = groups[0].account
    as_read = copy.deepcopy((account.notes, account.left_out, account.skipped))
    first = fit_all(groups)
    unstated = [g.name for g in groups if g.load is None and g.name in first]
    unstated = [name for name in unstated if not (first[name].has_load or first[name].unchanged)]
    if not unstated or groups[0].form.use_per_period:  # Use counts at full load already.
        return first
    implied = implied_loads(base, first)
    if not (loads := {name: implied[name] for name in unstated if implied[name] < 1}):
        return first
    account.notes, account.left_out, account.skipped = as_read
    account.notes.append(
        "The records give no load, so it was simulated from the base's rates and the records' "
        "stops. If you know better, give a machine's items over those that its nominal_rate makes "
        "in the records' running time: --assume-load "
        f"{','.join(f'{name}={load:g}' for name, load in loads.items())}. If the records count "
        "only time at that rate, pass --assume-load 1."
    )
    fits = fit_all([replace(group, load=loads.get(group.name, group.load)) for group in groups])
    for name, load in loads.items():
        recorded = first[name].summary.mean_life
        summary = replace(fits[name].summary, implied_load=load, life_at_that_load=recorded)
        fits[name] = replace(fits[name], summary=summary)
    return fits


def _check_shape(line: Line, name: str, fit: GroupFit, account: Account) -> None:
    """Refuse a life that is clearly steeper than a line's can be: its PM would be too early."""
    shape, scale = fit.summary.shape, fit.summary.scale
    if not (shape and scale and fit.has_weibull and line.groups[name].has_pm):
        return
    if (shape.low or 0) <= MOST_SHAPE:
        return
    age, gain = age_curve(line, name, draw={"shape": shape.value, "scale": scale.value}).best
    lasts, due = (running_time(t, line) for t in (scale.value or 0, age))
    fault = (
        f"{name} has the shape {shape.value:.0f} and the scale {lasts}, and a line takes shapes "
        f"up to {MOST_SHAPE}, so its advice would be early. By the renewal formula for one "
        f"machine, PM is best at {due}, and earns {rate(gain, line, gain)}."
    )
    account.doubt("shape", fault, "Go by that")


def _curves(name: str, group: Group, fit: GroupFit, account: Account) -> Survival:
    """Of a fitted group, with a warning where it misses the records or reaches far beyond them."""
    if (shape := fit.summary.shape) and (scale := fit.summary.scale):
        life = Weibull(shape.value or math.nan, scale.value or math.nan)
        curves = weibull_survival(fit.lives, life)
    else:
        curves = survival(fit.lives, group)
    if misfit := curves.misfit:
        account.warn(
            f"a Weibull life fits {name} poorly. At ages from {figure(misfit.start)} to "
            f"{figure(misfit.end)} periods, {misfit.failures:,} failed where the fit expects "
            f"{misfit.expected:,.0f}. See it with --plot. The lives may mix unlike machines or "
            "ways to fail, which are better fitted apart. The intervals assume a Weibull life."
        )
    elif (at := curves.disagreement) is not None:
        account.warn(
            f"the fit of {name} disagrees with the log's own lives. By the Kaplan-Meier curve "
            f"{curves.observed[at]:.0%} last beyond {curves.ages[at]:,} periods, and by the fit "
            f"{curves.fitted[at]:.0%}. See it with --plot. Lives that are more alike than the "
            "fit's need a base with more conditions. Lives that are less alike may be those of "
            "unlike machines, or of repairs that do not renew."
        )
    from_lives = "inspections" not in fit.summary.records
    if from_lives and fit.summary.mean_life.low and curves.fitted[-1] > 0.5:
        account.warn(
            f"by the fit, {curves.fitted[-1]:.0%} of the machines of {name} would outlast the "
            f"longest life in the records ({figure(curves.ages[-1])} periods). The mean life "
            "rests on the assumed shape of wear, and may be further off than its margin."
        )
    return curves


def _fitted_line(
    base: Line, fits: dict[str, GroupFit], period: timedelta, sources: Sources
) -> Line:
    changes: Changes = {name: _in_times(fits[name].changes, base, name) for name in fits}
    for name, keys in changes.items():
        if "wear_idle" in base.groups[name].model_fields_set and not fits[name].has_weibull:
            sources.account.notes += _settle_idle_wear(name, keys, base.groups[name], fits[name])
    if not base.period and any(result.has_weibull for result in fits.values()):
        changes["period"] = format_duration(period)
    changes["name"] = f"fitted to {listed([path.name for path in sources.paths], 3):.200}"
    return load_line(base, changes)


def _settle_idle_wear(name: str, changes: Changes, base: Group, fit: GroupFit) -> list[str]:
    """State the base's wear at rest. If that outpaces the fitted wear, it is slowed in step."""
    idle = np.array(base.wear_idle)
    life = fit.summary.mean_life.value or 0
    if "wear_idle" in changes or not changes.keys() & {"wear", "wear_loaded"}:
        return []
    factor = life / base.life if (mean_life(idle[:-1, :-1]) or math.inf) < life > base.life else 1
    # Below full load, the fit has already put part of the records' wear down to that at rest.
    if fit.lives.mean_load < 1 and (factor > 1 or not life):
        raise InputError(
            f"{name} runs below full load, and the base's wear_idle would wear it faster at rest "
            f"than at work. Give a slower one, or --set {name}.wear_idle=none. If it ran at its "
            "nominal_rate, and the records give no load, pass --assume-load 1."
        )
    still = np.eye(len(idle))
    changes["wear_idle"] = idle if factor == 1 else (still + (idle - still) / factor).round(10)
    return [
        f"The base's wear_idle would wear {name} faster at rest than at work. The line has it "
        f"{figure(factor)} times slower, as the fitted life is that much longer than the base's."
    ] * (factor > 1)


def _in_times(changes: Changes, base: Line, name: str) -> Changes:
    """A group's changes, with a job's `duration` in place of its `success` where the base has that.

    Where a period is under a day, no time is in days: a calendar would give those several readings.
    """
    changes = dict(changes)
    days = not (base.calendar or (base.period and base.period < timedelta(days=1)))
    for key in () if days else changes.get("wear", {}).keys() & {"mtbf", "scale"}:
        in_hours = format_duration(read_duration(changes["wear"][key]), 5, days)
        changes["wear"] = changes["wear"] | {key: in_hours}
    for job, maintenance in base.groups[name].jobs.items():
        if base.period and maintenance.duration and "success" in changes.get(job, ()):
            keys = changes[job] = dict(changes[job])
            keys["duration"] = format_duration(base.period / keys.pop("success"), 5, days)
    return changes
