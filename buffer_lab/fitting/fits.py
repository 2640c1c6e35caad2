"""`fit`: a line's wear and maintenance, by the model that suits each group's records."""

import math
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env import InputError, Line, load_line
from buffer_env.arrays import Floats
from buffer_env.errors import check_choice, whole_number
from buffer_env.files import PathLike
from buffer_env.line import Group, LineLike
from buffer_env.line.parts import MOST_SHAPE
from buffer_env.line.units import format_duration
from buffer_lab.fitting import notes
from buffer_lab.fitting.ages import Assumptions, fit_lives
from buffer_lab.fitting.chain import mean_life
from buffer_lab.fitting.doubt import with_doubt
from buffer_lab.fitting.groups import Changes, GroupFit, LifeData, Lives, NamedGroup
from buffer_lab.fitting.inspections import fit_inspections
from buffer_lab.fitting.jobs import Combined, Jobs
from buffer_lab.fitting.results import Fit
from buffer_lab.fitting.steps import Steps
from buffer_lab.fitting.survival import survival, weibull_survival
from buffer_lab.fitting.weibull import Weibull
from buffer_lab.records.formats import LogFormat, check_format
from buffer_lab.records.life_lists import LifeList
from buffer_lab.records.logs import Log, no_grades
from buffer_lab.records.sources import RowsByReason, Sources, merged
from buffer_lab.records.words import NONE
from buffer_lab.text import HOUR, figure, listed, rate, running_time
from exact_solver.hidden.renewal import age_curve

MIN_COUNT = 30
_FULL_LOAD = 0.9  # Rates that allow this much do not speak against a load of 1.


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
    by its name. `stops_logged` says that every period of failure or maintenance has a row, so that
    a failure's time is exact.
    """
    base = load_line(base)
    min_count = whole_number("min_count", min_count, 1)
    groups = _groups(base, assume_load)
    form = log_format or LogFormat()
    check_format(form)
    sources = Sources(log, form)
    records = _read(sources, base, form)
    period = base.period or timedelta(seconds=records.clock.seconds) or HOUR
    given = Assumptions(graded, min_count, period, stops_logged, form)
    with sources.blamed():
        found = _Findings(records, groups, given)
        _check_loads(base, found)
        line = _fitted_line(base, found, period, sources.paths)
        for name, result in found.fits.items():
            found.notes += _check_shape(line, name, result, form)

    said = [*records.notes, *sources.on_sheets()]
    if records.unused:
        unused = listed(records.unused, 40)
        said.append(f"Columns that were not used: {unused}. To read one, use --column.")
    if others := [name for name in base.groups if name not in found.fits]:
        said.append(f"The records have nothing on {listed(others)}, which stays as in the base.")
    said += found.notes
    if line.period and not records.clock.seconds:
        said.append(
            "A Weibull life is written as a time, and the base has no period. So the line calls a "
            "period 1h: read its hours as periods, or give their length with --period-length."
        )
    curves = {}
    for name, result in found.fits.items():
        if (shape := result.summary.shape) and (scale := result.summary.scale):
            life = Weibull(shape.value or math.nan, scale.value or math.nan)
            curves[name] = weibull_survival(result.lives, life)
        else:
            curves[name] = survival(result.lives, line.groups[name])
        said += [*result.notes, *notes.on_result(name, result, curves[name])]
    draws = {name: result.draws for name, result in found.fits.items()}
    passed_over = sources.passed_over()
    left_out = merged([{"does not pass --where": passed_over}, *found.unused])
    rows = records.total + len(passed_over)
    return Fit(
        summary={name: result.summary for name, result in found.fits.items()},
        period_hours=records.clock.hours,
        line=with_doubt(line, draws, curves),
        estimates=tuple(each for result in found.fits.values() for each in result.estimates),
        rows=rows,
        rows_used=rows - sum(map(len, left_out.values())),
        rows_left_out=sources.by_file(left_out),
        steps_left_out=sources.by_file(merged(found.skipped)),
        columns_unused=tuple(records.unused),
        notes=tuple(map(sources.spelt_out, dict.fromkeys(said))),
        survival=curves,
        _why_unchanged=_why_unchanged(found.fits),
        _draws=draws,
        _inputs=tuple(Path(path).absolute() for path in (*sources.paths, form.holidays) if path),
    )


def _groups(base: Line, assume_load: float | Mapping[str, float] | None) -> list[NamedGroup]:
    by_name = (
        assume_load if isinstance(assume_load, Mapping) else dict.fromkeys(base.groups, assume_load)
    )
    for name, load in by_name.items():
        check_choice("group", name, base.groups)
        if load is not None and not 0 <= load <= 1:
            raise InputError(f"The assumed load must be from 0 to 1, not {load}.")
    waits = base.crews is not None
    return [NamedGroup(name, base.groups[name], waits, by_name.get(name)) for name in base.groups]


def _read(sources: Sources, base: Line, form: LogFormat) -> Log | LifeList:
    if form.lives:
        return LifeList(sources, list(base.groups), base.period, form)
    conditions = {name: 0 if g.phases else g.conditions for name, g in base.groups.items()}
    return Log(sources, conditions, base.period, form)


class _Findings:
    """A group with inspections is fitted by grades, and any other by its lives.

    `fits` are by group, and the rows `unused` and the steps `skipped` by reason. The groups in
    `unloaded` have records that give no load, and the user gave none.
    """

    def __init__(
        self, records: Log | LifeList, groups: list[NamedGroup], given: Assumptions
    ) -> None:
        self.fits: dict[str, GroupFit] = {}
        self.unused: list[RowsByReason] = [records.left_out]
        self.skipped: list[RowsByReason] = []
        self.unloaded: list[str] = []
        self.notes: list[str] = []
        self._given = given
        self._steps: dict[str, Steps] = {}
        self._shows_work = True
        for number, group in enumerate(groups):
            rows = records.rows[records.rows["subsystem"] == number]
            if isinstance(records, Log):
                self._add_log(
                    group, rows, records.jobs[records.jobs["subsystem"] == number], records
                )
            elif len(rows):
                data = LifeData(*(rows[key].copy() for key in ("entry", "lower", "upper", "count")))
                after = np.full(len(rows), NONE)
                self._add_lives(
                    group, Lives.at_one_load(data, after, group.steady_load, group.working), None
                )
        if self._steps and not any(len(steps.gap) for steps in self._steps.values()):
            reason, numbers = max(merged(self.unused).items(), key=lambda pair: len(pair[1]))
            raise InputError(
                f"no two inspections of a machine can be compared. In {len(numbers):,} rows, such "
                f"as row {numbers[0]}, the reason is: {reason}. Check --column and --grade."
            )
        if not (self._steps or any(fit.lives.data.running_time for fit in self.fits.values())):
            start = " A unit's installation is a preventive job." * given.form.scrapped
            raise InputError(f"no machine is seen to run after a job.{start} Check --work.")
        self.notes += notes.on_inspections(self._steps, self._shows_work)

    def _add_log(
        self, group: NamedGroup, rows: NDArray[Any], orders: NDArray[Any], log: Log
    ) -> None:
        given = self._given
        jobs = Jobs(orders, group) if len(orders) else None
        if len(rows):
            steps = (
                self._beside_jobs(group, rows, jobs, log) if jobs else self._alone(group, rows, log)
            )
            self._steps[group.name] = steps
            self.skipped.append(steps.skipped)
            self.unloaded += [group.name] * (group.load is None and not steps.has_load)
            self.fits[group.name] = fit_inspections(group, steps, given.min_count, jobs)
            self.notes += notes.on_grades(group, steps, self.fits[group.name])
        elif jobs:
            lives = jobs.lives(group.steady_load, given.form, log.clock)
            self._add_lives(group, lives, jobs.durations)
        if jobs:
            self.unused.append(jobs.unused)
            self.notes += jobs.notes

    def _alone(self, group: NamedGroup, rows: NDArray[Any], log: Log) -> Steps:
        given = self._given
        self._shows_work = log.inspections_show_work
        steps = Steps(rows, group, given.stops_logged, self._shows_work)
        self.unused.append(steps.unused)
        if steps.stops_look_logged and not given.stops_logged:
            self.notes += given.form.doubt(
                "gaps",
                f"{group.name} has a row in each period of a stop, and few in between. If a stop "
                "may go on in the gap after it, jobs come out too long.",
                "If every period of failure or maintenance has a row, pass --stops-logged",
            )
        return steps

    def _beside_jobs(self, group: NamedGroup, rows: NDArray[Any], jobs: Jobs, log: Log) -> Steps:
        both = Combined(rows, jobs.rows, group)
        if not log.clock.separate_meters:
            both.run_until(log.jobs["until"].max(), self._given.form)
        steps = Steps(both.rows, group, stops_logged=True, has_work=True)
        # A job's row stands in each of its periods, and is accounted for with the jobs.
        own = {
            why: np.intersect1d(rows["row"], each).tolist() for why, each in steps.unused.items()
        }
        self.unused += [own, {"falls within a work order": both.gave_way}]
        self.notes += both.notes
        return steps

    def _add_lives(
        self, group: NamedGroup, lives: Lives, durations: dict[str, Floats] | None
    ) -> None:
        given = self._given
        if given.graded and group.base.phases:
            raise InputError(no_grades(group.name))
        if not (given.graded or group.steady_load):
            raise InputError("at an assumed load of 0, no machine ages. Give one above 0.")
        self.fits[group.name] = fit_lives(group, lives, durations, given)
        self.unloaded += [group.name] * (group.load is None)
        records = "Lives" if durations is None else "Work orders"
        self.notes += notes.on_lives(group.name, records, given.graded, group.steady_load)


def _check_loads(base: Line, found: _Findings) -> None:
    """Refuse wear that was fitted at an assumed load of 1, where the base's rates rule that out.

    The rates only limit the mean load. Stops elsewhere in the line lower it further.
    """
    most = {s.name: sum(g.machines * g.max_rate for g in s.groups) for s in base.stages}
    stages = (stage for stage in base.stages for _ in stage.groups)
    held = {}
    for (name, group), stage in zip(base.groups.items(), stages, strict=True):
        load = min(most.values()) / most[stage.name] * group.max_rate / group.nominal_rate
        if name in found.unloaded and load < _FULL_LOAD:
            held[name] = f"{name} to about {load:.2f}"
    if held:
        raise InputError(
            f"gives no load, and the base's rates hold {listed([*held.values()])} or less. A life "
            "is running time at load 1, so it would come out too long. Give a machine's mean load "
            f"with --assume-load {','.join(f'{name}=SHARE' for name in held)}: the items that it "
            "made, over those that its nominal_rate gives in the records' running time. "
            "If it ran at that rate, or only such hours were counted, pass --assume-load 1."
        )


def _check_shape(line: Line, name: str, fit: GroupFit, form: LogFormat) -> list[str]:
    """Refuse a life that is clearly steeper than a line's can be: its PM would be too early."""
    shape, scale = fit.summary.shape, fit.summary.scale
    if not (shape and scale and _has_weibull(fit) and line.groups[name].has_pm):
        return []
    if (shape.low or 0) <= MOST_SHAPE:
        return []
    age, gain = age_curve(line, name, draw={"shape": shape.value, "scale": scale.value}).best
    fault = (
        f"{name} has the shape {shape.value:.0f} and the scale "
        f"{running_time(scale.value or 0, line.period)}, and a line takes shapes up to "
        f"{MOST_SHAPE}, so its advice would be early. By the renewal formula for one machine, PM "
        f"is best at {running_time(age, line.period)}, and earns {rate(gain, line.period, gain)}."
    )
    return form.doubt("shape", fault, "Go by that")


def _fitted_line(base: Line, found: _Findings, period: timedelta, paths: Sequence[Path]) -> Line:
    fits = found.fits
    changes: Changes = {name: _in_times(fits[name].changes, base.groups[name]) for name in fits}
    for name, keys in changes.items():
        if "wear_idle" in base.groups[name].model_fields_set and not _has_weibull(fits[name]):
            found.notes += _settle_idle_wear(name, keys, base.groups[name], fits[name])
    if not base.period and any(_has_weibull(result) for result in fits.values()):
        changes["period"] = format_duration(period)
    changes["name"] = f"fitted to {listed([path.name for path in paths], 3):.200}"
    return load_line(base, changes)


def _settle_idle_wear(name: str, changes: Changes, base: Group, fit: GroupFit) -> list[str]:
    """State the base's wear at rest. If that outpaces the fitted wear, it is slowed in step."""
    idle = np.array(base.wear_idle)
    life = fit.summary.mean_life.value or 0
    if "wear_idle" in changes or not changes.keys() & {"wear", "wear_loaded"}:
        return []
    factor = life / base.life if (mean_life(idle[:-1, :-1]) or math.inf) < life > base.life else 1
    still = np.eye(len(idle))
    changes["wear_idle"] = idle if factor == 1 else (still + (idle - still) / factor).round(10)
    return [
        f"The base's wear_idle would wear {name} faster at rest than at work. The line has it "
        f"{figure(factor)} times slower, as the fitted life is that much longer than the base's."
    ] * (factor > 1)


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
