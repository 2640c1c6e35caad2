"""The whole lives in a group's inspections, against which its fit is checked."""

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from buffer_lab.fitting.estimating.groups import LifeData, Lives
from buffer_lab.fitting.estimating.steps import Steps
from buffer_lab.records.words import CORRECTIVE, NONE, PREVENTIVE

_AGE_QUANTILES = (*np.arange(0.1, 0.95, 0.1), 0.95, 0.98, 0.99)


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

    def by_age(values: Floats | Bools, at: Ints, grade: Ints, which: Bools, blank: float) -> Floats:
        """(A, N - 1) means by age and grade. Where there are none, those of all ages."""
        cells = (np.searchsorted(ages, at[which], side="right") - 1) * w + grade[which]
        sums, counts = (
            np.bincount(cells, weights, len(ages) * w).reshape(-1, w)
            for weights in (values[which], None)
        )
        overall = np.where(counts.any(axis=0), sums.sum(0) / np.maximum(counts.sum(0), 1), blank)
        return np.where(counts > 0, sums / np.maximum(counts, 1), overall) @ grading.T

    loads = steps.batches.load[steps.batch]
    usual = steps.usual_gap
    share = by_age(steps.serviced, age, steps.end, inspected, 0)
    return Lives(
        data=LifeData.of(age[last][is_life], (steps.end == w)[last][is_life]),
        after=np.select([first < w, first == w], [NONE, CORRECTIVE], PREVENTIVE)[is_life],
        slack=float(usual - 1),
        ages=ages,
        load=by_age(loads, age - ran, steps.start, is_life[history] & running, steps.mean_load),
        # A machine meets its first inspection in a condition half a gap after reaching it.
        serviced=share / (usual - share * (usual - 1) / 2),
    )
