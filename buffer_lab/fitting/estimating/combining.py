"""A group's inspections and work orders as one log, in which every stop has its rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env import InputError
from buffer_env.arrays import Bools
from buffer_lab.fitting.estimating.steps import NOT_GRADED
from buffer_lab.fitting.records.words import CORRECTIVE, NONE, UNKNOWN

MAX_JOB_PERIODS = 10_000_000


def combined(
    inspections: NDArray[Any], jobs: NDArray[Any], working: int, log_end: float | None
) -> tuple[NDArray[Any], Bools]:
    """The rows of both in order, and which inspections gave way to a job.

    Each period of a job gets a row. Where PM starts, and at the `log_end`, a machine is known to
    work: it has the grade of that period's inspection, or else NOT_GRADED. Without those rows, only
    the gaps that end in a failure would count, and lives would come out too short.
    """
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

    rows = np.concatenate([stops, inspections])
    order = np.lexsort([rows["period"], rows["machine"]])  # Stable, so a job comes first.
    rows = rows[order]
    repeats = np.append(False, (np.diff(rows["machine"]) == 0) & (np.diff(rows["period"]) == 0))
    is_grade = (rows["condition"] >= 0) & (rows["condition"] < working)
    before_pm = repeats & is_grade & (np.roll(rows["condition"], 1) == NOT_GRADED)
    rows["condition"][np.roll(before_pm, -1)] = rows["condition"][before_pm]
    gave_way = np.zeros(len(rows), bool)
    gave_way[order] = repeats & ~before_pm
    rows = rows[~repeats]
    return (rows if log_end is None else _to_the_end(rows, working, log_end)), gave_way[
        len(stops) :
    ]


def _to_the_end(rows: NDArray[Any], working: int, log_end: float) -> NDArray[Any]:
    last = np.diff(rows["machine"], append=-1) != 0
    runs_on = (rows["condition"] != working) | (rows["maintenance"] != NONE)
    places = np.flatnonzero(last & runs_on & (rows["period"] < log_end))
    ends = rows[places]
    ends["period"] = log_end
    ends["condition"] = NOT_GRADED
    ends["maintenance"] = NONE
    return np.insert(rows, places + 1, ends)
