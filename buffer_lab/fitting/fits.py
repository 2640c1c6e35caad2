"""`fit`: a line's wear and maintenance from inspections, work orders or a list of lives."""

from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

from buffer_env import InputError, Line, load_line
from buffer_env.errors import whole_number
from buffer_env.files import PathLike
from buffer_env.line import Group, LineLike
from buffer_env.line.units import format_duration
from buffer_lab.fitting.estimating.groups import Changes, GroupFit, groups_of, keeping_idle_wear
from buffer_lab.fitting.estimating.work_orders import Assumptions
from buffer_lab.fitting.findings import from_life_list, from_log
from buffer_lab.fitting.reporting import notes
from buffer_lab.fitting.reporting.survival import survival, weibull_survival
from buffer_lab.fitting.results import Fit, weibull_of
from buffer_lab.records.formats import LogFormat, check_kind
from buffer_lab.records.life_lists import LifeList
from buffer_lab.records.logs import Log
from buffer_lab.records.sources import Sources, merged
from buffer_lab.text import HOUR, listed

MIN_COUNT = 30


def fit(
    log: PathLike | Sequence[PathLike],
    base: LineLike = "paper",
    log_format: LogFormat | None = None,
    *,
    min_count: int = MIN_COUNT,
    assume_load: float | None = None,
    stops_logged: bool = False,
    graded: bool = False,
) -> Fit:
    """Estimate each group's wear and maintenance by maximum likelihood, from one file or several.

    Inspections give wear through grades. Work orders and lists of lives show no condition, so they
    give a Weibull life that nobody inspects or, with `graded`, wear through equal grades.

    All else comes from `base`, as does each row with under `min_count` effective steps.
    `assume_load` stands for a load that the log does not give. `stops_logged` says that every
    period of failure or maintenance has a row, so that a failure's time is exact.
    """
    base = load_line(base)
    min_count = whole_number("min_count", min_count, 1)
    if assume_load is not None and not 0 <= assume_load <= 1:
        raise InputError(f"The assumed load must be from 0 to 1, not {assume_load}.")
    form = log_format or LogFormat()
    check_kind(form)
    sources = Sources(log)
    groups = groups_of(base)
    records = _read(sources, base, form)
    period = base.period or timedelta(seconds=records.seconds) or HOUR
    given = Assumptions(graded, min_count, period, assume_load, stops_logged, form.scrapped)
    with sources.blamed():
        if isinstance(records, LifeList):
            found = from_life_list(records, groups, given)
        else:
            found = from_log(records, groups, given)
        line = _fitted_line(base, found.fits, period, sources.paths)

    said = [*records.notes]
    if records.unused:
        unused = listed(records.unused, 40)
        said.append(f"Columns that were not used: {unused}. To read one, use --column.")
    said += [*notes.on_groups([*found.fits], len(groups)), *found.notes]
    if line.period and not records.seconds:
        said.append(
            "A Weibull life is written as a time, and the base has no period. So the line calls a "
            "period 1h: read its hours as periods, or give their length with --period-length."
        )
    said += notes.on_spare_rate(base, found.unloaded if assume_load is None else ())
    fitted_groups = [group for group in groups_of(line) if group.name in found.fits]
    curves = {}
    for group in fitted_groups:
        result = found.fits[group.name]
        if result.summary.shape:
            curves[group.name] = weibull_survival(result.lives, weibull_of(result.summary))
        else:
            curves[group.name] = survival(result.lives, group.base)
        said += [*result.notes, *notes.on_result(group, result, curves[group.name])]
    said += notes.on_advice(fitted_groups, found.fits)
    left_out = merged([records.left_out, *found.unused])
    return Fit(
        summary={name: result.summary for name, result in found.fits.items()},
        period_hours=records.hours,
        line=line,
        estimates=tuple(each for result in found.fits.values() for each in result.estimates),
        rows=records.total,
        rows_used=records.total - sum(map(len, left_out.values())),
        rows_left_out=sources.by_file(left_out),
        steps_left_out=sources.by_file(merged(found.skipped)),
        columns_unused=tuple(records.unused),
        notes=tuple(map(sources.spelt_out, dict.fromkeys(said))),
        survival=curves,
        _why_unchanged=_why_unchanged(found.fits),
        _refits={name: result.refits for name, result in found.fits.items()},
        _inputs=tuple(Path(path).absolute() for path in (*sources.paths, form.holidays) if path),
    )


def _read(sources: Sources, base: Line, form: LogFormat) -> Log | LifeList:
    if form.lives:
        return LifeList(sources, list(base.groups), base.period, form)
    conditions = {name: 0 if g.phases else g.conditions for name, g in base.groups.items()}
    return Log(sources, conditions, base.period, form)


def _fitted_line(
    base: Line, fits: dict[str, GroupFit], period: timedelta, paths: Sequence[Path]
) -> Line:
    changes: Changes = {
        name: _in_times(keeping_idle_wear(fits[name].changes, group), group)
        for name, group in base.groups.items()
        if name in fits
    }
    if not base.period and any(_has_weibull(result) for result in fits.values()):
        changes["period"] = format_duration(period)
    changes["name"] = f"fitted to {listed([path.name for path in paths], 3):.200}"
    return load_line(base, changes)


def _has_weibull(result: GroupFit) -> bool:
    return bool(result.summary.shape) and "wear" in result.changes


def _why_unchanged(fits: dict[str, GroupFit]) -> str | None:
    """Where all groups were to get a Weibull life and none did: the first one's reason."""
    if any(_has_weibull(result) or not result.summary.shape for result in fits.values()):
        return None
    return next(iter(fits.values())).notes[-1].removeprefix("Warning: ")


def _in_times(changes: Changes, base: Group) -> Changes:
    """The changes with a job's `duration` in place of its `success`, where the base has that."""
    changes = dict(changes)
    for job, maintenance in base.jobs.items():
        if base.period and maintenance.duration and "success" in changes.get(job, ()):
            keys = changes[job] = dict(changes[job])
            keys["duration"] = format_duration(base.period / keys.pop("success"), 5)
    return changes
