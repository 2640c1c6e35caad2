"""From one inspection of a machine to its next: the steps, and the whole lives that they make."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Bools, Floats, Ints
from buffer_lab.fitting.groups import LifeData, Lives, NamedGroup
from buffer_lab.fitting.likelihood import Batches, Counts, Histories
from buffer_lab.records.sources import Account
from buffer_lab.records.words import CORRECTIVE, NONE, PREVENTIVE, UNKNOWN

MAX_GAP = 10_000
NOT_GRADED = -2  # The condition of a machine that is only known to work.
_MOST_LOADS = 1000
_WINDOW = 8
_MANY = 5  # Fewer faults of a kind are slips of the pen, and are only listed.

IMPROVED = "the condition improved with no maintenance recorded"
NOT_FAILED = "corrective maintenance is recorded on a machine that had not failed"
LEFT_WORN = "one period of maintenance left the machine neither new nor under maintenance"
OUT_OF_HOURS = "a job ends where the base's calendar has no hours for jobs"
_AGE_QUANTILES = (*np.arange(0.1, 0.95, 0.1), 0.95, 0.98, 0.99)


class Steps:
    """One group's steps in order: the condition at the `start`, after the decision, and the `end`.

    A step `opens` a history unless it goes on from the one before with a running machine. It is
    `serviced` if PM starts at its end. With `misgraded`, grades are not to be taken as true.
    `skipped` counts, by reason, the steps that the model cannot explain or use. The group's account
    gets those, and the rows of `inspections` that belong to no step. Of all steps, `improved` got
    better by themselves.
    Under a calendar, a step's `gap` leaves out the periods in which its machine cannot move, and
    `worn_at_rest` steps got worse outside the stage's hours, though the log has no load of 0.
    Where a step `ends_ungraded`, its `end` is only the last grade that was seen.
    """

    def __init__(
        self,
        rows: NDArray[Any],
        group: NamedGroup,
        stops_logged: bool,
        has_work: bool,
        inspections: Ints,
    ) -> None:
        failed = self.working = group.working
        # Step i leads from row i to row i + 1. The last row's wraps round, and is no step.
        follows = np.append(rows["machine"][1:] == rows["machine"][:-1], False)
        gap = (np.roll(rows["period"], -1) - rows["period"]).astype(int)
        found = np.where(rows["condition"] == failed + 2, failed, rows["condition"])
        ungraded = found == NOT_GRADED
        before = np.roll(found, 1)
        found = np.where(ungraded, np.where((before >= 0) & (before < failed), before, 0), found)
        work = rows["maintenance"] if has_work else _inferred_work(rows, follows, group)
        work = np.where((rows["condition"] == failed + 2) & (work == NONE), CORRECTIVE, work)
        false_alarms = _false_alarms(found, work, follows, group)
        found = found - false_alarms
        following = np.roll(found, -1)
        decided = np.where((work == PREVENTIVE) & (found < failed), failed + 1, found)
        running = decided < failed
        stopped = ~running
        at_its_end = stops_logged & (following != decided)  # The row is the last of its job.
        gap, rest, closed, unclear = _by_calendar(group, rows["period"], gap, stopped, at_its_end)
        still = stopped & closed
        at_rest = running & closed
        at_once = gap == 1
        waiting = (group.waits | still) & (found == failed) & (work == NONE)

        if not stops_logged:
            _check_stops(group, at_once[follows & stopped], at_once[follows & running])

        self.has_load = bool((rows["load"] != UNKNOWN).any())
        load = rows["load"].copy()
        if group.load is not None or not self.has_load:
            load[load == UNKNOWN] = group.steady_load

        missing = (found == UNKNOWN) | (following == UNKNOWN)
        graded = follows & ~missing & running & (work == NONE) & ~np.roll(ungraded, -1)
        improved = (work == NONE) & (found <= failed) & (following < found)
        slips = graded & improved & ~_renewals(found, follows, failed)
        self.misgraded = _looks_misgraded(slips, graded & (following > found), graded)
        self.improved = int((graded & improved).sum())
        must_be_new = np.where(
            decided == failed, *(not group.is_imperfect(j) for j in ("corrective", "preventive"))
        )
        left_worn = must_be_new & (following != 0) & (not self.misgraded)
        faults = {
            "a condition is missing or disputed": missing,
            IMPROVED: improved & ~(slips & self.misgraded),
            "a failed machine has no corrective maintenance recorded": (
                (found == failed) & (work != CORRECTIVE) & ~waiting
            ),
            NOT_FAILED: (found != failed) & (work == CORRECTIVE),
            OUT_OF_HOURS: still & (following != decided),
            "the calendar may have held the job up, or let the machine run": unclear,
            "the machine is under PM whose start is not recorded": (
                (following > failed) & (decided <= failed)
            ),
            LEFT_WORN: (
                stopped & at_once & (following != decided) & (left_worn | (following >= failed))
            ),
            "maintenance went on through periods that have no row": (
                stops_logged & ~at_once & (following > failed)
            ),
            "a running machine has no load (see --assume-load)": running
            & ~at_rest
            & (load == UNKNOWN),
            f"more than {MAX_GAP:,} periods passed since the last inspection": gap > MAX_GAP,
        }
        # A wait for a crew or its hours is explained, but tells nothing about the machine.
        usable = self._account(group.account, rows["row"], inspections, follows, faults)
        usable &= ~(waiting | still)
        self.worn_at_rest = int(np.sum(usable & at_rest & (following > found) & (load > 0)))

        seen = load[usable & running & ~at_rest]
        self.mean_load = round(float(seen.mean()), 3) if len(seen) else 1.0
        load = load.round(3) if len(np.unique(seen)) > _MOST_LOADS else load
        load = np.where(stopped, self.mean_load, load)
        if group.meters:  # A load of 0 outside the stage's hours says nothing of those within.
            hours = group.meters.running.between(rows["period"], rows["period"] + 1)
            load[(load <= 0) & (hours == 0)] = self.mean_load
        loads, load_number = np.unique(load[usable], return_inverse=True)
        sizes = len(loads) + 1, MAX_GAP + 1, 2 * MAX_GAP + 1
        codes = np.ravel_multi_index((load_number, gap[usable], rest[usable] + MAX_GAP), sizes)
        kinds, self.batch = np.unique(codes, return_inverse=True)
        of_load, gaps, rests = np.unravel_index(kinds, sizes)
        self.batches = Batches(loads[of_load], gaps, stops_logged, rests - MAX_GAP)
        self.start = decided[usable]
        self.end = following[usable]
        self.gap = gap[usable]
        self.usual_gap = float(gap[usable & running].mean()) if len(seen) else 1.0
        self.ends_ungraded = np.roll(ungraded, -1)[usable]
        self.opens = (stopped | ~np.roll(usable, 1))[usable]
        self.serviced = np.roll(decided > failed, -1)[usable]

    def counts(self) -> Counts:
        """The steps as the model of true grades needs them."""
        size = self.working + 2
        kinds = len(self.batches.gap)
        cells = (self.batch * size + self.start) * size + self.end
        counts = np.bincount(cells, minlength=kinds * size**2).reshape(-1, size, size)
        return Counts(self.batches, counts.astype(float))

    def histories(self) -> Histories:
        """The steps as the model of hidden conditions needs them."""
        bounds = np.flatnonzero(np.append(self.opens, True))
        first = self.start[self.opens]
        end = np.where(self.ends_ungraded, self.working + 2, self.end)
        return Histories(self.batches, self.batch, end, bounds, first)

    def _account(
        self,
        account: Account,
        numbers: Ints,
        inspections: Ints,
        follows: Bools,
        faults: dict[str, Bools],
    ) -> Bools:
        """Which steps have no fault. The others, and the rows in no step, are listed by reason."""
        usable = follows.copy()
        reasons = np.full(len(numbers), -1, np.int8)
        self.skipped: Counter[str] = Counter()
        for number, (reason, fault) in enumerate(faults.items()):
            if (fault := fault & usable).any():
                self.skipped[reason] = int(fault.sum())
                account.skipped[reason] += numbers[np.roll(fault, 1)].tolist()
                reasons[fault] = number
                usable &= ~fault
        # A row in no step takes the reason of the step that it would start, or else end.
        unused = ~(usable | np.roll(usable, 1))
        reasons = np.where(reasons >= 0, reasons, np.roll(reasons, 1))
        for number, reason in *enumerate(faults), (-1, "the machine has no other inspection"):
            if (which := unused & (reasons == number)).any():
                account.left_out[reason] += np.intersect1d(numbers[which], inspections).tolist()
        return usable


def _by_calendar(
    group: NamedGroup, starts: Floats, gap: Ints, stopped: Bools, at_its_end: Bools
) -> tuple[Ints, Ints, Bools, Bools]:
    """Each step's gap and `Batches.rest`, whether it stands still, and whether it is of no use.

    A gap keeps the periods outside the stage's hours only if they can move the machine: by wear at
    rest, or by a job. No gap can stand for a job that may wait through hours of running.
    """
    if not group.meters:
        return gap, np.zeros_like(gap), np.zeros_like(stopped), np.zeros_like(stopped)
    running, jobs = group.meters
    ends = starts + gap
    # A stopped machine can run only after its job's first period.
    begins = np.where(stopped, np.minimum(jobs.after(starts, 1), ends), starts)
    runs, goes_on = (meter.between(begins, ends).round() for meter in group.meters)
    of_runs = np.where(group.wears_at_rest | (runs == 0), (ends - begins).round(), runs)
    span = np.where(stopped & ~at_its_end, goes_on, of_runs)
    rest = np.maximum(span - runs, 0)
    rests_first = (rest > 0) & ((runs == 0) | (running.between(ends - 1, ends) > 0))
    rest = np.where(rests_first, -rest - stopped, rest)
    still = np.where(stopped, jobs.between(starts, ends), runs) == 0
    return (span + stopped).astype(int), rest.astype(int), still, runs > span


def _check_stops(group: NamedGroup, of_stops: Bools, of_runs: Bools) -> None:
    """Refuse a log whose stops have a row in the next period far more often than other times."""
    closer = of_stops.sum() >= 4 * _MANY and of_stops.mean() > np.append(of_runs, 0).mean() + 0.3
    if closer and not of_stops.all():
        group.account.doubt(
            "gaps",
            f"{group.name} has a row in each period of a stop, and few in between. If a stop may "
            "go on in the gap after it, jobs come out too long.",
            "If every period of failure or maintenance has a row, pass --stops-logged",
        )


def _looks_misgraded(slips: Bools, worsened: Bools, graded: Bools) -> bool:
    """Whether too many steps improve to be left out.

    For each one, a false step that worsens would stay in. So on a machine that wears slowly, even
    under 1% of all steps is too many. If most changes are for the better, the scale is reversed.
    """
    better = int(slips.sum())
    worse = int(worsened.sum())
    return _MANY <= better <= 2 * worse and better > min(int(graded.sum()) / 100, worse / 20)


def _false_alarms(found: Ints, work: Ints, follows: Bools, group: NamedGroup) -> Bools:
    """Rows graded D whose machine, with no repair, is next found worn but working."""
    unrepaired = (found == group.working) & (work == NONE) & follows
    others = np.flatnonzero(~unrepaired)
    next_grade = found[others[np.searchsorted(others, np.arange(len(found)))]]
    alarms = unrepaired & (next_grade > 0) & (next_grade < group.working)
    alarms &= alarms.sum() >= _MANY and not group.is_imperfect("corrective")
    if alarms.any():
        group.account.notes.append(
            f"In {alarms.sum():,} rows, a machine of {group.name} is graded D, gets no repair, and "
            f"is next found worn but working. They were read as condition {group.working}."
        )
    return np.asarray(alarms)


def _renewals(found: Ints, follows: Bools, working: int) -> Bools:
    """Drops that are too deep and too lasting for a wrong grade: maintenance with no record."""
    following = np.roll(found, -1)
    before = np.where(np.roll(follows, 1), np.minimum(found, np.roll(found, 1)), found)
    later = np.where(np.roll(follows, -1), np.maximum(following, np.roll(found, -2)), following)
    deep = follows & (following != UNKNOWN) & (found - following >= 2) & (found < working)
    renewed = deep & (following == 0) & (before - later >= np.minimum(found - 1, 2))
    if (deep & ~renewed).sum() >= max(renewed.sum() + 1, _MANY):
        # Grades are often far off, so it takes more rows to tell.
        means = np.convolve(found, np.ones(_WINDOW) / _WINDOW)
        renewed &= means[: len(found)] - np.append(means, 0)[_WINDOW:] >= 1.5
    return np.asarray(renewed)


def _inferred_work(rows: NDArray[Any], follows: Bools, group: NamedGroup) -> Ints:
    """The maintenance that a log with no such column implies."""
    group.account.warn(
        "the log has no maintenance column. A failed machine is taken to be under repair, and a "
        "worn one that is next found new or under PM to have had PM. If the column has another "
        "name, pass --column maintenance=NAME."
    )
    found = rows["condition"]
    failed = group.working
    following = np.where(follows, np.roll(found, -1), UNKNOWN)
    graded = (following != UNKNOWN) & (found != UNKNOWN) & (found < failed)
    drops = graded & (following < found)
    if not group.is_imperfect("preventive"):
        # Where grades slip between worn conditions, they slip from the second to the first too.
        slips = _looks_misgraded(drops & (following > 0), graded & (following > found), graded)
        drops &= _renewals(found, follows, failed) if slips else following == 0
    repaired = (found == failed) & ~(group.waits & (following == failed) & (failed + 2 in found))
    serviced = drops | (graded & (following == failed + 1)) | (found == failed + 1)
    return np.select([repaired, serviced], [CORRECTIVE, PREVENTIVE], NONE)


def lives_in(steps: Steps, grading: Floats) -> Lives:
    """The histories that begin with a job's end or a new machine.

    `grading` (N - 1, N - 1) is the chance of each grade in each condition. What happens within a
    gap counts as happening half way through it.
    """
    w = steps.working
    gap = steps.gap
    opens = steps.opens
    exact = steps.batches.stops_logged
    running = steps.start < w
    history = np.cumsum(opens) - 1
    unseen = np.zeros_like(gap) if exact else (gap - 1) // 2
    ran = np.where(running, gap - unseen * (steps.end == w), gap - 1 if exact else unseen)
    age = np.cumsum(ran)  # At each step's end.
    age -= (age - ran)[opens][history]
    first = steps.start[opens]
    last = np.roll(opens, -1)
    is_life = np.where(first < w, first == 0, steps.end[opens] < w)
    inspected = is_life[history] & (steps.end < w)
    ages = np.unique([0, *np.quantile(np.append(age[inspected], 0), _AGE_QUANTILES).astype(int)])

    def by_age(
        values: Floats | Bools, at: Ints, grade: Ints, weight: Ints | Bools, blank: float
    ) -> Floats:
        """(A, N - 1) weighted means by age and grade. Where there are none, those of all ages."""
        which = weight > 0
        cells = (np.searchsorted(ages, at[which], side="right") - 1) * w + grade[which]
        sums, counts = (
            np.bincount(cells, weights, len(ages) * w).reshape(-1, w)
            for weights in (values[which] * weight[which], weight[which])
        )
        overall = np.where(counts.any(axis=0), sums.sum(0) / np.maximum(counts.sum(0), 1), blank)
        return np.where(counts > 0, sums / np.maximum(counts, 1), overall) @ grading.T

    loads = steps.batches.mean_load[steps.batch]
    usual = steps.usual_gap
    share = by_age(steps.serviced, age, steps.end, inspected, 0)
    return Lives(
        data=LifeData.of(age[last][is_life], (steps.end == w)[last][is_life]),
        after=np.select([first < w, first == w], [NONE, CORRECTIVE], PREVENTIVE)[is_life],
        slack=float(usual - 1),
        ages=ages,
        load=by_age(
            loads, age - ran, steps.start, ran * (is_life[history] & running), steps.mean_load
        ),
        # A machine meets its first inspection in a condition half a gap after reaching it.
        serviced=share / (usual - share * (usual - 1) / 2),
        mean_load=steps.mean_load,
        worked=float(np.sum(loads * ran * is_life[history])),
    )
