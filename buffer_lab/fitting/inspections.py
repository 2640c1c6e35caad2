"""A group's fit to inspections: which rows the data can carry, their values and their intervals."""

from collections.abc import Callable
from typing import Any

import numpy as np

from buffer_env.arrays import Floats
from buffer_env.line.doubt import Draw
from buffer_env.line.parts import Inspection
from buffer_lab.fitting import chain
from buffer_lab.fitting.groups import (
    JOBS,
    NO_PM,
    Estimate,
    GroupFit,
    Interval,
    NamedGroup,
    Summary,
    Z,
)
from buffer_lab.fitting.jobs import Jobs
from buffer_lab.fitting.likelihood import Counts, Histories, with_grading
from buffer_lab.fitting.steps import IMPROVED, LEFT_WORN, NOT_FAILED, OUT_OF_HOURS, Steps, lives_in
from buffer_lab.text import counted


def fit_inspections(group: NamedGroup, steps: Steps, jobs: Jobs | None) -> GroupFit:
    """Each row with `min_count` effective steps is fitted, and the others stay the base's.

    `jobs` are the work orders among the steps. A base with an `inspection` takes the misgrading.
    """
    fit = _Fit(group, steps, jobs)
    w = group.working
    rate = fit.misgrading_rate()
    summary = Summary(
        mean_life=fit.life(),
        mean_repair_time=fit.job_time("corrective"),
        mean_pm_time=fit.job_time("preventive"),
        records=f"{'misgraded ' * steps.misgraded}inspections{' and work orders' * bool(jobs)}",
        failures=int(np.sum((steps.start != w) & (steps.end == w))),
        misgrading_rate=rate,
    )
    lives = lives_in(steps, fit.theta[2, :w, :w] if steps.misgraded else np.eye(w))
    changes = chain.to_changes(fit.theta, fit.free, group)
    if rate and rate.value:
        outcome = (
            "The line does not have it. To write it, give the base the cost of a reading, as in "
            f"--set {group.name}.inspection.cost=0."
        )
        if isinstance(group.base.inspection, Inspection):
            changes["inspection"] = {"misgrading": round(rate.value, 4)}
            outcome = "The line has it, as the chance that a reading is one grade off."
        group.account.notes.append(
            f"In {steps.improved:,} steps, a condition of {group.name} improves with no "
            "maintenance, so some grades are wrong. A hidden Markov model was fitted. Its "
            f"misgrading rate is {rate.value:.1%} (95%: {rate.low:.1%} to {rate.high:.1%})."
            f" {outcome}"
        )
    _note_assumptions(group, steps)
    _warn_of_skipped(group, steps, summary.failures)
    return GroupFit(changes, fit.estimates(), summary, lives, [fit.draws], has_load=steps.has_load)


def _note_assumptions(group: NamedGroup, steps: Steps) -> None:
    if not steps.has_load:
        group.account.notes.append(
            f"The log gives no load for {group.name}. A running machine is assumed to have had "
            f"load {group.steady_load:g} (1 is the nominal rate; see --assume-load), and wear_idle "
            "is the base's."
        )
    if gapped := int((steps.gap > 1).sum()):
        stops = (
            "A machine is assumed to run in every period that has no row."
            if steps.batches.stops_logged
            else "No maintenance is assumed to start in a gap, and a failure there waits for the "
            "next inspection. If every period of failure or maintenance has a row, pass "
            "--stops-logged."
        )
        group.account.notes.append(
            f"Periods are skipped in {counted(gapped, 'step')} of {group.name}. Over a gap, the "
            "load is assumed to stay that of the row before it, or after maintenance to be the "
            f"mean load ({steps.mean_load:g}). {stops}"
        )


def _warn_of_skipped(group: NamedGroup, steps: Steps, failures: int) -> None:
    """Of steps that are too many to be left out without a bias."""
    name = group.name
    if (unseen := steps.skipped[NOT_FAILED]) > max(failures / 20, 1):
        group.account.warn(
            f"in {unseen:,} rows, a machine of {name} is repaired but not graded D. These count as "
            "no failures, so the life may be too long. If it had failed, grade it D. If not, the "
            "work is preventive (see --work)."
        )
    worsened = int((steps.end > steps.start).sum())
    if steps.skipped[IMPROVED] > max(worsened / 20, min(len(steps.end) / 10, 4)):
        group.account.warn(
            f"many conditions of {name} improve without maintenance. If jobs are missing from the "
            "log, as those between two inspections can be, the fit is biased. If high is good on "
            "your scale, map it with --grade."
        )
    ended = int(((steps.start >= group.working) & (steps.end < group.working)).sum())
    if steps.skipped[OUT_OF_HOURS] > max(ended / 20, 2):
        group.account.warn(
            f"jobs of {name} often end outside the base's hours for jobs. Those ends were left "
            "out, so jobs may look longer. Add the hours to calendar.maintenance or "
            "calendar.overtime."
        )
    if steps.worn_at_rest > max(worsened / 20, 2) and not group.wears_at_rest:
        group.account.warn(
            f"{name} often wears outside its hours in the base's calendar, which counts as wear at "
            "rest. If the machines ran then, widen the hours."
        )
    if steps.skipped[LEFT_WORN] > max(ended / 20, 2):
        group.account.warn(
            f"jobs often leave a machine of {name} worn, but in the base they renew it. Those jobs "
            "were left out, so the others look longer. To fit where they leave it, give the base's "
            "preventive or corrective a `restores` that is not all new."
        )


class _Fit:
    def __init__(self, group: NamedGroup, steps: Steps, jobs: Jobs | None) -> None:
        min_count = group.min_count
        w = group.working
        counts = steps.counts()
        self._group = group
        self._misgraded = steps.misgraded
        self._gap = steps.usual_gap
        self._starts = counts.counts.sum(axis=(0, 2))
        self._idled = (
            counts.counts.sum(axis=2).T @ (1 - counts.batches.mean_load) > self._starts / 100
        )
        self._effective = _effective_counts(counts, min_count, not steps.has_load)
        too_few = f"too little data (under {min_count:g} effective steps)"
        thin = np.argwhere(self._effective < min_count).tolist()
        self._kept = dict.fromkeys(map(tuple, thin), too_few)
        if not steps.has_load:
            self._kept |= {(1, row): "the log gives no load" for row in range(w)}
        for row in w, w + 1:
            if not counts.counts[:, row, :row].any() and (0, row) not in self._kept:
                self._kept[0, row] = "too little data (no success was seen)"
        for job in jobs.guessed if jobs else ():
            self._kept[0, chain.job_states(w)[job]] = "its work orders have no end"
        self.base = chain.to_theta(group)
        self.free = np.stack([chain.possible_moves(group)] * 2)
        for place in self._kept:
            self.free[place] = False

        self.evidence = steps.histories() if steps.misgraded or jobs else counts
        if isinstance(self.evidence, Histories):
            self.base, self.free = with_grading(self.base, self.free, steps.misgraded)
        self.theta = chain.maximise(self.evidence.log_likelihood, self.base, self.free)
        # An entry's error is taken a little inside the simplex, so that a count of 0 has an
        # interval. A life's is not: it would pay for every move that is never made.
        if isinstance(self.evidence, Histories):
            self._errors = self._padded_errors = self.evidence.errors(self.theta, self.free)
        else:
            self._errors, self._padded_errors = (
                counts.errors(self._inside(padding), self.free) for padding in (1e-3, 2)
            )

    def estimates(self) -> list[Estimate]:
        """Each row of both matrices, then the jobs."""
        w = self._group.working
        found = []
        for matrix, key in enumerate(("wear_loaded", "wear_idle")):
            for row in range(w):
                columns = chain.wear_columns(w)
                found.append(self._estimate(key, matrix, row, lambda r, c=columns: r[c]))
        for job in self._group.base.jobs:
            row = chain.job_states(w)[job]
            found.append(self._estimate(f"{job}.success", 0, row, lambda r: r[:w].sum()[None]))
            if self._group.is_imperfect(job):
                found.append(
                    self._estimate(f"{job}.restores", 0, row, lambda r: r[:w] / r[:w].sum())
                )
        return found

    def life(self) -> Interval:
        """The mean periods at load 1 from new to failed."""
        w = self._group.working
        moves = self.theta[0, :w, :w].round(9)
        if (value := chain.mean_life(moves)) is None:
            return Interval(None, caveat="a machine stays in some condition for good")
        reached = np.flatnonzero(chain.visits(moves) > 1e-3).tolist()
        if kept := [str(row + 1) for row in reached if (0, row) in self._kept]:
            rows = "" if len(kept) == len(reached) else f" in condition {', '.join(kept)}"
            return Interval(value, caveat=f"has the base's wear{rows}")
        error = self._errors.of(lambda theta: np.log(chain.visits(theta[0, :w, :w]).sum()))
        leans = any((1, row) in self._kept and self._idled[row] for row in reached)
        return Interval.by_factor(
            value, Z * error, "if the base's wear_idle holds" if leans else None
        )

    def job_time(self, job: str) -> Interval:
        """The mean periods that a job takes."""
        w = self._group.working
        row = chain.job_states(w)[job]
        value = 1 / max(float(self.theta[0, row, :w].sum()), 1e-6)
        if (0, row) in self._kept:
            return Interval(value, caveat="the base's") if job in self._group.base.jobs else NO_PM
        error = self._error(0, row, lambda r: r[:w].sum())
        return Interval.by_factor(value, Z * error * value, least=1)

    def draws(self, uniform: Callable[[], Floats]) -> list[Draw]:
        """The fitted rows, moved by their errors."""
        draws = []
        for theta in self._errors.draws(uniform, self.free):
            draw = chain.to_changes(theta, self.free, self._group)
            jobs = [(job, draw.pop(job)) for job in JOBS if job in draw]
            draws.append(draw | {f"{job}_{key}": keys[key] for job, keys in jobs for key in keys})
        return draws

    def misgrading_rate(self) -> Interval | None:
        """The share of wrong grades, if the model has any."""
        if not (self._misgraded and isinstance(self.evidence, Histories)):
            return None
        w = self._group.working
        seen = self.evidence.expected_counts(self.theta)[2, :w].sum(axis=1)

        def rate(theta: Any) -> Any:
            return 1 - seen @ theta[2].diagonal()[:w] / seen.sum()

        value = max(float(rate(self.theta)), 1e-9)
        return Interval.by_factor(value, Z * self._errors.of(rate) / value, most=1)

    def _inside(self, padding: float) -> Floats:
        padded = self.theta * np.maximum(self._effective, 1)[:, :, None] + padding * self.free
        totals = padded.sum(axis=2, keepdims=True)
        return np.asarray(np.divide(padded, totals, out=self.theta.copy(), where=self.free))

    def _error(self, matrix: int, row: int, pick: Any) -> Floats:
        error = self._padded_errors.of(lambda theta: pick(theta[matrix, row]))
        # Observed information holds only at the maximum, so there the padding is added afterwards.
        if isinstance(self.evidence, Histories):
            possible = pick(self.free[matrix, row] * 1.0) > 0
            periods = self._effective[matrix, row] * (self._gap if row < self._group.working else 1)
            return np.asarray(np.sqrt(error**2 + 2 * possible / periods**2))
        return error

    def _estimate(self, key: str, matrix: int, row: int, pick: Any) -> Estimate:
        kept = self._kept.get((matrix, row))
        chances = self.theta[matrix, row]
        values = pick(chances if kept else chain.rounded(chances)).round(12)
        margin = 0 if kept else Z * self._error(matrix, row, pick)
        return Estimate(
            key=f"{self._group.name}.{key}",
            row=row + 1 if row < self._group.working else None,
            steps=int(self._starts[row]),
            effective=round(float(self._effective[matrix, row]), 1),
            values=tuple(values.tolist()),
            low=None if kept else tuple(np.maximum(values - margin, 0).tolist()),
            high=None if kept else tuple(np.minimum(values + margin, 1).tolist()),
            kept=kept,
        )


def _effective_counts(steps: Counts, min_count: float, keep_idle: bool) -> Floats:
    """The information (2, S) on each row, in steps.

    A row's moves are linear in the load, so this is a regression on the shares (load, 1 - load).
    What one matrix could explain in place of the other does not count, unless the other is kept.
    """
    starts = steps.counts.sum(axis=2)
    working = starts.shape[1] - 2
    shares = np.stack([steps.batches.mean_load, 1 - steps.batches.mean_load])
    effective = np.zeros((2, starts.shape[1] + 1))
    effective[0, working:-1] = starts[:, working:].sum(axis=0)
    for row in range(working):
        gram = shares * starts[:, row] @ shares.T
        alone = gram.diagonal()
        jointly = np.maximum(alone - gram[0, 1] ** 2 / np.maximum(alone[::-1], 1e-300), 0)
        weaker = 1 if keep_idle or alone[1] <= alone[0] else 0
        if keep_idle or jointly[weaker] < min_count:
            jointly[1 - weaker] = alone[1 - weaker]
        effective[:, row] = jointly
    return effective
