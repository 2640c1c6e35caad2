"""A group's inspections and work orders as one log, in which every stop has its rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env import InputError
from buffer_lab.fitting.estimating.checks import never_again
from buffer_lab.fitting.estimating.groups import NamedGroup
from buffer_lab.fitting.estimating.jobs import out_of_service
from buffer_lab.fitting.estimating.steps import NOT_GRADED
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.words import CORRECTIVE, NONE, UNKNOWN

MAX_JOB_PERIODS = 10_000_000


class Combined:
    """The `rows` of both in order. `gave_way` numbers the inspections that fall within a job.

    Each period of a job gets a row. Where PM starts, and at the log's end, a machine is known to
    work: it has the grade of that period's inspection, or else NOT_GRADED. Without those rows, only
    the gaps that end in a failure would count, and lives would come out too short.
    """

    def __init__(self, inspections: NDArray[Any], jobs: NDArray[Any], group: NamedGroup) -> None:
        self._group = group
        self.notes: list[str] = []
        rows = np.concatenate([_stops(jobs, group.working), inspections])
        rows = rows[np.lexsort([rows["period"], rows["machine"]])]  # Stable, so a job comes first.
        repeats = np.append(False, (np.diff(rows["machine"]) == 0) & (np.diff(rows["period"]) == 0))
        is_grade = (rows["condition"] >= 0) & (rows["condition"] < group.working)
        before_pm = repeats & is_grade & (np.roll(rows["condition"], 1) == NOT_GRADED)
        rows["condition"][np.roll(before_pm, -1)] = rows["condition"][before_pm]
        self.gave_way: list[int] = rows["row"][repeats & ~before_pm].tolist()
        self.rows = rows[~repeats]

    def run_until(self, log_end: float, form: LogFormat) -> None:
        """Add a row at the log's end for each machine that still works then."""
        rows = self.rows
        scrapped = form.scrapped
        last = np.diff(rows["machine"], append=-1) != 0
        failed = rows["condition"] == self._group.working
        repaired = rows["maintenance"] == CORRECTIVE
        longest_gap = np.diff(rows["period"])[~last[:-1]].max(initial=1)
        seen_again = failed & ~last & ~np.roll(failed, -1)
        overdue = repaired & last & (rows["period"] + longest_gap < log_end)
        if not scrapped and overdue.any() and not seen_again.any():
            self.notes += form.doubt("repaired", *never_again(self._group.name))
        runs_on = last & (rows["period"] < log_end) & (~failed | (repaired & (not scrapped)))
        if (gone := runs_on & (log_end - rows["period"] > 3 * longest_gap)).any():
            self.notes.append(out_of_service(self._group.name, rows["row"][gone], "gap"))
        places = np.flatnonzero(runs_on & ~gone)
        ends = rows[places]
        ends["period"] = log_end
        ends["condition"] = NOT_GRADED
        ends["maintenance"] = NONE
        self.rows = np.insert(rows, places + 1, ends)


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
