"""From records that were read to each group's fit, by the model that suits their kind."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from buffer_env import InputError
from buffer_lab.fitting.estimating.combining import Combined
from buffer_lab.fitting.estimating.groups import GroupFit, LifeData, Lives, NamedGroup
from buffer_lab.fitting.estimating.inspections import fit_inspections
from buffer_lab.fitting.estimating.jobs import Jobs
from buffer_lab.fitting.estimating.steps import Steps
from buffer_lab.fitting.estimating.work_orders import Assumptions, fit_lives
from buffer_lab.fitting.reporting import notes
from buffer_lab.records.life_lists import LifeList
from buffer_lab.records.logs import Log, no_grades
from buffer_lab.records.periods import Clock
from buffer_lab.records.sources import RowsByReason, merged
from buffer_lab.records.words import NONE


@dataclass
class Findings:
    """The `fits` by group, the rows `unused` and the steps `skipped` by reason, and `notes`.

    The groups in `unloaded` have records that give no load.
    """

    fits: dict[str, GroupFit] = field(default_factory=dict)
    unused: list[RowsByReason] = field(default_factory=list)
    skipped: list[RowsByReason] = field(default_factory=list)
    unloaded: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def from_life_list(lives: LifeList, groups: Sequence[NamedGroup], given: Assumptions) -> Findings:
    """Each group that the list has."""
    found = Findings(notes=notes.on_lives("Lives", given.graded, given.steady_load))
    for number in np.unique(lives.rows["subsystem"]):
        group = groups[number]
        rows = lives.rows[lives.rows["subsystem"] == number]
        data = LifeData(*(rows[name].copy() for name in ("entry", "lower", "upper", "count")))
        after = np.full(len(rows), NONE)
        _check_suits(group, given)
        at_load = Lives.at_one_load(data, after, given.steady_load, group.working)
        found.fits[group.name] = fit_lives(group, at_load, None, given)
        found.unloaded.append(group.name)
    return found


def from_log(log: Log, groups: Sequence[NamedGroup], given: Assumptions) -> Findings:
    """A group with inspections is fitted by grades, and one with only work orders by its lives."""
    found = Findings()
    inspected = np.unique(log.rows["subsystem"]).tolist()
    of_job = log.jobs["subsystem"]
    jobs = {n: Jobs(log.jobs[of_job == n], groups[n]) for n in np.unique(of_job).tolist()}
    found.unused += [each.unused for each in jobs.values()]
    if inspected:
        _add_inspections(found, log, {n: groups[n] for n in inspected}, jobs, given)
    if uninspected := {groups[n]: each for n, each in jobs.items() if n not in inspected}:
        _add_work_orders(found, uninspected, log.clock, given)
    found.notes += notes.on_work_orders({groups[n]: each for n, each in jobs.items()})
    found.fits = {
        group.name: found.fits[group.name] for group in groups if group.name in found.fits
    }
    return found


def _add_inspections(
    found: Findings,
    log: Log,
    groups: dict[int, NamedGroup],
    jobs: dict[int, Jobs],
    given: Assumptions,
) -> None:
    has_work = log.inspections_show_work
    steps = {}
    unused = []
    for number, group in groups.items():
        rows = log.rows[log.rows["subsystem"] == number]
        if (rows["load"] < 0).all():
            found.unloaded.append(group.name)
        if number not in jobs:
            steps[group.name] = Steps(rows, group, given.load, given.stops_logged, has_work)
            unused.append(steps[group.name].unused)
            if steps[group.name].stops_look_logged and not given.stops_logged:
                found.notes += given.form.doubt(
                    "gaps",
                    f"{group.name} has a row in each period of a stop, and few in between. If a "
                    "stop may go on in the gap after it, jobs come out too long.",
                    "If every period of failure or maintenance has a row, pass --stops-logged",
                )
            continue
        both = Combined(rows, jobs[number].rows, group)
        if not log.clock.separate_meters:
            both.run_until(log.jobs["until"].max(), given.form)
        found.notes += both.notes
        steps[group.name] = Steps(both.rows, group, given.load, stops_logged=True, has_work=True)
        # A job's row stands in each of its periods, and is accounted for with the jobs.
        inspections = set(rows["row"].tolist())
        for reason, numbers in steps[group.name].unused.items():
            if left := sorted(inspections.intersection(numbers)):
                unused.append({reason: left})
        if both.gave_way:
            unused.append({"falls within a work order": both.gave_way})
    if not any(len(each.gap) for each in steps.values()):
        reason, numbers = max(
            merged([log.left_out, *unused]).items(), key=lambda pair: len(pair[1])
        )
        raise InputError(
            f"no two inspections of a machine can be compared. In {len(numbers):,} rows, such as "
            f"row {numbers[0]}, the reason is: {reason}. Check the log, --column and --grade."
        )
    found.unused += unused
    found.skipped += [each.skipped for each in steps.values()]
    found.notes += notes.on_inspections(steps, given.load, has_work or groups.keys() <= jobs.keys())
    for number, group in groups.items():
        fit = fit_inspections(group, steps[group.name], given.min_count, jobs.get(number))
        found.fits[group.name] = fit
        found.notes += notes.on_grades(group, steps[group.name], fit)


def _add_work_orders(
    found: Findings, jobs: dict[NamedGroup, Jobs], clock: Clock, given: Assumptions
) -> None:
    lives = {group: jobs[group].lives(given.steady_load, given.form, clock) for group in jobs}
    if not found.fits and not any(each.data.running_time for each in lives.values()):
        start = " A unit's installation is a preventive job." * given.form.scrapped
        raise InputError(f"no machine is seen to run after a job.{start} Check the log and --work.")
    for group in jobs:
        _check_suits(group, given)
        found.fits[group.name] = fit_lives(group, lives[group], jobs[group].durations, given)
        found.unloaded.append(group.name)
    found.notes += notes.on_lives("Work orders", given.graded, given.steady_load)


def _check_suits(group: NamedGroup, given: Assumptions) -> None:
    if given.graded and group.base.phases:
        raise InputError(no_grades(group.name))
    if not (given.graded or given.steady_load):
        raise InputError("at an assumed load of 0, no machine ages. Pass --assume-load above 0.")
