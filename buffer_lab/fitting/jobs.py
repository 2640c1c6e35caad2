"""A group's work orders: as jobs and the lives between them, or as rows among its inspections.

The lives count only if each job makes a machine new, and it runs on. The checks test that.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env import InputError
from buffer_env.arrays import Bools, Floats
from buffer_lab.fitting.groups import JOBS, LifeData, Lives, NamedGroup
from buffer_lab.fitting.steps import NOT_GRADED, Steps
from buffer_lab.fitting.weibull import fit_weibull
from buffer_lab.records.formats import COARSE
from buffer_lab.records.periods import Clock
from buffer_lab.records.sources import named
from buffer_lab.records.words import CORRECTIVE, MAINTENANCE, NONE, UNKNOWN
from buffer_lab.text import counted, figure

_SHORTEST_LIFE = 0.5  # Periods, for a failure that the log puts at the very end of a job.
_LIVES_A_METER = 10  # With so many, leaving out each machine's last costs a few percent.
_SETTLED = 5  # Lives of a machine, after which its age no longer depends on when it was new.
_SURE_TREND = 3.7  # Standard errors.
_LIKELY_TREND = 2.5
_LEAST_TREND = math.log(1.5)  # Of the oldest machines' risk over the youngest's.
_NO_CHANCE = 1e-3
_SMALL_CHANCE = 0.02
MAX_JOB_PERIODS = 10_000_000


class Jobs:
    """`rows` has each job once, with an end. `durations` has those of the jobs that gave theirs.

    `guessed` names the kinds of which no job did.
    """

    def __init__(self, rows: NDArray[Any], group: NamedGroup) -> None:
        self._group = group
        rows = group.account.without(rows, rows["maintenance"] == NONE, "is no job")
        self.rows = rows = self._merged(rows)
        self.durations: dict[str, Floats] = {}
        self.guessed: list[str] = []
        has_end = ~np.isnan(rows["end"])
        spans = rows["end"] - rows["period"] + rows["unmetered"]
        for job in JOBS:
            of_kind = rows["maintenance"] == MAINTENANCE.index(job)
            lengths = self.durations[job] = spans[of_kind & ~np.isnan(spans)]
            if of_kind.any() and not len(lengths):
                self.guessed.append(job)
            usual = lengths.mean() if len(lengths) else 1 / group.success(job)
            rows["end"][of_kind & ~has_end] = rows["period"][of_kind & ~has_end] + usual
        if self.guessed:
            group.account.warn(
                f"jobs of {group.name} have no end or length, so they were taken to last "
                "as long as the base's. Lives are off by as much as that is: check it, or name a "
                "column with --column end=NAME or duration=NAME."
            )

    def lives(self, clock: Clock) -> Lives:
        """A life runs from a job's end to the next job's start, and failed if that is corrective.

        A machine's last life is cut off where its records end. The time before its first job is
        left out, since its age then is not known. If units are scrapped, no life follows a failure.
        """
        rows = self.rows
        group = self._group
        form = group.form
        repair = rows["maintenance"] == CORRECTIVE
        last = np.diff(rows["machine"], append=-1) != 0
        length = np.where(last, rows["until"], np.roll(rows["period"], -1)) - rows["end"]
        length = np.where(length > 1e-9, length, 0)
        failed = ~last & np.roll(repair, -1)
        kept = ~(repair & form.scrapped)
        if not form.scrapped:
            _check_seen_again(group, length, repair, last)
        elif (again := repair & failed).any():
            group.account.warn(
                f"by --scrapped a unit ends at its failure, but in {group.name} one fails again "
                f"{counted(int(again.sum()), 'time')}, as in row {rows['row'][again.argmax() + 1]}."
                " Those lives have no start, and were not used. If failed units are repaired or "
                "replaced at once, leave the option out."
            )
        if clock.separate_meters and not form.until:
            self._check_meters(kept & last & (length == 0), kept & ~last)
        closed = length[kept & ~last]
        if len(closed) >= 20:
            kept &= ~self._retired(rows, last & kept & (length > 3 * closed.max()), "life")
        kept &= failed | (length > 0)
        data = LifeData.of(np.where(length > 0, length, _SHORTEST_LIFE)[kept], failed[kept])
        if data.failures and not group.is_imperfect("corrective"):
            so_far = np.cumsum(length) - length
            since_pm = so_far - np.maximum.accumulate(so_far * (~repair | np.roll(last, 1)))
            _check_trend(group, data, since_pm[kept], clock.hours)
        if not (form.until or clock.separate_meters) and len(closed) >= _SETTLED * last.sum():
            _check_running_on(group.name, data, last[kept])
        if not (closed % 1).any() and closed.sum() < COARSE * len(closed):
            # Times in whole periods leave a life's length open by about one.
            lower = np.where(data.failed, np.maximum(length[kept] - 0.5, 0), data.lower)
            upper = np.where(data.failed, length[kept] + 0.5, np.inf)
            data = replace(data, lower=lower, upper=upper)
        return Lives.at_one_load(data, rows["maintenance"][kept], group)

    def steps_with(self, inspections: NDArray[Any], clock: Clock, log_end: float) -> Steps:
        """The steps of both, where each period of a job has a row.

        Where PM starts, and at the log's end, a machine is known to work: it has the grade of that
        period's inspection, or else NOT_GRADED. Without those rows, only the gaps that end in a
        failure would count, and lives would come out too short.
        """
        group = self._group
        rows = np.concatenate([_stops(self.rows, group.working), inspections])
        rows = rows[np.lexsort([rows["period"], rows["machine"]])]  # Stable, so a job comes first.
        repeats = np.append(False, (np.diff(rows["machine"]) == 0) & (np.diff(rows["period"]) == 0))
        is_grade = (rows["condition"] >= 0) & (rows["condition"] < group.working)
        before_pm = repeats & is_grade & (np.roll(rows["condition"], 1) == NOT_GRADED)
        rows["condition"][np.roll(before_pm, -1)] = rows["condition"][before_pm]
        group.account.without(rows, repeats & ~before_pm, "falls within a work order")
        rows = rows[~repeats] if clock.separate_meters else self._run_on(rows[~repeats], log_end)
        return Steps(rows, group, stops_logged=True, has_work=True, inspections=inspections["row"])

    def _run_on(self, rows: NDArray[Any], log_end: float) -> NDArray[Any]:
        """Add a row at the log's end for each machine that still works then."""
        group = self._group
        scrapped = group.form.scrapped
        last = np.diff(rows["machine"], append=-1) != 0
        failed = rows["condition"] == group.working
        repaired = rows["maintenance"] == CORRECTIVE
        longest_gap = np.diff(rows["period"])[~last[:-1]].max(initial=1)
        seen_again = failed & ~last & ~np.roll(failed, -1)
        overdue = repaired & last & (rows["period"] + longest_gap < log_end)
        if not scrapped and overdue.any() and not seen_again.any():
            group.account.doubt("repaired", *_never_again(group.name))
        runs_on = last & (rows["period"] < log_end) & (~failed | (repaired & (not scrapped)))
        gone = self._retired(rows, runs_on & (log_end - rows["period"] > 3 * longest_gap), "gap")
        places = np.flatnonzero(runs_on & ~gone)
        ends = rows[places]
        ends["period"] = log_end
        ends["condition"] = NOT_GRADED
        ends["maintenance"] = NONE
        return np.insert(rows, places + 1, ends)

    def _retired(self, rows: NDArray[Any], last: Bools, longest: str) -> Bools:
        """Warn of machines that fall silent after these `last` rows, and return those."""
        if last.any():
            self._group.account.warn(
                f"{counted(int(last.sum()), 'machine')} of {self._group.name} had no row for over "
                f"three times the longest {longest}, up to the log's end. That time was left out, "
                f"as if out of service (after {named(rows['row'][last])})."
            )
        return last

    def _check_meters(self, unread: Bools, closed: Bools) -> None:
        """Machines whose meter was not read after their last job lose their longest lives."""
        fault = (
            f"{counted(int(unread.sum()), 'machine')} of {self._group.name} had no reading after "
            "the last job, so the lives that were still running are not known."
        )
        if unread.sum() > max(1, closed.sum() / _LIVES_A_METER):
            raise InputError(
                f"{fault} That makes the life too short. Give each a last row with its reading and "
                "no maintenance, or all one reading with --until NUMBER. If the records do end at "
                "those jobs, pass --until each."
            )
        self._group.account.notes += [fault] * bool(unread.any())

    def _merged(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Rows that overlap are one job. So are rows of one kind with no running between them."""
        if not len(rows):
            return rows
        start = rows["period"]
        until = np.where(np.isnan(rows["end"]), start + 1, rows["end"])
        # Complex numbers are ordered by their real part first, so each machine starts afresh.
        reach = np.roll(np.maximum.accumulate(rows["machine"] + 1j * until).imag, 1)
        same_machine = np.diff(rows["machine"], prepend=-1) == 0
        overlaps = same_machine & (start < reach)
        opener = np.maximum.accumulate(np.where(overlaps, 0, np.arange(len(rows))))
        same_kind = rows["maintenance"] == np.roll(rows["maintenance"][opener], 1)
        joins = overlaps | (same_machine & (start == reach) & same_kind)
        firsts = np.flatnonzero(~joins)
        rows["end"][firsts] = np.fmax.reduceat(rows["end"], firsts)
        rows["unmetered"][firsts] = np.fmax.reduceat(rows["unmetered"], firsts)
        return self._group.account.without(rows, joins, "is part of the job before it")


def _stops(jobs: NDArray[Any], working: int) -> NDArray[Any]:
    """A row for each period of each job."""
    lengths = np.maximum(np.round(jobs["end"] - jobs["period"]), 1).astype(int)
    if lengths.sum() > MAX_JOB_PERIODS:
        raise InputError(
            f"row {jobs['row'][lengths.argmax()]}: with this job, the jobs take over "
            f"{MAX_JOB_PERIODS:,} periods, the limit. Check its end, or use longer periods."
        )
    stops = np.repeat(jobs, lengths)
    into = np.arange(len(stops)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    stops["period"] += into
    stops["load"] = UNKNOWN
    under_pm = np.where(into > 0, working + 1, NOT_GRADED)
    stops["condition"] = np.where(stops["maintenance"] == CORRECTIVE, working, under_pm)
    return stops


def _check_trend(group: NamedGroup, lives: LifeData, ages: Floats, hours: float | None) -> None:
    """Refuse lives that are shorter the older the machine is since its last PM.

    `ages` are those at each life's start. This is the score test of Cox's model on their ranks, so
    it holds for any distribution of lives.
    """
    _, alike, counts = np.unique(ages, return_inverse=True, return_counts=True)
    order = np.argsort(-lives.age)
    ranks = ((np.cumsum(counts) - counts / 2) / len(ages))[alike][order]
    failed = lives.failed[order]
    at_risk = np.searchsorted(-lives.age[order], -lives.age[order][failed], side="right")
    mean, square = (np.cumsum(ranks**power)[at_risk - 1] / at_risk for power in (1, 2))
    score = np.sum(ranks[failed] - mean)
    variance = np.sum(square - mean**2) + 1e-9
    if score < max(_LIKELY_TREND * math.sqrt(variance), _LEAST_TREND * variance):
        return
    fault = (
        f"the failures of {group.name} show a trend: they come faster, the longer ago its last PM "
        "was. So repairs do not seem to make it new, as a line's do."
    ) + _overhauls(group, lives, ages, hours)
    if score < _SURE_TREND * math.sqrt(variance):
        group.account.warn(fault)
    else:
        group.account.doubt(
            "trend", fault, "If the machines are unlike, fit them apart with --where"
        )


def _overhauls(group: NamedGroup, lives: LifeData, ages: Floats, hours: float | None) -> str:
    """Words on the best time between PMs, if repairs leave the age as it was (Barlow and Hunter).

    Each life then enters late, at that age. A cycle T costs a PM and (T / scale) ** shape repairs.
    """
    pm, repair = group.base.preventive, group.base.corrective
    found = fit_weibull(LifeData.of(ages + lives.age, lives.failed, ages))
    if not (pm and pm.cost > 0 < repair.cost and found and found.life.shape > 1):
        return ""
    shape, scale = found.life
    price = pm.cost / pm.success
    interval = scale * (price / (repair.cost / repair.success * (shape - 1))) ** (1 / shape)
    time, unit = (interval * hours, "hour") if hours else (interval, "period")
    return (
        f" If they leave its age as it was, PM is best every {figure(time)} {unit}s, and the jobs "
        f"then cost {figure(price * shape / (shape - 1) / time)} per {unit}."
    )


def _check_seen_again(
    group: NamedGroup, lengths: Floats, after_failure: Bools, is_open: Bools
) -> None:
    """Refuse a log in which no unit has a job after its failure, though some should have had one.

    The other lives give each its chance of lasting so long. Those that are still open may.
    """
    if not after_failure.any() or not is_open[after_failure].all():
        return
    others = np.sort(np.where(is_open, np.inf, lengths)[~after_failure])
    outlasting = len(others) - np.searchsorted(others, lengths[after_failure])
    chance = np.prod((outlasting + 1) / (len(others) + 1))
    if chance < _NO_CHANCE:
        group.account.doubt("repaired", *_never_again(group.name))
    elif chance < _SMALL_CHANCE:
        group.account.warn("{} {}.".format(*_never_again(group.name)))


def _check_running_on(name: str, lives: LifeData, is_open: Bools) -> None:
    """Refuse last lives that are too long for machines that ran until the log's end.

    Long after its first job, a machine is older than t with the chance Q(1 / shape, H(t)).
    Fisher's method joins these chances.
    """
    from scipy.special import gammaincc

    if is_open.sum() < 2 or not (found := fit_weibull(lives)):
        return
    chances = gammaincc(1 / found.life.shape, found.life.hazard_until(lives.age[is_open]))
    if gammaincc(len(chances), -np.log(chances + 1e-300).sum()) < _NO_CHANCE / 2:
        raise InputError(
            f"the machines of {name} have no job for too long before the log's end. If the records "
            "of each end with its last row, as where each has its own meter, pass --until each. If "
            "all ran on to the end, pass --until last."
        )


def _never_again(name: str) -> tuple[str, str]:
    """The fault and the remedy, for a log that looks like one of scrapped units."""
    return (
        f"no machine of {name} appears again after a failure. If each counts as repaired and "
        "running until the log ends, the life may be far too long.",
        "If a unit ends at its failure, pass --scrapped",
    )
