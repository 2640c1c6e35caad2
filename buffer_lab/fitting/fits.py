"""`fit`: a line's wear and maintenance probabilities from a log of inspections or work orders."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from buffer_env import InputError, Line, load_line, save_line
from buffer_env.errors import whole_number
from buffer_env.files import PathLike
from buffer_env.line import Group, LineLike
from buffer_env.line.units import format_duration
from buffer_lab.fitting.estimating.groups import (
    JOBS,
    Changes,
    Estimate,
    GroupFit,
    NamedGroup,
    Summary,
    groups_of,
)
from buffer_lab.fitting.estimating.inspections import fit_inspections
from buffer_lab.fitting.estimating.jobs import Jobs
from buffer_lab.fitting.estimating.steps import Steps
from buffer_lab.fitting.estimating.work_orders import fit_work_orders
from buffer_lab.fitting.records.formats import LogFormat
from buffer_lab.fitting.records.logs import Log
from buffer_lab.fitting.reporting import notes
from buffer_lab.fitting.reporting.bootstrap import Bootstrap, Refits, bootstrap
from buffer_lab.fitting.reporting.survival import Survival, survival
from buffer_lab.runner import Runner

MIN_COUNT = 30

RowsByReason = dict[str, list[int]]


@dataclass(frozen=True)
class Fit:
    """The fitted `line`, its `estimates`, and an account of the log.

    `summary` and `survival` have an entry for each group that was fitted. Their times are in
    periods, each of `period_hours` running hours if that is known. Of the log's `rows`, `rows_used`
    were counted, and the numbers of the rest are in `rows_left_out` by reason. `steps_left_out`
    gives the row at which each step ends that was not counted. `notes` state what was assumed.
    """

    summary: dict[str, Summary]
    period_hours: float | None
    line: Line = field(repr=False)
    estimates: tuple[Estimate, ...] = field(repr=False)
    rows: int
    rows_used: int
    rows_left_out: RowsByReason = field(repr=False)
    steps_left_out: RowsByReason = field(repr=False)
    columns_unused: tuple[str, ...]
    notes: tuple[str, ...]
    survival: dict[str, Survival] = field(repr=False, compare=False)
    _refits: Refits = field(repr=False, compare=False)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes that cast doubt on the result."""
        return tuple(note for note in self.notes if note.startswith("Warning: "))

    @property
    def kept(self) -> dict[str, str]:
        """Why each part is still the base's, by labels such as 'saw.wear_idle rows 3, 4'."""
        alike: dict[tuple[str, str], list[Estimate]] = {}
        for own in self.estimates:
            if own.kept:
                alike.setdefault((own.key, own.kept), []).append(own)
        return {
            f"{key} rows {', '.join(str(own.row) for own in rows)}"
            if rows[1:]
            else rows[0].label: why
            for (key, why), rows in alike.items()
        }

    def bootstrap(self, resamples: int, seed: int = 0, runner: Runner | None = None) -> Bootstrap:
        """An interval for g*, and what the fitted policy would lose on the resampled lines."""
        return bootstrap(self.line, self._refits, resamples, seed, runner or Runner())

    def save(self, path: PathLike) -> None:
        """Write the line file, with comments on which rows are still the base's."""
        kept = [f"Kept the base's {label}: {why}." for label, why in self.kept.items()]
        heading = f"Wear and success were fitted to {self.rows_used:,} rows of a log."
        save_line(self.line, path, comment="\n".join([heading, *self.notes, *kept, ""]))

    def to_dict(self) -> dict[str, Any]:
        """Plain data, without the curves. Each mean time is also given in `hours`."""
        summary = {name: asdict(own) for name, own in self.summary.items()}
        for mean in (own[key] for own in summary.values() for key in own if key[:5] == "mean_"):
            hours = self.period_hours
            mean["hours"] = hours and {
                k: mean[k] and mean[k] * hours for k in ("value", "low", "high")
            }
        public = {key: own for key, own in vars(self).items() if key not in ("survival", "_refits")}
        return public | {
            "summary": summary,
            "line": self.line.to_dict(),
            "estimates": [*map(asdict, self.estimates)],
            "warnings": self.warnings,
        }


def fit(
    log: PathLike,
    base: LineLike = "paper",
    log_format: LogFormat | None = None,
    *,
    min_count: int = MIN_COUNT,
    assume_load: float | None = None,
    stops_logged: bool = False,
) -> Fit:
    """Estimate each group's wear and maintenance probabilities by maximum likelihood.

    All else comes from `base`, as does each row with under `min_count` effective steps.
    `assume_load` stands for a load that the log does not give. `stops_logged` says that every
    period of failure or maintenance has a row, so that a failure's time is exact.
    """
    base, min_count = load_line(base), whole_number("min_count", min_count, 1)
    if assume_load is not None and not 0 <= assume_load <= 1:
        raise InputError(f"The assumed load must be from 0 to 1, not {assume_load}.")
    form, groups = log_format or LogFormat(), groups_of(base)
    records = Log(log, {own.name: own.base.conditions for own in groups}, base.period, form)
    present = {groups[i]: records.rows_of(i) for i in np.unique(records.rows["subsystem"])}
    try:
        result = (
            _from_work_orders(records, present, min_count, assume_load)
            if form.events
            else _from_inspections(records, present, min_count, assume_load, stops_logged)
        )
    except InputError as error:
        raise InputError(f"{log}{', ' if str(error)[:4] == 'row ' else ': '}{error}") from None

    changes = {name: _in_times(own.changes, base.groups[name]) for name, own in result.fits.items()}
    line = load_line(base, changes | {"name": f"fitted to {Path(log).name:.200}"})
    unloaded = [own.name for own in present if form.events or (present[own]["load"] < 0).all()]
    curves, doubts = {}, notes.on_spare_rate(base, unloaded if assume_load is None else ())
    for group in groups_of(line):
        if found := result.fits.get(group.name):
            curves[group.name] = survival(found.lives, group.base)
            doubts += notes.on_result(group, found, curves[group.name])
    left_out = _merged([records.left_out, result.unused])
    return Fit(
        summary={name: own.summary for name, own in result.fits.items()},
        period_hours=records.clock.hours,
        line=line,
        estimates=tuple(estimate for own in result.fits.values() for estimate in own.estimates),
        rows=records.total,
        rows_used=records.total - sum(map(len, left_out.values())),
        rows_left_out=left_out,
        steps_left_out=result.skipped,
        columns_unused=tuple(records.unused),
        notes=(*records.notes, *notes.on_groups([*changes], len(groups)), *result.notes, *doubts),
        survival=curves,
        _refits={name: own.refit for name, own in result.fits.items()},
    )


@dataclass(frozen=True)
class _Result:
    fits: dict[str, GroupFit]
    unused: RowsByReason
    skipped: RowsByReason
    notes: list[str]


def _from_inspections(
    log: Log, rows: dict[NamedGroup, Any], min_count: int, load: float | None, stops_logged: bool
) -> _Result:
    has_work = "maintenance" in log.headings
    steps = {own.name: Steps(rows[own], own, load, stops_logged, has_work) for own in rows}
    unused = _merged(own.unused for own in steps.values())
    if sum(map(len, unused.values())) == len(log.rows):
        reason, numbers = max(_merged([log.left_out, unused]).items(), key=lambda own: len(own[1]))
        raise InputError(
            f"no two inspections of a machine can be compared. In {len(numbers):,} rows, such as "
            f"row {numbers[0]}, the reason is: {reason}. Check the log, --column and --grade."
        )
    fits = {own.name: fit_inspections(own, steps[own.name], min_count) for own in rows}
    said = notes.on_inspections(steps, load, has_work)
    said += [note for own in rows for note in notes.on_grades(own, steps[own.name], fits[own.name])]
    return _Result(fits, unused, _merged(own.skipped for own in steps.values()), said)


def _from_work_orders(
    log: Log, rows: dict[NamedGroup, Any], min_count: int, load: float | None
) -> _Result:
    load, last = 1 if load is None else load, np.fmax(log.rows["period"], log.rows["end"]).max()
    jobs = {own: Jobs(rows[own], own, load, None if log.clock.own_meters else last) for own in rows}
    if not any(own.lives.length.any() for own in jobs.values()):
        raise InputError("no machine is seen to run after a job. Check the log and --work.")
    fits = {own.name: fit_work_orders(own, jobs[own], min_count) for own in jobs}
    said = notes.on_work_orders(list(jobs), list(jobs.values()), load)
    said += [note for own in jobs.values() for note in own.notes]
    return _Result(fits, _merged(own.unused for own in jobs.values()), {}, said)


def _in_times(changes: Changes, base: Group) -> Changes:
    """The changes with a job's `duration` in place of its `success`, where the base has that."""
    changes = dict(changes)
    for job in JOBS:
        if base.period and getattr(base, job).duration and "success" in changes.get(job, ()):
            own = changes[job] = dict(changes[job])
            own["duration"] = format_duration(base.period / own.pop("success"), 5)
    return changes


def _merged(accounts: Iterable[RowsByReason]) -> RowsByReason:
    merged: RowsByReason = {}
    for account in accounts:
        for reason, rows in account.items():
            merged[reason] = sorted([*merged.get(reason, ()), *rows])
    return merged
