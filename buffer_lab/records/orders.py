"""From a log's work orders to jobs that were done, each with a start, an end and a machine."""

import contextlib

import numpy as np

from buffer_env import InputError
from buffer_env.arrays import Bools, Floats
from buffer_lab.records import words
from buffer_lab.records.cells import Cells
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.meters import Meter
from buffer_lab.records.numerals import is_number, read_seconds
from buffer_lab.records.periods import Clock
from buffer_lab.records.sources import named

_FAR = 10  # Times the longest gap among the other rows.
_LONG = 20  # Times the next longest job.


def leave_out_cancelled(cells: Cells, form: LogFormat) -> None:
    """By the column `status`. A word that all rows have cannot mean that."""
    if len(cells.first_rows("status")) > 1 or form.statuses:
        cells.check_errors("status")
        cells.translate("status", words.order_status_reader(form.statuses))
        cells.leave_out(cells.rows["status"] == 1, "was cancelled, or not yet done")


def check_blanks(cells: Cells, form: LogFormat, name: str, blank: Bools) -> None:
    """Refuse jobs that are `blank` in this column, since lives would join across them."""
    read = words.maintenance_reader(form.work)

    def kind(text: str) -> int:
        with contextlib.suppress(InputError):
            return read(text)
        return words.CORRECTIVE

    kinds = cells.by_code("maintenance", np.array([*map(kind, cells.texts["maintenance"])]))
    only_planned = (kinds == words.PREVENTIVE) & cells.among("end", [""]) & (name == "period")
    if (lost := blank & (kinds != words.NONE) & ~only_planned).any():
        cells.account.doubt(
            "blanks",
            f"no {'date' if name == 'period' else name} is given in "
            f"{named(cells.rows['row'][lost])}. Without those jobs, the lives before and after "
            "each become one. (For a list of units and their dates, pass --lives.)",
            "Fill them in",
        )


def settle_ends(cells: Cells, form: LogFormat, clock: Clock, is_job: Bools) -> None:
    """An end is the first period back at work, unless jobs end in the period they start."""
    rows = cells.rows
    jobs = clock.meters[0].jobs if clock.meters else None
    given = clock.measure(cells, "duration")
    ends = jobs.after(rows["period"], given) if jobs else rows["period"] + given
    rows["end"] = np.fmax(rows["end"], ends)
    lengths = rows["end"] - rows["period"] + np.nan_to_num(rows["unmetered"])
    cells.refuse(lengths < 0, "the job ends before it starts")
    known = ~np.isnan(lengths) & is_job & (rows["maintenance"] != words.NONE)
    is_whole = not any((rows[name][known] % 1).any() for name in ("period", "end"))
    by_ends = "end" in cells.headings
    if by_ends and known.any() and is_whole and (lengths[known] == 0).mean() > 0.05:
        rows["end"] += 1
        cells.notes.append(
            "Jobs often end in the period in which they start, so `end` was read as a job's "
            "last period, and not as the first after it."
        )
    if jobs:
        lengths = _by_job_hours(cells, jobs, known)
    if not form.longest_job:
        _check_lengths(cells, known, is_job)
    elif (late := lengths > _periods(form.longest_job, clock)).any():
        rows["end"][late] = np.nan
        cells.notes.append(f"By --longest-job, no end is known in {named(rows['row'][late])}.")


def _by_job_hours(cells: Cells, jobs: Meter, known: Bools) -> Floats:
    """Take the time in which a job stands still off its length, and return the lengths."""
    rows = cells.rows
    by_clock = rows["end"] - rows["period"]
    lengths = jobs.between(rows["period"], rows["end"])
    if (outside := known & (lengths == 0) & (by_clock > 0)).any():
        cells.account.warn(
            f"the job in {named(rows['row'][outside])} lies outside the base's hours for jobs, and "
            "was counted by the clock. Add such hours to calendar.maintenance or calendar.overtime."
        )
    lengths = np.where(outside, by_clock, lengths)
    rows["unmetered"] += lengths - by_clock
    return lengths


def count_by_meters(cells: Cells, clock: Clock) -> None:
    """Put the meters' readings in place of the dates, which still give the jobs' lengths."""
    rows = cells.rows
    readings = clock.measure(cells, "meter")
    order = np.lexsort([rows["period"], cells.machines])
    falls = (np.diff(readings[order]) < 0) & (np.diff(cells.machines[order]) == 0)
    missing = np.isnan(readings) & (rows["maintenance"] != words.NONE)
    if len(faulty := [*rows["row"][missing], *rows["row"][order][1:][falls]]):
        raise InputError(
            f"the meter is missing or runs backwards in {named(faulty)}. Correct it, or go by the "
            "dates with --column meter=none."
        )
    rows["unmetered"] += rows["end"] - rows["period"]
    rows["period"] = rows["end"] = readings
    cells.leave_out(np.isnan(readings), "is no job")


def check_span(cells: Cells, form: LogFormat, thins_out: bool) -> None:
    """Refuse a few dates far from all others. Where units are not replaced, the log `thins_out`."""
    ends = cells.rows["end"] if form.lives else cells.rows["period"]
    every = np.array([cells.rows["period"], ends])
    times = np.unique(every[~np.isnan(every)])
    outer = max(1, min(len(times) // 6, 2), len(times) // 20)
    if len(core := times[outer:-outer]) < 3:
        return
    usual = max(np.diff(core).max(), np.ptp(core) / 2 * thins_out)
    far = np.flatnonzero(np.diff(times) > _beyond_chance(_FAR, len(core) - 1) * usual)
    first = times[far[far < outer].max(initial=-1) + 1]
    last = times[far[far >= outer].min(initial=len(times) - 1)]
    stray = ((every < first) | (every > last)).any(axis=0)
    if 0 < stray.sum() <= 2 * outer:
        cells.account.doubt(
            "dates",
            f"the time in {named(cells.rows['row'][stray])} lies far from all others, and the gap "
            "would count as running time.",
            "Correct it",
        )


def _check_lengths(cells: Cells, known: Bools, is_job: Bools) -> None:
    """Refuse jobs that stand apart by their length, or that are long and hide a later failure."""
    rows = cells.rows
    lengths = np.maximum(rows["end"] - rows["period"] + np.fmin(rows["unmetered"], 0), 1)
    long = np.zeros(len(rows), bool)
    kinds = rows["subsystem"] * 3 + rows["maintenance"]
    order = np.lexsort([rows["period"], cells.machines])
    # An inspection that finds a repair going on shows no later failure.
    failures = order[(is_job & (rows["maintenance"] == words.CORRECTIVE))[order]]
    # Complex numbers are ordered by their real part first, so each machine has its own times.
    starts = (cells.machines + 1j * rows["period"])[failures]
    for kind in np.unique(kinds[known]):
        jobs = np.flatnonzero(known & (kinds == kind))
        ranked = np.sort(lengths[jobs])
        shorter = np.arange((len(jobs) + 1) // 2, len(jobs))
        apart = shorter[ranked[shorter] > _beyond_chance(_LONG, shorter) * ranked[shorter - 1]]
        long[jobs] = lengths[jobs] >= np.append(ranked[apart], np.inf)[0]
        overdue = rows["period"][jobs] + _LONG / 2 * np.median(ranked)
        since, until = (cells.machines[jobs] + 1j * t for t in (overdue, rows["end"][jobs]))
        long[jobs] |= np.searchsorted(starts, until) > np.searchsorted(starts, since)
    if long.any():
        raise InputError(
            f"the job in {named(rows['row'][long])} takes far longer than the others, as if it "
            "were closed late or never. Correct the end, or say how long a job can take, as in "
            "--longest-job 7d: later ends then count as not known."
        )


def _beyond_chance(factor: float, others: int | np.ndarray) -> np.ndarray:
    """How many times the largest of some others a value must be, to be no chance. Few tell less."""
    return np.asarray(np.maximum(factor, 1000 ** (3 / others)))


def _periods(time: str, clock: Clock) -> float:
    if is_number(time, whole=True):
        return float(time)
    if not clock.seconds:
        raise InputError("the base has no period, so give --longest-job as a number of periods.")
    return read_seconds(time) / clock.seconds
